"""A polygon's boundary: which part each stretch belongs to, and fewer points that follow it closely enough."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from ..formulas.expression import Expression, evaluate

SAMPLES = 50_000  # along the boundary; a part that is shorter than their gaps may go unseen
NO_PART = -1
# A simplified edge strays from the shore by at most this share of the mesh's size, and of the way to another shore.
STRAY = 0.25
FINEST = 0.005  # of the mesh's size: a smaller stray is mended only if edges cross


class Shore(NamedTuple):
    """Closed rings, one after the other. Each repeats its first point at its end."""

    points: Floats  # (n, 2)
    ring: Indices  # (n,)
    part: Indices  # (n,), of the edge that begins at each point
    is_hole: NDArray[np.bool_]  # for each ring

    @property
    def starts(self) -> Indices:
        """Return the points at which an edge begins."""
        return np.flatnonzero(self.ring[:-1] == self.ring[1:])

    @property
    def edges(self) -> Floats:  # (edges, 2, 2)
        return np.stack([self.points[self.starts], self.points[self.starts + 1]], axis=1)

    @property
    def arc(self) -> Floats:  # (n,)
        """Return the distance along the rings, of which each begins where the last has ended."""
        return np.append(0, np.cumsum(np.hypot(*np.diff(self.points, axis=0).T) * (np.diff(self.ring) == 0)))

    def length_of(self, part: int) -> float:
        return float(np.diff(self.arc)[self.part[:-1] == part].sum())

    def only(self, kept: Any) -> "Shore":
        return self._replace(points=self.points[kept], ring=self.ring[kept], part=self.part[kept])

    def contains(self, points: Floats) -> NDArray[np.bool_]:
        rings = shapely.polygons(shapely.linearrings(self.points, indices=np.unique(self.ring, return_inverse=True)[1]))
        within = shapely.STRtree(shapely.points(points)).query(rings, predicate="contains")[1]
        return np.asarray(np.bincount(within, minlength=len(points)) % 2 == 1)


def _part_at(conditions: Sequence[Expression], points: Floats) -> Indices:
    holds = (np.abs(evaluate(condition, True, x=points[:, 0], y=points[:, 1])) > 0 for condition in conditions)
    first = np.argmax([*holds, np.ones(len(points), bool)], axis=0)
    return np.where(first < len(conditions), first, NO_PART)


def shore_of(region: Any, conditions: Sequence[Expression]) -> Shore:
    """Return the boundary with a point wherever the part changes. A place belongs to the first condition that holds."""
    rings, piece = shapely.get_rings(shapely.get_parts(shapely.remove_repeated_points(region)), return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    shore = Shore(points, ring, 0 * ring, np.diff(piece, prepend=-1) == 0)
    arc = shore.arc

    def edge_at(along: Floats) -> Indices:
        return np.asarray(np.searchsorted(arc, along, side="right").clip(1, len(arc) - 1) - 1)

    def at(along: Floats) -> Floats:
        i = edge_at(along)
        return np.asarray(points[i] + (points[i + 1] - points[i]) * ((along - arc[i]) / np.diff(arc)[i])[:, None])

    marks = np.union1d(arc, np.linspace(0, arc[-1], SAMPLES if conditions else 2))
    middles = (marks[1:] + marks[:-1]) / 2
    found = _part_at(conditions, at(middles))
    (before,) = np.nonzero(np.diff(found))
    low, high = middles[before], middles[before + 1]
    for _ in range(40):
        is_before = _part_at(conditions, at(middle := (low + high) / 2)) == found[before]
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    new = high[np.abs(arc[edge_at(high)[:, None] + np.arange(2)] - high[:, None]).min(axis=1) > 1e-8 * arc[-1]]
    places = edge_at(new) + 1
    points, ring = np.insert(points, places, at(new), axis=0), np.insert(ring, places, ring[places])
    part = _part_at(conditions, (points + np.roll(points, -1, axis=0)) / 2)
    return Shore(points, ring, np.where(np.diff(ring, append=-1) == 0, part, NO_PART), shore.is_hole)


def _too_coarse(simple: Shore, strays: Floats, size: float) -> NDArray[np.bool_]:  # (edges,) both
    """Tell which edges need another point: they cut a corner, narrow a channel or a spit, or cross another."""
    lines, arc, ring = shapely.linestrings(simple.edges), simple.arc, simple.ring[simple.starts]
    lengths = np.diff(arc)[simple.starts]
    around, middles = np.bincount(ring, lengths)[ring], arc[simple.starts] + lengths / 2
    is_coarse = (strays > STRAY * np.minimum(size, around / 6)) | ((lengths > size) & (strays > FINEST * size))
    i, j = shapely.STRtree(lines).query(lines, predicate="dwithin", distance=np.minimum(strays / STRAY, size))
    apart = np.minimum(np.abs(middles[i] - middles[j]), around[i] - np.abs(middles[i] - middles[j]))
    faces = ((ring[i] != ring[j]) | (apart > 2.5 * size)) & (strays[i] > FINEST * size)
    is_coarse[i[faces | shapely.crosses(lines[i], lines[j])]] = True
    return np.asarray((is_coarse | (np.bincount(ring)[ring] < 3)) & (strays > 0))


def simplified(shore: Shore, size: float) -> Shore:
    """Return it with few points, for triangles of this size, by Douglas and Peucker's method.

    A closed island that is lost between two of their corners is left out.
    """
    firsts = np.flatnonzero(np.diff(shore.ring, prepend=-1))
    widths = np.maximum.reduceat(shore.points, firsts) - np.minimum.reduceat(shore.points, firsts)
    is_closed = np.maximum.reduceat(shore.part, firsts) == NO_PART
    shore = shore.only(~(shore.is_hole & is_closed & (widths.max(axis=1) < STRAY * size))[shore.ring])
    points = shore.points @ [1, 1j]
    is_kept = (np.diff(shore.ring, prepend=-1) | np.diff(shore.ring, append=-1) | np.diff(shore.part, prepend=-2)) != 0
    while True:
        kept, edge = np.flatnonzero(is_kept), np.cumsum(is_kept) - 1
        offset, chord = points - points[kept][edge], np.diff(points[kept], append=0)[edge]
        along = ((offset * chord.conj()).real / np.abs(chord).clip(1e-150) ** 2).clip(0, 1)
        distances, simple = np.abs(offset - along * chord), shore.only(kept)
        strays, is_split = np.maximum.reduceat(distances, kept), np.zeros(len(kept), bool)
        is_split[simple.starts] = _too_coarse(simple, strays[simple.starts], size)
        if not is_split.any():
            return simple
        furthest = np.flatnonzero(is_split[edge] & (distances == strays[edge]))
        is_kept[furthest[np.unique(edge[furthest], return_index=True)[1]]] = True
