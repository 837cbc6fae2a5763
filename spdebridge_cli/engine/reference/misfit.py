"""The log likelihood of the noisy values along a path."""

import numpy as np

from ..arrays import Floats
from ..likelihood import Likelihood


class Misfit:
    """The misfit in one sweep, with this precision for each level."""

    def __init__(self, likelihood: Likelihood, precision: Floats) -> None:
        self.likelihood, self.precision, self.precision_bar = likelihood, precision, np.zeros(len(precision))
        self._residuals: dict[int, Floats] = {}

    def log_likelihood(self, n: int, x: Floats) -> Floats | float:
        """Return that of the values at step n, but for what does not depend on the path."""
        if not (values := self.likelihood.by_step.get(n)):
            return 0.0
        residual = self._residuals[n] = values.target - values.weight * (x @ self.likelihood.rows[values.row].T)
        return np.asarray(-(residual**2 @ self.precision[values.level]) / 2)

    def adjoint(self, n: int) -> Floats | float:
        """Return the bar of x."""
        if not (values := self.likelihood.by_step.get(n)):
            return 0.0
        np.subtract.at(self.precision_bar, values.level, self._residuals[n] ** 2 / 2)
        return np.asarray(
            (self.precision[values.level] * self._residuals[n] * values.weight) @ self.likelihood.rows[values.row]
        )
