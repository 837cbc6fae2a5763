"""Which grid step each time belongs to."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Floats, Indices
from ..faults import Caution, Fault
from ..specs.clock import SECONDS, Clock, Times
from ..specs.grid import GridSpec, steps_key
from ..specs.kinds import ROUND_OFF

FINE = 0.1  # of a step: digits that are coarser than this cannot tell a rounded time from another time
FEW_STEPS = 3  # that may not hold most of the times
VERY_MANY = 10**9  # steps, in place of those that are still to be chosen


class Timed(Protocol):
    """A grid's spec, or a problem."""

    @property
    def span(self) -> tuple[float, float]: ...
    @property
    def clock(self) -> Clock: ...


class Placement(NamedTuple):
    """The place of each distinct time, in increasing order."""

    times: Floats
    step: Indices  # the nearest
    shift: Floats  # to that step; 0 for mere round-off
    moved: NDArray[np.bool_]  # by more than its last digit explains
    inside: NDArray[np.bool_]


def _rounding_of_numbers(times: Floats, dt: float) -> Floats:
    """Return how far each time may be from the number that was rounded to give it."""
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
def place_times(times: Times, grid: Timed, steps: Floats | int | None) -> Placement:
    """Put each time at the nearest step, and one that is halfway at the later. `steps` are their times, or a count."""
    (start, end), distinct = grid.span, np.unique(times.model)
    if isinstance(steps, np.ndarray):
        step, dt = (
            np.searchsorted((steps[1:] + steps[:-1]) / 2, distinct, side="right"),
            float(np.median(np.diff(steps))),
        )
        shift = steps[step] - distinct
    else:
        dt = (end - start) / (steps or VERY_MANY)
        step = np.nan_to_num(np.floor((distinct - start) / dt + 0.5 + 1e-9)).clip(0, steps or VERY_MANY)
        shift = start + step * dt - distinct
    shift[np.abs(shift) <= ROUND_OFF * (end - start) + 4 * math.ulp(max(abs(start), abs(end)))] = 0
    rounding = _rounding_of_dates(distinct, dt, grid.clock) if times.dated else _rounding_of_numbers(distinct, dt)
    moved = np.abs(shift) > rounding
    return Placement(distinct, step.astype(np.int64), shift, moved, ~moved | ((start <= distinct) & (distinct <= end)))


@np.errstate(all="ignore")
def range_fault(placement: Placement, grid: GridSpec, key: str, dated: bool, may_trim: bool) -> Fault:
    """Return the fault for times outside the run's, with the keys that would take them in."""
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


def least_fitting_steps(times: Floats, grid: Timed, most: int) -> int | None:
    (start, end), unit = grid.span, 1
    for share in (times - start) / (end - start):
        unit = math.lcm(unit, Fraction(share).limit_denominator(most).denominator)
        if unit > most or abs(share * unit - round(share * unit)) > ROUND_OFF * unit:
            return None
    return unit


def _fitting_steps(times: Floats, grid: GridSpec) -> int | None:
    """Return the step count nearest to the grid's that has all the times on it, unless that takes far more steps."""
    steps = grid.steps or 1
    unit = least_fitting_steps(times, grid, max(1000, 10 * steps))
    return unit and unit * max(1, round(steps / unit))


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
    cure = "if the field changes in that time, leave the steps out, so that the run puts one at each"
    if grid.times:
        cure = "add them to grid.times, or leave that out"
    elif steps := _fitting_steps(placement.times, grid):
        cure = f"the nearest step count that fits all times is {steps_key(steps, grid.scheme)}"
    moved = f"{placement.moved.sum():,} of {count:,} times are off the grid and move to the nearest step"
    sharing = ", and values that share a step are replicates" if crowds[0] > 1 else ""
    yield Caution(key, f"{moved}, by up to {_amount(largest, grid)} (dt = {dt:.3g}){sharing}; {cure}")
    fullest = crowds[:FEW_STEPS][crowds[:FEW_STEPS] > 2]
    if fullest.sum() > count / 2:
        collapse = f"{fullest.sum():,} of the {count:,} times collapse onto {len(fullest)} step(s)"
        cure = "raise grid.steps, and check that the times, grid.start and grid.horizon have one unit"
        yield Caution("grid", f"does not suit the data: {collapse}, so their course in time is lost; {cure}")
