"""Values of the unknowns that are worth a try: as starts, and as other optima beside a known one. All are free, z."""

from itertools import combinations

import numpy as np

from ...engine.arrays import Floats, Indices
from ...engine.priors import Unknowns

QUANTILES, STRIDES = 24, 8  # of a scan
MOST_PAIRS, DECADES = 100, 8


def spread_starts(unknowns: Unknowns, count: int, rng: np.random.Generator) -> Floats:  # (count, P)
    """A Latin hypercube in the middle of the prior. One such as gamma(0.001, 0.001) has its middle where the unknown
    has no effect, so its starts spread over ordinary sizes instead.
    """
    levels = (np.arange(count) + 0.5) / count
    middle, reach = np.quantile(unknowns.sample, 0.1 + 0.8 * levels, axis=0), 3 * unknowns.scale
    is_far = (np.abs(middle - unknowns.median) > reach).any(axis=0)
    return rng.permuted(np.where(is_far, unknowns.median + np.outer(2 * levels - 1, reach), middle), axis=0)


def smaller(unknowns: Unknowns, z: Floats, rng: np.random.Generator) -> Floats:  # both (count, P)
    """By up to several decades, and with either sign, where the prior allows that. Under a vague prior, the values that
    give a sensible path are mostly much smaller than its draws.
    """
    values = unknowns.values(z) / 10 ** (np.linspace(1, DECADES, len(z))[:, None] * rng.random(z.shape))
    return unknowns.free_of(rng.choice([-1, 1], z.shape) * values, unknowns.free_of(values, z))


def images(unknowns: Unknowns, z: Floats, among: Indices, rng: np.random.Generator) -> Floats:  # (any, P)
    """Where a symmetry would put a twin: with the signs of one, two or all changed, with two exchanged, or mirrored in
    the middle of the prior.
    """
    values, each = unknowns.values(z), np.eye(len(z), dtype=bool)
    pairs = rng.permutation(list(combinations(among, 2)))[:MOST_PAIRS]
    flips = [*each[among], each.any(axis=0), *(each[i] | each[j] for i, j in pairs)]
    changed = [np.where(flip, -values, values) for flip in flips]
    changed += [np.where(each[i], values[j], np.where(each[j], values[i], values)) for i, j in pairs]
    found = [unknowns.free_of(np.array(changed), z), np.where(flips[: len(among) + 1], 2 * unknowns.median - z, z)]
    return np.unique(np.vstack(found).round(9), axis=0)


def scan(unknowns: Unknowns, z: Floats, which: int, width: float, rng: np.random.Generator) -> Floats:  # (any, P)
    """One unknown in rising order, across its prior and at growing distances from z."""
    levels = (np.arange(QUANTILES) + rng.random(QUANTILES)) / QUANTILES
    strides = np.geomspace(3 * width, 16 * unknowns.scale[which], STRIDES) * rng.uniform(0.7, 1.4)
    points = np.sort([*np.quantile(unknowns.sample[:, which], levels), *(z[which] + np.r_[0, strides, -strides])])
    return np.where(np.arange(len(z)) == which, points[:, None], z)
