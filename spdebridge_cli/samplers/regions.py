"""Where warm-up saw posterior mass, so that a run can be held to visiting it."""

from dataclasses import dataclass

import numpy as np

from ..engine.arrays import Floats
from ..engine.priors import Unknowns

NOTICEABLE = 0.02  # the least share of the posterior mass for which a region must be visited
LEAST_SHARE_OF_VISITS = 0.05  # of those that its mass would give a region; low, since the masses are rough


@dataclass
class Region:
    """All that lies beyond an edge in one free unknown."""

    unknown: int
    edge: float
    side: int  # 1: above, -1: below
    mass: float

    def visits(self, z: Floats) -> int:  # (draws, P)
        """Return how many of the draws lie in the region."""
        return int((self.side * (z[:, self.unknown] - self.edge) > 0).sum())

    def is_missed(self, visits: int, draws: int) -> bool:
        return visits < LEAST_SHARE_OF_VISITS * self.mass * draws

    def described(self, unknowns: Unknowns) -> dict[str, str | float]:
        """Return the region in terms of the unknown's value, with any unknowns in its prior at their medians."""
        z = np.tile(unknowns.median, (2, 1))
        z[:, self.unknown] = self.edge, self.edge + self.side
        edge, beyond = unknowns.values(z)[:, self.unknown].tolist()
        side = "above" if beyond > edge else "below"
        return {"unknown": unknowns.names[self.unknown], "side": side, "value": edge, "mass": self.mass}
