"""A guide's place among the unknowns, and the coordinates in which a chain moves under it."""

from dataclasses import dataclass

import numpy as np

from ...engine.arrays import Floats
from ...engine.guides.guide import Frame, Guide
from ...engine.protocol import Engine
from ...engine.target import Target
from .hierarchy import Hierarchy, Standardised
from .trend import Trend, Trended


@dataclass
class Component:
    """Its unknowns u are the free ones z, but for the members of a hierarchy, which are standardised."""

    z: Floats  # where its guide is built
    centre: Floats  # u = centre + root @ y
    root: Floats  # of the covariance of u at fixed innovations
    marginal_root: Floats  # of its covariance with the innovations integrated out
    likelihood: Floats | None = None  # of the members of a hierarchy
    trend: Trend | None = None
    log_mass: float = 0.0  # in a mixture: roughly, and up to a constant
    precisions: Floats | None = None  # (P,), of the Gaussian about z that gives its weight there; 0 for most unknowns

    @property
    def frame(self) -> Frame:
        return Frame(self.centre, self.root)

    def free(self, u: Floats, hierarchy: Hierarchy) -> Floats:
        return u if self.likelihood is None else hierarchy.free(u, self.likelihood)[0]

    def whitened(self, z: Floats, hierarchy: Hierarchy) -> Floats:  # (draws, P) both
        u = z if self.likelihood is None else np.array([hierarchy.standardised(row, self.likelihood) for row in z])
        return np.asarray(np.linalg.solve(self.root, (u - self.centre).T).T)

    def engine(self, target: Target, guide: Guide, hierarchy: Hierarchy) -> Engine:
        if self.likelihood is None:
            engine = target.engine(guide, self.frame)
        else:
            plain = target.engine(guide, Frame(0 * self.z, np.eye(len(self.z))))
            engine = Standardised(plain, hierarchy, self.likelihood, self.frame)
        return Trended(engine, self.trend, self.frame) if self.trend else engine
