"""Quadratic finite elements on triangles: their matrices, their values anywhere, and integrals against them."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely
import skfem
from numpy.typing import NDArray
from scipy import sparse
from skfem.models.poisson import laplace, mass

from ..arrays import Floats, Indices
from ..bases.quadrature import unit_rule

ELEMENT = skfem.ElementTriP2()
CORNERS = np.array([[0.0, 0], [1, 0], [0, 1]])
# Each quarter of a triangle, by the weights of the three corners in each of its own.
QUARTERS = (
    np.array([[2, 0, 0], [0, 2, 0], [0, 0, 2], [1, 1, 0], [0, 1, 1], [1, 0, 1]])[
        [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
    ]
    / 2
)
FEWEST_PIECES, MOST_PIECES, MOST_LEVELS = 3000, 20_000, 10  # of an adaptive integral
TOLERANCE = 1e-7  # of one piece, relative to the whole


def triangle_rule(degree: int) -> tuple[Floats, Floats]:  # (nodes, 3), (nodes,)
    """Return a rule that is exact to this degree: the weights of the corners in each node, and its share."""
    if degree == 1:
        return np.full((1, 3), 1 / 3), np.ones(1)
    nodes, weights = skfem.quadrature.get_quadrature(ELEMENT, degree)
    return np.column_stack([1 - nodes.sum(axis=0), *nodes]), weights / weights.sum()


def areas_of(corners: Floats) -> Floats:  # (n, 3, 2) -> (n,)
    return np.asarray(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2)


class Spots(NamedTuple):
    """Places on a mesh, with the weights of a quadrature if they are its nodes."""

    triangle: Indices
    local: Floats  # (n, 2), in the triangle (0, 0), (1, 0), (0, 1)
    weights: Floats


class Elements:
    """All measures are multiplied by one factor, so that the mesh has the `area` of the polygon that it stands for."""

    def __init__(self, mesh: Any, area: float) -> None:
        basis, self.mesh = skfem.Basis(mesh, ELEMENT), mesh
        self.corners, self.dofs, self.places = mesh.p.T[mesh.t.T], basis.element_dofs.T, basis.doflocs.T
        factor = area / areas_of(self.corners).sum()
        self.areas, self.size = factor * areas_of(self.corners), len(self.places)
        self.stiffness, self.mass = (factor * form.assemble(basis) for form in (laplace, mass))
        self._inverse = np.linalg.inv(self.corners[:, 1:] - self.corners[:, :1])
        facets = mesh.boundary_facets()
        self.edges, self._edge_triangles = mesh.p.T[mesh.facets.T[facets]], mesh.f2t[0, facets]
        self.edge_dofs = np.column_stack([mesh.facets.T[facets], basis.facet_dofs[0, facets]])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("mesh", "_tree")}

    def positions(self, spots: Spots) -> Floats:  # (n, 2)
        corners = self.corners[spots.triangle]
        return np.asarray(corners[:, 0] + (spots.local[:, None] @ (corners[:, 1:] - corners[:, :1]))[:, 0])

    def _spots(self, triangle: Indices, points: Floats, weights: Floats) -> Spots:
        return Spots(triangle, ((points - self.corners[triangle, 0])[:, None] @ self._inverse[triangle])[:, 0], weights)

    @cached_property
    def _tree(self) -> Any:
        return shapely.STRtree(shapely.polygons(self.corners))

    def locate(self, points: Floats) -> Spots:
        """Return the nearest places on the mesh."""
        shapes, triangle, points = shapely.points(points), np.full(len(points), -1), points.copy()
        inside, found = self._tree.query(shapes, predicate="intersects")
        triangle[inside] = found
        if (outside := np.flatnonzero(triangle < 0)).size:
            triangle[outside] = self._tree.query_nearest(shapes[outside], all_matches=False)[1]
            ways = shapely.shortest_line(self._tree.geometries[triangle[outside]], shapes[outside])
            points[outside] = shapely.get_coordinates(ways)[::2]
        return self._spots(triangle, points, np.ones(len(points)))

    def rule(self, degree: int) -> Spots:
        (nodes, shares), count = triangle_rule(degree), len(self.areas)
        return Spots(
            np.arange(count).repeat(len(shares)),
            np.tile(nodes[:, 1:], (count, 1)),
            np.outer(self.areas, shares).ravel(),
        )

    def along(self, chosen: NDArray[np.bool_], length: float) -> Spots:
        """Return a Gauss rule on some of the boundary's `edges`, whose weights add up to this length."""
        (nodes, shares), (start, end) = unit_rule(3), self.edges[chosen].swapaxes(0, 1)
        points, weights = (
            start[:, None] + nodes[:, None] * (end - start)[:, None],
            np.outer(np.hypot(*(end - start).T), shares),
        )
        return self._spots(
            self._edge_triangles[chosen].repeat(3), points.reshape(-1, 2), weights.ravel() * length / weights.sum()
        )

    def at(self, spots: Spots, along: int | None = None) -> Any:  # sparse (n, size)
        """Return the value of each function at each place, or its slope along a coordinate."""
        shapes = [ELEMENT.lbasis(spots.local.T, i) for i in range(6)]
        if along is None:
            values = np.column_stack([value for value, _ in shapes])
        else:
            values = np.column_stack([np.vecdot(self._inverse[spots.triangle, along], slope.T) for _, slope in shapes])
        starts = 6 * np.arange(len(values) + 1)
        return sparse.csr_array((values.ravel(), self.dofs[spots.triangle].ravel(), starts), (len(values), self.size))

    @np.errstate(all="ignore")
    def integrate(self, function: Callable[[Floats], Floats]) -> tuple[Floats, float, float]:
        """Return a function's integrals against the elements, that of its size, and an estimate of the error.

        Triangles are quartered for as long as that changes the integral over them.
        """
        (nodes, shares), triangle = triangle_rule(4), np.arange(len(self.areas))
        pieces, coarse = np.tile(CORNERS, (len(triangle), 1, 1)), np.zeros(0)
        first = max(0, math.ceil(math.log(FEWEST_PIECES / len(triangle), 4)))
        total, size, error = np.zeros(self.size), 0.0, 0.0
        for level in range(first + MOST_LEVELS):
            if level >= first:
                weights = np.outer(self.areas[triangle] / 4**level, shares).ravel()
                spots = Spots(triangle.repeat(len(shares)), (nodes @ pieces).reshape(-1, 2), weights)
                terms = (weights * function(self.positions(spots))).reshape(len(triangle), -1)
                is_open = np.ones(len(triangle), bool)
                if level > first:
                    changes = np.abs(terms.reshape(len(coarse), -1).sum(axis=1) - coarse)
                    is_open = changes > TOLERANCE * (size + np.abs(terms).sum())
                    is_open &= level + 1 < first + MOST_LEVELS and 4 * is_open.sum() <= MOST_PIECES
                    error, is_open = error + changes[~is_open].sum(), is_open.repeat(4)
                    done = np.where(is_open[:, None], 0, terms).ravel()
                    total, size = total + done @ self.at(spots), size + np.abs(done).sum()
                triangle, pieces, coarse = triangle[is_open], pieces[is_open], terms[is_open].sum(axis=1)
            if not len(triangle):
                break
            triangle, pieces = triangle.repeat(4), (QUARTERS @ pieces[:, None]).reshape(-1, 3, 2)
        return total, size, error
