"""An adaptive Gauss rule, for projections that must be accurate whatever the grid."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from .arrays import Floats

ORDER = 16
TOLERANCE = 1e-14
_NODES, _WEIGHTS = legendre.leggauss(ORDER)
_ENDS = np.array([-1, 1]) * (1 - 1e-9)  # just inside, since the function may be singular on the boundary
_EXTRAPOLATE = legendre.legvander(_ENDS, ORDER - 1) @ np.linalg.inv(legendre.legvander(_NODES, ORDER - 1))


def adapted_rule(function: Callable[[Floats], Floats], edges: Floats, most_splits: int) -> tuple[Floats, Floats]:
    """Nodes and weights on the panels between `edges`, halved wherever `function` has a jump or a kink."""
    centre, half = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    nodes, weights, size = [], [], 0.0
    while centre.size:
        x = centre[:, None] + half[:, None] * np.concatenate([_NODES, _ENDS])
        values = function(x.ravel()).reshape(x.shape)
        with np.errstate(all="ignore"):
            size = max(size, float(half @ np.abs(values[:, :ORDER]) @ _WEIGHTS))
            error = half * np.abs(values[:, :ORDER] @ _EXTRAPOLATE.T - values[:, ORDER:]).max(axis=1)
            rough = (error > TOLERANCE * size) & (half > 1e-13 * np.abs(edges).max())
        most_splits -= int(rough.sum())
        rough &= most_splits >= 0
        nodes.append(x[~rough, :ORDER].ravel())
        weights.append(np.outer(half[~rough], _WEIGHTS).ravel())
        half = np.tile(half[rough] / 2, 2)
        centre = np.tile(centre[rough], 2) + half * np.repeat([-1, 1], rough.sum())
    return np.concatenate(nodes), np.concatenate(weights)
