"""Long, narrow ridges of the posterior, along which the whole path moves with the unknowns."""

from dataclasses import replace

import numpy as np

from ...engine.arrays import Floats
from ...engine.guides.guide import Approximation
from ...engine.guides.trend import fitted_trend
from ..guide_choice import expanded_about
from .lower_bound import FLATTEST, root_of
from .optimiser import Optimiser, Optimum

NARROW = 0.01  # the share of the information along a ridge that is not missing
MOST_DIRECTIONS, MOST_NUMBERS = 3, 2e7


@np.errstate(all="ignore")
def with_trend(optimiser: Optimiser, near: Approximation) -> Approximation:
    """And with the root that goes with it. Unchanged, if there is no ridge or the trend does not widen it."""
    target, scale, plain = optimiser.target, optimiser.scale, replace(near, trend=None)
    if (bound := optimiser.try_guide_at(plain)[1]) is None:
        return near
    root, lost = bound.expansion(near.z).axes()
    known, path = np.abs(1 - lost), bound.paths(near.z).mean(axis=0)
    order = np.argsort(known)
    count = min(int(np.count_nonzero(known < NARROW)), MOST_DIRECTIONS, int((MOST_NUMBERS / path.size) ** 0.5) - 1)
    if count < 1:
        return near

    def path_at(z: Floats) -> Floats:
        engine = target.engine(target.guide(expanded_about(target, replace(plain, z=z), path[None], linearises=False)))
        engine.sweep(np.zeros(engine.size))
        return engine.path()

    marginal = scale[:, None] * root / np.sqrt(np.maximum(known, 4 * FLATTEST * (root**2).sum(axis=0)))
    try:
        found = replace(near, trend=fitted_trend(path_at, near.z, marginal[:, order], count))
    except np.linalg.LinAlgError:
        return near
    if (bound := optimiser.try_guide_at(found)[1]) is None:
        return near
    wider = root_of(bound.expansion(near.z).curvature)
    gain = np.linalg.slogdet(wider)[1] - np.linalg.slogdet(root)[1]
    return replace(found, root=scale[:, None] * wider) if gain > 1 else near


def along_ridges(optimiser: Optimiser, optimum: Optimum, near: Approximation) -> Approximation:
    """If the search met one. It then has stopped short of the top, which a guide with a trend can reach."""
    if np.linalg.norm(np.linalg.solve(optimum.approximation.root, optimum.marginal_root), 2) < NARROW**-0.5:
        return near
    near = with_trend(optimiser, near)
    if near.trend is None or (bound := optimiser.try_guide_at(near)[1]) is None:
        return near
    return with_trend(optimiser, replace(near, z=bound.maximum(near.z).z))
