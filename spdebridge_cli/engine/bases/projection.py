"""Accurate integrals of a formula or a table against the modes, whatever the grid."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..arrays import Floats, Indices
from ..formulas.expression import Expression
from ..integrals.quadrature import ORDER, Panels, Samples, along_lines, cut, gauss, interpolation, refined
from ..integrals.survey import Survey, survey
from .basis import Projected
from .enriched_axis import EnrichedAxis
from .trigonometric import Axis

AnyAxis: TypeAlias = Axis | EnrichedAxis
TOLERANCE = 1e-12  # of one panel, relative to the whole
ACCURACY = 1e-9  # for the estimate of the error, which is about ten times too large
CURVED_TOLERANCE, CURVED_ACCURACY = 1e-10, 1e-7  # across the lines, where an edge is curved or slanted
MOST_CUTS, MOST_SPLITS = 3000, 300  # along x on a rectangle, where every node costs a whole rule along y


def edges_for(axis: AnyAxis, tolerance: float = TOLERANCE, fewest: int = 8) -> Floats:
    """Return the edges of panels on which every mode is a polynomial through the nodes, within the tolerance."""
    phase = 4 * (tolerance * math.factorial(ORDER)) ** (1 / ORDER)
    omega = axis.plain_omega if isinstance(axis, EnrichedAxis) else axis.omega
    count = max(fewest, math.ceil(omega.max() * axis.length / phase))
    return np.union1d(np.linspace(axis.origin, axis.end, count + 1), axis.breaks)


def _least_mass(found: Survey) -> float:
    boxes, least, greatest = found.leaves()
    size = np.maximum(np.maximum(least, -greatest), 0)
    return float(np.nan_to_num(size, posinf=0) @ boxes.volume)


def _gathered(panels: Panels, edges: Floats) -> Floats:  # (lines, nodes, components)
    """Return weighted values on the Gauss nodes between `edges` that have the same integrals against the modes."""
    nodes, weights = gauss(panels.low, panels.high)
    weighted = weights[..., None] * panels.values
    home = np.searchsorted(edges, panels.low, side="right") - 1
    start, end = edges[home], edges[home + 1]
    part = (panels.low > start) | (panels.high < end)
    local = 2 * (nodes[part] - start[part, None]) / (end - start)[part, None] - 1
    weighted[part] = interpolation(local).mT @ weighted[part]
    total = np.zeros((len(panels.mass), len(edges) - 1, *weighted.shape[1:]))
    np.add.at(total, (panels.line, home), weighted)
    return total.reshape(len(total), -1, total.shape[-1])


def _against_modes(axis: AnyAxis, panels: Panels, edges: Floats) -> Floats:  # (lines, components, J)
    weighted = _gathered(panels, edges).mT
    nodes = gauss(edges[:-1], edges[1:])[0].ravel()
    return axis.integrate(weighted.reshape(-1, len(nodes)), nodes).reshape(*weighted.shape[:2], axis.modes)


@np.errstate(all="ignore")
def project_on_interval(expression: Expression, axis: AnyAxis) -> Projected:
    if expression == 0:
        return Projected(np.zeros(axis.modes), 0.0, 0.0, ACCURACY)
    edges = edges_for(axis, fewest=32)
    panels, doubt = along_lines(expression, "x", edges, {}, TOLERANCE)
    return Projected(_against_modes(axis, panels, edges)[0, 0], panels.mass[0], panels.error[0] + doubt[0], ACCURACY)


@np.errstate(all="ignore")
def project_on_rectangle(expression: Expression, first: Axis, second: Axis) -> Projected:
    """Integrate along y at each node in x, so that a curved edge is found exactly on every line.

    The integrals come as the flattened table of products.
    """
    if expression == 0:
        return Projected(np.zeros(first.modes * second.modes), 0.0, 0.0, ACCURACY)
    x_edges, y_edges = edges_for(first), edges_for(second)
    found = survey(expression, {"x": x_edges, "y": y_edges})
    tolerance, accuracy = (CURVED_TOLERANCE, CURVED_ACCURACY) if found.curved else (TOLERANCE, ACCURACY)
    line_mass = _least_mass(found) / first.length
    peak = math.sqrt(2 / second.length)  # of a mode

    def on_lines(x: Floats) -> Floats:  # (len(x), J2 + 2)
        panels, doubt = along_lines(expression, "y", y_edges, {"x": x}, TOLERANCE, line_mass, 40 * len(x) + 4000)
        modes = _against_modes(second, panels, y_edges)[:, 0]
        return np.column_stack([modes / peak, panels.mass, panels.error + doubt])

    def sample(line: Indices, x: Floats) -> Samples:
        blocks = np.array_split(x.ravel(), math.ceil(x.size * len(y_edges) / 20_000))
        table = np.concatenate([on_lines(block) for block in blocks]).reshape(*x.shape, -1)
        return Samples(table[..., :-2], table[..., -2], table[..., -1])

    cuts, doubt = np.unique(found.cuts(0)[1]), found.doubt[0]
    if len(cuts) > MOST_CUTS:
        cuts, doubt = cuts[:: len(cuts) // MOST_SPLITS], math.inf
    columns = cut(x_edges, 1, (np.zeros(len(cuts), np.int64), cuts))
    panels = refined(sample, columns, tolerance, MOST_SPLITS, parts=4)
    modes = peak * _against_modes(first, panels, x_edges)[0].T
    return Projected(modes.ravel(), panels.mass[0], panels.error[0] + doubt, accuracy)


def project_table(knots: Sequence[Floats], table: Floats, axes: Sequence[AnyAxis]) -> Floats:
    """Return the table of integrals of the function that is linear between the knots, and constant beyond them."""
    for axis, along in zip(axes, knots, strict=True):
        edges = np.union1d(edges_for(axis), along.clip(axis.origin, axis.end))
        nodes, weights = (part.ravel() for part in gauss(edges[:-1], edges[1:]))
        values = np.array([np.interp(nodes, along, column) for column in table.reshape(len(along), -1).T])
        table = axis.integrate(values * weights, nodes)
    return table
