"""The variance of the log evidence, from how the weight is shared among the descendants of earlier particles.

Each weighting adds to the variance what it adds to the chance that two particles have one ancestor. Ancestors long ago
are too few to tell, so the generation that counts moves on with the filter.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...engine.arrays import Floats, Indices

YOUNGEST, OLDEST = 3, 40  # the age, in observed times, of the generation that counts
ENOUGH = 30  # effective ancestors, below which a younger generation takes over


@dataclass
class Genealogy:
    ancestors: Indices  # (generations, particles), the oldest first
    variance: float = 0.0
    least_variance: float = 0.0  # that of unrelated particles; the estimate above is noisy, and may even be negative

    def coincidence(self, weights: Floats | None = None) -> float:
        """The chance that two particles, drawn by these weights, have the same ancestor."""
        shares = np.bincount(self.ancestors[0], weights)
        return float(shares @ shares / shares.sum() ** 2)

    def new_generation(self) -> "Genealogy":
        found = replace(self, ancestors=np.vstack([self.ancestors, np.arange(self.ancestors.shape[1])]))
        while len(found.ancestors) > (YOUNGEST if found.coincidence() > 1 / ENOUGH else OLDEST):
            found.ancestors = found.ancestors[1:]
        return found

    def weigh(self, weights: Floats) -> None:
        """Add the variance that these weights bring to particles that had equal ones."""
        before, after = (max(1 - self.coincidence(shares), 1e-3) for shares in (None, weights))
        self.variance += math.log(before / after)
        self.least_variance += float(np.sum((weights - 1 / len(weights)) ** 2))
