"""The fit of a trend: how the likely innovations follow the unknowns."""

from itertools import combinations_with_replacement

import numpy as np

from ...engine.arrays import Floats
from ...engine.guides.guide import Frame
from ..transforms.trend import Trend, Trended
from .lower_bound import DIFFERENCE_STEP_SDS, LowerBound, root_of

# Of the information in a direction. With less, following it widens the posterior by under 20%.
LEAST_MISSING_SHARE = 0.3
RIDGE_WIDENING = 10  # by the trend. So narrow a ridge must be followed exactly, and where it bends.
MOST_TREND_ENTRIES = 5e6  # since a plan travels with every task
ROUNDS = 3  # each removes all but a few percent of what the last one left


def _root(bound: LowerBound) -> Floats:
    return np.asarray(bound.scale[:, None] * root_of(bound.expansion(bound.centre).curvature))


def _force(bound: LowerBound, step: Floats, shift: Floats | None = None) -> Floats:
    """Return the mean gradient in the innovations, this far from the centre."""
    return np.asarray(bound.gradients(bound.centre + step, shift)[1].mean(axis=0))


def _straight(bound: LowerBound, most: int, fixed: int | None) -> Trend | None:
    """Return the trend by which the innovations take one Newton step, in the directions that pull them hardest."""
    root = _root(bound)
    pulls = (root.T / bound.scale * (np.arange(len(root)) != fixed)) @ bound.expansion(bound.centre).pulls
    if not np.isfinite(overlap := pulls @ pulls.T).all():
        return None
    missing, turn = np.linalg.eigh(overlap)
    # A function's coefficients take steps so long that a tenth as much counts.
    least = LEAST_MISSING_SHARE / (10 if bound.engine.prior.is_coefficient.any() else 1)
    turn = turn[:, missing > least][:, ::-1][:, :most]
    if not turn.size:
        return None
    pulls, force = turn.T @ pulls, _force(bound, still := 0 * bound.centre)
    # This is the curvature of the log density in the span of the pulls. It is their overlap if the guide is exact.
    resistance = np.array([force - _force(bound, still, DIFFERENCE_STEP_SDS * pull) for pull in pulls]) @ pulls.T
    resistance = (resistance + resistance.T) / (2 * DIFFERENCE_STEP_SDS)
    if not (np.isfinite(resistance).all() and np.linalg.eigvalsh(resistance)[0] > 0):
        return None
    return Trend(bound.centre, turn.T @ np.linalg.inv(root), np.linalg.solve(resistance, pulls @ pulls.T).T @ pulls)


def _bent(bound: LowerBound, root: Floats, count: int) -> Trend:
    """Return the quadratic that the force on the innovations follows, along the first so many columns of the root."""
    steps, middle = root.T[:count], _force(bound, 0 * bound.centre)
    ahead, behind = (np.array([_force(bound, sign * step) - middle for step in steps]) for sign in (1, -1))
    pairs = [*combinations_with_replacement(range(count), 2)]
    products = [
        (ahead[i] + behind[i]) / 2 if i == j else _force(bound, steps[i] + steps[j]) - middle - ahead[i] - ahead[j]
        for i, j in pairs
    ]
    directions = np.asarray(np.linalg.inv(root)[:count])
    return Trend(bound.centre, directions, np.vstack([(ahead - behind) / 2, *products]), np.transpose(pairs))


@np.errstate(all="ignore")
def with_trend(plain: LowerBound, fixed: int | None = None) -> tuple[Trend | None, LowerBound]:
    """Return the trend about the bound's centre and the bound under it; or None and the same bound, if none pays.

    It does not follow the `fixed` unknown.
    """
    most, frame = int(MOST_TREND_ENTRIES / plain.engine.size), Frame(plain.centre, np.diag(plain.scale))

    def under(trend: Trend, root: Floats) -> LowerBound:
        return plain.through(Trended(plain.engine, trend, frame), plain.centre, np.linalg.norm(root, axis=1))

    trend, bound, first = None, plain, _root(plain)
    for _ in range(ROUNDS):
        root = _root(bound)
        if (more := _straight(bound, most - (len(trend.shifts) if trend else 0), fixed)) is None:
            break
        longer = trend + more if trend else more
        widening = np.linalg.svd(np.linalg.solve(root, _root(wider := under(longer, root))), compute_uv=False)
        if widening.prod() > 1:
            trend, bound = longer, wider
        if bound is not wider or widening.max() < RIDGE_WIDENING**0.5:
            break
    if trend is None:
        plain.engine.retarget(plain.engine.guide)
        return None, plain
    _, widening, turn = np.linalg.svd(np.linalg.solve(first, root := _root(bound)))
    count = min(int(np.sum(widening > RIDGE_WIDENING)), int((max(most - len(trend.shifts), 0) / ROUNDS) ** 0.5))
    last = np.inf
    for _ in range(ROUNDS if count else 0):
        more = _bent(bound, root @ turn.T, count)
        if not LEAST_MISSING_SHARE < (size := float(np.sum(more.shifts**2))) < last:
            break
        trend, last = trend + more, size
        bound = under(trend, root)
    return trend, bound
