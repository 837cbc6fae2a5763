"""Faults in an experiment, and where in which file their keys stand."""

import contextlib
import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ..errors import InputError
from .tables.account import Account

Key = tuple[str | int, ...]
Found = TypeVar("Found")
MOST_REPORTED_FAULTS = 25
OBSERVATION: Key = ("observation",)


class Fault(Exception):
    """What is wrong with the value of a key, and the cure. `Origins.report` adds file and line."""

    def __init__(self, key: Key | str, message: str) -> None:
        super().__init__(message)
        self.key: Key = tuple(key.split(".")) if isinstance(key, str) else key


class Caution(Fault):
    """Something about a key that may give a wrong answer, and the cure. It is a warning, and the run goes ahead."""


def _moved(key: Key, old: Key, new: Key) -> Key:
    return (*new, *key[len(old) :]) if key[: len(old)] == old else key


@contextlib.contextmanager
def renamed(old: Key, new: Key, faults: Sequence[Fault] = ()) -> Iterator[None]:
    """Change the start of the key of a fault that is raised, and of any that are added to the list.

    The code for one observation, or for one experiment, can then serve each of several.
    """
    count, raised = len(faults), []
    try:
        yield
    except Fault as fault:
        raised.append(fault)
        raise
    finally:
        for each in (*faults[count:], *raised):
            each.key = _moved(each.key, old, new)


def for_each(members: Mapping[Key, Any], work: Callable[..., Found], *more: Iterable[Any]) -> list[Found]:
    """Do some work on each experiment of a study, with its entry of any further lists. A fault gets that one's key."""
    found = []
    for key, *arguments in zip(members, members.values(), *more, strict=True):
        with renamed((), key):
            found.append(work(*arguments))
    return found


class Place(NamedTuple):
    """The file and the line at which a key was given."""

    source: str
    line: int | None = None
    folder: Path = Path()  # what relative paths start from

    def __str__(self) -> str:
        return f"{self.source}:{self.line}" if self.line else self.source


def value_at(data: Any, *key: str | int) -> Any:
    """Return the value of a key in the raw data of an experiment, or None if it has none."""
    return reduce(lambda node, part: node.get(part) if isinstance(node, dict) else None, key, data)


def dotted(key: Key) -> str:
    """Write a key as messages show it, such as `observation.operator.at[2]`."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).removeprefix(".")


def shown(value: object) -> str:
    """Return a value's repr, cut short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def listed(names: Iterable[str], most: int = 15) -> str:
    """Join the names with commas, leaving out the middle of a list that is longer than `most`."""
    names = list(names)
    return ", ".join(names if len(names) <= most else [*names[: most - 2], "...", names[-1]])


def closest(word: str, options: Iterable[str]) -> str | None:
    """Return the option that the word most likely misspells, in any letter case, or None if none is near."""
    by_lower = {option.lower(): option for option in options}
    matches = difflib.get_close_matches(word.lower()[:100], by_lower, n=1)
    return by_lower[matches[0]] if matches else None


def suggest(word: str, options: Iterable[str]) -> str:
    options = list(options)
    match = closest(word, options)
    return f"did you mean {match!r}?" if match else f"choose from {', '.join(options)}"


@dataclass
class Origins:
    """Where each key of an experiment was given, so that a fault can name its file and line."""

    root: Place
    places: dict[Key, Place] = field(default_factory=dict)
    tables: list[Account] = field(default_factory=list)  # those that the keys have named so far
    scopes: tuple[tuple[Key, Key], ...] = ()  # how the keys that it is asked for are `renamed`, the innermost first

    def within(self, old: Key, new: Key) -> "Origins":
        return replace(self, scopes=((old, new), *self.scopes))

    def whole(self, key: Key) -> Key:
        """Return the key as it is written from the top of the file."""
        return reduce(lambda key, scope: _moved(key, *scope), self.scopes, key)

    def of(self, key: Key) -> Place:
        """Return the place of the key or, if it was left out, of the nearest mapping above it.

        The key of an experiment may stand at the top of the file instead.
        """
        key = self.whole(key)
        layer, rest = (key[:2], key[2:]) if key[:1] == ("experiments",) else ((), key)
        above = (start + rest[:n] for n in range(len(rest), -1, -1) for start in (layer, ()))
        return next((self.places[each] for each in above if each and each in self.places), self.root)

    def describe(self, fault: Fault) -> str:
        return ": ".join(filter(None, [str(self.of(fault.key)), dotted(self.whole(fault.key)), str(fault)]))

    def report(self, faults: Iterable[Fault]) -> InputError:
        """Return one error that lists the faults in the order of their files and lines."""
        ordered = sorted(faults, key=lambda fault: (self.of(fault.key).source, self.of(fault.key).line or 0))
        lines = [self.describe(fault) for fault in ordered]
        if len(lines) > MOST_REPORTED_FAULTS:
            lines[MOST_REPORTED_FAULTS:] = [f"and {len(lines) - MOST_REPORTED_FAULTS} more"]
        return InputError("\n".join(lines))
