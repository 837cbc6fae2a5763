"""A mixture of guides, for a posterior that no one guide and scale can serve.

A chain's state includes a component k, and its target is the posterior times the weight p(k | z). Those weights add up
to 1, and every guide describes the whole posterior, so the law of the path and the unknowns is unchanged. Under each
component, the chain keeps to where that one's guide and scales are good.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..engine.arrays import Floats


@dataclass
class Component:
    """The unknowns z at which a guide is built, and the coordinates that a chain moves in under it.

    See `reparametrised` for the change of coordinates.
    """

    z: Floats
    centre: Floats  # u = centre + root @ y
    root: Floats
    likelihood: Floats | None = None  # (2, P), of the members of a hierarchy
    directions: Floats | None = None  # (P, r): the innovations move by (u - centre) @ directions @ shifts
    shifts: Floats | None = None  # (r, innovations)
    log_mass: float = 0.0  # roughly, and up to a constant
    precisions: Floats | None = None  # (P,), of the Gaussian about z that gives its weight; 0 for most unknowns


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

    def log_weights(self, z: Floats) -> Floats:
        """Return log p(k | z) for every component k."""
        log_densities = self._log_peaks - (self._precisions * (z[self._profiled] - self._centres) ** 2).sum(axis=1) / 2
        return np.asarray(log_densities - np.logaddexp.reduce(log_densities))

    def gradient(self, k: int, z: Floats, log_weights: Floats) -> Floats:
        """Return the gradient of log p(k | z) in z, given the `log_weights` there."""
        slopes, gradient = self._precisions * (self._centres - z[self._profiled]), np.zeros(len(z))
        gradient[self._profiled] = slopes[k] - np.exp(log_weights) @ slopes
        return gradient
