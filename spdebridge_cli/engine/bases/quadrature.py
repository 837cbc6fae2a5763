"""The nodes at which the formulas of F are evaluated and integrated."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays import Floats

SPARE_NODES = 12  # of a Gauss rule, beyond two for each mode: products of modes are then integrated to round-off


class Quadrature(NamedTuple):
    """A quadrature along one axis."""

    nodes: Floats
    weights: Floats
    edges: Floats  # of the cell that each node stands for


@lru_cache(maxsize=64)
def _legendre(count: int) -> tuple[Floats, Floats]:
    if count <= 200:
        return np.polynomial.legendre.leggauss(count)
    from scipy.special import roots_legendre  # far faster for many nodes, but slow to import

    return roots_legendre(count)  # type: ignore[no-any-return]


def unit_rule(count: int) -> tuple[Floats, Floats]:
    """Return the nodes and the weights of a Gauss rule on [0, 1]."""
    nodes, weights = _legendre(count)
    return (1 + nodes) / 2, weights / 2


def gauss_panels(edges: Sequence[float], density: float) -> Quadrature:
    """Return a Gauss rule between each pair of edges, with this many nodes to a unit of length, and some to spare."""
    nodes, weights, cells = [], [], [np.array(edges[:1], dtype=float)]
    for low, high in pairwise(edges):
        unit_nodes, unit_weights = unit_rule(math.ceil(density * (high - low) - 1e-9) + SPARE_NODES)
        nodes.append(low + (high - low) * unit_nodes)
        weights.append((high - low) * unit_weights)
        cells.append(np.append(low + np.cumsum(weights[-1][:-1]), high))
    return Quadrature(*map(np.concatenate, (nodes, weights, cells)))
