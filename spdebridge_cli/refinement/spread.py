"""How far the steps put the field's sd off, which no path without noise shows.

The same noise drives some paths on the grid, and on one with a quarter of its steps' length. Their sds then differ by
little more than the error.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..config.specs.grid import SECOND_ORDER
from ..discretisation.discrete import Discrete
from ..discretisation.grid import Grid
from ..engine.arrays import Floats, Indices
from ..engine.cost import NUMPY_SLOWDOWN, TRIAL_WORK
from ..engine.model import Model
from .fields import Places, forward_engine
from .grid import MOST_STEPS, Grids

PATHS, FEWEST_PATHS = 32, 8
PERIODS = 4  # of the run, each of which is judged by itself
PARTS = 4  # of a step. The error of the noise falls only with the step's length, so this shows three quarters of it.
FAINT = 1e-8  # of the field's size: a smaller sd is lost in round-off


def _joined(fine: Model, w: Floats) -> Floats:  # (PARTS * N, D) -> (N, D), and an uncertain start before them
    """Return the innovations with which a step adds the noise of its parts, as far as the decay alone goes."""
    start, steps = np.split(w, [fine.shape[0] - fine.steps])
    ages = fine.times[PARTS::PARTS, None] - fine.times[1:].reshape(-1, PARTS)
    left = np.exp(-ages[..., None] * fine.by_mode(fine.decay).clip(0))
    return np.vstack([start, (left * steps.reshape(left.shape)).sum(axis=1) / np.linalg.norm(left, axis=1)])


def _is_exact(model: Model) -> bool:
    return not (model.drift.reads or model.amplitude or model.linear or model.scheme == "semi-implicit")


def _squares(fields: Floats, period: Indices) -> Floats:  # (paths, times, fields, points) -> (paths, periods, fields)
    squares = np.mean((fields - fields.mean(axis=0)) ** 2, axis=3) + (FAINT * np.abs(fields).max(axis=(0, 1, 3))) ** 2
    return np.stack([squares[:, period == i].mean(axis=1) for i in np.unique(period)], axis=1)


@np.errstate(all="ignore")
def sd_error(discrete: Discrete, unknowns: Mapping[str, float], backend: str) -> float:
    """Return a lower limit of the error of the log sd without data, or NaN if that costs too much to find."""
    coarse, finer = discrete.model.at(unknowns), discrete.grid.split(PARTS)._replace(scheme=SECOND_ORDER)
    if _is_exact(coarse) or not coarse.noise_sd.any():
        return 0.0
    work = Grids(discrete.problem).work(finer) * (NUMPY_SLOWDOWN if backend == "numpy" else 1)
    if (count := min(PATHS, int(TRIAL_WORK / work))) < FEWEST_PATHS:
        return math.nan
    fine, places, rng = discrete.on(finer).model.at(unknowns), Places(coarse), np.random.default_rng(0)
    if fine.space.size != coarse.space.size:  # the other scheme has brought another basis
        return math.nan
    engines, pairs = [forward_engine(model, backend) for model in (coarse, fine)], []
    for _ in range(count):
        w = rng.standard_normal(fine.shape)
        if engines[0].sweep(_joined(fine, w).ravel()) > -np.inf and engines[1].sweep(w.ravel()) > -np.inf:
            pairs.append([places.of_path(engine.model, engine.path())[1:] for engine in engines])
    if len(pairs) < FEWEST_PATHS:
        return math.nan
    period = np.arange(places.shape[0] - 1) * PERIODS // (places.shape[0] - 1)
    first, second = (_squares(fields, period) for fields in np.swapaxes(pairs, 0, 1))
    change = np.log(first.mean(axis=0) / second.mean(axis=0)) / 2
    error = (
        np.std(first / first.mean(axis=0) - second / second.mean(axis=0), axis=0, ddof=1) / 2 / math.sqrt(len(pairs))
    )
    return float(np.nan_to_num(np.abs(change) - 2 * error).max(initial=0))


def refined_for_sd(discrete: Discrete, unknowns: Mapping[str, float], backend: str, tolerance: float) -> Grid:
    """Divide the steps until the sd is right. Where no more can be tried, its error is taken to fall with them."""
    grid, error = discrete.grid, sd_error(discrete, unknowns, backend)
    while error > tolerance and grid.steps < MOST_STEPS:
        grid = grid.split(2)
        found = sd_error(discrete.on(grid), unknowns, backend)
        error = error / 2 if math.isnan(found) else found
    return grid
