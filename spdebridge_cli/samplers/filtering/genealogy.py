"""The variance of the log evidence, from how the weight is shared among the descendants of earlier particles.

Each weighting adds to the variance what it adds to the chance that two particles have one ancestor. Ancestors long ago
are too few to tell, so the generation that counts moves on with the filter.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...engine.arrays import Floats, Indices

# The age, in observed times, of the generation that counts lies between these two.
LEAST_ANCESTOR_AGE = 3
MOST_ANCESTOR_AGE = 40
FEWEST_EFFECTIVE_ANCESTORS = 30  # below this, a younger generation takes over


@dataclass
class Genealogy:
    """Each particle's ancestor in each recent generation, and the variance of the log evidence so far."""

    ancestors: Indices  # (generations, particles), the oldest first
    variance: float = 0.0
    least_variance: float = 0.0  # that of unrelated particles; the estimate above is noisy, and may even be negative

    def coincidence(self, weights: Floats | None = None) -> float:
        """Return the chance that two particles, drawn by these weights, have the same oldest ancestor."""
        shares = np.bincount(self.ancestors[0], weights)
        return float(shares @ shares / shares.sum() ** 2)

    def new_generation(self) -> "Genealogy":
        """Return the genealogy with the current particles as a new generation, and without those that are too old."""
        extended = replace(self, ancestors=np.vstack([self.ancestors, np.arange(self.ancestors.shape[1])]))
        while len(extended.ancestors) > (
            LEAST_ANCESTOR_AGE if extended.coincidence() > 1 / FEWEST_EFFECTIVE_ANCESTORS else MOST_ANCESTOR_AGE
        ):
            extended.ancestors = extended.ancestors[1:]
        return extended

    def weigh(self, weights: Floats) -> None:
        """Add the variance that these weights bring to particles that had equal ones."""
        before, after = (max(1 - self.coincidence(shares), 1e-3) for shares in (None, weights))
        self.variance += math.log(before / after)
        self.least_variance += float(np.sum((weights - 1 / len(weights)) ** 2))
