"""Defines what the driver needs from a command: work in small tasks, and a state that can be saved between them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

from ..engine.moments import Moments

if TYPE_CHECKING:  # workers import this module, and have no use for HDF5
    from ..storage.result import Result

Built = TypeVar("Built")


class Task(NamedTuple):
    """`work(sampler, *arguments)` runs on a worker, which builds the job's sampler once."""

    key: int
    work: Callable[..., Any]
    arguments: tuple[Any, ...]


class Once(Generic[Built]):
    """Builds a sampler at the first call, and keeps it. What travels to a worker is the recipe alone."""

    def __init__(self, build: Callable[[], Built]) -> None:
        self._build = build
        self._built: Built | None = None

    def __call__(self) -> Built:
        if self._built is None:
            self._built = self._build()
        return self._built

    def __reduce__(self) -> tuple[Any, ...]:
        return Once, (self._build,)


class Progress(NamedTuple):
    done: int
    total: int
    note: str = ""
    pace: int = 1  # when this changes, so does the time that a unit of `done` takes


class Job(Protocol):
    build_sampler: Callable[[], Any]  # travels to the workers

    @property
    def finished(self) -> bool: ...

    @property
    def most_workers(self) -> int: ...

    def next_task(self) -> Task | None:
        """Return the next task, or None if nothing can start before a running one ends."""

    def absorb(self, task: Task, outcome: Any) -> None: ...

    def progress(self) -> Progress: ...

    def state(self) -> dict[str, Any]:
        """Return what, with the records, is enough to go on as if nothing had happened."""

    def restore(self, state: dict[str, Any]) -> None: ...

    def reread(self, result: "Result") -> None:
        """Fill the records from a result, to extend its run."""

    def write(self, file: Any) -> Moments:
        """Write the command's own groups. Returns the moments of the field."""
