"""Fitting the coordinates of a component: the likelihoods in a hierarchy, the trend, the centre and the scales."""

from dataclasses import replace

import numpy as np

from ...engine.guides.guide import Approximation
from ..transforms.component import Component
from .lower_bound import LowerBound
from .optimiser import Optimiser
from .trend import with_trend

MOST_GUIDES = 3  # that are built on the way to one maximum
GUIDE_REACH_SDS = 3  # a maximum further than this from its guide's unknowns gets a new guide


@np.errstate(all="ignore")
def _coordinates(
    optimiser: Optimiser, near: Approximation, fixed: int | None = None
) -> tuple[Component, LowerBound] | None:
    """Return a component with the prior's scales, and the bound as a function of its u; or None if the guide fails."""
    if (bound := optimiser.try_guide_at(near)[1]) is None:
        return None
    z, scale, hierarchy = near.z, bound.scale, optimiser.hierarchy
    component = Component(z, z, np.diag(scale), np.diag(scale))
    if hierarchy:
        gradient, curvature, *_ = bound.expansion(z)
        component.likelihood = hierarchy.likelihood(z, gradient / scale, curvature / np.outer(scale, scale))
        component.centre = hierarchy.standardised(z, component.likelihood)
        engine = component.engine(optimiser.target, bound.engine.guide, hierarchy)
        bound = bound.through(engine, component.centre, np.where(hierarchy.is_member, 1, bound.widths))
    component.trend, bound = with_trend(bound, fixed)
    return component, bound


def highest_component(
    optimiser: Optimiser, near: Approximation, fixed: int | None = None
) -> tuple[Component, float] | None:
    """Return the component about the maximum over all unknowns but the `fixed` one, and the log density there.

    Under a hierarchy, or along a ridge, that is not the maximum which the search has found.
    """
    best = None
    for _ in range(MOST_GUIDES):
        if (found := _coordinates(optimiser, near, fixed)) is None:
            break
        component, bound = found
        top = bound.maximum(bound.centre, fixed)
        best = replace(component, centre=top.z, root=top.root, marginal_root=top.marginal_root), top.log_density
        if np.linalg.norm(np.linalg.solve(top.root, top.z - bound.centre)) < GUIDE_REACH_SDS:
            break
        near = replace(near, z=component.free(top.z, optimiser.hierarchy))
    return best
