"""Scheduling a filter: one observed time after the other, with the particles shared out, and then the forecast."""

from collections.abc import Callable
from typing import Any

from ..config.dates import moment_name
from ..config.faults import Fault
from ..config.specs.clock import Clock
from ..engine.moments import Moments
from ..errors import RunError
from ..samplers.filtering.filter import Estimates, Extinct, Filter, FilterState
from ..samplers.filtering.particles import Propagator
from ..storage.filtered import FilterRecorder
from ..storage.result import Result
from .job import Progress, Task
from .rounds import Rounds


class FilterJob:
    def __init__(
        self, build: Callable[[], Propagator], algorithm: Filter, recorder: FilterRecorder, clock: Clock
    ) -> None:
        self.build_sampler: Callable[[], Any] = build
        self.filter, self.recorder, self.clock, self.steps = algorithm, recorder, clock, algorithm.propagator.steps
        self.most_workers = algorithm.most_tasks
        self.filtered = self._latest = algorithm.first_state()  # the latter goes on into the forecast
        self.failed = self._failed_ahead = 0
        self._before_last: dict[str, Any] | None = None  # to go back to, if the last observed time gains values
        self._rounds: Rounds[tuple[FilterState, Estimates]] | None = None

    @property
    def finished(self) -> bool:
        return self.filtered.done == len(self.steps) and self.recorder.steps > self.filter.model.steps

    def next_task(self) -> Task | None:
        if self._rounds is None and self.filtered.done < len(self.steps):
            self._rounds = Rounds(self.filter.assimilate(self.filtered))
        elif self._rounds is None and not self.finished:
            self._rounds = Rounds(self.filter.forecast(self._latest, self.recorder.steps - 1))
        return self._rounds.next_task() if self._rounds else None

    def absorb(self, task: Task, outcome: Any) -> None:
        assert self._rounds is not None
        try:
            self._rounds.absorb(task, outcome)
        except Extinct as extinct:
            when = moment_name(self.clock, self.filter.model.times[extinct.args[0]])
            cause = f"every particle blew up before {when}, or makes a value at that time impossible"
            raise RunError(
                f"{cause}; raise grid.steps or grid.split, or check that value and observation.likelihood"
            ) from None
        if self._rounds.value:
            (self._latest, estimates), self._rounds = self._rounds.value, None
            self.recorder.record(estimates)
            if estimates.statistics:
                self._before_last = self._position() if self._latest.done == len(self.steps) else None
                self.filtered, self.failed = self._latest, self.failed + estimates.failed
            else:
                self._failed_ahead = estimates.failed

    def progress(self) -> Progress:
        done, count = self.filtered.done, len(self.steps)
        note = f"time {done + 1:,} of {count:,}" if done < count else "forecast"
        return Progress(self.recorder.steps, self.filter.model.steps + 1, note)

    def _position(self) -> dict[str, Any]:
        return {"filtered": self.filtered, "failed": self.failed}

    def state(self) -> dict[str, Any]:
        return self._position() | {"before_last": self._before_last}

    def restore(self, state: dict[str, Any]) -> None:
        self._before_last = state.get("before_last")
        if not self.recorder.has_all_values(state["filtered"].done):
            if self._before_last is None:
                cure = "give only rows after that time, or start again with --force"
                raise Fault("observation.values", f"has new rows at the last time that was filtered; {cure}")
            state = self._before_last
        self.filtered = self._latest = state["filtered"]
        self.failed = state["failed"]
        self.recorder.forget_after(self.filtered.done)

    def reread(self, result: Result) -> None:
        self.recorder.reread(result)

    def write(self, file: Any) -> Moments:
        draws = self.filter.count if self.filtered.done else 0
        file.attrs.update(draws=draws, sweeps=self.filtered.sweeps, blown_up=self.failed + self._failed_ahead)
        return self.recorder.write(file)
