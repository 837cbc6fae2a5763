"""Adaptive Gauss rules along one axis, for many lines at once."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Floats, Indices
from ..formulas.expression import Expression, evaluate
from .survey import MOST_BOXES, Boxes, survey

ORDER = 16  # Gauss nodes in each panel
NODES, WEIGHTS = legendre.leggauss(ORDER)
_ENDS = np.array([-1, 1]) * (1 - 1e-9)  # just inside, since the function may jump or be singular at an edge
_PROBES = np.concatenate([NODES, _ENDS])
_TO_SERIES = np.linalg.inv(legendre.legvander(NODES, ORDER - 1))


def interpolation(at: Floats) -> Floats:  # (..., ORDER)
    """Return the weights that take values at the Gauss nodes of [-1, 1] to their polynomial's values at `at`."""
    return np.asarray(legendre.legvander(at, ORDER - 1) @ _TO_SERIES)


# This takes the values at `_PROBES` to the error of the nodes' polynomial at the two ends.
_MISFIT = np.hstack([interpolation(_ENDS), -np.eye(2)])


def gauss(low: Floats, high: Floats) -> tuple[Floats, Floats]:  # (panels, ORDER) each
    """Return the Gauss nodes and weights of each panel."""
    half = (high - low)[:, None] / 2
    return low[:, None] + half * (1 + NODES), half * WEIGHTS


class Samples(NamedTuple):
    """A function's values at some points in each panel."""

    values: Floats  # (panels, points, components)
    size: Floats  # (panels, points), what errors are measured against
    doubt: Floats | float = 0.0  # (panels, points), the error in the values themselves


class Panels(NamedTuple):
    """A rule on each line, in no particular order, with the function's values at its nodes."""

    line: Indices  # (panels,)
    low: Floats
    high: Floats
    values: Floats  # (panels, ORDER, components)
    mass: Floats  # (lines,) the integral of the size
    error: Floats  # (lines,) estimated


@np.errstate(all="ignore")
def refined(
    function: Callable[[Indices, Floats], Samples],
    boxes: Boxes,
    tolerance: float,
    most_splits: int,
    least_mass: float = 0.0,
    parts: int = 2,
) -> Panels:
    """Return the panels, split until the polynomial through each one's nodes meets the function at its ends.

    `function(line, points)` samples the integrand. Once `most_splits` run short, the worst panels go first.
    """
    lines = int(boxes.line.max()) + 1
    mass, error = np.zeros(lines), np.zeros(lines)
    finest = 1e-30 * (boxes.high.max() - boxes.low.min())
    finished = []
    while len(boxes.line):
        line, (low,), (high,) = boxes
        half = (high - low) / 2
        values, size, doubt = function(line, low[:, None] + half[:, None] * (1 + _PROBES))
        grain = np.maximum(np.spacing(np.maximum(-low, high)), finest)
        # An end, or a node of a tiny panel, may be rounded onto a pole at the edge.
        on_pole = ~np.isfinite(size)
        on_pole[:, :ORDER] &= (half < 1e4 * grain)[:, None]
        values, size = np.where(on_pole[..., None], 0, values), np.where(on_pole, 0, size)
        share = half * (size[:, :ORDER] @ WEIGHTS)
        inherited = half * (np.broadcast_to(doubt, size.shape)[:, :ORDER] @ WEIGHTS)
        misfit = half * np.fmax(np.abs(np.tensordot(values, _MISFIT, (1, 1))), 0).max(axis=(1, 2))

        scale = np.maximum(mass + np.bincount(line, share, lines), max(least_mass, 1e-280))
        noise = 4 * (grain * np.ptp(values, axis=1).max(axis=1) + inherited)  # from rounding the nodes
        rough = (misfit > np.maximum(tolerance * scale[line], noise)) & (half > 8 * grain)
        if rough.sum() > most_splits:
            rough &= misfit > np.sort(misfit[rough])[-most_splits - 1]
        most_splits -= int(rough.sum())

        done = ~rough
        mass += np.bincount(line[done], share[done], lines)
        error += np.bincount(line[done], (misfit + inherited)[done], lines)
        finished.append((line[done], low[done], high[done], values[done, :ORDER]))
        boxes, _ = boxes.pick(rough).split(rough[None, rough], parts)
    line, low, high, values = map(np.concatenate, zip(*finished, strict=True))
    return Panels(line, low, high, values, mass, error)


def cut(edges: Floats, lines: int, cuts: tuple[Indices, Floats]) -> Boxes:
    """Return the panels of each line, which lie between the common edges and that line's cuts."""
    line = np.concatenate([np.repeat(np.arange(lines), len(edges)), cuts[0]])
    position = np.concatenate([np.tile(edges, lines), cuts[1]])
    order = np.lexsort((position, line))
    line, position = line[order], position[order]
    return Boxes(line[1:], position[None, :-1], position[None, 1:]).pick(np.diff(position) > 0)


def along_lines(
    expression: Expression,
    name: str,
    edges: Floats,
    fixed: Mapping[str, Floats],
    tolerance: float,
    least_mass: float = 0.0,
    effort: int = MOST_BOXES,
) -> tuple[Panels, Floats]:
    """Return the rules that integrate an expression in the variable `name`, and each line's doubt from the survey.

    `fixed` gives the other variables one value on each line. `effort` limits the boxes and the splits.
    """

    def sample(line: Indices, points: Floats) -> Samples:
        values = evaluate(expression, **{name: points}, **{other: at[line, None] for other, at in fixed.items()})
        return Samples(values[..., None], np.abs(values))

    found = survey(expression, {name: edges}, fixed, effort)
    return refined(sample, cut(edges, len(found.doubt), found.cuts(0)), tolerance, effort, least_mass), found.doubt
