"""What the bases have in common whose functions are products of those of some axes."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Generic, TypeVar

import numpy as np

from ..arrays import Floats, Indices
from ..formulas.expression import Expression
from .basis import Basis, End, FineRule, Positions, Projected, Rule
from .enriched_axis import EnrichedAxis
from .fixed_rule import adapted_rule
from .projection import project_on_interval, project_table
from .quadrature import Quadrature, gauss_panels, unit_rule
from .trigonometric import Axis

AnyAxis = TypeVar("AnyAxis", Axis, EnrichedAxis)
FINE_PANELS = {1: 40, 2: 4}  # along each axis; a jump then moves a mean by about a thousandth
MOST_RULE_NODES = 2048  # of a rule on an interval that is evaluated in every sweep


def _flat_grids(along: list[Floats]) -> dict[str, Floats]:
    return {name: grid.ravel() for name, grid in zip("xy", np.meshgrid(*along, indexing="ij"), strict=False)}


def _cells(rules: Sequence[Quadrature]) -> dict[str, tuple[Floats, Floats]]:
    low, high = _flat_grids([rule.edges[:-1] for rule in rules]), _flat_grids([rule.edges[1:] for rule in rules])
    return {name: (low[name], high[name]) for name in low}


def _fine_quadrature(axis: Axis | EnrichedAxis, fewest: int) -> Quadrature:
    """Return Gauss panels of up to three half waves, and a node at each end, where a maximum often lies."""
    sliver, panels = 1e-9 * axis.length, max(fewest, axis.plain.modes // 3)
    edges = np.linspace(axis.origin + sliver, axis.end - sliver, panels + 1)
    nodes, weights, cells = gauss_panels(np.union1d(edges, np.clip(axis.breaks, *edges[[0, -1]])).tolist(), 0)
    nodes = np.r_[axis.origin + sliver / 2, nodes, axis.end - sliver / 2]
    return Quadrature(nodes, np.r_[sliver, weights, sliver], np.r_[axis.origin, cells, axis.end])


class ProductBasis(Basis, Generic[AnyAxis]):
    """A field is a flat array over the product of the axes' points, with x slowest."""

    @property
    @abstractmethod
    def axes(self) -> tuple[AnyAxis, ...]: ...

    @property
    @abstractmethod
    def order(self) -> Indices:
        """Return each mode's place in the flattened table of products."""

    @cached_property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {name: (axis.origin, axis.end) for name, axis in zip("xy", self.axes, strict=False)}

    @cached_property
    def periodic(self) -> bool:
        return self.axes[0].boundary == "periodic"

    @cached_property
    def resolution(self) -> dict[str, float]:
        return {name: axis.length / axis.plain.modes for name, axis in zip("xy", self.axes, strict=False)}

    @cached_property
    def grids(self) -> Positions:
        return {name: axis.grid for name, axis in zip("xy", self.axes, strict=False)}

    @cached_property
    def coordinates(self) -> Positions:
        return _flat_grids([axis.grid for axis in self.axes])

    @cached_property
    def nodes(self) -> Positions:
        return _flat_grids([axis.quadrature.nodes for axis in self.axes])

    @cached_property
    def weights(self) -> Floats:
        return np.asarray(reduce(np.multiply.outer, [axis.quadrature.weights for axis in self.axes])).ravel()

    @cached_property
    def cells(self) -> dict[str, tuple[Floats, Floats]]:
        return _cells([axis.quadrature for axis in self.axes])

    @cached_property
    def transform_work(self) -> float:
        return min(sum(len(axis.quadrature.nodes) for axis in self.axes), 50 * math.log2(1 + self.modes))

    def transfer(self, x: Floats, other: Basis) -> Floats:
        along = {name: axis.quadrature.nodes for name, axis in zip("xy", self.axes, strict=False)}
        return x if other == self else self.coefficients(self.integrals(other.sample(x, along)))

    def means(self, centres: Floats, widths: Floats) -> Floats:
        indices = np.unravel_index(self.order, [axis.modes for axis in self.axes])
        rows = np.ones((len(centres), self.modes))
        for axis, index, centre, width in zip(self.axes, indices, centres.T, widths.T, strict=True):
            rows *= axis.means(centre, width)[:, index]
        return rows

    def fine_rule(self) -> FineRule:
        rules: list[Quadrature] = [_fine_quadrature(axis, FINE_PANELS[len(self.axes)]) for axis in self.axes]
        pairs, ranks = [*zip(self.axes, rules, strict=True)], np.argsort(self.order)
        tables = [[axis.at(rule.nodes, derivative) for derivative in (False, True)] for axis, rule in pairs]

        def read(x: Floats, along: int | None) -> Floats:
            table = x[..., ranks].reshape(-1, *(axis.modes for axis in self.axes))
            for i, matrices in enumerate(tables):
                table = np.tensordot(table, matrices[along == i], (1, 0))
            return table.reshape(*x.shape[:-1], -1)

        weights = reduce(np.multiply.outer, [rule.weights * axis.measure(rule.nodes) for axis, rule in pairs])
        return FineRule(_flat_grids([rule.nodes for rule in rules]), np.ravel(weights), _cells(rules), read)

    def project_table(self, knots: Sequence[Floats], table: Floats) -> Floats:
        return project_table(knots, table, self.axes).ravel()[self.order]


@dataclass(frozen=True)
class LineBasis(ProductBasis[AnyAxis]):
    """The functions of one axis."""

    axis: AnyAxis

    @cached_property
    def axes(self) -> tuple[AnyAxis]:
        return (self.axis,)

    @cached_property
    def order(self) -> Indices:
        return np.arange(self.axis.modes)

    @cached_property
    def omega(self) -> Floats:
        return self.axis.omega

    @cached_property
    def ends(self) -> dict[str, End]:
        places = {"left": np.array([self.axis.origin]), "right": np.array([self.axis.end])}
        return {name: End(self.axis.at(x)[:, 0], float(self.axis.measure(x)[0]), {}) for name, x in places.items()}

    def sample(self, x: Floats, grids: Positions) -> Floats:
        return x @ self.axis.at(grids["x"])

    def project(self, expression: Expression) -> Projected:
        return project_on_interval(expression, self.axis)

    def rule(self, expressions: Sequence[Expression], tolerance: float) -> Rule:
        return adapted_rule(expressions, self, self.axes, self.order, tolerance, MOST_RULE_NODES)

    def far_omega(self, count: int) -> Floats:
        return replace(self.axis.plain, modes=count).omega

    def beyond(self, count: int) -> tuple[Positions, Floats]:
        last, (s, weights) = self.axis.plain.modes, unit_rule(count)
        j = (last + 0.5) / s**2  # which makes a power of j a polynomial
        omega = self.omega[last - 1] + (j - last) * math.pi / self.axis.length
        return {"j": j, "omega": omega}, 2 * j / s * weights

    def wave_vectors(self, count: int) -> tuple[Indices, Floats]:
        # Modes that follow a diffusivity are no waves, but the plain ones come close.
        omega = self.omega[: self.modes - len(self.lifted)] if self.diffusivity == 1 else self.axis.plain.omega
        modes = spread_numbers(len(omega), count)
        return modes, omega[modes, None]


def spread_numbers(total: int, count: int) -> Indices:
    """Return about so many numbers below `total`, evenly on a logarithmic scale."""
    return np.unique(np.geomspace(1, total, count).round().astype(np.int64)) - 1
