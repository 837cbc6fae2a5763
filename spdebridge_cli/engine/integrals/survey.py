"""Finding an expression's jumps, kinks and spikes, however narrow, by splitting the boxes that may hold one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from ..formulas.expression import Expression
from .bounds import Bounds, bounds

Mask = NDArray[np.bool_]

PARTS_PER_SPLIT = 4  # along each axis on which a box is split
MOST_BOXES_ON_CURVE = 32  # with more boxes than this, a curve has been found and is followed no further
MOST_BOXES = 20_000  # in one round; beyond this they are abandoned, and count as doubt
LEAST_BOX_FRACTION = 1e-24  # of the region's width; away from 0 the spacing of floats comes first


class Boxes(NamedTuple):
    """Boxes in several regions that are surveyed at once. The regions are called lines, since most have one axis."""

    line: Indices  # (n,)
    low: Floats  # (axes, n)
    high: Floats

    @classmethod
    def between(cls, edges: Sequence[Floats], lines: int = 1) -> "Boxes":
        """Return the grid of boxes between these edges along each axis, once for each line."""
        line, *low = np.meshgrid(np.arange(lines), *(along[:-1] for along in edges), indexing="ij")
        _, *high = np.meshgrid(np.arange(lines), *(along[1:] for along in edges), indexing="ij")
        return cls(line.ravel().astype(np.int64), np.reshape(low, (len(edges), -1)), np.reshape(high, (len(edges), -1)))

    @classmethod
    def joined(cls, several: Sequence["Boxes"]) -> "Boxes":
        return cls(*(np.concatenate(part, axis=-1) for part in zip(*several, strict=True)))

    @property
    def volume(self) -> Floats:
        return np.asarray(np.prod(self.high - self.low, axis=0))

    def pick(self, which: Mask | Indices) -> "Boxes":
        return Boxes(self.line[which], self.low[:, which], self.high[:, which])

    def sections(self, axis: int) -> "Boxes":
        """Return all the boxes with this axis held at its lower end, then at its middle, then at its upper end."""
        flat = Boxes.joined([self] * 3)
        low, high = self.low[axis], self.high[axis]
        flat.low[axis] = flat.high[axis] = np.concatenate([low, (low + high) / 2, high])
        return flat

    def split(self, along: Mask, parts: int) -> tuple["Boxes", Indices]:
        """Split each box along the axes that `along` (axes, n) marks. Return the parts, and the parent of each."""
        boxes, parent = self, np.arange(len(self.line))
        for axis, wanted in enumerate(along):
            counts = np.where(wanted[parent], parts, 1)
            source = np.repeat(np.arange(len(parent)), counts)
            index = np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
            boxes, parent = boxes.pick(source), parent[source]
            start, end = boxes.low[axis], boxes.high[axis]
            step = (end - start) / parts
            boxes.high[axis] = np.where(index + 1 == counts[source], end, start + (index + 1) * step)
            boxes.low[axis] = start + index * step
        return boxes, parent


class Leaves(NamedTuple):
    """Boxes that were not split, and the expression's range on each."""

    boxes: Boxes
    least: Floats
    greatest: Floats


@dataclass
class Survey:
    """Where an integral must be cut. Between cuts, a Gauss rule and its ends see enough to tell whether to refine."""

    doubt: Floats  # (lines,) bounds the error of an integral from features that could not be pinned down
    curved: bool = False  # some jump or kink is not parallel to an axis
    rounds: list[Leaves] = field(default_factory=list)
    marks: list[tuple[Boxes, Mask]] = field(default_factory=list)  # the lower sides along these axes are cuts

    def cuts(self, axis: int) -> tuple[Indices, Floats]:
        """Return the line and the position of each cut along this axis."""
        lines = [boxes.line[along[axis]] for boxes, along in self.marks]
        positions = [boxes.low[axis, along[axis]] for boxes, along in self.marks]
        return np.concatenate([np.empty(0, np.int64), *lines]), np.concatenate([np.empty(0), *positions])

    def leaves(self) -> Leaves:
        boxes, least, greatest = zip(*self.rounds, strict=True)
        return Leaves(Boxes.joined(boxes), np.concatenate(least), np.concatenate(greatest))


