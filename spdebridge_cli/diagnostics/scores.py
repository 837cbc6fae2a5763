"""How well draws of new values predict the values that were measured."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Floats, Indices

COVERED = 0.9  # the probability of the interval
FEWEST_EFFECTIVE_DRAWS = 10  # for a mean of densities, whose log is then off by about 0.05


class Accuracy(NamedTuple):
    """Each has an entry for each value, which is NaN where it does not apply."""

    error: Floats  # the predictive mean less the value
    crps: Floats
    covered: Floats
    log_score: Floats


def _log_normal_fit(values: Floats, new: Floats, in_logs: NDArray[np.bool_]) -> Floats:
    """Return the log density of each value under a normal law that is fitted to the draws, or to their logs."""
    values, new = (np.where(in_logs, np.log(table), table) for table in (values, new))
    sd = np.nanstd(new, axis=0, ddof=1)
    log_density = -(((values - np.nanmean(new, axis=0)) / sd) ** 2) / 2 - np.log(sd * math.sqrt(2 * math.pi))
    return np.asarray(log_density - np.where(in_logs, values, 0))


@np.errstate(all="ignore")
def log_scores(
    values: Floats, new: Floats, log_densities: Floats, has_density: NDArray[np.bool_], in_logs: NDArray[np.bool_]
) -> Floats:
    """Return the log of the mean density over the draws. The tables are (draws, values).

    Where an error is far narrower than the prediction, few draws carry that mean, and a normal law stands in.
    """
    top = np.fmax.reduce(log_densities, axis=0)
    weights = np.nan_to_num(np.exp(log_densities - top))
    found = top + np.log(weights.sum(axis=0) / np.isfinite(new).sum(axis=0))
    if (few := has_density & ~(weights.sum(axis=0) ** 2 > FEWEST_EFFECTIVE_DRAWS * (weights**2).sum(axis=0))).any():
        found[few] = _log_normal_fit(values[few], new[:, few], in_logs[few])
    return np.where(np.isnan(found), -np.inf, found)


def crps(values: Floats, new: Floats) -> Floats:
    """Return the continuous ranked probability score, by the estimate that is unbiased for any number of draws."""
    count = np.isfinite(new).sum(axis=0)
    ranks = 2 * np.arange(len(new))[:, None] + 1 - count
    spread = np.nansum(ranks * np.sort(new - values, axis=0), axis=0) / (count * (count - 1))
    return np.asarray(np.nansum(np.abs(new - values), axis=0) / count - spread)


def coverage(values: Floats, new: Floats) -> Floats:
    """Return whether each value lies in its central interval. A count at the edge lies in it in part."""
    count = np.isfinite(new).sum(axis=0) + 1
    low, high = (new < values).sum(axis=0) / count, ((new <= values).sum(axis=0) + 1) / count
    return np.asarray((np.minimum(high, (1 + COVERED) / 2) - np.maximum(low, (1 - COVERED) / 2)).clip(0) / (high - low))


@np.errstate(all="ignore")
def mean_with_error(values: Floats, groups: Indices | None = None) -> tuple[float, float]:
    """Return the mean of the values that are known, and its standard error.

    Values in one group may depend on each other, so the error is no less than the scatter of the groups implies.
    """
    known, errors = ~np.isnan(values), [math.nan]
    if not known.any():
        return math.nan, math.nan
    gaps = values[known] - (mean := float(values[known].mean()))
    for group in [np.arange(len(gaps)), *([] if groups is None else [groups[known]])]:
        count = len(np.unique(group))
        errors.append(np.linalg.norm(np.bincount(group, gaps)) / len(gaps) * np.sqrt(count / np.float64(count - 1)))
    return mean, float(np.fmax.reduce(np.where(np.isfinite(errors), errors, np.nan)))
