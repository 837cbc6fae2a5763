"""The mean of a step, and the part of it that centring holds back. A *bar* is the gradient of log Psi in a value."""

import numpy as np

from ..arrays import Floats
from ..stepping import Step


def mean_and_held(k: Step[Floats], x: Floats, drifts: Floats) -> tuple[Floats, Floats]:
    """`drifts` holds F, and F0 if the step needs it."""
    F, F0 = drifts[0], drifts[1] if len(drifts) > 1 else 0
    return k.on_x * x + k.on_F * F + k.on_F0 * F0, k.held_x * x + k.held_F * F + k.held_F0 * F0


def mean_adjoint(
    k: Step[Floats], x: Floats, drifts: Floats, mean_bar: Floats, held_bar: Floats, k_bar: Step[Floats]
) -> tuple[Floats, Floats]:
    """Return the bars of x and of the drifts. Those of the coefficients are added to `k_bar`."""
    k_bar.on_x[:] += mean_bar * x
    k_bar.on_F[:] += mean_bar * drifts[0]
    k_bar.held_x[:] += held_bar * x
    k_bar.held_F[:] += held_bar * drifts[0]
    drift_bars = np.array([k.on_F * mean_bar + k.held_F * held_bar, k.on_F0 * mean_bar + k.held_F0 * held_bar])
    return k.on_x * mean_bar + k.held_x * held_bar, drift_bars[: len(drifts)]
