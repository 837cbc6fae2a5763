"""Long, narrow ridges of the posterior, along which the whole path moves with the unknowns."""

from dataclasses import replace

import numpy as np

from ...engine.arrays import Floats
from ...engine.guides.guide import Approximation
from ...engine.guides.trend import fitted_trend
from ..guide_choice import expanded_about
from .lower_bound import LEAST_CURVATURE, root_of
from .optimiser import Optimiser, Optimum

RIDGE_KNOWN_SHARE = 0.01  # a direction is a ridge if less than this share of its information is not missing
MOST_RIDGE_DIRECTIONS = 3
MOST_TREND_ENTRIES = 2e7  # in all paths of a trend, whose number grows as the square of the directions


@np.errstate(all="ignore")
def with_trend(optimiser: Optimiser, near: Approximation) -> Approximation:
    """Return the approximation with a trend along its ridges, and with the root of the covariance under that trend.

    It is returned unchanged if there is no ridge, or if the trend does not widen that covariance.
    """
    target, scale, plain = optimiser.target, optimiser.scale, replace(near, trend=None)
    if (bound := optimiser.try_guide_at(plain)[1]) is None:
        return near
    root, missing = bound.expansion(near.z).axes()
    known, path = np.abs(1 - missing), bound.paths(near.z).mean(axis=0)
    order = np.argsort(known)
    count = min(
        int(np.count_nonzero(known < RIDGE_KNOWN_SHARE)),
        MOST_RIDGE_DIRECTIONS,
        int((MOST_TREND_ENTRIES / path.size) ** 0.5) - 1,
    )
    if count < 1:
        return near

    def path_at(z: Floats) -> Floats:
        engine = target.engine(target.guide(expanded_about(target, replace(plain, z=z), path[None], linearises=False)))
        engine.sweep(np.zeros(engine.size))
        return engine.path()

    marginal = scale[:, None] * root / np.sqrt(np.maximum(known, 4 * LEAST_CURVATURE * (root**2).sum(axis=0)))
    try:
        trended = replace(near, trend=fitted_trend(path_at, near.z, marginal[:, order], count))
    except np.linalg.LinAlgError:
        return near
    if (bound := optimiser.try_guide_at(trended)[1]) is None:
        return near
    wider = root_of(bound.expansion(near.z).curvature)
    gain = np.linalg.slogdet(wider)[1] - np.linalg.slogdet(root)[1]
    return replace(trended, root=scale[:, None] * wider) if gain > 1 else near


def along_ridges(optimiser: Optimiser, optimum: Optimum, near: Approximation) -> Approximation:
    """Return the approximation with a trend and at the top of the ridge, or unchanged if the search met no ridge.

    On a ridge the search stops short of the top, which a guide with a trend can reach.
    """
    if np.linalg.norm(np.linalg.solve(optimum.approximation.root, optimum.marginal_root), 2) < RIDGE_KNOWN_SHARE**-0.5:
        return near
    near = with_trend(optimiser, near)
    if near.trend is None or (bound := optimiser.try_guide_at(near)[1]) is None:
        return near
    return with_trend(optimiser, replace(near, z=bound.maximum(near.z).z))
