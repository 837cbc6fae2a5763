"""Fitting the coordinates of a component: the likelihoods in a hierarchy, and the shift of the innovations."""

from dataclasses import replace

import numpy as np

from ...engine.arrays import Floats
from ...engine.guides.guide import Approximation
from ..hierarchy import Hierarchy
from ..mixture import Component
from ..reparametrised import Reparametrised
from .lower_bound import DIFFERENCE_STEP_SDS, LEAST_CURVATURE, LowerBound
from .optimiser import Optimiser

LEAST_MISSING_SHARE = 0.3  # of the information in a direction, for the innovations to be shifted along it
MOST_SHIFT_DIRECTIONS = 24
LEAST_CURVATURE_SHARE = 0.05  # that a shift leaves, since it is linear and may not hold much further out


def standardised(optimiser: Optimiser, hierarchy: Hierarchy, bound: LowerBound) -> tuple[Component, LowerBound]:
    """Return a component at the bound's centre with the prior's scales, and the bound as a function of its u."""
    z, scale = bound.centre, bound.scale
    component = Component(z, z, np.diag(scale))
    if not hierarchy:
        return component, bound
    gradient, curvature, _ = bound.expansion(z)
    component.likelihood = hierarchy.likelihood(z, gradient / scale, curvature.diagonal() / scale**2)
    component.centre = hierarchy.standardised(z, component.likelihood)
    engine, widths = Reparametrised(bound.engine, component, hierarchy), np.where(hierarchy.is_member, 1, bound.widths)
    return replace(component), LowerBound(engine, component.centre, widths, optimiser.seeds, optimiser.cost)


def _whitened(component: Component, bound: LowerBound, may_shift: bool) -> Component:
    """Return the component with the root of its covariance, and with a shift of the innovations if one is worthwhile.

    In the directions with much missing information, the innovations follow the unknowns by one Newton step.
    """
    root, missing = bound.expansion(u := bound.centre).axes()
    count = min(MOST_SHIFT_DIRECTIONS * may_shift, np.count_nonzero(missing > LEAST_MISSING_SHARE))
    root = bound.scale[:, None] * root[:, ::-1]
    if not count:
        return replace(component, root=root)
    force = bound.gradients(u)[1].mean(axis=0)

    def change(step: Floats, shift: Floats | None = None) -> Floats:
        return np.asarray((bound.gradients(u + step, shift)[1].mean(axis=0) - force) / DIFFERENCE_STEP_SDS)

    # `pulls` is how the gradient in the innovations changes along each direction, and `resistance` is the curvature of
    # the log density in the span of those pulls.
    pulls = np.array([change(DIFFERENCE_STEP_SDS * column) for column in root.T[:count]])
    resistance = -np.array([pulls @ change(0 * u, DIFFERENCE_STEP_SDS * pull) for pull in pulls])
    resistance, overlap = (resistance + resistance.T) / 2, pulls @ pulls.T
    if not (np.isfinite(resistance).all() and np.linalg.eigvalsh(resistance)[0] > 0):
        return replace(component, root=root)
    amounts = np.linalg.solve(resistance, overlap)
    missing, turn = np.linalg.eigh(overlap @ amounts)
    root[:, :count] = root[:, :count] @ turn
    least = np.maximum(
        LEAST_CURVATURE_SHARE, LEAST_CURVATURE * ((root[:, :count] / bound.scale[:, None]) ** 2).sum(axis=0)
    )
    worth = np.flatnonzero((missing > LEAST_MISSING_SHARE) & (missing < 1.2))  # beyond, the bound is far from quadratic
    if len(worth):
        directions, shifts = np.linalg.inv(root).T[:, worth].astype(float), (amounts @ turn).T[worth] @ pulls
        component = replace(component, directions=directions, shifts=shifts)
        root[:, worth] /= np.sqrt(np.maximum(np.abs(1 - missing), least).clip(0, 1)[worth])
    return replace(component, root=root)


@np.errstate(all="ignore")
def single_component(
    optimiser: Optimiser, hierarchy: Hierarchy, approximation: Approximation, may_shift: bool
) -> list[Component]:
    """Return a list of one component, or an empty list if the engine's own coordinates are as good."""
    if not (hierarchy or may_shift) or (bound := optimiser.try_guide_at(approximation)[1]) is None:
        return []
    component, bound = standardised(optimiser, hierarchy, bound)
    component = _whitened(component, bound, may_shift)
    return [component] if hierarchy or component.shifts is not None else []
