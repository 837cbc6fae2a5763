"""Measures the correlation between neighbouring values, along time or along space."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats, Indices

# How many of a point's nearest are searched for an earlier one. About half of them are earlier, so this rarely fails.
NEAREST_POINTS = 12


class Layout(NamedTuple):
    """Says where the sites are, and which of them measure the same quantity."""

    centres: Floats  # (sites, d)
    quantity: Indices  # (sites,), counted from 0

    @classmethod
    def of(cls, centres: Floats | None, quantities: Sequence[str] | None) -> "Layout | None":
        """Return None for an operator without positions."""
        if centres is None:
            return None
        return cls(centres, np.unique(quantities or [""] * len(centres), return_inverse=True)[1])


def _nearest_earlier(points: Floats) -> Indices:  # (n, d) -> (n - 1,)
    """Returns, for each point but the first, the nearest of those before it. The last one serves if none is near."""
    from scipy.spatial import KDTree  # it is slow to import, and only a rectangle needs it

    later = np.arange(1, len(points))
    nearest = KDTree(points).query(points[1:], min(len(points), NEAREST_POINTS))[1]
    candidates = np.column_stack([nearest, later - 1])
    return np.asarray(candidates[later - 1, (candidates < later[:, None]).argmax(axis=1)])


class Neighbours:
    """Arranges values in series, such as those of one sensor, or those of one quantity at one time.

    Replicates count as one value. Each value is paired with the nearest earlier one of its series, which on a line is
    the one before it. So a series of n values has n - 1 different pairs in any dimension, and for independent standard
    normals its correlation has mean 0 and variance (n - 1) / (n (n + 2)).
    """

    def __init__(self, series: Indices, shape: tuple[int, ...], point: Indices, points: Floats) -> None:
        """Each value has a flat index into the `shape` of all series, and an index into the (n, d) `points`."""
        order = np.lexsort(points.T[::-1])
        cells, self._cell, self._replicates = np.unique(
            series * len(points) + order.argsort()[point], return_inverse=True, return_counts=True
        )
        self._series, self._rank = np.divmod(cells, len(points))
        self._sorted_points = points[order]
        self.lengths = np.bincount(self._series, minlength=np.prod(shape)).reshape(shape)

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices]:
        @lru_cache(maxsize=1)  # most tables have the same sensors at each time
        def nearest_earlier(ranks: bytes) -> Indices:
            return _nearest_earlier(self._sorted_points[np.frombuffer(ranks, self._rank.dtype)])

        later = np.flatnonzero(np.diff(self._series) == 0) + 1
        if self._sorted_points.shape[1] == 1 or not later.size:
            return later - 1, later
        ends = np.cumsum(self.lengths)
        spans = zip(ends - self.lengths.ravel(), ends, strict=True)
        earlier = [start + nearest_earlier(self._rank[start:end].tobytes()) for start, end in spans if end > start + 1]
        return np.concatenate(earlier), later

    def correlation(self, values: Floats) -> Floats:
        """Return each series' sum of products over its pairs, divided by its sum of squares; 0 without pairs."""
        z, (earlier, later) = np.bincount(self._cell, values) / np.sqrt(self._replicates), self._pairs
        products = np.bincount(self._series[later], z[earlier] * z[later], self.lengths.size)
        squares = np.bincount(self._series, z**2, self.lengths.size)
        return (products / np.where(squares > 0, squares, 1)).reshape(self.lengths.shape)
