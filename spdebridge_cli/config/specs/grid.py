"""`grid`: modes, points and time steps."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from ...engine.arrays import Floats
from ...engine.bases.trigonometric import fewest_points
from ...engine.kinds import time_resolution
from ...engine.spacing import marks
from ..faults import Fault
from ..tables.timestamps import is_time_of_day, read_duration
from .clock import UNITS, Clock, Moment, Unit
from .domain import Domain
from .kinds import ROUND_OFF, Count, Natural, Positive, Spec, as_tuple, one_or_many

SECOND_ORDER = "second-order"
FEWEST_MESH_POINTS, MOST_MESH_MODES = 64, 3000  # the most take minutes to find, and some gigabytes
MOST_LAYERS = 20  # the thinnest is then 1e-9 of the length, and round-off takes over

if TYPE_CHECKING:
    Sizes = int | tuple[int, int]
else:
    Sizes = one_or_many(Count, tuple[Count, Count])


class GridSpec(Spec):
    modes: Sizes | None = Field(
        default=None, description="[J1, J2] on a rectangle, one number on a polygon; default: chosen"
    )
    points: Sizes | None = Field(default=None, description="Quadrature points for F; default: the fewest possible")
    unit: Unit | None = Field(default=None, description="What one unit of model time is; dates need it")
    start: Moment = Field(default=0.0, description="The first time: a number, a date or a time of day")
    horizon: Moment = Field(description="The last time")
    dt: Positive | None = Field(default=None, description="Must divide the time from start to horizon; or give steps")
    steps: Count | None = Field(default=None, description="Default, without dt: chosen")
    times: Annotated[tuple[Moment, ...], Field(min_length=2)] | None = Field(
        default=None, description="Instead of steps: the start and the end of each, for uneven ones"
    )
    split: Count | None = Field(default=None, description="Divides each step, given or chosen, into so many")
    scheme: Literal["semi-implicit", "exponential", "second-order"] = Field(
        default="semi-implicit", description="Where the steps are chosen, the default is second-order"
    )
    linear: Literal["exact", "diagonal", "explicit"] | None = Field(
        default=None, description="Which linear terms the second-order scheme steps exactly; default: by cost"
    )
    layers: Annotated[Natural, Field(le=MOST_LAYERS)] | None = Field(
        default=None, description="Functions for a thin layer at each end; default: chosen with the modes, and else 0"
    )
    subgrid: bool | None = Field(
        default=None,
        description="Whether point sensors read the noise beyond the modes; default: chosen with the modes",
    )

    @model_validator(mode="before")
    @classmethod
    def _span_of_times(cls, data: Any) -> Any:
        is_listed = isinstance(data, dict) and isinstance(data.get("times"), list | tuple) and data["times"]
        return {"start": data["times"][0], "horizon": data["times"][-1]} | data if is_listed else data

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
        """Return the first and the last model time. With dates, it counts units since the start."""
        start, end = self.clock.times_of((self.start, self.horizon), "grid.horizon").model.tolist()
        if not 0 < end - start < math.inf:
            raise Fault("grid.horizon", f"is the last time, so it must be after grid.start, {self.clock.shown(start)}")
        return start, end

    @property
    def edges(self) -> Floats | int | None:
        """Return the times of uneven steps, or else the number of equal ones, if that is known."""
        return np.array(self.times, dtype=float) if self.times and self.steps else self.steps

    @property
    def mode_count(self) -> float:
        """Modes that are still to be chosen will be as many as it takes."""
        return math.inf if self.modes is None else math.prod(as_tuple(self.modes))

    @property
    def is_open(self) -> bool:
        """Tell whether a resolved grid leaves something to be chosen."""
        return self.modes is None or self.steps is None


def steps_key(steps: int, scheme: str) -> str:
    """Return the keys for so many steps, as a cure names them. Given steps would lose the scheme of chosen ones."""
    return f"`grid: {{steps: {steps}, scheme: {scheme}}}`" if scheme == SECOND_ORDER else f"`grid.steps: {steps}`"


def edges_of(span: tuple[float, float], steps: int, times: Sequence[float]) -> Floats:
    return np.array(times) if times else marks(*span, steps, range(steps + 1))


def split_times(times: Sequence[float], parts: int) -> tuple[float, ...]:
    """Return these times with each gap divided into equal parts."""
    if parts == 1 or not times:
        return tuple(times)
    return (*(t for low, high in pairwise(times) for t in marks(low, high, parts, range(parts)).tolist()), times[-1])


def _given_times(grid: GridSpec) -> tuple[float, ...]:
    """Return `times` as model times, once they are checked against each other and against the other keys."""
    assert grid.times
    times, key = grid.clock.times_of(grid.times, "grid.times").model, "grid.times"
    if (early := np.flatnonzero(np.diff(times) <= time_resolution(times))).size:
        raise Fault(
            key, f"must rise, but {grid.times[early[0] + 1]} follows {grid.times[early[0]]}; sort them, each once"
        )
    for name, given, time in zip(("start", "horizon"), grid.span, times[[0, -1]], strict=True):
        if abs(given - time) > time_resolution(times):
            verb = "begin" if name == "start" else "end"
            raise Fault(key, f"{verb} at {time:.12g}, but grid.{name} is another time; make them agree")
    if grid.dt or grid.steps not in (None, len(times) - 1):
        other = "grid.dt" if grid.dt else "grid.steps"
        raise Fault(key, f"give {len(times) - 1} steps, which disagrees with {other}; keep one of the two")
    return tuple(times.tolist())


def _divides(dt: float, start: float, end: float) -> bool:
    steps = round((end - start) / dt)
    return steps > 0 and math.isclose(steps * dt, end - start, rel_tol=ROUND_OFF, abs_tol=2 * math.ulp(start))


def mode_faults(key: str, numbers: tuple[int, ...], grid: GridSpec) -> Iterator[Fault]:
    modes = grid.mode_count
    if max(numbers) > modes:
        yield Fault(key, f"asks for mode {max(numbers)}, but the grid has {modes}; lower it, or raise grid.modes")


def check_dimensions(grid: GridSpec, domain: Domain) -> None:
    wanted = "one number on an interval" if len(domain.lengths) == 1 else "a pair, [x, y], on a rectangle"
    sizes = () if domain.is_meshed else (("grid.modes", grid.modes), ("grid.points", grid.points))
    for key, given in (*sizes, ("spde.domain.origin", None if domain.origin == 0 else domain.origin)):
        if given is not None and len(as_tuple(given)) != len(domain.lengths):
            other = domain.as_interval if key == "grid.modes" else ""
            raise Fault(key, f"needs {wanted}; {other or 'see spde.domain.length'}")


def resolve_grid(grid: GridSpec, domain: Domain, faults: list[Fault], has_capacity: bool = False) -> GridSpec:
    start, end = grid.span
    if domain.is_meshed:
        modes, points = (sizes and math.prod(as_tuple(sizes)) for sizes in (grid.modes, grid.points))
        if (modes or 0) > MOST_MESH_MODES or (points or 0) > 10 * MOST_MESH_MODES:
            limits = f"{MOST_MESH_MODES:,} modes and {10 * MOST_MESH_MODES:,} points"
            raise Fault("grid", f"is beyond the limit on a polygon, of {limits}; lower it, or leave the keys out")
        grid = grid.model_copy(
            update={"modes": modes, "points": points or (modes and max(2 * modes, FEWEST_MESH_POINTS))}
        )
    fewest = tuple(fewest_points(domain.kind, modes) for modes in as_tuple(grid.modes or ()))
    least = fewest[0] if len(fewest) == 1 else fewest or None
    if grid.points and fewest and any(m < n for m, n in zip(as_tuple(grid.points), fewest, strict=True)):
        faults.append(Fault("grid.points", f"too few for these modes; give at least {least}, or leave the key out"))
    if grid.layers and (len(domain.lengths) > 1 or domain.kind == "periodic"):
        faults.append(Fault("grid.layers", "are for the ends of an interval, or a radial surface; remove this key"))
    times = _given_times(grid) if grid.times else ()
    steps = len(times) - 1 if times else grid.steps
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
    # Only a file that could have been written before `second-order` existed has the paper's scheme as its default.
    is_new = steps is None or times or has_capacity or grid.linear
    scheme = SECOND_ORDER if is_new and "scheme" not in grid.model_fields_set else grid.scheme
    if grid.linear not in (None, "explicit") and scheme != SECOND_ORDER:
        faults.append(Fault("grid.linear", f"needs `scheme: {SECOND_ORDER}`; give that, or remove this key"))
    update: dict[str, object] = {"points": grid.points or least, "steps": steps, "dt": None, "scheme": scheme}
    if steps:
        update |= {
            "steps": steps * (grid.split or 1),
            "times": split_times(times, grid.split or 1) or None,
            "split": None,
        }
    return grid.model_copy(update=update)
