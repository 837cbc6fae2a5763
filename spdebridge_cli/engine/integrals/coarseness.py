"""How well a grid's points and times represent a formula that is evaluated only on them.

Along each variable, on lines through where the formula is large, the grid is held against an adaptive rule. It must
find the integral, which shows a feature that is missed or badly weighed, and most of the rise and fall, which shows
aliasing. A score above 1 is too coarse.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..formulas.expression import Expression, evaluate, variables
from .quadrature import along_lines, gauss
from .rulers import Ruler
from .survey import survey
from .terms import parts_to_resolve

LINES = 12
EFFORT = 2000  # boxes and splits
NARROW_SLACK, WIDE_SLACK = 0.1, 1 / 3  # of a feature's mass; between them, twice the share of the line that it fills
END_SLACK = 0.2  # at most, for what a rectangle rule loses at the ends of a line
LOST_VARIATION = 0.37  # a wave with two places in each period loses 1 - 2 / pi
WORST_SCORE = 3.0  # so that one line that grazes a feature does not decide


class Comparison(NamedTuple):
    """On one line."""

    at: dict[str, float]  # the other variables
    integral: float
    grid_integral: float
    integral_score: float
    variation_seen: float  # the share of the rise and fall
    variation_score: float

    @property
    def score(self) -> float:
        return min(max(self.integral_score, self.variation_score), WORST_SCORE)


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    total = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(total, total[-1] / 2)]])


class _Line:
    """The truth on one line, from values at increasing nodes."""

    def __init__(self, at: dict[str, float], nodes: Floats, weights: Floats, values: Floats, error: float) -> None:
        self.at, self.nodes, self.length = at, nodes, weights.sum()
        self.background = min(_median(values, weights), values[0], values[-1], key=abs)
        feature = values - self.background
        self.ends, self.integral = feature[[0, -1]], feature @ weights
        self.travelled = np.cumsum(np.abs(np.diff(values, prepend=values[0])))
        self.round_off = 1e-9 * np.abs(values).max() + 1e-300
        self.error = error + 1e-12 * np.abs(values) @ weights

        mass = np.abs(feature) @ weights
        self.known = error <= 0.01 * mass + self.round_off * self.length  # or too fast even for the adaptive rule
        share = mass / (np.abs(feature).max() * self.length + 1e-300)
        # A wide feature is no more than a part of its background.
        self.mass = max(mass, np.abs(values) @ weights) if 2 * share > WIDE_SLACK else mass
        self.slack = self.mass * np.clip(2 * share, NARROW_SLACK, WIDE_SLACK) + 1e-300

    def against(self, ruler: Ruler, places: Floats, spacing: float, values: Floats) -> Comparison:
        found = spacing * (values - self.background).sum()
        uncovered = np.array([places[0] - ruler.low, ruler.high - places[-1]]) - spacing / 2
        at_ends = np.clip(uncovered @ self.ends, -END_SLACK * self.mass, END_SLACK * self.mass)
        miss = min(abs(found - self.integral), abs(found + at_ends - self.integral)) - self.error

        first, last = np.interp(places[[0, -1]], self.nodes, self.travelled)
        lost = (last - first - np.abs(np.diff(values)).sum()) / (self.travelled[-1] + self.round_off)
        integrals = self.background * self.length + np.array([self.integral, found])
        integral, grid_integral = np.where(np.abs(integrals) > self.error, integrals, 0)
        return Comparison(self.at, integral, grid_integral, max(miss, 0) / self.slack, 1 - lost, lost / LOST_VARIATION)


@dataclass(frozen=True)
class Probe:
    """One part of a formula, along one variable."""

    part: Expression
    ruler: Ruler
    states: dict[str, float]  # the values that were put in for variables that are not coordinates
    lines: list[_Line]

    @np.errstate(all="ignore")
    def compare(self, count: int) -> list[Comparison]:
        """With a grid of so many points or steps. Lines on which there is nothing to see are left out."""
        places, spacing = self.ruler.places(count)
        comparisons = []
        for line in self.lines:
            values = evaluate(self.part, True, **line.at, **{self.ruler.name: places})
            if np.isfinite(values).all() and (line.mass > 0 or (values != line.background).any()):
                comparisons.append(line.against(self.ruler, places, spacing, values))
        return comparisons

    def score(self, count: int) -> float:
        scores = [comparison.score for comparison in self.compare(count)]
        return sum(scores) / max(len(scores), 1)


def _where_it_is_large(part: Expression, rulers: Sequence[Ruler]) -> dict[str, Floats]:
    """Points that are spread as the part's departure from its background is."""
    edges = {ruler.name: np.linspace(ruler.low, ruler.high, 7) for ruler in rulers}
    boxes, least, greatest = survey(part, edges, most_boxes=EFFORT).leaves()
    background = _median((least + greatest) / 2, boxes.volume)
    size = np.maximum(greatest - background, background - least)
    size[~np.isfinite(size)] = size[np.isfinite(size)].max(initial=1e-100)
    total = np.cumsum(size * boxes.volume)
    chosen = boxes.pick(np.searchsorted(total, total[-1] * (np.arange(LINES) + 0.5) / LINES))
    within = np.outer(np.sqrt([2, 3, 5][: len(rulers)]), np.arange(1, LINES + 1)) % 1  # even, and in step with no wave
    return dict(zip(edges, chosen.low + within * (chosen.high - chosen.low), strict=True))


