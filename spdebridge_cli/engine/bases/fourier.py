"""Sines and cosines on an interval or a rectangle. They have fast transforms, and their nodes are their points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from ..formulas.expression import Expression
from ..reader import Image
from ..spacing import marks
from .basis import End, Pairs, Positions, Projected, Rule
from .fixed_rule import adapted_rule
from .product import LineBasis, ProductBasis, spread_numbers
from .projection import project_on_rectangle
from .quadrature import unit_rule
from .trigonometric import Axis

MOST_RULE_NODES = 128  # along each axis of a rule on a rectangle that is evaluated in every sweep


def _distances(axis: Axis) -> Floats:
    """Return the distance of each point from the first."""
    return marks(0, axis.length, axis.cells, range(axis.points))


class FourierBasis(ProductBasis[Axis]):
    @property
    def volume(self) -> float:
        return math.prod(axis.length for axis in self.axes)

    @property
    def interior(self) -> NDArray[np.bool_]:
        """Only a closed grid has nodes on a held end, and those have the smaller weights."""
        return np.asarray(self.weights == self.weights.max())

    def matrix(self, along: int | None = None) -> None:
        return None

    def synthesise(self, x: Floats) -> Floats:
        return self.on_nodes(x)

    def analyse(self, u: Floats) -> Floats:
        return self.integrals(u)


@dataclass(frozen=True)
class Interval(FourierBasis, LineBasis[Axis]):
    def on_nodes(self, x: Floats, along: int | None = None) -> Floats:
        return self.axis.synthesise(x, along == 0)

    def transpose(self, u: Floats, along: int | None = None) -> Floats:
        return self.axis.transpose(u, along == 0)

    def pairs(self) -> Pairs:
        x, count = self.axis.grid, self.axis.points
        apart = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
        r = _distances(self.axis)[np.minimum(apart, count - apart) if self.periodic else apart]
        return Pairs({"x": x[:, None], "z": x[None], "r": r}, self.shape)

    def around(self, count: int) -> tuple[Self, Indices]:
        return replace(self, axis=replace(self.axis, modes=max(1, count))), np.arange(max(1, count))


@dataclass(frozen=True)
class Rectangle(FourierBasis):
    """The products of the modes along x and along y, sorted by their wave numbers."""

    along_x: Axis
    along_y: Axis

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.along_x, self.along_y

    @cached_property
    def ends(self) -> dict[str, End]:
        return {}

    @property
    def _table_shape(self) -> list[int]:
        return [axis.modes for axis in self.axes]

    @cached_property
    def _unsorted_omega(self) -> Floats:
        return np.hypot.outer(self.axes[0].omega, self.axes[1].omega).ravel()

    @cached_property
    def order(self) -> Indices:
        rough = np.argsort(self._unsorted_omega)
        omega = self._unsorted_omega[rough]
        # Wave numbers that differ by round-off are ties, which the index along x decides.
        level = np.cumsum(np.diff(omega, prepend=omega[0]) > 1e-12 * omega)
        return rough[np.lexsort((rough, level))]

    @cached_property
    def _ranks(self) -> Indices:
        """Return the inverse of `order`."""
        return np.argsort(self.order)

    @cached_property
    def omega(self) -> Floats:
        return self._unsorted_omega[self.order]

    def _table(self, x: Floats) -> Floats:  # (..., J) -> (..., J1, J2)
        return x.take(self._ranks, axis=-1).reshape(*x.shape[:-1], *self._table_shape)

    def on_nodes(self, x: Floats, along: int | None = None) -> Floats:
        first, second = self.axes
        u = second.synthesise(first.synthesise(self._table(x).mT, along == 0).mT, along == 1)
        return u.reshape(*x.shape[:-1], self.points)

    def transpose(self, u: Floats, along: int | None = None) -> Floats:
        first, second = self.axes
        table = first.transpose(second.transpose(u.reshape(*u.shape[:-1], *self.shape), along == 1).mT, along == 0).mT
        return table.reshape(*u.shape[:-1], self.modes).take(self.order, axis=-1)

    def sample(self, x: Floats, grids: Positions) -> Floats:
        along_x, along_y = (axis.at(places) for axis, places in zip(self.axes, grids.values(), strict=True))
        return np.reshape(along_x.T @ self._table(x) @ along_y, (*x.shape[:-1], -1))

    def image(self, centres: Floats, widths: Floats) -> Image:
        (xs, i), (ys, j) = (
            np.unique(np.c_[pair], axis=0, return_inverse=True) for pair in zip(centres.T, widths.T, strict=True)
        )
        along = [axis.means(*places.T) for axis, places in zip(self.axes, (xs, ys), strict=True)]
        return Image(along[0], along[1], self.order, i.ravel() * len(ys) + j.ravel(), slice(self.modes))

    def project(self, expression: Expression) -> Projected:
        found = project_on_rectangle(expression, *self.axes)
        return found._replace(modes=found.modes[self.order])

    def rule(self, expressions: Sequence[Expression], tolerance: float) -> Rule:
        return adapted_rule(expressions, self, self.axes, self.order, tolerance, MOST_RULE_NODES)

    def pairs(self) -> Pairs:
        """Return the offsets on a periodic grid so large that the convolution wraps only where the domain does."""
        offsets = []
        for distance in map(_distances, self.axes):
            size = len(distance) if self.periodic else 2 * len(distance) - 1
            offsets.append(distance[np.minimum(np.arange(size), size - np.arange(size))])
        return Pairs({"r": np.hypot.outer(*offsets)}, self.shape)

    def around(self, count: int) -> tuple[Self, Indices]:
        sizes = [1 + int(index.max(initial=0)) for index in np.unravel_index(self.order[:count], self._table_shape)]
        small = type(self)(*(replace(axis, modes=size) for axis, size in zip(self.axes, sizes, strict=True)))
        return small, self._ranks[np.ravel_multi_index(np.unravel_index(small.order, sizes), self._table_shape)]

    def beyond(self, count: int) -> tuple[Positions, Floats]:
        """The missing wave vectors lie outside a box, so each wave number counts by the angle of its arc there."""
        edges = np.array([axis.omega[-1] + math.pi / axis.length / (1 if self.periodic else 2) for axis in self.axes])
        s, weights = unit_rule(count)
        omega = edges.min() / s
        angles = np.arccos((edges[:, None] / omega).clip(max=1)).sum(axis=0).clip(max=math.pi / 2)
        counts = self.volume / math.pi**2 * angles * omega**2 / s * weights
        return {"j": np.maximum(self.volume * omega**2 / (4 * math.pi), self.modes + 1), "omega": omega}, counts

    def products(self, along: int | None, other: int | None, weights: Floats, most: int) -> Any:
        """Under a constant factor the sums are products of those along each axis, most of which are 0."""
        from scipy import sparse

        factors = (weights / self.weights)[self.interior if along is other is None else ...]
        if np.ptp(factors) > 1e-14 * np.abs(factors).max():
            return super().products(along, other, weights, most)
        tables = []
        for i, axis in enumerate(self.axes):
            read, write = (0 if a == i else None for a in (along, other))
            table = Interval(axis).products(read, write, axis.quadrature.weights, 2**14)
            tables.append(sparse.csr_array(table * (np.abs(table) > 1e-12 * np.abs(table).max())))
        return factors[0] * sparse.kron(*tables, format="csr")[self.order][:, self.order]

    def wave_vectors(self, count: int) -> tuple[Indices, Floats]:
        """Each mode comes twice, since it holds waves along both diagonals."""
        modes = spread_numbers(self.modes, count)
        indices = np.unravel_index(self.order[modes], self._table_shape)
        vectors = np.array([axis.omega[index] for axis, index in zip(self.axes, indices, strict=True)]).T
        return np.tile(modes, 2), np.vstack([vectors, vectors * [1, -1]])


def fourier_basis(axes: Sequence[Axis]) -> Interval | Rectangle:
    return Interval(axes[0]) if len(axes) == 1 else Rectangle(*axes)
