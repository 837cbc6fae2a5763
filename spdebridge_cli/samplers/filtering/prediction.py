"""What the particles expected of each value before they saw it."""

import math
from dataclasses import replace

import numpy as np

from ...engine.arrays import BAND, Floats
from ...engine.distribution import normal_score
from ...engine.formulas.operations import special
from ...engine.observation import MEAN, Observation

COLUMNS = "low", "median", "high", "mean", "sd", "log_score", "residual"


def _smoothed(data: Observation, readings: Floats) -> tuple[Observation, Floats]:
    """Return the data and the readings, with any noise widened that is narrower than the gaps between particles.

    The readings are drawn together by as much, so that the prediction keeps its variance.
    """
    mean, variance = readings.mean(axis=0), readings.var(axis=0)
    widening = (len(readings) ** -0.4 * variance - data.noise_sd**2).clip(0)
    factor = np.sqrt(1 - np.divide(widening, variance, out=np.zeros_like(widening), where=widening > 0))
    return replace(data, noise_sd=np.sqrt(data.noise_sd**2 + widening)), mean + factor * (readings - mean)


@np.errstate(all="ignore")
def predict(data: Observation, states: Floats, rng: np.random.Generator) -> Floats:  # (k, columns)
    """Return the `COLUMNS` for each value of one time, from equally weighted states.

    A residual is the normal quantile of the value's rank in its prediction.
    """
    data, states = replace(data, image=None), states[np.isfinite(states).all(axis=1)]
    if not len(states):
        return np.full((data.values.shape[1], len(COLUMNS)), np.nan)
    readings = replace(data, steps=0 * data.steps).readings(states[:, None])
    if data.likelihood is None:
        data, readings[MEAN] = _smoothed(data, readings[MEAN])
    law, values = data.distribution, data.values
    drawn = np.sort(law.draw(rng, readings, {})[:, 0], axis=0)  # NaN comes last
    count = np.isfinite(drawn).sum(axis=0)
    band = np.take_along_axis(drawn, np.outer(BAND, count).astype(int), axis=0)
    mean = np.nansum(drawn, axis=0) / count
    sd = np.sqrt(np.nansum((drawn - mean) ** 2, axis=0) / count)
    log_score = special().logsumexp(law.log_density(values, readings, {})[:, 0], axis=0) - math.log(len(states))
    lower, higher = np.nansum(law.tails(values, readings, {})[:, :, 0], axis=1) / count
    tie, share = (1 - lower - higher).clip(0), rng.random(len(lower))  # a count can tie, which is split at random
    residual = normal_score(lower + share * tie, higher + (1 - share) * tie)
    return np.column_stack([*band, mean, sd, log_score, np.where(law.censored[0] == 0, residual, np.nan)])
