"""The functions of all axes together."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ..arrays import Floats, Indices
from .enriched import EnrichedAxis
from .trigonometric import Axis


def _flat_grids(along: list[Floats]) -> dict[str, Floats]:
    return {name: grid.ravel() for name, grid in zip("xy", np.meshgrid(*along, indexing="ij"), strict=False)}


@dataclass(frozen=True)
class Basis:
    """Products of the axes' modes, sorted by wave number. A field is a flat array over the grid, x slowest.

    The field is reported at the *points*, and F is evaluated at the *nodes*. They differ only on an enriched axis.
    """

    axes: tuple[Axis | EnrichedAxis, ...]  # an enriched one stands alone

    @property
    def enriched(self) -> EnrichedAxis | None:
        return self.axes[0] if isinstance(self.axes[0], EnrichedAxis) else None

    @cached_property
    def plain_axes(self) -> tuple[Axis, ...]:
        return tuple(axis.plain if isinstance(axis, EnrichedAxis) else axis for axis in self.axes)

    @cached_property
    def modes(self) -> int:
        return math.prod(axis.modes for axis in self.axes)

    @property
    def noisy_modes(self) -> int:
        return self.enriched.noisy_modes if self.enriched else self.modes

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @cached_property
    def points(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def weights(self) -> Floats:  # (nodes,)
        return np.asarray(reduce(np.multiply.outer, [axis.quadrature.weights for axis in self.axes])).ravel()

    @cached_property
    def nodes(self) -> dict[str, Floats]:
        return _flat_grids([axis.quadrature.nodes for axis in self.axes])

    @cached_property
    def cells(self) -> dict[str, tuple[Floats, Floats]]:
        """The lower and the upper edge of each node's cell, along each axis."""
        edges = [axis.quadrature.edges for axis in self.axes]
        low, high = _flat_grids([own[:-1] for own in edges]), _flat_grids([own[1:] for own in edges])
        return {name: (low[name], high[name]) for name in low}

    @property
    def volume(self) -> float:
        return (
            float(self.enriched.quadrature.weights.sum()) if self.enriched else math.prod(a.length for a in self.axes)
        )

    @cached_property
    def _unsorted_omega(self) -> Floats:
        return np.asarray(reduce(np.hypot.outer, [axis.omega for axis in self.axes])).ravel()

    @cached_property
    def order(self) -> Indices:
        """Each mode's place in the flattened table of products."""
        if len(self.axes) == 1:
            return np.arange(self.modes)
        rough = np.argsort(self._unsorted_omega)
        omega = self._unsorted_omega[rough]
        # Wave numbers that differ by round-off are ties, which the index along x decides.
        level = np.cumsum(np.diff(omega, prepend=omega[0]) > 1e-12 * omega)
        return rough[np.lexsort((rough, level))]

    @cached_property
    def ranks(self) -> Indices:
        """The inverse of `order`."""
        return np.argsort(self.order)

    @property
    def omega(self) -> Floats:
        return self._unsorted_omega[self.order]

    def around(self, count: int) -> tuple["Basis", Indices]:
        """The smallest basis on the same points that has the first so many modes; and the places of its modes here."""
        if self.enriched:
            return self, np.arange(self.modes)
        shape = [axis.modes for axis in self.axes]
        sizes = [1 + int(index.max(initial=0)) for index in np.unravel_index(self.order[:count], shape)]
        small = Basis(tuple(replace(axis, modes=size) for axis, size in zip(self.plain_axes, sizes, strict=True)))
        return small, self.ranks[np.ravel_multi_index(np.unravel_index(small.order, sizes), shape)]

    @cached_property
    def coordinates(self) -> dict[str, Floats]:
        """Of the points."""
        return _flat_grids([axis.grid for axis in self.axes])

    def synthesise(self, x: Floats, along: int | None = None) -> Floats:  # (..., J) -> (..., M)
        """The field on the points, or its derivative along a plain axis."""
        if self.enriched:
            return x @ self.enriched.matrix
        if len(self.axes) == 1:
            return self.plain_axes[0].synthesise(x, along == 0)
        first, second = self.plain_axes
        table = x.take(self.ranks, axis=-1).reshape(*x.shape[:-1], first.modes, second.modes)
        u = second.synthesise(first.synthesise(table.mT, along == 0).mT, along == 1)
        return u.reshape(*x.shape[:-1], self.points)

    def transpose(self, u: Floats, along: int | None = None) -> Floats:  # (..., M) -> (..., J)
        """Of `synthesise`, on plain axes."""
        if len(self.axes) == 1:
            return self.plain_axes[0].transpose(u, along == 0)
        first, second = self.plain_axes
        table = first.transpose(second.transpose(u.reshape(*u.shape[:-1], *self.shape), along == 1).mT, along == 0).mT
        return table.reshape(*u.shape[:-1], self.modes).take(self.order, axis=-1)

    def on_nodes(self, x: Floats, along: int | None = None) -> Floats:  # (..., J) -> (..., nodes)
        return x @ self.enriched.on_nodes[along is not None] if self.enriched else self.synthesise(x, along)

    def integrals(self, u: Floats) -> Floats:  # (..., nodes) -> (..., J)
        """Against each function."""
        return (self.weights * u) @ self.enriched.on_nodes[0].T if self.enriched else self.transpose(self.weights * u)

    def means(self, centres: Floats, widths: Floats) -> Floats:  # both (boxes, d) -> (boxes, J)
        """The mean of each mode on each box, which for a width of 0 is its value at the centre."""
        indices = np.unravel_index(self.order, [axis.modes for axis in self.axes])
        rows = np.ones((len(centres), self.modes))
        for axis, index, centre, width in zip(self.axes, indices, centres.T, widths.T, strict=True):
            rows *= axis.means(centre, width)[:, index]
        return rows
