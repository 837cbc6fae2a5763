"""Tracks the versions that a run's round-off and random numbers depend on."""

import platform
from functools import cache
from importlib import metadata

from ..version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "sympy")


def _version(name: str) -> str:
    try:
        return metadata.version(name)  # without importing it
    except metadata.PackageNotFoundError:
        return "unknown"


@cache
def versions() -> dict[str, str]:
    basics = {"spdebridge": __version__, "python": platform.python_version()}
    return basics | {name: _version(name) for name in _LIBRARIES}


def change_warning(earlier: dict[str, str]) -> str | None:
    changes = [f"{name} {earlier[name]} to {now}" for name, now in versions().items() if earlier.get(name, now) != now]
    if not changes:
        return None
    return (
        f"the run was resumed under other versions ({', '.join(changes)}). It goes on with the same data, but may"
        " not equal an unbroken run bit for bit."
    )
