"""Judges whether importance weights can be relied on, after Vehtari, Simpson, Gelman, Yao and Gabry (2024)."""

import math
from dataclasses import dataclass

import numpy as np

from ..engine.arrays import Floats

WEIGHT_ESS = 100  # at least, which means a standard error of 0.1 in the log of their mean
MOST_PARETO_K = 0.7  # weights with a heavier tail have no reliable mean
FEWEST_WEIGHTS = 25
FEWEST_TAIL_WEIGHTS = 5  # a fit to fewer is impossible
AMPLE_TAIL_WEIGHTS = 25  # a fit to fewer is mostly noise
TIE_SHARE = 1e-9  # weights that differ by less than this share are equal but for round-off
EXACT_GUIDE_ROUND_OFF = 1e-6  # the share by which the weights under an exact guide may differ
NEGLIGIBLE_TAIL_SHARE = 0.01  # of the total weight; so little cannot move the mean


def pareto_limit(draws: int) -> float:
    """Return the largest k at which this many draws give a reliable mean."""
    return min(MOST_PARETO_K, 1 - 1 / math.log10(max(draws, 10)))


@np.errstate(all="ignore")
def _pareto_shape(excess: Floats) -> float:
    """Return Zhang and Stephens's (2009) estimate, from positive values in ascending order."""
    n = len(excess)
    candidates = 30 + math.isqrt(n)
    quartile = excess[(n + 2) // 4 - 1]
    theta = 1 / excess[-1] + (1 - np.sqrt(candidates / (np.arange(candidates) + 0.5))) / (3 * quartile)
    shape = np.log1p(-np.outer(theta, excess)).mean(axis=1)
    log_likelihood = n * (np.log(-theta / shape) - shape - 1)
    usable = np.isfinite(log_likelihood)
    if not usable.any():  # the values span more than floating point does
        return math.inf
    best = np.average(theta[usable], weights=np.exp(log_likelihood[usable] - log_likelihood[usable].max()))
    k = float(np.log1p(-best * excess).mean())
    return (n * k + 10 * 0.5) / (n + 10)  # a prior at 0.5, worth ten values


def pareto_k(weight: Floats) -> float:
    """Return the shape of the right tail: -inf if there is none, and NaN if there are too few weights to tell."""
    count = len(weight)
    if count < FEWEST_WEIGHTS:
        return math.nan
    length = min(count // 5, int(3 * math.sqrt(count)))
    threshold, *tail = np.sort(weight)[-length - 1 :]
    # The Pareto law is that of the excess over a threshold, so weights that tie with it are no part of the tail.
    excess = np.array(tail) - threshold
    excess = excess[excess > TIE_SHARE * threshold]
    is_slight = len(excess) < min(length, AMPLE_TAIL_WEIGHTS) and excess.sum() < NEGLIGIBLE_TAIL_SHARE * weight.sum()
    if is_slight or excess.max(initial=0) < EXACT_GUIDE_ROUND_OFF * threshold:
        return -math.inf
    return _pareto_shape(excess) if len(excess) >= FEWEST_TAIL_WEIGHTS else math.inf


@dataclass(frozen=True)
class WeightDiagnostics:
    log_mean: float
    standard_error: float  # of log_mean
    ess: float
    pareto_k: float


def diagnose_weights(log_weight: Floats) -> WeightDiagnostics:
    if not np.isfinite(log_weight).any():
        return WeightDiagnostics(math.nan, math.nan, 0.0, math.nan)
    weight = np.exp(log_weight - log_weight.max())
    ess, count = weight.sum() ** 2 / (weight @ weight), len(weight)
    error = weight.std(ddof=1) / weight.mean() / math.sqrt(count) if count > 1 else math.nan
    log_mean = log_weight.max() + np.log(weight.mean())
    return WeightDiagnostics(float(log_mean), float(error), float(ess), pareto_k(weight))
