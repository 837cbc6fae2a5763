"""Triangles that fill a polygon: Delaunay's, of its divided shore and a lattice within."""

import math

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay

from ..arrays import Floats, Indices
from .shore import Shore

MOST_HALVINGS, MOST_EDGES = 24, 30_000  # of the shore's edges, until the triangles follow them all


class NoMesh(Exception):
    """The shore is too intricate. The argument is a place where it is."""


def _lattice(shore: Shore, size: float) -> Floats:
    """Return a hexagonal lattice that keeps clear of the shore. Its odd offset leaves no two modes exactly equal."""
    points, rise, lines = [], size * math.sqrt(3) / 2, shapely.linestrings(shore.edges)
    (left, bottom), (right, top) = shore.points.min(axis=0), shore.points.max(axis=0)
    for row, y in enumerate(np.arange(bottom + 0.71 * rise, top, rise)):
        x = np.arange(left + (0.37 + row % 2 / 2) * size, right, size)
        points.append(np.column_stack([x, np.full(len(x), y)]))
    lattice = np.vstack([np.zeros((0, 2)), *points])
    lattice = lattice[shore.contains(lattice)]
    near = shapely.STRtree(lines).query(shapely.points(lattice), predicate="dwithin", distance=0.55 * size)[0]
    return np.delete(lattice, near, axis=0)


def _parted(points: Floats, triangles: Indices) -> tuple[Floats, Indices]:
    """Number the corners anew. Triangles share one only through their edges, since nothing flows through a point."""
    corner, others = triangles.ravel(), np.stack([np.roll(triangles, shift, axis=1).ravel() for shift in (1, 2)])
    edge = np.unique(corner * len(points) + others, return_inverse=True)[1].ravel()
    on_edge = sparse.csr_array((np.ones(len(edge)), (np.tile(np.arange(len(corner)), 2), edge)))
    vertex = csgraph.connected_components(on_edge @ on_edge.T, directed=False)[1]
    return points[corner[np.unique(vertex, return_index=True)[1]]], vertex.reshape(-1, 3)


def triangles_in(shore: Shore, size: float) -> tuple[Floats, Indices]:  # (vertices, 2), (triangles, 3)
    lines = shapely.segmentize(shapely.get_parts(shapely.node(shapely.multilinestrings(shore.edges))), size)
    points, line = shapely.get_coordinates(lines, return_index=True)
    points, index = np.unique(points, axis=0, return_inverse=True)
    edges = index.ravel()[np.flatnonzero(np.diff(line) == 0)[:, None] + np.arange(2)]
    centre = points.mean(axis=0)
    # Far corners keep the shore off the convex hull, where points in a line would make flat triangles.
    far = centre + 3 * np.ptp(points, axis=0).max() * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    points = np.vstack([points, _lattice(shore, size), far])
    for _ in range(MOST_HALVINGS):
        triangles = Delaunay(points - centre).simplices.astype(np.int64)
        sides = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]], axis=2) @ [len(points), 1]
        if not (is_missing := ~np.isin(np.sort(edges, axis=1) @ [len(points), 1], sides)).any():
            return _parted(points, triangles[shore.contains(points[triangles].mean(axis=1))])
        missing, new = edges[is_missing], len(points) + np.arange(is_missing.sum())
        points = np.vstack([points, points[missing].mean(axis=1)])
        edges = np.vstack([edges[~is_missing], np.c_[missing[:, 0], new], np.c_[new, missing[:, 1]]])
        if len(edges) > MOST_EDGES:
            break
    raise NoMesh(points[-1])
