"""An engine in other coordinates, in which the posterior is closer to N(0, I). The Jacobian goes into the weight.

The unknowns are standardised within their hierarchy, if they have one. The innovations are measured from where they
tend to lie for the current unknowns, so that those need not drag them along.
"""

import copy
import math
from typing import Self

import numpy as np

from ..engine.arrays import Floats, Seeds
from ..engine.guides.guide import Guide
from ..engine.protocol import Engine
from ..engine.readout import Ensemble, Readout
from .hierarchy import Hierarchy
from .mixture import Component, Mixture


class Reparametrised:
    """An `Engine` that wraps another in the coordinates of a component. The protocol documents its methods.

    In a mixture, the weight includes p(k | z) for the component k = `index`.
    """

    def __init__(
        self, inner: Engine, component: Component, hierarchy: Hierarchy, mixture: Mixture | None = None, index: int = 0
    ) -> None:
        self.inner, self.component = inner, component
        self.hierarchy, self.mixture, self.index = hierarchy, mixture, index
        self.model, self.guide, self.size, self.z = inner.model, inner.guide, inner.size, inner.z
        self.prior = inner.prior
        self._innovations = slice(self.size - len(self.z))
        self._whitening = np.linalg.inv(inner.guide.approximation.root)
        self._shifted = np.empty(self.size)  # the inner position of the last sweep

    def _unknowns(self, position: Floats) -> tuple[Floats, Floats, float]:
        """Return u less its centre, the free unknowns z, and the part of the log Jacobian that depends on them."""
        component = self.component
        offset = component.root @ self.whitened(position)
        if component.likelihood is None:
            return offset, component.centre + offset, 0.0
        return offset, *self.hierarchy.free(component.centre + offset, component.likelihood)

    def _shift(self, offset: Floats) -> Floats | None:
        """Return how far the innovations move with this offset of u, or None if they do not follow the unknowns."""
        component = self.component
        return (
            None
            if component.directions is None or component.shifts is None
            else offset @ component.directions @ component.shifts
        )

    def sweep(self, position: Floats, record: bool = False) -> float:
        offset, z, log_weight = self._unknowns(position)
        self._y, inner_y = self.whitened(position), self._whitening @ (z - self.guide.approximation.z)
        self._shifted[self._innovations], self.whitened(self._shifted)[:] = position[self._innovations], inner_y
        self._moved = shift = self._shift(offset)
        if shift is not None:
            self._shifted[self._innovations] += shift
            log_weight -= float(shift @ position[self._innovations] + shift @ shift / 2)
        if self.mixture:
            self._log_weights = self.mixture.log_weights(z)
            log_weight += self._log_weights[self.index]
        # A weight is relative to N(0, I) in the engine's position, so the ratio of the two Gaussians enters it.
        log_weight += self.inner.sweep(self._shifted, record) + float(self._y @ self._y - inner_y @ inner_y) / 2
        self.z = self.inner.z
        return float(log_weight) if math.isfinite(log_weight) else -math.inf

    def gradient(self, out: Floats | None = None) -> Floats:
        out, component, w = self.inner.gradient(out), self.component, self._innovations
        bar = (self.whitened(out) - self.whitened(self._shifted)) @ self._whitening
        if self.mixture:
            bar += self.mixture.gradient(self.index, self.z, self._log_weights)
        if component.likelihood is not None:
            bar = self.hierarchy.adjoint(self.z, bar, component.likelihood)
        if component.directions is not None and component.shifts is not None and self._moved is not None:
            bar += component.directions @ (component.shifts @ (out[w] - self._shifted[w]))
            out[w] -= self._moved
        self.whitened(out)[:] = bar @ component.root + self._y
        return out

    def varied(self, centring: Floats | float, strength: float = 1.0) -> Self:
        other = copy.copy(self)
        other.inner = self.inner.varied(centring, strength)
        return other

    def free_unknowns(self, position: Floats) -> Floats:
        return self._unknowns(position)[1]

    def position_for(self, other: Self, position: Floats) -> Floats:
        return position + (self.inner.position_for(other.inner, self._shifted) - self._shifted)

    def position_of(self, path: Floats, z: Floats, spare: Floats) -> Floats:
        component, position = self.component, self.inner.position_of(path, z, spare)
        offset = (
            z if component.likelihood is None else self.hierarchy.standardised(z, component.likelihood)
        ) - component.centre
        self.whitened(position)[:] = np.linalg.solve(component.root, offset)
        if (shift := self._shift(offset)) is not None:
            position[self._innovations] -= shift
        return position

    def log_jacobian(self, z: Floats) -> float:
        return self.inner.log_jacobian(z)

    def sweep_shifted(self, shifts: Floats, positions: Floats) -> tuple[Floats, Floats]:
        return self.inner.sweep_shifted(shifts, positions)

    def path(self) -> Floats:
        return self.inner.path()

    def whitened(self, position: Floats) -> Floats:
        return self.inner.whitened(position)

    def normals(self, seeds: Seeds) -> Floats:
        return self.inner.normals(seeds)

    def kick_and_move(self, position: Floats, velocity: Floats, force: Floats, kick: float, time: float) -> None:
        self.inner.kick_and_move(position, velocity, force, kick, time)

    def perturb(self, w: Floats, beta: float, seeds: Seeds) -> Floats:
        return self.inner.perturb(w, beta, seeds)

    def ensemble(self, seeds: Seeds, readout: Readout) -> Ensemble:
        return self.inner.ensemble(seeds, readout)

    def retarget(self, guide: Guide) -> None:
        self.inner.retarget(guide)
