"""How hard each row of a guide pulls, when the noise levels differ from those that it was built for."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..stepping import Step
from .guide import Guide


class Gains(NamedTuple):
    """The gains of each row of a guide; see "Unknowns" in docs/method.md.

    A step pulls by q = g r - h p. Here r is the residual of the step's mean, and p is the step's noise along the row.
    """

    g: Floats
    h: Floats
    idle: Floats  # the precision of p along an exact row, where the noise has no effect on the path
    t: Floats  # the variance of all that comes later, relative to the guide's
    gamma: Floats  # the factor that is left of the noise


def _by_row(guide: Guide, steps: list[Step[Floats]], name: str) -> Floats:
    """Return a scalar field of `Step` for each row of the guide. `steps` has the start and all later steps."""
    return np.repeat([getattr(step, name)[0] for step in steps], [guide.first[1], guide.first[-1] - guide.first[1]])


def gains(guide: Guide, steps: list[Step[Floats]]) -> tuple[Gains, float]:
    """Return the gains, and the log Jacobian that they add to the weight. At the guide's own unknowns g is 1."""
    c, share, exact = guide.rows.c, guide.rows.share, guide.rows.exact
    t = _by_row(guide, steps, "process") * (1 - share) + _by_row(guide, steps, "error") * share
    g = 1 / (1 + c**2 * (t - 1))
    gamma = c * np.sqrt(t * g)
    h, idle = g / (1 + gamma), exact * _by_row(guide, steps, "over_own")
    if guide.continuous:
        h[guide.first[1] :], idle[:] = 0, 0
    return Gains(g, h, idle, t, gamma), float((1 - exact) @ np.log(t * g)) / 2


def gains_adjoint(
    guide: Guide, row_gains: Gains, r: Floats, p: Floats, q_bar: Floats, bars: list[Step[Floats]]
) -> None:
    """Write into `bars` the gradient in each step's variances, given `q_bar`, the gradient in the pulls q."""
    c, share, exact = guide.rows.c, guide.rows.share, guide.rows.exact
    g, h, _, t, gamma = row_gains
    growth = (1 - c**2) * g / (2 * t)  # the derivative of log gamma in t
    g_slope = -((c * g) ** 2)
    h_slope = (g_slope - h * gamma * growth) / (1 + gamma)
    t_bar = q_bar * (r * g_slope - p * h_slope) + (1 - exact) * growth
    for bar, span in zip(bars, (guide.span(0), slice(guide.first[1], None)), strict=True):
        bar.process[0], bar.error[0] = t_bar[span] @ (1 - share[span]), t_bar[span] @ share[span]
        bar.over_own[0] = -(exact[span] @ p[span] ** 2) / 2
