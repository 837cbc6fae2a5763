"""Hands out the tasks of an `Algorithm`. Their order of arrival has no effect on it."""

from typing import Any, Generic

from ..samplers.calls import Algorithm, Call, Value
from .job import Task


class Rounds(Generic[Value]):
    def __init__(self, algorithm: Algorithm[Value]) -> None:
        self._algorithm = algorithm
        self.value: Value | None = None  # once it has ended
        self._calls: list[Call] = []
        self.send(None)

    def send(self, outcomes: Any) -> None:
        self._started, self._outcomes = 0, dict[int, Any]()
        try:
            self._calls = self._algorithm.send(outcomes)
        except StopIteration as end:
            self._calls, self.value = [], end.value

    def next_task(self) -> Task | None:
        if self._started == len(self._calls):
            return None
        self._started += 1
        return Task(self._started - 1, *self._calls[self._started - 1])

    def absorb(self, task: Task, outcome: Any) -> list[Any] | None:
        """Return all outcomes of the round, if this one ends it."""
        self._outcomes[task.key] = outcome
        if len(self._outcomes) < len(self._calls):
            return None
        outcomes = [self._outcomes[key] for key in range(len(self._calls))]
        self.send(outcomes)
        return outcomes