def _lines(part: Expression, ruler: Ruler, fixed: dict[str, Floats]) -> Iterator[_Line]:
    panels, _ = along_lines(part, ruler.name, np.linspace(ruler.low, ruler.high, 9), fixed, 1e-5, effort=EFFORT)
    order = np.argsort(panels.low)
    for i, error in enumerate(panels.error):
        own = order[panels.line[order] == i]
        nodes, weights = gauss(panels.low[own], panels.high[own])
        if np.isfinite(panels.values[own]).all():
            at = {name: float(values[i]) for name, values in fixed.items()}
            yield _Line(at, nodes.ravel(), weights.ravel(), panels.values[own].ravel(), error)


@np.errstate(all="ignore")
def probes(expression: Expression, rulers: Sequence[Ruler]) -> list[list[Probe]]:
    """For each part of the expression, one along each variable that it has. Any other variable counts as a state."""
    found = []
    for part, states in parts_to_resolve(expression, {ruler.name for ruler in rulers}):
        used = [ruler for ruler in rulers if ruler.name in variables(part)]
        points = _where_it_is_large(part, used) if len(used) > 1 else {}
        along = []
        for ruler in used:
            fixed = {name: values for name, values in points.items() if name != ruler.name}
            along.append(Probe(part, ruler, states, list(_lines(part, ruler, fixed))))
        found.append(along)
    return found


def too_coarse(parts: Sequence[Sequence[Probe]], in_time: bool) -> Probe | None:
    """The worst probe of the first part that the steps, or the points along all axes together, do not resolve."""
    for part in parts:
        relevant = [probe for probe in part if (probe.ruler.axis is None) == in_time]
        scores = [probe.score(probe.ruler.size) for probe in relevant]
        if math.hypot(*scores) > 1:
            return relevant[np.argmax(scores)]
    return None


def enough(along: Sequence[Probe], count: int, unit: int, most: int) -> int | None:
    """`count`, or else a round multiple of `unit`, that all these probes pass with room to spare."""
    if not all(line.known for probe in along for line in probe.lines):
        return None

    def score(size: int) -> float:
        return max((probe.score(size) for probe in along), default=0)

    larger = [unit * digit * 10**power for power in range(7) for digit in (1, 2, 5)]
    for size in [count, *(size for size in larger if count < size <= most)]:
        # One more place moves all the others, which shows a lucky hit.
        if score(size) <= 0.5 and score(size + 1) <= 0.75:
            return size
    return None
