"""One rule for several formulas, small enough to be evaluated again and again."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..basis import Basis
from ..formulas.expression import Expression, evaluate
from .projection import TOLERANCE, Projected, edges_for, project
from .quadrature import ORDER, gauss


@dataclass(frozen=True)
class Rule:
    """Nodes and weights along each axis. On a rectangle the rule is their product."""

    basis: Basis
    nodes: tuple[Floats, ...]
    weights: tuple[Floats, ...]

    @classmethod
    def between(cls, basis: Basis, edges: Sequence[Floats]) -> "Rule":
        nodes, weights = zip(*(gauss(along[:-1], along[1:]) for along in edges), strict=True)
        return cls(basis, tuple(map(np.ravel, nodes)), tuple(map(np.ravel, weights)))

    def project(self, expression: Expression) -> Floats:  # (J,)
        table = evaluate(expression, **dict(zip("xy", np.ix_(*self.nodes), strict=False)))
        for axis, nodes, weights in zip(self.basis.axes, self.nodes, self.weights, strict=True):
            table = axis.integrate(table.T * weights, nodes)
        return table.ravel()[self.basis.order]

    def error(self, expression: Expression, exact: Projected | None = None) -> float:
        """The worst over the modes, as a share of what a spike with the expression's mass would give."""
        exact = exact or project(expression, self.basis)
        largest = exact.mass * np.prod([axis.amplitude.max() for axis in self.basis.axes])
        return float(np.abs(self.project(expression) - exact.modes).max() / max(largest, 1e-300))


@np.errstate(all="ignore")
def adapted_rule(
    expressions: Sequence[Expression], basis: Basis, tolerance: float = TOLERANCE, most_nodes: int = 4096
) -> Rule:
    """A rule that projects every expression within the tolerance, if `most_nodes` on each axis allow it.

    Its panels are equal, so that it serves similar formulas too. Ask `Rule.error` how well.
    """
    coarsest = [edges_for(axis, tolerance, fewest=1) for axis in basis.axes]
    most = max(most_nodes // ORDER, *(len(along) - 1 for along in coarsest))
    exact = [project(expression, basis) for expression in expressions]
    count = min(map(len, coarsest)) - 1
    while True:
        rule = Rule.between(basis, [edges_for(axis, tolerance, fewest=count) for axis in basis.axes])
        if count == most or all(rule.error(*pair) <= tolerance for pair in zip(expressions, exact, strict=True)):
            return rule
        count = min(most, count + (count + 1) // 2)
