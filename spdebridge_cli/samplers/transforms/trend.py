"""Targets that follow the unknowns.

Some unknowns can move far only if the whole path moves with them. A sensor's gain does so with the field that its
values stand for. On a long record, a guide that kept to one field would hold it within a thousandth of its sd.
"""

from dataclasses import dataclass, field

import numpy as np

from ...engine.arrays import Floats, Indices
from ...engine.guides.guide import Frame
from ...engine.protocol import Engine
from .wrapped import Wrapped


@dataclass
class Trend:
    """How the likely innovations shift with the unknowns u, as a polynomial in t = directions @ (u - centre).

    Its terms are each entry of t, and then the product of each pair.
    """

    centre: Floats  # (P,)
    directions: Floats  # (Q, P)
    shifts: Floats  # (terms, innovations)
    pairs: Indices = field(default_factory=lambda: np.zeros((2, 0), np.int64))

    def __add__(self, other: "Trend") -> "Trend":
        """Return the sum of two trends about the same centre."""
        (linear, products), (more, more_products) = (np.split(t.shifts, [len(t.directions)]) for t in (self, other))
        shifts = np.vstack([linear, more, products, more_products])
        pairs = np.hstack([self.pairs, other.pairs + len(linear)])
        return Trend(self.centre, np.vstack([self.directions, other.directions]), shifts, pairs)


class Trended(Wrapped):
    """An engine whose guide's targets follow a trend. `frame` gives u from the engine's whitened unknowns.

    Moving the targets does what a shift of the innovations would, and still does so under other noise levels.
    """

    def __init__(self, inner: Engine, trend: Trend, frame: Frame) -> None:
        super().__init__(inner)
        inner.retarget(inner.guide)
        self._targets, self._still, self._moves = inner.targets, inner.targets.copy(), inner.targets_for(trend.shifts)
        self._origin, self._directions = trend.directions @ (frame.centre - trend.centre), trend.directions @ frame.root
        self._pairs = trend.pairs

    def _aim(self, y: Floats) -> None:
        terms = self._t = self._origin + self._directions @ y
        if self._pairs.size:
            terms = np.concatenate([terms, terms[self._pairs].prod(axis=0)])
        np.add(self._still, terms @ self._moves, out=self._targets)

    def sweep(self, position: Floats, record: bool = False) -> float:
        self._aim(self.whitened(position))
        return self.inner.sweep(position, record)

    def gradient(self, out: Floats | None = None) -> Floats:
        out, count = self.inner.gradient(out), len(self._t)
        bar = self._moves @ self.inner.targets_gradient()
        if self._pairs.size:
            bar = bar[:count] + np.bincount(
                self._pairs.ravel(), (bar[count:] * self._t[self._pairs[::-1]]).ravel(), count
            )
        self.whitened(out)[:] += bar @ self._directions
        return out

    def position_of(self, path: Floats, z: Floats, spare: Floats) -> Floats:
        self._aim(self.inner.whitened_of(z))
        return self.inner.position_of(path, z, spare)
