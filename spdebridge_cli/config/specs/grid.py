"""`grid`: modes, points and time steps."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from ...engine.basis import fewest_points
from ..faults import Fault
from .domain import Domain
from .kinds import (
    ROUND_OFF,
    Count,
    Positive,
    Real,
    Spec,
    as_tuple,
    one_or_many,
)

if TYPE_CHECKING:
    Sizes = int | tuple[int, int]
else:
    Sizes = one_or_many(Count, tuple[Count, Count])


class GridSpec(Spec):
    modes: Sizes = Field(description="[J1, J2] on a rectangle")
    points: Sizes | None = Field(default=None, description="Quadrature points for F; default: the fewest possible")
    start: Real = Field(default=0.0, description="The first time")
    horizon: Real = Field(description="The last time")
    dt: Positive | None = Field(default=None, description="Must divide the horizon; or give steps")
    steps: Count | None = None
    scheme: Literal["semi-implicit", "exponential"] = "semi-implicit"

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last model time."""
        return self.start, self.horizon

    @property
    def mode_count(self) -> int:
        return math.prod(as_tuple(self.modes))


def is_whole(ratio: float) -> bool:
    return math.isfinite(ratio) and round(ratio) > 0 and math.isclose(ratio, round(ratio), rel_tol=ROUND_OFF)


def mode_faults(key: str, numbers: tuple[int, ...], grid: GridSpec) -> Iterator[Fault]:
    modes = grid.mode_count
    if max(numbers) > modes:
        yield Fault(key, f"asks for mode {max(numbers)}, but the grid has {modes}; lower it, or raise grid.modes")


def resolve_grid(grid: GridSpec, domain: Domain, faults: list[Fault]) -> GridSpec:
    for name, sizes in (("modes", grid.modes), ("points", grid.points)):
        if sizes is not None and len(as_tuple(sizes)) != len(domain.lengths):
            wanted = "one number on an interval" if len(domain.lengths) == 1 else "a pair, [x, y], on a rectangle"
            raise Fault(("grid", name), f"needs {wanted}; see spde.domain.length")
    if domain.origin != 0 and len(as_tuple(domain.origin)) != len(domain.lengths):
        raise Fault("spde.domain.origin", "needs one number on an interval, and a pair, [x0, y0], on a rectangle")
    if grid.horizon <= grid.start:
        raise Fault("grid.horizon", "must be after grid.start")
    fewest = tuple(fewest_points(domain.boundary, modes) for modes in as_tuple(grid.modes))
    least = fewest if len(fewest) == 2 else fewest[0]
    if grid.points and any(m < n for m, n in zip(as_tuple(grid.points), fewest, strict=True)):
        faults.append(Fault("grid.points", f"too few for these modes; give at least {least}, or leave the key out"))
    steps = grid.steps
    if grid.dt is not None:
        ratio = (grid.horizon - grid.start) / grid.dt
        if ratio > 1e12:
            raise Fault("grid.dt", "gives more than the limit of 1e12 steps; raise it")
        if not is_whole(ratio):
            near = max(1, round(ratio))
            cure = f"give `steps: {near}` instead (dt = {(grid.horizon - grid.start) / near:.6g})"
            raise Fault("grid.dt", f"{grid.dt:.12g} does not divide the horizon {grid.horizon:.12g}; {cure}")
        if steps not in (None, round(ratio)):
            raise Fault("grid.steps", f"disagrees with dt, which gives {round(ratio)} steps; keep one of the two")
        steps = round(ratio)
    if steps is None:
        raise Fault("grid", "needs `dt` or `steps`; add one")
    return grid.model_copy(update={"points": grid.points or least, "steps": steps, "dt": None})
