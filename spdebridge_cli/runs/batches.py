"""The job of `forward`, `guide` and `reject-sample`: batches of independent paths, merged in their own order."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..analysis.diagnostics import diagnose_weights
from ..config.problem.build import Problem
from ..config.problem.model import blow_up_message
from ..engine.arrays import Floats
from ..engine.moments import Moments
from ..engine.reference import Ensemble, Readout
from ..errors import RunError
from ..result import Result
from ..samplers.ensemble import Paths, batch_size
from .job import Progress, Task
from .layout import evenly_spaced, observed_axes, write_paths, write_summary
from .netcdf import Group
from .workspace import Records

MOST_WAITING = 64  # batches that have overtaken a slow one


class BatchJob:
    def __init__(
        self,
        command: str,
        problem: Problem,
        readout: Readout,
        build_sampler: Callable[[], Any],
        records: Records,
        *,
        draws: int,
        paths: int,
    ) -> None:
        self.command, self.problem, self.readout = command, problem, readout
        self.build_sampler, self.records, self.draws, self.paths = build_sampler, records, draws, paths
        self.size = batch_size(problem.model)
        self.most_workers = -(-draws // self.size)
        self.done = 0
        # A last, short batch stays apart, so that a longer run can take it up again in full.
        self.moments = Moments.empty(problem.model.steps + 1, problem.model.basis.points)
        self.last = copy.deepcopy(self.moments)
        self._next = 0
        self._waiting: dict[int, Ensemble] = {}

    @cached_property
    def _sampler(self) -> Paths:
        sampler: Paths = self.build_sampler()
        return sampler

    @property
    def finished(self) -> bool:
        return self.done >= self.draws

    def next_task(self) -> Task | None:
        if self._next * self.size >= self.draws or len(self._waiting) >= MOST_WAITING:
            return None
        self._next += 1
        batch = self._next - 1
        return Task(batch, Paths.batch, (batch, min(self.size, self.draws - batch * self.size)))

    def _fail(self, draw: int) -> RunError:
        return RunError(f"path {draw} {blow_up_message(self.problem.model, self._sampler.path(draw))}")

    def _miss(self, readings: Floats) -> Floats:
        """The largest distance from the centre of the window."""
        bounded = np.isfinite(self.readout.low)
        centre = (self.readout.low[bounded] + self.readout.high[bounded]) / 2
        return np.asarray(np.abs(readings[:, bounded] - centre).max(axis=1))

    def _record(self, log_weight: Floats, readings: Floats) -> None:
        broken = log_weight == -np.inf
        if self.command != "forward" and not self.done and broken.all():
            raise RunError(f"all of the first {len(broken):,} paths failed; {self._fail(0)}")
        if self.command == "guide":
            self.records.append("log_weight", log_weight)
        elif self.command == "reject-sample":
            inside = self.readout.admits(readings)
            self.records.append("kept", self.done + np.flatnonzero(inside & ~broken).astype(float))
            nearest = self._miss(readings[~broken]).min(initial=np.inf)
            self.records.append("misses", np.array([[broken.sum(), nearest]]))
        elif broken.any():
            raise self._fail(self.done + int(broken.argmax()))
        elif self.problem.observation:
            self.records.append("readings", readings)
        self.done += len(log_weight)

    def absorb(self, task: Task, outcome: Ensemble) -> None:
        self._waiting[task.key] = outcome
        while batch := self._waiting.pop(self.done // self.size, None):
            seen = self.done % self.size
            self._record(batch.log_weight[seen:], batch.readings[seen:])
            if len(batch.log_weight) == self.size:
                self.moments.merge(batch.moments)
                self.last.log_total = -np.inf
            else:
                self.last = batch.moments

    def progress(self) -> Progress:
        return Progress(self.done, self.draws, f"kept {self.records.count('kept')}" * (self.command == "reject-sample"))

    def state(self) -> dict[str, Any]:
        return {"done": self.done, "moments": self.moments, "last": self.last}

    def restore(self, state: dict[str, Any]) -> None:
        self.done, self.moments, self.last = state["done"], state["moments"], state["last"]
        self._next = self.done // self.size

    def reread(self, result: Result) -> None:
        if self.command == "guide":
            self.records.append("log_weight", result.read("sample_stats/log_weight", 0))
        elif self.command == "reject-sample":
            self.records.append("kept", result["kept/draw"])
            self.records.append("misses", np.array([[result.attrs["blown_up"], result.attrs["nearest"]]]))
        elif self.problem.observation:
            self.records.append("readings", result.read("prior/y", 0))

    def _write_own(self, file: Any) -> Floats:
        """The command's own arrays. Returns the draws that count."""
        chain = np.arange(1)
        if self.command == "reject-sample":
            kept, (broken, nearest) = self.records.read("kept"), self.records.read("misses").reshape(-1, 2).T
            Group(file, "kept", draw=kept.astype(np.int64))
            file.attrs.update(kept=len(kept), blown_up=int(broken.sum()), nearest=nearest.min(initial=np.inf))
            return kept
        axes = {"chain": chain, "draw": np.arange(self.done)}
        if self.command == "guide":
            log_weight = self.records.read("log_weight")
            Group(file, "sample_stats", **axes).add("log_weight", "chain draw", log_weight)
            weights, group = diagnose_weights(log_weight), Group(file, "diagnostics")
            group.add("ess", "", weights.ess)
            group.add("pareto_k", "", weights.pareto_k)
            file.attrs.update(log_evidence=self._sampler.log_g0 + weights.log_mean)
            file.attrs.update(log_evidence_se=weights.standard_error, blown_up=int(np.isinf(log_weight).sum()))
            return np.flatnonzero(np.isfinite(log_weight)).astype(float)
        if self.problem.observation:
            y = Group(file, "prior", **axes, **observed_axes(self.problem)).create("y", "chain draw time component")
            self.records.copy_into(y, 0, "readings", self.done)
        file.attrs["blown_up"] = 0
        return np.arange(self.done, dtype=float)

    def write(self, file: Any) -> Moments:
        counted = self._write_own(file)
        stored = counted[evenly_spaced(len(counted), self.paths)].astype(np.int64)
        write_paths(file, self.problem.model, 1, stored, lambda _, i: self._sampler.path(int(stored[i])))
        moments = copy.deepcopy(self.moments)
        moments.merge(self.last)
        write_summary(file, self.problem.model, moments)
        file.attrs.update(draws=self.done, sweeps=self.done)
        return moments
