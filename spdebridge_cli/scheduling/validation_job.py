"""Runs the chains of a whole fit, and then those of each fold of a cross-validation."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..engine.moments import Moments
from ..errors import RunError
from ..samplers.quick import is_borne_out
from ..samplers.starts import NoStart
from ..storage.netcdf import Group
from ..storage.predictions import Columns, joined_columns, write_rows
from ..storage.result import Result
from .chain_job import ChainJob
from .job import Progress, Task

MOST_KEPT_SAMPLERS = 3  # by a worker; each holds its guides
WHOLE = -1  # the key of the whole fit's tasks


def _perform(samplers: dict[int, Any], fold: int, build: Callable[[], Any], task: Task) -> Any:
    samplers[fold] = sampler = samplers.pop(fold, None) or build()
    if len(samplers) > MOST_KEPT_SAMPLERS:
        del samplers[next(iter(samplers))]
    try:
        return task.work(sampler, *task.arguments)
    except NoStart:
        if fold == WHOLE:
            raise
        raise RunError(f"every first path of fold {fold + 1} blew up; narrow the priors, or raise the folds") from None


class ValidationJob:
    """`begin` gives the chains of a fold, and `score` the rows that those predict, once they have finished.

    A fold begins only when the earlier ones leave a worker idle, and nothing but its scores outlasts it.
    """

    def __init__(
        self,
        chains: ChainJob,
        by: str,
        names: list[str],
        begin: Callable[[int], ChainJob],
        score: Callable[[int, ChainJob], Columns],
    ) -> None:
        self.chains, self._by, self._names, self._begin, self._score = chains, by, names, begin, score
        self.build_sampler: Callable[[], Any] = dict
        self.most_workers = chains.most_workers * len(names)
        self._running: dict[int, ChainJob] = {}
        self._done: dict[int, dict[str, Any]] = {}

    @property
    def finished(self) -> bool:
        return len(self._done) == len(self._names)

    def next_task(self) -> Task | None:
        for fold in range(len(self._names)) if self.chains.finished else [WHOLE]:
            if fold not in (WHOLE, *self._done, *self._running):
                self._running[fold] = self._begin(fold)
            job = self.chains if fold == WHOLE else self._running.get(fold)
            if job and (task := job.next_task()):
                return Task(fold, _perform, (fold, job.build_sampler, task))
        return None

    def absorb(self, task: Task, outcome: Any) -> None:
        job = self._running.get(task.key, self.chains)
        job.absorb(task.arguments[-1], outcome)
        if job is not self.chains and job.finished:
            assert job.plan is not None
            weights, rows = job.plan.weights, self._score(task.key, self._running.pop(task.key))
            is_trusted = (
                is_borne_out(weights["ess"], weights["pareto_k"], int(weights["draws"])) if weights else job.has_mixed
            )
            rows = {name: cells.astype(str) if cells.dtype == object else cells for name, cells in rows.items()}
            self._done[task.key] = {"rows": rows, "trusted": is_trusted, "sweeps": job.sweeps}

    def progress(self) -> Progress:
        shares = sum(
            done / total for done, total, *_ in (job.progress() for job in (self.chains, *self._running.values()))
        )
        note = f"{len(self._done)} of {len(self._names)} folds" if self.chains.finished else self.chains.progress().note
        return Progress(int(1000 * (shares + len(self._done))), 1000 * (1 + len(self._names)), note)

    def state(self) -> dict[str, Any]:
        running = [[fold, job.state()] for fold, job in self._running.items()]
        return self.chains.state() | {"running": running, "done": sorted(map(list, self._done.items()))}

    def restore(self, state: dict[str, Any]) -> None:
        self.chains.restore(state)
        self._done = dict(state["done"])
        for fold, of_fold in state["running"]:
            self._running[fold] = self._begin(fold)
            self._running[fold].restore(of_fold)

    def reread(self, result: Result) -> None:
        self.chains.reread(result)

    def write(self, file: Any) -> Moments:
        moments = self.chains.write(file)
        file.attrs["sweeps"] += sum(fold["sweeps"] for fold in self._done.values())
        if self.finished:
            folds = [self._done[i] for i in range(len(self._names))]
            write_rows(file, rows := joined_columns([fold["rows"] for fold in folds]))
            Group(file, "folds", fold=np.array(self._names)).add("trusted", "fold", [fold["trusted"] for fold in folds])
            file.attrs.update(validated_by=self._by, mean_log_score=float(np.mean(rows["log_score"])))
        return moments
