"""Tests of whether the chains sit in different posterior modes, and the design of the ladder that they then need."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from ...engine.arrays import Floats, Indices
from ...engine.moments import Moments

MOST_DISAGREEMENT = 1.0  # variance between chains over that within; from here on they are in different posterior modes
TRIAL_STRENGTHS = (0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1)  # of F, tried in turn for the weakest level
MOST_SNAPSHOT_CORRELATION = 0.5  # below this, a chain moves freely between posterior modes
TARGET_SWAP_RATE = 0.4
FIRST_STRENGTH_SPACING = 0.07  # between levels, before any swap rate has been measured
MOST_LEVELS = 64


def _by_field(values: Floats, fields: int) -> Floats:  # (..., fields * M) -> (..., fields, M)
    return values.reshape(*values.shape[:-1], fields, -1)


def _floored(variance: Floats, mean: Floats) -> Floats:  # (times, fields, M)
    """Return the variance plus a floor, so that round-off at a pinned grid point counts for nothing.

    The floor is set for each field apart, since their units differ.
    """
    return np.asarray(variance + 1e-18 * np.max(mean**2 + variance, axis=(0, 2), keepdims=True) + 1e-300)


def most_different(snapshots: Floats, fields: int, count: int) -> Indices:  # (candidates, times, points)
    """Return the indices of `count` candidates, each the furthest from those picked before it.

    Distances use fourth powers, so that a difference in one spot counts more than a faint one all over. That is what
    sets another posterior mode apart from noise.
    """
    values = _by_field(snapshots, fields)
    variance = _floored(values.var(axis=0), values.mean(axis=0)).max(axis=0).mean(axis=1, keepdims=True)
    values = (values / np.sqrt(variance)).reshape(len(values), -1)
    picks, nearest = [0], np.full(len(values), np.inf)
    while len(picks) < count:
        nearest = np.minimum(nearest, ((values - values[picks[-1]]) ** 4).sum(axis=1))
        picks.append(int(nearest.argmax()))
    return np.array(picks)


def disagreement(chains: Sequence[Moments], fields: int) -> float:
    """Return the largest ratio, over the field, of the variance between the chains' means to that within chains."""
    means = _by_field(np.array([chain.mean for chain in chains]), fields)
    within = _by_field(np.mean([chain.variance for chain in chains], axis=0), fields)
    return float(np.max(means.var(axis=0, ddof=1) / _floored(within, means.mean(axis=0))))


def mixes_freely(snapshots: Floats, fields: int) -> bool:  # (chains, count, times, points)
    """Tell whether every grid point has a low correlation between snapshots, against its variance over all chains."""
    snapshots = _by_field(snapshots, fields)
    mean, variance = snapshots.mean(axis=(0, 1)), snapshots.var(axis=(0, 1))
    jumps = np.mean(np.diff(snapshots, axis=1) ** 2, axis=(0, 1)) / 2
    return bool(np.max((variance - jumps) / _floored(variance, mean)) < MOST_SNAPSHOT_CORRELATION)


def even_ladder(weakest: float, levels: int | None) -> Floats:
    """Return evenly spaced strengths from `weakest` to 1."""
    return np.linspace(weakest, 1, levels or 1 + math.ceil((1 - weakest) / FIRST_STRENGTH_SPACING))


def _distance(rate: float) -> float:
    """Return the distance between two levels that swap at this rate, in sds of their log ratio. Distances add up."""
    return -math.sqrt(2) * NormalDist().inv_cdf(rate / 2)


def fitted_ladder(strengths: Floats, swaps: Floats, levels: int | None) -> Floats:
    """Return strengths with the same ends, spaced so that all pairs swap equally often.

    `swaps` is (3, pairs): the sums of attempts, of acceptance probabilities and of -log ratios under `strengths`.
    """
    rates, squares = swaps[1:] / swaps[0]
    # Where hardly a swap succeeds, the mean log ratio still tells how far apart the levels are.
    gaps = [
        _distance(r) if r > 0.1 else max(_distance(0.1), math.sqrt(abs(s))) for r, s in zip(rates, squares, strict=True)
    ]
    along = np.cumsum([0, *np.maximum(gaps, 0.01)])
    levels = levels or min(MOST_LEVELS, 1 + math.ceil(along[-1] / _distance(TARGET_SWAP_RATE)))
    return np.interp(np.linspace(0, along[-1], levels), along, strengths)
