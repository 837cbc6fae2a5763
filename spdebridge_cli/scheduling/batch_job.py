"""Schedules independent paths: batches run on any worker, and are merged in their own order."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..discretisation.study import Study
from ..engine.arrays import Floats, Indices
from ..engine.moments import Moments
from ..samplers.guide_choice import Choice
from ..samplers.independent import Batch, Paths, batch_size
from ..storage.field import evenly_spaced, write_field
from ..storage.guide_choice import write_choice
from ..storage.records import Records
from ..storage.result import Result
from .job import Once, Progress, Task

MOST_WAITING_BATCHES = 64  # that have overtaken a slow one; each is held in memory
CHOICE_TASK = -1  # the key of the first task, which chooses the guide


class BatchRecorder(ABC):
    """Decides what a command keeps of each path, and how that enters the result."""

    def __init__(self, study: Study, build_sampler: Callable[[], Paths], records: Records) -> None:
        self.study, self.records = study, records
        self.build_sampler = Once(build_sampler)  # tasks that run in this process share its guide
        self.choice: Choice | None = None

    @property
    def sampler(self) -> Paths:
        return self.build_sampler()

    def path(self, draw: int) -> Floats:
        assert self.choice is not None
        return self.sampler.path(self.choice, draw)

    def require_a_survivor(self, first: int, log_weight: Floats) -> None:
        if first == 0 and (log_weight == -np.inf).all():
            subject = f"all of the first {len(log_weight):,} paths failed; path 0"
            raise self.study.failure(subject, self.path(0), np.zeros(0))

    def note(self) -> str:
        """Return a remark for the progress line."""
        return ""

    @abstractmethod
    def record(self, first: int, batch: Batch) -> None:
        """Take in the paths from the number `first` on."""

    @abstractmethod
    def reread(self, result: Result) -> None:
        """Fill the records from a result, to extend its run."""

    @abstractmethod
    def write(self, file: Any, draws: int) -> Indices:
        """Write the command's own arrays. Returns the draws from which the stored paths are taken."""


class BatchJob:
    def __init__(self, recorder: BatchRecorder, *, draws: int, paths: int) -> None:
        self.recorder, self.draws, self.paths = recorder, draws, paths
        self.build_sampler: Callable[[], Any] = recorder.build_sampler
        self.size = batch_size(target := recorder.study.target())
        self.most_workers = -(-draws // self.size)
        self.done = 0
        # A last, short batch stays apart, so that a longer run can take it up again in full.
        self.moments = target.no_moments()
        self.last = copy.deepcopy(self.moments)
        self._next = 0
        self._waiting: dict[int, Batch] = {}
        self._is_choosing = False

    @property
    def finished(self) -> bool:
        return self.done >= self.draws

    def next_task(self) -> Task | None:
        if self.recorder.choice is None:
            task = None if self._is_choosing else Task(CHOICE_TASK, Paths.choose, ())
            self._is_choosing = True
            return task
        if self._next * self.size >= self.draws or len(self._waiting) >= MOST_WAITING_BATCHES:
            return None
        self._next += 1
        batch = self._next - 1
        return Task(batch, Paths.batch, (self.recorder.choice, batch, min(self.size, self.draws - batch * self.size)))

    def absorb(self, task: Task, outcome: Batch | Choice) -> None:
        if isinstance(outcome, Choice):
            self.recorder.choice = outcome
            return
        self._waiting[task.key] = outcome
        while batch := self._waiting.pop(self.done // self.size, None):
            seen = self.done % self.size
            self.recorder.record(self.done, batch.after(seen))
            self.done += len(batch.log_weight) - seen
            if len(batch.log_weight) == self.size:
                self.moments.merge(batch.moments)
                self.last.log_total = -np.inf
            else:
                self.last = batch.moments

    def progress(self) -> Progress:
        starting = "preparing the sampler" if self.recorder.choice is None else "drawing the first paths"
        return Progress(self.done, self.draws, self.recorder.note() if self.done else starting)

    def state(self) -> dict[str, Any]:
        return {"done": self.done, "moments": self.moments, "last": self.last, "choice": self.recorder.choice}

    def restore(self, state: dict[str, Any]) -> None:
        self.done, self.moments, self.last = state["done"], state["moments"], state["last"]
        self._next, self.recorder.choice = self.done // self.size, state["choice"]

    def reread(self, result: Result) -> None:
        self.recorder.reread(result)

    def write(self, file: Any) -> Moments:
        counted = self.recorder.write(file, self.done)
        stored = counted[evenly_spaced(len(counted), self.paths)]
        moments = copy.deepcopy(self.moments)
        moments.merge(self.last)
        write_field(file, self.recorder.study, 1, stored, lambda _, i: self.recorder.path(int(stored[i])), moments)
        choice = self.recorder.choice
        write_choice(file, self.recorder.sampler.target, choice)
        file.attrs.update(draws=self.done, sweeps=self.done + (choice.sweeps if choice else 0))
        return moments
