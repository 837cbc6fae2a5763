"""`grid`: modes, points and time steps."""

import math
from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from ...engine.bases.trigonometric import fewest_points
from ..faults import Fault
from ..tables.timestamps import is_time_of_day, read_duration
from .clock import UNITS, Clock, Moment, Unit
from .domain import Domain
from .kinds import ROUND_OFF, Count, Positive, Spec, as_tuple, one_or_many

SECOND_ORDER = "second-order"

if TYPE_CHECKING:
    Sizes = int | tuple[int, int]
else:
    Sizes = one_or_many(Count, tuple[Count, Count])


class GridSpec(Spec):
    modes: Sizes | None = Field(default=None, description="[J1, J2] on a rectangle; default: chosen")
    points: Sizes | None = Field(default=None, description="Quadrature points for F; default: the fewest possible")
    unit: Unit | None = Field(default=None, description="What one unit of model time is; dates need it")
    start: Moment = Field(default=0.0, description="The first time: a number, a date or a time of day")
    horizon: Moment = Field(description="The last time")
    dt: Positive | None = Field(default=None, description="Must divide the time from start to horizon; or give steps")
    steps: Count | None = Field(default=None, description="Default, without dt: chosen")
    scheme: Literal["semi-implicit", "exponential", "second-order"] = Field(
        default="semi-implicit", description="Where the steps are chosen, the default is second-order"
    )

    @field_validator("start", "horizon", mode="before")
    @classmethod
    def _time_of_day(cls, value: Any, info: ValidationInfo) -> Any:
        """It counts from 0:00, as in a table."""
        if not isinstance(value, str) or not is_time_of_day(value.strip()):
            return value
        if isinstance(info.data.get("start"), str):
            raise ValueError("needs its date, as grid.start has one; write it as 2024-01-31 13:30")
        return Clock(info.data.get("unit")).units_in(read_duration(value.strip()))

    @property
    def clock(self) -> Clock:
        if not isinstance(self.start, str):
            return Clock(self.unit)
        if self.unit is None:
            raise Fault("grid.unit", f"is required, since grid.start is a date; give one of {UNITS}")
        return Clock(self.unit, datetime.fromisoformat(self.start), self.horizon)

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last model time. With dates, it counts units since the start."""
        start, end = self.clock.times_of((self.start, self.horizon), "grid.horizon").model.tolist()
        if not 0 < end - start < math.inf:
            raise Fault("grid.horizon", f"is the last time, so it must be after grid.start, {self.clock.shown(start)}")
        return start, end

    @property
    def mode_count(self) -> float:
        """Modes that are still to be chosen will be as many as it takes."""
        return math.inf if self.modes is None else math.prod(as_tuple(self.modes))

    @property
    def is_open(self) -> bool:
        """Of a resolved grid: whether something is still to be chosen."""
        return self.modes is None or self.steps is None


def steps_key(steps: int, scheme: str) -> str:
    """As a cure names it. Steps that a file gives would else lose the scheme of chosen ones."""
    return f"`grid: {{steps: {steps}, scheme: {scheme}}}`" if scheme == SECOND_ORDER else f"`grid.steps: {steps}`"


def _divides(dt: float, start: float, end: float) -> bool:
    steps = round((end - start) / dt)
    return steps > 0 and math.isclose(steps * dt, end - start, rel_tol=ROUND_OFF, abs_tol=2 * math.ulp(start))


def mode_faults(key: str, numbers: tuple[int, ...], grid: GridSpec) -> Iterator[Fault]:
    modes = grid.mode_count
    if max(numbers) > modes:
        yield Fault(key, f"asks for mode {max(numbers)}, but the grid has {modes}; lower it, or raise grid.modes")


def check_dimensions(grid: GridSpec, domain: Domain) -> None:
    wanted = "one number on an interval" if len(domain.lengths) == 1 else "a pair, [x, y], on a rectangle"
    origin = None if domain.origin == 0 else domain.origin
    for key, given in (("grid.modes", grid.modes), ("grid.points", grid.points), ("spde.domain.origin", origin)):
        if given is not None and len(as_tuple(given)) != len(domain.lengths):
            other = domain.as_interval if key == "grid.modes" else ""
            raise Fault(key, f"needs {wanted}; {other or 'see spde.domain.length'}")


def resolve_grid(grid: GridSpec, domain: Domain, faults: list[Fault]) -> GridSpec:
    start, end = grid.span
    fewest = tuple(fewest_points(domain.kind, modes) for modes in as_tuple(grid.modes or ()))
    least = fewest[0] if len(fewest) == 1 else fewest or None
    if grid.points and fewest and any(m < n for m, n in zip(as_tuple(grid.points), fewest, strict=True)):
        faults.append(Fault("grid.points", f"too few for these modes; give at least {least}, or leave the key out"))
    steps = grid.steps
    if grid.dt is not None:
        ratio = (end - start) / grid.dt
        if ratio > 1e12:
            raise Fault("grid.dt", "gives more than the limit of 1e12 steps; raise it")
        if not _divides(grid.dt, start, end):
            near = max(1, round(ratio))
            cure = f"give `steps: {near}` instead (dt = {(end - start) / near:.6g})"
            whole = "the horizon" if grid.start == 0 else "the time from start to horizon,"
            raise Fault("grid.dt", f"{grid.dt:.12g} does not divide {whole} {end - start:.12g}; {cure}")
        if steps not in (None, round(ratio)):
            raise Fault("grid.steps", f"disagrees with dt, which gives {round(ratio)} steps; keep one of the two")
        steps = round(ratio)
    scheme = SECOND_ORDER if steps is None and "scheme" not in grid.model_fields_set else grid.scheme
    return grid.model_copy(update={"points": grid.points or least, "steps": steps, "dt": None, "scheme": scheme})
