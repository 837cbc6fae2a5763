"""Computes R-hat, ESS and Monte Carlo errors, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

The figures are ArviZ's, and the tests hold them to that. They are computed here for many series at once, since
importing ArviZ and calling it for each series and statistic would take longer than many a run.

Arrays are (series, chain, draw).
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft, special

from ..engine.arrays import Floats

TAIL_PROBABILITIES = (0.05, 0.95)  # of the quantiles whose ESS is the tail ESS, as in ArviZ
VALUES_AT_ONCE = 2**16  # so that the work stays in the processor's cache


def _halves(x: Floats) -> Floats:
    """Split each chain in two. An odd length loses its middle draw."""
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


@lru_cache(maxsize=1)
def _blom_scores(count: int) -> Floats:
    """Return the normal score of the ranks 1, 1.5, 2, ... up to `count`."""
    ranks = np.arange(2, 2 * count + 1) / 2
    return np.asarray(special.ndtri((ranks - 3 / 8) / (count + 1 / 4)))


def _normal_scores(x: Floats) -> Floats:
    """Return the normal scores of the ranks over all chains.

    Equal values, which every rejection makes, share their mean rank.
    """
    pooled = x.reshape(len(x), -1)
    count = pooled.shape[1]
    order = (pooled.argsort(axis=1) + count * np.arange(len(x))[:, None]).ravel()
    ascending = pooled.ravel()[order]
    is_new = np.append(True, ascending[1:] != ascending[:-1])
    is_new[::count] = True
    first = np.flatnonzero(is_new)
    ties = np.diff(first, append=len(order))
    scores = np.empty(len(order))
    scores[order] = np.repeat(_blom_scores(count)[2 * (first % count) + ties - 1], ties)
    return scores.reshape(x.shape)


def _rhat(x: Floats) -> Floats:
    within = x.var(axis=2, ddof=1).mean(axis=1)
    between = x.mean(axis=2).var(axis=1, ddof=1)
    return np.asarray(np.sqrt(1 - 1 / x.shape[2] + between / within))


def _autocorrelation(x: Floats) -> Floats:  # (series, lag)
    """Return the autocorrelation of all chains together: a difference between their means counts as correlation at
    every lag.
    """
    draws, means = x.shape[2], x.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * draws, real=True)
    spectrum = fft.rfft(x - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, length)[:, :draws] / draws
    within = covariance[:, :1] * draws / (draws - 1)
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    rho: Floats = 1 - (within - covariance) / total
    rho[:, 0] = 1
    return rho


def _ess(x: Floats) -> Floats:
    """Return the ESS by Geyer's initial monotone sequence: sums of two lags count while they are positive, and never
    rise.
    """
    count, chains, draws = x.shape
    rho, pairs = _autocorrelation(x), (draws - 1) // 2
    even = rho[:, 0 : 2 * pairs : 2]
    sums = even + rho[:, 1 : 2 * pairs : 2]
    counted = np.logical_and.accumulate(sums > 0, axis=1)
    counted[:, -1] = False
    time = 2 * np.minimum.accumulate(sums, axis=1).sum(axis=1, where=counted) - 1
    # The next even lag steadies the estimate for antithetic chains.
    beyond = np.arange(count), counted.sum(axis=1)
    time += np.where(sums[beyond] >= 0, even[beyond], np.maximum(even[beyond], 0))
    size = chains * draws
    ess = size / np.maximum(time, 1 / math.log10(size))
    return np.asarray(np.where(np.ptp(x, axis=(1, 2)) == 0, size, ess))


def _statistics(x: Floats) -> list[Floats]:
    pooled, halves = (1, 2), _halves(x)
    scores = _normal_scores(halves)
    folded = np.abs(halves - np.median(halves, axis=pooled, keepdims=True))
    rhat = np.fmax(_rhat(scores), _rhat(_normal_scores(folded)))
    if x.shape[1] == 1:
        rhat[:] = np.nan

    quantiles = np.quantile(x, TAIL_PROBABILITIES, axis=pooled, keepdims=True)
    ess_tail = np.minimum(*(_ess((halves <= quantile).astype(float)) for quantile in quantiles))

    spread = np.ptp(x, axis=pooled)  # as the unit, so that fourth powers neither overflow nor vanish
    z = (x - x.mean(axis=pooled, keepdims=True)) / spread[:, None, None]
    squares = z * z
    mean_error = z.std(axis=pooled, ddof=1) / np.sqrt(_ess(_halves(z)))
    variance_error = squares.std(axis=pooled) / np.sqrt(_ess(_halves(squares)))
    sd_error = variance_error / (2 * np.sqrt(squares.mean(axis=pooled)))
    return [rhat, _ess(scores), ess_tail, spread * mean_error, spread * sd_error]


@np.errstate(divide="ignore", invalid="ignore")  # chains that do not move have no variance
def mixing_statistics(x: Floats) -> Floats:  # (5, series)
    """Return R-hat, bulk and tail ESS, and the errors of the mean and of the sd.

    Series must be finite, and not constant.
    """
    table, step = np.empty((5, len(x))), max(1, VALUES_AT_ONCE // math.prod(x.shape[1:]))
    for start in range(0, len(x), step):
        table[:, start : start + step] = _statistics(x[start : start + step])
    return table
