"""The job of `bridge` and `cpm`: Markov chains that advance in slices, on whichever worker is free."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..analysis.diagnostics import ESS, Diagnostics, diagnose, thinning
from ..config.problem.build import Problem
from ..config.specs.experiment import ExperimentSpec
from ..config.specs.sampler import Until
from ..engine.arrays import Floats, Indices
from ..engine.moments import Moments
from ..engine.noise import CHAIN, stream
from ..result import Result
from ..samplers.chain import Chain, Slice, advance
from ..samplers.target import Target
from .job import Progress, Task
from .layout import evenly_spaced, write_paths, write_summary
from .netcdf import Group
from .workspace import Records

FIRST_LOOK, LOOK_GROWTH = 200, 1.25  # the draws at which `until` looks at the diagnostics
_STATS = {"log_weight": float, "accepted": np.int8, "diverging": np.int8}


def nearest_distinct(available: Indices, wanted: Indices) -> Indices:
    """Increasing places in `available`, each at or just after a wanted draw."""
    rank = np.arange(len(wanted))
    places = np.maximum.accumulate(np.searchsorted(available, wanted) - rank)
    return np.asarray(np.minimum(places, len(available) - len(wanted)) + rank)


class ChainJob:
    def __init__(
        self,
        command: str,
        spec: ExperimentSpec,
        problem: Problem,
        target: Target,
        build_sampler: Callable[[], Any],
        records: Records,
    ) -> None:
        self.problem, self.target, self.build_sampler, self.records = problem, target, build_sampler, records
        self.on_field = command == "bridge"
        settings = spec.sampler.bridge if self.on_field else spec.sampler.cpm
        self.until: Until | None = spec.sampler.bridge.until if self.on_field else None
        self.warmup, self.cap, self.paths = settings.warmup, settings.draws, spec.output.paths
        self.slice_seconds = min(1.0, spec.output.checkpoint_seconds / 3)
        streams = (stream(spec.seed or 0, CHAIN, int(self.on_field), i) for i in range(spec.sampler.chains))
        self.chains = [Chain(dict(rng.bit_generator.state)) for rng in streams]
        self.most_workers = len(self.chains)
        self._running: set[int] = set()
        self._acceptance: dict[int, float] = {}
        self._latest: tuple[int, Diagnostics] | None = None
        self._aim(0)

    @property
    def draws(self) -> int:
        return max(0, min(chain.iteration for chain in self.chains) - self.warmup)

    def _aim(self, at_least: int) -> None:
        """Set the length that all chains run to next. The looks do not depend on the cap, nor on any timing."""
        look = FIRST_LOOK if self.until else self.cap
        while look < at_least:
            look = math.ceil(look * LOOK_GROWTH)
        self.goal = min(look, self.cap)
        self._stored = frozenset(evenly_spaced(self.goal, self.paths).tolist())

    def _look(self) -> None:
        due = self.draws == self.goal < self.cap
        if self.until and due and not self._diagnostics().reaches(self.until.rhat, self.until.ess):
            self._aim(self.goal + 1)

    @property
    def finished(self) -> bool:
        return self.draws >= self.goal

    def next_task(self) -> Task | None:
        idle = [
            i for i, c in enumerate(self.chains) if i not in self._running and c.iteration < self.warmup + self.goal
        ]
        if not idle:
            return None
        i = min(idle, key=lambda i: self.chains[i].iteration)
        self._running.add(i)
        return Task(i, advance, (self.chains[i], self.goal, self._stored, self.slice_seconds))

    def absorb(self, task: Task, outcome: Slice) -> None:
        for name, rows in outcome.records.items():
            self.records.append(f"{name}.{task.key}", rows)
        self.chains[task.key], self._acceptance[task.key] = outcome.chain, outcome.acceptance
        self._running.remove(task.key)
        self._look()

    def progress(self) -> Progress:
        notes = ["warm-up"] if min(chain.iteration for chain in self.chains) < self.warmup else []
        if self._acceptance:
            notes.append(f"acceptance {np.mean(list(self._acceptance.values())):.0%}")
        if self._latest:
            notes.append(f"R-hat {np.nanmax(self._latest[1].rhat, initial=1):.3f}")
        total = len(self.chains) * (self.warmup + (self.goal if self.finished else self.cap))
        return Progress(sum(chain.iteration for chain in self.chains), total, ", ".join(notes))

    def state(self) -> dict[str, Any]:
        return {"chains": self.chains}

    def restore(self, state: dict[str, Any]) -> None:
        self.chains = state["chains"]
        self._aim(max(chain.iteration for chain in self.chains) - self.warmup)
        self._look()

    def reread(self, result: Result) -> None:
        sources = {name: f"sample_stats/{name}" for name in _STATS}
        sources |= {"monitored": "posterior/field" if self.on_field else "posterior/y", "path": "paths/modes"}
        for chain in range(len(self.chains)):
            self.records.append(f"path_draw.{chain}", result["paths/draw"])
            for name, source in sources.items():
                self.records.append(f"{name}.{chain}", result.read(source, chain))

    def _thinned(self, name: str, every: int, shape: tuple[int, ...] = ()) -> Floats:
        table = np.empty((len(self.chains), -(-self.draws // every), *shape))
        for chain, rows in enumerate(table):
            for start, block in self.records.blocks(f"{name}.{chain}", self.draws, every):
                rows[start // every :][: -(-len(block) // every)] = block[::every].reshape(-1, *shape)
        return table

    def _monitored_shape(self) -> tuple[int, int]:
        assert self.problem.observation is not None
        if self.on_field:
            return len(self.target.probe_steps), len(self.target.probe_points)
        return len(self.problem.observation.rows), 1

    def _thinning(self) -> int:
        wanted = self.until.ess if self.until else ESS
        return thinning(len(self.chains), self.draws, math.prod(self._monitored_shape()) + 1, wanted)

    def _diagnostics(self) -> Diagnostics:
        if self._latest is None or self._latest[0] != self.draws:
            every, moved = self._thinning(), self._thinned("accepted", 1).sum(axis=1) > 0
            monitored = self._thinned("monitored", every, self._monitored_shape())
            self._latest = self.draws, diagnose(monitored, self._thinned("log_weight", every), moved)
        return self._latest[1]

    def _copy(self, name: str, variable: Any) -> None:
        for chain in range(len(self.chains)):
            self.records.copy_into(variable, chain, f"{name}.{chain}", self.draws)

    def _write_posterior(self, file: Any, axes: dict[str, Any]) -> None:
        model, (groups, width) = self.problem.model, self._monitored_shape()
        if not self.on_field:
            group = Group(file, "posterior", **axes, component=np.arange(groups) + 1)
            self._copy("monitored", group.create("y", "chain draw component"))
            return
        group = Group(file, "posterior", **axes, time=model.times[self.target.probe_steps], probe=np.arange(width))
        field = group.create("field", "chain draw time probe")
        self._copy("monitored", field)
        field.attrs["coordinates"] = " ".join(f"probe_{name}" for name in model.basis.coordinates)
        for name, grid in model.basis.coordinates.items():
            group.add(f"probe_{name}", "probe", grid[self.target.probe_points])

    def _moments(self) -> Moments:
        model = self.problem.model
        moments = Moments.empty(model.steps + 1, model.basis.points)
        for chain in self.chains:
            if own := chain.all_moments():
                moments.merge(own)
            elif chain.draw and not self.on_field:  # `cpm` keeps none, so its last path stands in
                moments.add(0.0, model.basis.synthesise(chain.draw.path))
        return moments

    def _write_paths(self, file: Any) -> None:
        available = self.records.read("path_draw.0").astype(np.int64)
        available = available[available < self.draws]
        places = nearest_distinct(available, evenly_spaced(self.draws, min(self.paths, len(available))))

        def path(chain: int, i: int) -> Floats:
            return self.records.read(f"path.{chain}", places[i], places[i] + 1)

        write_paths(file, self.problem.model, len(self.chains), available[places], path)

    def _write_tuning(self, file: Any, axes: dict[str, Any]) -> None:
        tunings: list[dict[str, Any]] = [chain.state.tuning() if chain.state else {} for chain in self.chains]
        components = {} if self.on_field else {"component": np.arange(self._monitored_shape()[0]) + 1}
        group = Group(file, "tuning", chain=axes["chain"], **components)
        for name, example in max(tunings, key=len).items():
            values = [tuning.get(name, np.nan * example) for tuning in tunings]
            group.add(name, "chain component" if np.ndim(example) else "chain", np.array(values, dtype=float))

    def write(self, file: Any) -> Moments:
        axes = {"chain": np.arange(len(self.chains)), "draw": np.arange(self.draws)}
        self._write_posterior(file, axes)
        moments = self._moments()
        if self.on_field:
            write_summary(file, self.problem.model, moments)
        self._write_paths(file)
        self._write_tuning(file, axes)
        group = Group(file, "sample_stats", **axes)
        for name, dtype in _STATS.items():
            self._copy(name, group.create(name, "chain draw", dtype))
        diagnostics = self._diagnostics()
        group = Group(file, "diagnostics", monitored=np.arange(len(diagnostics.rhat)), chain=axes["chain"])
        for name, values in vars(diagnostics).items():
            group.add(name, "chain" if name == "stuck" else "monitored", values)
        group.add("thinning", "", self._thinning())
        file.attrs.update(
            draws=self.draws,
            sweeps=sum(chain.sweeps for chain in self.chains),
            warmup_divergences=sum(chain.warmup_divergences for chain in self.chains),
            converged=int(self.finished and diagnostics.reaches()),
        )
        return moments
