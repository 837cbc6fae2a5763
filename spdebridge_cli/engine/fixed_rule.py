"""One rule for several formulas, small enough to be evaluated again and again."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Indices
from .basis import Basis
from .expression import Expression, evaluate
from .projection import TOLERANCE, Projected, edges_for, project
from .quadrature import ORDER, Samples, gauss, refined
from .survey import Boxes, survey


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


def _refined_along(axis: int, expression: Expression, edges: Sequence[Floats], tolerance: float, most: int) -> Floats:
    across, shares = {}, np.ones(1)
    if len(edges) == 2:
        nodes, weights = gauss(edges[1 - axis][:-1], edges[1 - axis][1:])
        across, shares = {"yx"[axis]: nodes.ravel()}, weights.ravel() * weights.size

    def sample(line: Indices, places: Floats) -> Samples:
        values = evaluate(expression, **{"xy"[axis]: places[..., None]}, **across) * shares
        return Samples(values, np.abs(values).mean(axis=-1))

    panels = refined(sample, Boxes.between([edges[axis]]), tolerance, most)
    return np.union1d(edges[axis], panels.low)


def _adapted(expressions: Sequence[Expression], edges: list[Floats], tolerance: float, most: int) -> list[Floats]:
    """Gives up once an axis has more than `most` panels."""
    start = dict(zip("xy", edges, strict=False))
    for expression in expressions:
        found = survey(expression, start)
        edges = [np.union1d(along, found.cuts(axis)[1]) for axis, along in enumerate(edges)]
    for expression in expressions:
        for axis in range(len(edges)):
            if max(map(len, edges)) > most + 1:
                return edges
            edges[axis] = _refined_along(axis, expression, edges, tolerance, most)
    return edges


@np.errstate(all="ignore")
def adapted_rule(
    expressions: Sequence[Expression], basis: Basis, tolerance: float = TOLERANCE, most_nodes: int = 4096
) -> Rule:
    """A rule that projects every expression within the tolerance, if `most_nodes` on each axis allow it.

    Equal panels are preferred, since they serve similar formulas too, and they are the last resort. So ask
    `Rule.error`, best about formulas that the rule was not made for: a jump is resolved only where it was seen.
    """
    coarsest = [edges_for(axis, tolerance, fewest=1) for axis in basis.axes]
    most = max(most_nodes // ORDER, *(len(along) - 1 for along in coarsest))
    adapted = _adapted(expressions, coarsest, tolerance, most)
    needed = max(map(len, adapted)) - 1
    exact = [project(expression, basis) for expression in expressions]

    def equal_panels(count: int) -> Rule:
        return Rule.between(basis, [edges_for(axis, tolerance, fewest=count) for axis in basis.axes])

    count = min(map(len, coarsest)) - 1
    while count <= min(needed, most):
        rule = equal_panels(count)
        if all(rule.error(*pair) <= tolerance for pair in zip(expressions, exact, strict=True)):
            return rule
        count += (count + 1) // 2
    return Rule.between(basis, adapted) if needed <= most else equal_panels(most)
