"""One rule for several formulas, small enough to be evaluated again and again."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Indices
from ..formulas.expression import Expression, bind, evaluate
from ..formulas.shares import by_share
from ..integrals.quadrature import ORDER, gauss
from .basis import Basis, Projected
from .projection import AnyAxis, edges_for


@dataclass(frozen=True, eq=False)
class ProductRule:
    """The product of a Gauss rule along each axis. See `Rule`."""

    basis: Basis
    axes: Sequence[AnyAxis]
    order: Indices  # each mode's place in the flattened table of products
    nodes: tuple[Floats, ...]
    weights: tuple[Floats, ...]

    @cached_property
    def _matrices(self) -> list[Floats]:  # (modes, nodes) along each axis
        along = zip(self.axes, self.nodes, self.weights, strict=True)
        return [axis.at(x) * (axis.measure(x) * dx) for axis, x, dx in along]

    def on_nodes(self, expression: Expression) -> Expression:
        ends = [axis.origin + np.cumsum(weights) for axis, weights in zip(self.axes, self.weights, strict=True)]
        starts = [end - weights for end, weights in zip(ends, self.weights, strict=True)]
        cells = dict(zip("xy", zip(np.ix_(*starts), np.ix_(*ends), strict=True), strict=False))
        return bind(by_share(expression, cells, always=True), **dict(zip("xy", np.ix_(*self.nodes), strict=False)))

    def integrals(self, values: Floats) -> Floats:
        table = np.broadcast_to(values, [*map(len, self.nodes)])
        for matrix in self._matrices:
            table = table.T @ matrix.T
        return table.ravel()[self.order]

    def transpose(self, modes: Floats) -> Floats:
        table = np.empty([axis.modes for axis in self.axes])
        table.flat[self.order] = modes
        for matrix in self._matrices:
            table = table.T @ matrix
        return table

    def error(self, expression: Expression, exact: Projected | None = None) -> float:
        """Return the worst error over the modes, as a share of what a spike with the formula's mass would give."""
        exact, found = exact or self.basis.project(expression), self.integrals(evaluate(self.on_nodes(expression)))
        largest = exact.mass * np.sqrt(2 ** len(self.nodes) / self.basis.volume)
        return float(np.abs(found - exact.modes).max() / max(largest, 1e-300))


@np.errstate(all="ignore")
def adapted_rule(
    expressions: Sequence[Expression],
    basis: Basis,
    axes: Sequence[AnyAxis],
    order: Indices,
    tolerance: float,
    most_nodes: int,
) -> ProductRule:
    """Return a rule that projects every expression within the tolerance, if `most_nodes` on each axis allow it.

    Its panels are equal, so that it serves similar formulas too.
    """
    coarsest = [edges_for(axis, tolerance, fewest=1) for axis in axes]
    most = max(most_nodes // ORDER, *(len(along) - 1 for along in coarsest))
    exact = [basis.project(expression) for expression in expressions]
    count = min(map(len, coarsest)) - 1
    while True:
        edges = [edges_for(axis, tolerance, fewest=count) for axis in axes]
        nodes, weights = zip(*(gauss(along[:-1], along[1:]) for along in edges), strict=True)
        rule = ProductRule(basis, axes, order, tuple(map(np.ravel, nodes)), tuple(map(np.ravel, weights)))
        if count == most or all(rule.error(*pair) <= tolerance for pair in zip(expressions, exact, strict=True)):
            return rule
        count = min(most, count + (count + 1) // 2)
