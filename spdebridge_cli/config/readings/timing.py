"""Which grid step each time belongs to."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Floats, Indices
from ..faults import Caution, Fault, MovedTimes
from ..specs.clock import SECONDS, Clock, Times
from ..specs.grid import GridSpec, steps_key
from ..specs.kinds import ROUND_OFF

FINE = 0.1  # of a step: digits that are coarser than this cannot tell a rounded time from another time
ROUND_STEPS = (
    *(n * unit for unit in (1, 60) for n in (1, 2, 5, 10, 15, 30)),
    *(n * 3600 for n in (1, 2, 3, 6, 12, 24)),
)
FEW_STEPS, MOST_TO_MEET, VERY_MANY = 3, 2000, 10**9


class Timed(Protocol):
    """A grid's spec, or a problem."""

    @property
    def span(self) -> tuple[float, float]: ...
    @property
    def clock(self) -> Clock: ...


class Placement(NamedTuple):
    """Of each distinct time, in increasing order."""

    times: Floats
    step: Indices  # the nearest
    shift: Floats  # to that step; 0 for mere round-off
    moved: NDArray[np.bool_]  # by more than its last digit explains
    inside: NDArray[np.bool_]


def _rounding_of_numbers(times: Floats, dt: float) -> Floats:
    """How far each time may be from the number that was rounded to give it."""
    place = np.zeros_like(times)
    for decimals in range(15, -7, -1):
        place[np.round(times, decimals) == times] = 10.0**-decimals
    # 0.3 among times such as 0.0417 has lost its zeros.
    place = np.where(place <= FINE * dt, place, place.min())
    as_float32 = np.minimum(np.abs(times) * np.finfo(np.float32).eps, FINE * dt / 2)
    return np.asarray(np.maximum(np.where(place <= FINE * dt, 0.501 * place, 0), as_float32))


def _rounding_of_dates(times: Floats, dt: float, clock: Clock) -> float:
    """Dates are cut off at the day, the minute or the second."""
    assert clock.unit
    unit = SECONDS[clock.unit]
    seconds = np.round(times * unit, 3)
    place = next((size for size in (86_400, 60) if not (seconds % size).any()), 1) / unit
    return 0.999 * place if place <= FINE * dt else 0.0


@np.errstate(all="ignore")
def place_times(times: Times, grid: Timed, steps: int | None) -> Placement:
    (start, end), steps = grid.span, steps or VERY_MANY
    distinct, dt = np.unique(times.model), (end - start) / steps
    step = np.nan_to_num(np.floor((distinct - start) / dt + 0.5 + 1e-9)).clip(0, steps)  # halfway goes up, always
    shift = start + step * dt - distinct
    shift[np.abs(shift) <= ROUND_OFF * (end - start) + 4 * math.ulp(max(abs(start), abs(end)))] = 0
    rounding = _rounding_of_dates(distinct, dt, grid.clock) if times.dated else _rounding_of_numbers(distinct, dt)
    moved = np.abs(shift) > rounding
    return Placement(distinct, step.astype(np.int64), shift, moved, ~moved | ((start <= distinct) & (distinct <= end)))


@np.errstate(all="ignore")
def range_fault(placement: Placement, grid: GridSpec, key: str, dated: bool, may_trim: bool) -> Fault:
    """For times outside the run's, with the keys that would take them in."""
    (start, end), times, clock = grid.span, placement.times, grid.clock
    first, last = times[0], times[-1]
    shown = clock.shown if dated else Clock().shown
    cures = []
    starts_late = len(times) > 1 and first - start > max(2 * np.median(np.diff(times)), (last - first) / 10)
    if first < start or (starts_late and last > end):
        cures.append(f"`grid.start: {clock.shown(first)}`")
    if last > end:
        cures.append(f"`grid.horizon: {clock.shown(last)}`")
    cure = f"set {' and '.join(cures)}"
    if may_trim and placement.inside.any():
        cure += f", or drop the {np.count_nonzero(~placement.inside):,} time(s) outside with `trim: true`"
    if clock.epoch and not dated:
        cure = f"numbers count {clock.unit}s since grid.start, so {cure}"
        if may_trim and first > 10_000:
            cure = f"if they are dates, add `dates: {'year-first' if first > 1e7 else 'excel'}`"
    given = (
        f"time {shown(first)} is outside" if first == last else f"times from {shown(first)} to {shown(last)} do not fit"
    )
    return Fault(key, f"{given} the run, which goes from {clock.shown(start)} to {clock.shown(end)}; {cure}")


