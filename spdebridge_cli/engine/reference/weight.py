"""The ratio of the model's density to the guided one, for one step."""

import numpy as np

from ..arrays import Floats
from ..stepping import Step


def log_ratio(k: Step[Floats], w: Floats, push: Floats) -> Floats:
    """`push` is how far the step lands from where w alone would take the model, whose innovation is thus w + delta."""
    delta = k.over_s * push
    return np.asarray(-np.vecdot(delta, w + delta / 2))


def log_ratio_adjoint(k: Step[Floats], w: Floats, push: Floats, k_bar: Step[Floats]) -> tuple[Floats, Floats]:
    """Return the bars of w and of the push."""
    delta = k.over_s * push
    k_bar.over_s[:] -= (w + delta) * push
    return -delta, -k.over_s * (w + delta)
