"""A mixture of guides, for a posterior that no one guide and scale can serve.

A chain's state includes a component k, and its target is the posterior times the weight p(k | z). Those weights add up
to 1, and every guide describes the whole posterior, so the law of the path and the unknowns is unchanged. Under each
component, the chain keeps to where that one's guide and scales are good.
"""

from collections.abc import Sequence

import numpy as np

from ...engine.arrays import Floats
from ...engine.protocol import Engine
from .component import Component
from .wrapped import Wrapped


class Mixture:
    """The weights p(k | z), which are proportional to each component's mass times a Gaussian density about its z."""

    def __init__(self, components: Sequence[Component]) -> None:
        precisions = np.array([component.precisions for component in components], dtype=float)
        # Only the unknowns in which every component has a precision enter the weights.
        self._profiled = np.flatnonzero(precisions.all(axis=0))
        self._precisions = precisions[:, self._profiled]
        self._centres = np.array([component.z[self._profiled] for component in components])
        log_masses = np.array([component.log_mass for component in components])
        self._log_peaks = log_masses + np.log(self._precisions).sum(axis=1) / 2
        # Jumps propose a component by these probabilities. They are flatter than the masses, which are only estimates.
        self.proposal = np.exp((log_masses - log_masses.max()) / 2)
        self.proposal /= self.proposal.sum()

    def log_weights(self, z: Floats) -> Floats:  # (..., P) -> (..., components)
        """Return log p(k | z) for every component k."""
        gaps = z[..., None, self._profiled] - self._centres
        log_densities = self._log_peaks - np.vecdot(self._precisions * gaps, gaps) / 2
        return np.asarray(log_densities - np.logaddexp.reduce(log_densities, axis=-1, keepdims=True))

    def gradient(self, k: int, z: Floats, log_weights: Floats) -> Floats:
        """Return the gradient of log p(k | z) in z, given the `log_weights` there."""
        slopes, gradient = self._precisions * (self._centres - z[self._profiled]), np.zeros(len(z))
        gradient[self._profiled] = slopes[k] - np.exp(log_weights) @ slopes
        return gradient


class Weighted(Wrapped):
    """The engine of component k, with p(k | z) in its weight. No member of a hierarchy may enter that."""

    def __init__(self, inner: Engine, mixture: Mixture, k: int, root: Floats) -> None:
        super().__init__(inner)
        self._mixture, self._k, self._root = mixture, k, root

    def sweep(self, position: Floats, record: bool = False) -> float:
        log_weight = self.inner.sweep(position, record)
        self._log_weights = self._mixture.log_weights(self.inner.z)
        return log_weight + float(self._log_weights[self._k]) if log_weight > -np.inf else log_weight

    def gradient(self, out: Floats | None = None) -> Floats:
        out = self.inner.gradient(out)
        self.whitened(out)[:] += self._mixture.gradient(self._k, self.inner.z, self._log_weights) @ self._root
        return out
