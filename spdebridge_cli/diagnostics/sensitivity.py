"""What the posterior owes to its priors, and which unknowns it ties together. Draws are (draws, unknowns)."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Floats

NOTICEABLE_SHIFT, NOTICEABLE_NARROWING = 0.2, 0.1  # in sds, and as a share of the sd
CERTAIN = 3  # standard errors, from which on a difference is no chance
TIGHT = 1 / 7  # of an unknown's sd that is left once a few others are known; for a pair, a correlation of 0.99
MOST_TIED = 4  # unknowns in one combination


def power_scaling(draws: Floats, log_priors: Floats, ess: float) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Return what squaring each prior does to each unknown, to first order (Kallioinen et al., 2024).

    The tables are (unknowns, priors): the shift in sds, the share by which the sd falls, and whether either matters.
    """
    z = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    change = math.log(2) * (log_priors - log_priors.mean(axis=0))
    effects, matters = [], []
    for moment, least in ((z, NOTICEABLE_SHIFT), ((1 - z**2) / 2, NOTICEABLE_NARROWING)):
        effects.append(effect := moment.T @ change / len(z))
        error = np.sqrt((((moment**2).T @ change**2) / len(z) - effect**2) / ess)
        matters.append(np.abs(effect) > np.maximum(least, CERTAIN * error))
    return effects[0], -np.expm1(-effects[1]), matters[0] | matters[1]


def tight_combinations(draws: Floats) -> Iterator[tuple[list[int], Floats]]:
    """Yield small sets of unknowns, with the coefficients of a sum of them that varies far less than its terms."""
    covariance, seen = np.atleast_2d(np.cov(draws.T)), list[set[int]]()
    for first in range(len(covariance)):
        left, others = covariance, list[int]()
        while len(others) < MOST_TIED - 1 and left[first, first] > TIGHT**2 * covariance[first, first]:
            gains = left[first] ** 2 / np.maximum(left.diagonal(), 1e-12 * covariance.diagonal())
            gains[[first, *others]] = 0
            if not gains.any():
                break
            others.append(best := int(gains.argmax()))
            left = left - np.outer(left[best], left[best]) / left[best, best]
        is_tight = left[first, first] <= TIGHT**2 * covariance[first, first]
        if is_tight and not any(earlier <= {first, *others} for earlier in seen):
            seen.append({first, *others})
            slopes = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, first])
            yield [first, *others], np.append(1, -slopes)
