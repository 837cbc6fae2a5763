"""How the likely path moves with the unknowns.

A sensor's unknown gain moves the field that its values stand for. A guide that kept to the field of its own unknowns
would hold the gain within a thousandth of its posterior, on a long record. So the guide's targets move along.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Floats


@dataclass
class Trend:
    """The shift of the path, as a quadratic in t = directions @ (z - centre)."""

    centre: Floats  # (P,)
    directions: Floats  # (Q, P)
    paths: Floats  # (terms, N + 1, D)

    def terms(self, z: Floats) -> Floats:
        """Return the monomials that multiply `paths`: each entry of t, and then each product of two entries."""
        t = self.directions @ (z - self.centre)
        return np.append(t, [a * b for a, b in combinations_with_replacement(t, 2)])

    def gradient(self, z: Floats, terms_bar: Floats) -> Floats:  # (P,)
        """Return the gradient in z, given `terms_bar`, the gradient in the terms."""
        t = self.directions @ (z - self.centre)
        products = np.zeros((len(t), len(t)))
        products[np.triu_indices(len(t))] = terms_bar[len(t) :]
        return np.asarray((terms_bar[: len(t)] + (products + products.T) @ t) @ self.directions)


def fitted_trend(path_at: Callable[[Floats], Floats], centre: Floats, root: Floats, count: int) -> Trend:
    """Return the trend of `path_at` by finite differences, with the first `count` columns of `root` as the steps."""
    steps, middle = root.T[:count], path_at(centre)
    ahead, behind = ([path_at(centre + sign * step) - middle for step in steps] for sign in (1, -1))
    paths = [(a - b) / 2 for a, b in zip(ahead, behind, strict=True)]
    for i, j in combinations_with_replacement(range(count), 2):
        if i == j:
            paths.append((ahead[i] + behind[i]) / 2)
        else:
            paths.append(path_at(centre + steps[i] + steps[j]) - middle - ahead[i] - ahead[j])
    return Trend(centre, np.linalg.inv(root)[:count].astype(float), np.array(paths))
