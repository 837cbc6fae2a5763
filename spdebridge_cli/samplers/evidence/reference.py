"""The law of the unknowns from which annealing starts."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...engine.arrays import Floats


@dataclass(frozen=True)
class Reference:
    """A multivariate t, whose tails keep the weights bounded."""

    mean: Floats
    root: Floats  # of its scale matrix; lower triangular

    @classmethod
    def fitted(cls, draws: Floats, ess: float) -> "Reference":  # (draws, P)
        """Return the reference with the mean and the covariance of the draws as its centre and scale.

        Correlations are shrunk as far as they are noise, which counts where the unknowns are many.
        """
        count, mean = draws.shape[1], draws.mean(axis=0)
        covariance = (draws - mean).T @ (draws - mean) / len(draws) + 1e-12 * np.eye(count)
        sd = np.sqrt(covariance.diagonal())
        squares = np.sum((covariance / np.outer(sd, sd) - np.eye(count)) ** 2)
        noise = min(1, count * (count - 1) / ess / max(squares, 1e-300))
        return cls(mean, np.linalg.cholesky((1 - noise) * covariance + noise * np.diag(sd**2)))

    @property
    def _degrees(self) -> int:
        return 5 + len(self.mean)

    @cached_property
    def _whitening(self) -> Floats:
        return np.linalg.inv(self.root).astype(float)

    @cached_property
    def _log_peak(self) -> float:
        nu, count = self._degrees, len(self.mean)
        log_volume = np.log(self.root.diagonal()).sum() + count * math.log(nu * math.pi) / 2
        return float(math.lgamma((nu + count) / 2) - math.lgamma(nu / 2) - log_volume)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        stretch = np.sqrt(self._degrees / rng.chisquare(self._degrees, (count, 1)))
        return np.asarray(self.mean + stretch * rng.standard_normal((count, len(self.mean))) @ self.root.T)

    def log_weight(self, y: Floats) -> float:
        """Return the log of the density over exp(-|y|^2 / 2), which is the form that log Psi has."""
        if not len(y):
            return 0.0
        r, nu = self._whitening @ (y - self.mean), self._degrees
        return self._log_peak - (nu + len(y)) / 2 * math.log1p(r @ r / nu) + float(y @ y) / 2

    def force(self, y: Floats) -> Floats:
        """Return the gradient of `log_weight`."""
        r, nu = self._whitening @ (y - self.mean), self._degrees
        return np.asarray(y - (nu + len(y)) / (nu + r @ r) * (r @ self._whitening))