class _Subject(NamedTuple):
    """The expression that is surveyed, with the variables along the boxes' axes and those fixed on each line."""

    expression: Expression
    names: Sequence[str]
    fixed: Mapping[str, Floats]

    def on(self, boxes: Boxes) -> Floats:  # (4, n), the fields of Bounds
        ranges = {name: Bounds(values[boxes.line], values[boxes.line]) for name, values in self.fixed.items()}
        ranges |= {name: Bounds(low, high) for name, low, high in zip(self.names, boxes.low, boxes.high, strict=True)}
        table = np.empty((4, len(boxes.line)))
        for row, values in zip(table, bounds(self.expression, ranges), strict=True):
            row[:] = values
        return table

    def on_sections(self, boxes: Boxes) -> Floats:  # (axes, n)
        """Return, for each axis, the highest score of features that shows when that axis is held fixed."""
        axes, count = boxes.low.shape
        if axes == 1:
            return np.zeros((1, count))
        sections = Boxes.joined([boxes.sections(axis) for axis in range(axes)])
        return np.asarray(self.on(sections)[2:].sum(axis=0).reshape(axes, 3, count).max(axis=1))

    def switches_on_a_section(self, boxes: Boxes) -> Mask:  # (n,)
        """Tell, for each box, whether the expression really switches on one of its sections.

        This zooms in, since three conditions may each switch on a section that misses their small triangle.
        """
        count = len(boxes.line)
        pieces, owner = Boxes.joined([boxes.sections(0), boxes.sections(1)]), np.tile(np.arange(count), 6)
        for _ in range(8):
            if not 0 < len(owner) < MOST_BOXES:
                break
            pieces, parent = pieces.split(pieces.low < pieces.high, 7)
            switching = self.on(pieces)[2] > 0
            pieces, owner = pieces.pick(switching), owner[parent][switching]
        return np.isin(np.arange(count), owner)


@np.errstate(all="ignore")
def survey(
    expression: Expression,
    edges: Mapping[str, Floats],
    fixed: Mapping[str, Floats] | None = None,
    most_boxes: int = MOST_BOXES,
) -> Survey:
    """Find the expression's jumps, kinks and spikes, starting from the boxes between each variable's `edges`.

    `fixed` gives the other variables one value on each line.
    """
    subject = _Subject(expression, list(edges), fixed or {})
    lines = max(map(len, subject.fixed.values()), default=1)
    finest = LEAST_BOX_FRACTION * np.array([[np.ptp(along)] for along in edges.values()])
    boxes, found = Boxes.between(list(edges.values()), lines), Survey(np.zeros(lines))
    crowded = np.zeros(len(boxes.line), dtype=bool)
    while len(boxes.line):
        table = subject.on(boxes)
        rough = (table[2:].sum(axis=0) > 0) & (boxes.volume > 0)
        found.rounds.append(Leaves(boxes.pick(~rough), *table[:2, ~rough]))
        if not rough.any():
            break
        boxes, (least, greatest, switching, narrow) = boxes.pick(rough), table[:, rough]

        shown = subject.on_sections(boxes)
        hiding = shown < switching + narrow - 1
        crossed = ~hiding.any(axis=0)
        # A feature that no section shows is a new one, and has its own chance to gather a crowd.
        crowded = (crowded[rough] | (rough.sum() > MOST_BOXES_ON_CURVE)) & shown.any(axis=0)
        wanted = hiding | crossed
        thinnest = boxes.high - boxes.low <= np.maximum(finest, np.spacing(np.maximum(-boxes.low, boxes.high)))
        on_curve = crossed & crowded
        if len(edges) == 2:
            claimed = on_curve & (switching > 0) & (narrow == 0)
            on_curve[claimed] = subject.switches_on_a_section(boxes.pick(claimed))
        pinned = thinnest.any(axis=0)
        abandoned = ~on_curve & ~pinned & (rough.sum() > most_boxes)
        done = on_curve | pinned | abandoned

        # Zooming in on a switch leaves one cut. A narrow feature keeps the boxes that led to it.
        # Abandoned boxes are too many to cut a rectangle by; the doubt answers for them.
        kept = wanted & np.where(abandoned, len(edges) == 1, on_curve | (narrow > 0))
        found.marks += [(boxes, kept | thinnest), (boxes._replace(low=boxes.high), kept)]
        if on_curve.any():
            found.curved |= bool(switching[on_curve].any())
            found.marks.append((boxes._replace(low=(boxes.low + boxes.high) / 2), wanted & on_curve))
        # A pole has no bound, but samples show how much it holds.
        doubtful = abandoned | (pinned & np.isfinite(greatest - least))
        np.add.at(found.doubt, boxes.line[doubtful], ((greatest - least) * boxes.volume)[doubtful])
        found.rounds.append(Leaves(boxes.pick(done), least[done], greatest[done]))

        boxes, parent = boxes.pick(~done).split(wanted[:, ~done], PARTS_PER_SPLIT)
        crowded = crowded[~done][parent]
    return found
