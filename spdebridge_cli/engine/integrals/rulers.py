"""The places at which a grid evaluates a formula's variable, at this size and at finer ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..basis import Axis
from ..spacing import marks


class Ruler(NamedTuple):
    name: str  # of the variable
    low: float
    high: float
    axis: int | None  # of the basis, or None for time
    size: int  # how many points or steps the grid has
    places: Callable[[int], tuple[Floats, float]]  # for any size: the places, and the spacing that weighs them


def in_space(name: str, axis: Axis, number: int) -> Ruler:
    def places(count: int) -> tuple[Floats, float]:
        finer = replace(axis, points=count)
        return finer.nodes, finer.weight

    return Ruler(name, axis.origin, axis.end, number, axis.points, places)


def of_offsets(name: str, axis: Axis, number: int) -> Ruler:
    """The differences between two points, which a kernel of their distance sees."""
    periodic = axis.boundary == "periodic"

    def places(count: int) -> tuple[Floats, float]:
        spacing = replace(axis, points=count).weight
        steps = np.arange(count) - count // 2 if periodic else np.arange(1 - count, count)
        return np.asarray(steps * spacing), spacing

    reach = axis.length / 2 if periodic else axis.length
    return Ruler(name, -reach, reach, number, axis.points, places)


def in_time(times: Floats) -> Ruler:
    """A step uses the time at which it starts."""
    start, end, steps = float(times[0]), float(times[-1]), len(times) - 1

    def places(count: int) -> tuple[Floats, float]:
        starts = times[:-1] if count == steps else marks(start, end, count, range(count))
        return starts, (end - start) / count

    return Ruler("t", start, end, None, steps, places)