def _least_fitting_steps(times: Floats, grid: Timed, most: int) -> int | None:
    (start, end), unit = grid.span, 1
    for share in (times - start) / (end - start):
        unit = math.lcm(unit, Fraction(share).limit_denominator(most).denominator)
        if unit > most or abs(share * unit - round(share * unit)) > ROUND_OFF * unit:
            return None
    return unit


def _fitting_steps(times: Floats, grid: GridSpec) -> int | None:
    """The step count nearest to the grid's that has all the times on it, unless that takes far more steps."""
    steps = grid.steps or 1
    unit = _least_fitting_steps(times, grid, max(1000, 10 * steps))
    return unit and unit * max(1, round(steps / unit))


def steps_meeting(times: Floats, grid: Timed) -> int:
    """A count whose multiples have all the times on the grid, as far as their digits tell. Failing that, one that parts
    most of them.
    """
    start, end = grid.span
    gaps = np.diff(np.union1d(times.clip(start, end), [start, end]))
    most, usual = max(MOST_TO_MEET, 4 * len(times)), max(1, round((end - start) / np.median(gaps)))
    exact = _least_fitting_steps(times, grid, most)
    for steps in range(usual, min(exact or most, 12 * usual), usual):
        if not place_times(Times(times, False), grid, steps).moved.any():
            return steps
    return exact or _round_steps(min(usual, most), grid)


def _round_steps(least: int, grid: Timed) -> int:
    """With dates, a step that a clock can show."""
    if not grid.clock.epoch or not grid.clock.unit:
        return least
    seconds = round((grid.span[1] - grid.span[0]) * SECONDS[grid.clock.unit], 3)
    counts = (int(seconds // step) for step in ROUND_STEPS if seconds % step == 0)
    return min((count for count in counts if least <= count <= 3 * least), default=least)


def _amount(time: float, grid: GridSpec) -> str:
    return f"{time:.3g} {grid.unit}s" if grid.unit else f"{time:.3g}"


def shift_notes(placement: Placement, grid: GridSpec) -> Iterator[str]:
    rounded = (placement.shift != 0) & ~placement.moved
    for chosen, what in (
        (rounded, "rounded time(s) taken as grid times"),
        (placement.moved, "time(s) moved to the grid"),
    ):
        if chosen.any():
            yield f"{chosen.sum():,} {what}, by at most {_amount(np.abs(placement.shift[chosen]).max(), grid)}"


def shift_cautions(placement: Placement, grid: GridSpec, key: str) -> Iterator[Caution]:
    if not placement.moved.any():
        return
    (start, end), count = grid.span, len(placement.times)
    dt, largest = (end - start) / (grid.steps or 1), np.abs(placement.shift).max()
    crowds = np.sort(np.unique(placement.step, return_counts=True)[1])[::-1]
    cure = "if the field changes in that time, raise grid.steps, or leave it out of a fit"
    if steps := _fitting_steps(placement.times, grid):
        cure = f"the nearest step count that fits all times is {steps_key(steps, grid.scheme)}"
    moved = f"{placement.moved.sum():,} of {count:,} times are off the grid and move to the nearest step"
    sharing = ", and values that share a step are replicates" if crowds[0] > 1 else ""
    yield MovedTimes(key, f"{moved}, by up to {_amount(largest, grid)} (dt = {dt:.3g}){sharing}; {cure}")
    fullest = crowds[:FEW_STEPS][crowds[:FEW_STEPS] > 2]
    if fullest.sum() > count / 2:
        collapse = f"{fullest.sum():,} of the {count:,} times collapse onto {len(fullest)} step(s)"
        cure = "raise grid.steps, and check that the times, grid.start and grid.horizon have one unit"
        yield Caution("grid", f"does not suit the data: {collapse}, so their course in time is lost; {cure}")
