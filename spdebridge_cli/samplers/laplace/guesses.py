"""Values of the unknowns that are worth a try, as starts or as other optima. All are given as free unknowns z."""

from itertools import combinations

import numpy as np

from ...engine.arrays import Floats, Indices
from ...engine.priors import Unknowns

SCAN_QUANTILES = 24  # the points of a scan that are spread over the prior
SCAN_POINTS_PER_SIDE = 8  # those at growing distances from the optimum
MOST_SYMMETRY_PAIRS = 100  # of unknowns, that are negated together or exchanged
MOST_SHRINKING_DECADES = 8  # by which `smaller` reduces a value


def spread_starts(unknowns: Unknowns, count: int, rng: np.random.Generator) -> Floats:  # (count, P)
    """Return starts that form a Latin hypercube in the middle of the prior.

    A prior such as gamma(0.001, 0.001) has its middle where the unknown has no effect, so its starts spread over
    ordinary sizes instead.
    """
    levels = (np.arange(count) + 0.5) / count
    middle, reach = np.quantile(unknowns.sample, 0.1 + 0.8 * levels, axis=0), 3 * unknowns.scale
    is_far = (np.abs(middle - unknowns.median) > reach).any(axis=0)
    return rng.permuted(np.where(is_far, unknowns.median + np.outer(2 * levels - 1, reach), middle), axis=0)


def smaller(unknowns: Unknowns, z: Floats, rng: np.random.Generator) -> Floats:  # both (count, P)
    """Return the guesses made smaller by up to several decades, and with a random sign, where the prior allows that.

    Under a vague prior, the values that give a sensible path are mostly much smaller than its draws.
    """
    values = unknowns.values(z) / 10 ** (np.linspace(1, MOST_SHRINKING_DECADES, len(z))[:, None] * rng.random(z.shape))
    return unknowns.free_of(rng.choice([-1, 1], z.shape) * values, unknowns.free_of(values, z))


def images(unknowns: Unknowns, z: Floats, among: Indices, rng: np.random.Generator) -> Floats:  # (any, P)
    """Return the points where a symmetry would put a twin of the optimum z.

    They have the signs of one, two or all unknowns changed, or two exchanged, or are mirrored in the prior's median.
    """
    values, each = unknowns.values(z), np.eye(len(z), dtype=bool)
    pairs = rng.permutation(list(combinations(among, 2)))[:MOST_SYMMETRY_PAIRS]
    flips = [*each[among], each.any(axis=0), *(each[i] | each[j] for i, j in pairs)]
    changed = [np.where(flip, -values, values) for flip in flips]
    changed += [np.where(each[i], values[j], np.where(each[j], values[i], values)) for i, j in pairs]
    twins = [unknowns.free_of(np.array(changed), z), np.where(flips[: len(among) + 1], 2 * unknowns.median - z, z)]
    return np.unique(np.vstack(twins).round(9), axis=0)


def scan(unknowns: Unknowns, z: Floats, which: int, width: float, rng: np.random.Generator) -> Floats:  # (any, P)
    """Return copies of z in which the unknown `which` rises across its prior, and on either side of z."""
    levels = (np.arange(SCAN_QUANTILES) + rng.random(SCAN_QUANTILES)) / SCAN_QUANTILES
    strides = np.geomspace(3 * width, 16 * unknowns.scale[which], SCAN_POINTS_PER_SIDE) * rng.uniform(0.7, 1.4)
    points = np.sort([*np.quantile(unknowns.sample[:, which], levels), *(z[which] + np.r_[0, strides, -strides])])
    return np.where(np.arange(len(z)) == which, points[:, None], z)
