"""A sum of fixed waves as a cubic spline, whose cost at a point does not grow with their number.

In a tree, `knots(spline, *coefficients)` is the table of the B-spline, and `spline(a, b, table)` reads that. In the
adjoint, `scatter` spreads a gradient over the knots, `scattered` adds those up, and `wave_bar` takes one wave's part.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats

# For each half of the shortest wave, by the number of arguments. That wave is then right to 1e-4, or to 0.3%.
KNOTS_PER_HALF_WAVE = {1: 8, 2: 3}


@dataclass(frozen=True)
class Spline:
    """Each wave is a product of one sine or cosine for each argument, about the middle of its range."""

    name: str
    over: tuple[tuple[float, float], ...]  # beyond which it keeps its last value
    frequencies: bytes  # (waves, arguments); a negative one stands for a sine

    @property
    def _omega(self) -> Floats:
        return np.frombuffer(self.frequencies).reshape(-1, len(self.over))

    @cached_property
    def cells(self) -> list[int]:
        """Return the number of intervals between the knots, along each argument."""
        halves = np.abs(self._omega).max(axis=0) * np.ptp(self.over, axis=1) / math.pi
        return [math.ceil(KNOTS_PER_HALF_WAVE[len(self.over)] * (count + 1)) for count in halves]

    @cached_property
    def waves(self) -> Floats:  # (waves, knots)
        """Return the B-spline's coefficients that interpolate each wave. One more knot lies beyond each end."""
        tables = []
        for (low, high), count, omega in zip(self.over, self.cells, self._omega.T[..., None], strict=True):
            angle = np.abs(omega) * (high - low) / count
            phase = angle * (np.arange(-1, count + 2) - count / 2)
            tables.append(np.where(omega < 0, np.sin(phase), np.cos(phase)) * 3 / (2 + np.cos(angle)))
        return reduce(lambda first, second: (first[:, :, None] * second[:, None]).reshape(len(first), -1), tables)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "waves"}

    def neighbours(self, a: Any, b: Any, along: float = -1) -> list[tuple[Any, Any]]:
        """Return the knots around each place, with their weights in the value or in the slope along one argument."""
        found: list[tuple[Any, Any]] = [(0, 1.0)]
        for i, (at, (low, high), count) in enumerate(zip((a, b), self.over, self.cells, strict=False)):
            place = (at - low) * (count / (high - low))
            cell = np.nan_to_num(place).clip(0, count - 1).astype(np.int64)
            s = np.clip(place, 0, count) - cell
            r, factor = 1 - s, 1 / 6
            weights = r**3, 4 - s * s * (6 - 3 * s), 4 - r * r * (6 - 3 * r), s**3
            if i == along:
                weights = -r * r, s * (3 * s - 4), r * (4 - 3 * r), s * s
                factor = ((place >= 0) & (place <= count)) * count / (high - low) / 2
            found = [(j * (count + 3) + cell + k, w * factor * weights[k]) for (j, w), k in product(found, range(4))]
        return found


class Knots(NamedTuple):
    spline: Spline
    values: Floats  # (..., knots)


def knots(spline: Spline, *coefficients: Any) -> Knots:
    is_single = not any(map(np.ndim, coefficients))
    return Knots(
        spline,
        (np.array(coefficients) if is_single else np.stack(np.broadcast_arrays(*coefficients), -1)) @ spline.waves,
    )


def read(a: Any, b: Any, table: Knots, along: float = -1) -> Any:
    spline, values = table
    first = values.shape[-1] * np.arange(math.prod(values.shape[:-1])).reshape(values.shape[:-1])
    return sum(weight * values.take(first + knot) for knot, weight in spline.neighbours(a, b, along))


def scatter(a: Any, b: Any, bar: Any, table: Knots) -> Floats:  # (knots,)
    total = np.zeros(table.values.shape[-1])
    for knot, weight in table.spline.neighbours(a, b):
        knot, share = map(np.ravel, np.broadcast_arrays(knot, weight * bar))
        total += np.bincount(knot, np.where(np.isfinite(share), share, 0), len(total))
    return total


SPLINE_OPERATIONS: dict[str, Callable[..., Any]] = {
    "knots": knots,
    "spline": read,
    "spline_slope": read,
    "scatter": scatter,
    "scattered": lambda _, *totals: sum(totals),
    "wave_bar": lambda total, spline, wave: spline.waves[int(wave)] @ total,
}
