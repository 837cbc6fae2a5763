"""Where the steps are short: the one control of accuracy and of stability along the time.

Each round solves the equation without noise, and finds the longest length that each step may have. The next round's
steps come from halving those between the breakpoints until they are that short, so that few lengths occur.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..checks.stability import SAFE, UNSTABLE, Slopes
from ..config.faults import Fault
from ..config.readings.timing import least_fitting_steps
from ..discretisation.discrete import Discrete, discretise
from ..discretisation.grid import Grid
from ..engine.arrays import Floats
from ..engine.cost import TRIAL_WORK
from ..engine.kinds import time_resolution
from ..engine.model import Model
from ..engine.spacing import marks
from ..problem.problem import Problem
from .breakpoints import breakpoints, with_pulses
from .fields import forward_engine, ranges
from .grid import FEWEST_STEPS, MOST_STEPS, Grids

ROUNDS = 24
# Of one step, as a share of the field's size from then on. That only spreads the steps: all are then divided alike
# until the answer is right.
LOCAL_ERROR = 1.5e-3
SMALLEST_SIZE = 1e-3  # of the field's range: what is smaller need not be right to so many digits
BEND, STEPS_FOR_BENDS = 0.02, 40  # the share of its range by which a picture may cut a corner, and what that may cost
EVEN_STEPS_MAY_COST = 1.3  # times as many
USUAL = 0.9  # the quantile over time of the stiffness along a path with noise
SHORTEST = 1e-9  # of the run's duration


class _Excess(NamedTuple):
    """How many times too long each step is, by each criterion."""

    stability: Floats
    accuracy: Floats
    picture: Floats
    is_lost: bool  # the path has not come to the end


def first_times(problem: Problem) -> Floats:
    """Return the longest steps that end on all breakpoints and miss no pulse."""
    ends = breakpoints(problem, problem.observed_times)
    counts = np.ceil(np.diff(ends) / np.ptp(ends) * FEWEST_STEPS - 1e-6).astype(int).clip(1).tolist()
    pieces = (marks(a, b, n, range(1, n)) for a, b, n in zip(ends, ends[1:], counts, strict=False) if n > 1)
    return with_pulses(problem, np.union1d(ends, np.concatenate([ends, *pieces])))


def _halved(first: Floats, times: Floats, wanted: Floats) -> Floats:
    """Halve the `first` steps until none is longer than is wanted for any of the steps of `times` that it overlaps."""
    found, near = first, time_resolution(times)
    while True:
        begin, end = np.searchsorted(times, found[:-1] + near) - 1, np.searchsorted(times, found[1:] - near) - 1
        allowed = np.minimum(np.minimum.reduceat(wanted, begin), wanted[end])
        if not (too_long := np.diff(found) > 1.001 * allowed).any():
            return found
        found = np.union1d(found, (found[1:] + found[:-1])[too_long] / 2)


def _as_written(times: Floats) -> Floats:
    short = np.array([float(f"{time:.14g}") for time in times])
    return np.where(np.abs(short - times) <= 2 * np.spacing(np.abs(times)), short, times)


def _shares(discrete: Discrete, changes: Sequence[Floats], path: Floats) -> tuple[Floats, Floats]:
    """Return each step's error as a share of the field's size, and its bend as a share of the field's range."""
    space, observation = discrete.model.space, discrete.observation
    fields, error, bend = (space.synthesise(x).reshape(len(x), len(space.fields), -1) for x in (path, *changes))
    error, bend, spans = np.sqrt(np.mean(error**2, axis=2)), np.sqrt(np.mean(bend**2, axis=2)), ranges(fields).T
    if observation:  # a sensor may sit in a layer that is too thin for the points
        rows = observation.rows[:: -(-len(observation.rows) // 100)]
        field_of = space.field_read_by(rows)
        for field in np.unique(field_of):
            misread, read = (x @ rows[field_of == field].T for x in (changes[0], path))
            share = np.abs(misread).max(axis=1) / max(1, np.ptp(read) / spans[0, field])
            error[:, field] = np.maximum(error[:, field], share)
    from_then_on = np.maximum.accumulate(np.abs(fields).max(axis=2)[::-1])[::-1][:-1]
    return (error / from_then_on.clip(SMALLEST_SIZE * spans, spans)).max(axis=1), (bend / spans).max(axis=1)


def _for_stability(model: Model, rates: Floats) -> Floats:
    return np.asarray(np.maximum((rates / SAFE) ** (1 / model.drift.stages), np.minimum(rates, 16) * (rates > 1)))


def _with_noise(model: Model, backend: str) -> Floats:
    """Return the excess for stability along a path with noise. Other paths are stiff at other times."""
    engine, lengths = forward_engine(model, backend), np.diff(model.times)
    if engine.sweep(np.random.default_rng(0).standard_normal(engine.size)) == -np.inf:
        return np.full(model.steps, 2.0)
    rates = Slopes(model, engine.path()[None]).by_step()
    if rates.max() > 5 * UNSTABLE:  # the path has run away, and its slopes mean little
        return np.full(model.steps, 2.0)
    per_time = np.quantile(_for_stability(model, rates) / lengths, USUAL, weights=lengths, method="inverted_cdf")
    return np.asarray(per_time * lengths)


@np.errstate(all="ignore")
def _excess(coarse: Discrete, fine: Discrete, unknowns: Mapping[str, float], backend: str) -> _Excess:
    model, engine = coarse.model.at(unknowns), forward_engine(fine.model.at(unknowns), backend)
    engine.sweep(np.zeros(engine.size))
    both, lengths = engine.path(), np.diff(model.times)
    is_finite = np.logical_and.accumulate(np.isfinite(np.vecdot(both, both)))[::2]
    path = both[2 * np.minimum(np.arange(model.steps + 1), max(is_finite.sum() - 1, 0))]
    rates = Slopes(model, path[None]).by_step() if is_finite[0] else np.zeros(model.steps)
    stability, trusted = _for_stability(model, rates), model.steps
    if (is_lost := (rates > 2 * UNSTABLE) | ~is_finite[1:]).any():
        # Nothing is known beyond the first unstable step. Later ones may be longer by as much as they are later.
        trusted = int(is_lost.argmax())
        if trusted and not is_finite[trusted + 1]:
            trusted -= 1  # the path may have been thrown out of a formula's domain just before
        length, elapsed = lengths[trusted] / np.clip(rates[trusted], 4, 32), model.times[1:] - model.times[0]
        stability[trusted:] = np.maximum(lengths / (length * elapsed / elapsed[trusted]), 1)[trusted:]
    elif model.noise_sd.any():
        stability = np.maximum(stability, _with_noise(model, backend))
    accuracy, picture = np.ones((2, model.steps))
    if trusted:
        errors, bends = (path - model.step_means(path))[1:], both[1::2] - (path[1:] + path[:-1]) / 2
        error, bend = _shares(coarse, (errors[:trusted], bends[:trusted]), path[: trusted + 1])
        accuracy[:trusted] = np.nan_to_num((error / LOCAL_ERROR) ** (1 / (model.drift.stages + 1)), nan=8).clip(max=8)
        picture[:trusted] = np.sqrt(bend / BEND)
    return _Excess(stability, accuracy, picture, trusted < model.steps)


def _next_times(first: Floats, times: Floats, excess: _Excess, most: float, may_merge: bool) -> Floats | None:
    """Return the steps of the next round, or None if stability alone asks for more than the `most`.

    Within that budget the picture gives way first, and then the accuracy.
    """
    lengths, shortest = np.diff(times), max(SHORTEST * np.ptp(times), 32 * time_resolution(times))

    def times_for(worst: Floats, limit: float) -> Floats | None:
        # A step is merged only with room to spare, so that the rounds do not go to and fro.
        worst = np.where((worst < 0.4) & may_merge, np.maximum(1.2 * worst, 0.25), np.maximum(worst, 1))
        wanted = np.maximum(lengths / worst, np.minimum(shortest, lengths))
        found = _halved(first, times, wanted) if (lengths / wanted).sum() <= limit else None
        return found if found is not None and len(found) - 1 <= limit else None

    for slack in 1.5 ** np.arange(7):
        needed = np.maximum(excess.stability, excess.accuracy / slack)
        if (plain := times_for(needed, most)) is not None:
            limit = min(most, len(plain) - 1 + STEPS_FOR_BENDS)
            smooth = (times_for(np.maximum(needed, excess.picture / more), limit) for more in 1.3 ** np.arange(8))
            return next((found for found in smooth if found is not None), plain)
    return None


def _even_if_cheap(problem: Problem, grid: Grid) -> Grid:
    """Equal steps are simpler to report, and share their coefficients."""
    most = int(EVEN_STEPS_MAY_COST * grid.steps)
    ends = breakpoints(problem, problem.observed_times)
    if not grid.times or not (unit := least_fitting_steps(ends, problem, most)):
        return grid
    steps = unit * math.ceil(np.ptp(grid.times) / np.diff(grid.times).min() / unit - 1e-6)
    return grid._replace(steps=steps, times=()) if steps <= most else grid


def with_steps_between_readings(discrete: Discrete, most_work: float) -> Grid:
    """Divide the steps that join two readings, since noise widens the posterior's band between those."""
    grid, model, observation = discrete.grid, discrete.model, discrete.observation
    assert observation
    joining = observation.steps[:-1][np.diff(observation.steps) == 1]
    if not len(joining) or not model.at(discrete.prior.typical).noise_sd[1:].any():
        return grid
    parts = min(3, 1 + STEPS_FOR_BENDS // len(joining))
    inner = (marks(model.times[n], model.times[n + 1], parts, range(parts)) for n in joining)
    finer = grid.with_times(np.union1d(model.times, np.concatenate([*inner])))
    return finer if Grids(discrete.problem).work(finer) < most_work else grid


def choose_steps(
    grids: Grids, grid: Grid, settings: Sequence[Mapping[str, float]], backend: str, first: Floats | None = None
) -> Grid:
    """Return the grid with steps that are accurate and stable at each of these settings of the unknowns.

    They are parts of the `first` steps, which by default are the longest that meet the breakpoints.
    """
    problem = grids.problem
    times = first = first_times(problem) if first is None else first
    most = max(min(MOST_STEPS, grids.most_steps(grid, TRIAL_WORK)), len(first) - 1)
    for turn in range(ROUNDS if grids.work(grid.with_times(times).split(2)) < math.inf else 0):
        try:
            coarse = discretise(problem, grid.with_times(times))
            fine = coarse.on(coarse.grid.split(2))
        except Fault:  # the run will meet that again, and explain it
            break
        each = [_excess(coarse, fine, unknowns, backend) for unknowns in settings]
        worst = _Excess._make(np.max(column, axis=0) for column in zip(*each, strict=True))
        found = _next_times(first, times, worst, most, turn < ROUNDS // 2)
        if found is None or np.array_equal(found, times) or turn == ROUNDS - 1:
            # Where no steps within the budget save a path, a run on few fails sooner, and then explains why.
            times = first if all(excess.is_lost for excess in each) else times
            break
        times = found
    return _even_if_cheap(problem, grid.with_times(_as_written(times)))
