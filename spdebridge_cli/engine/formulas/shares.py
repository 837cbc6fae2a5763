"""Conditions in time or space, counted by the share of a step or a cell in which they hold.

Sampled at one point, a condition has no gradient in an unknown that moves its edge, and an error of a whole cell.
Each branch of a `where` is read inside its own part of the cell, since it may be undefined or huge beyond that.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..priors import is_symbol
from .algebra import minus, over, plus, times, where
from .expression import Call, Expression, bind, call, evaluate, parts, rewrite, substitute, variables

Cells = Mapping[str, tuple[Floats | float, Floats | float]]  # the lower and the upper edges, by variable
SubCell = dict[str, Expression]  # its edges and the point at which it is read, in terms of those of the whole cell
STEP_FUNCTIONS = ("less", "less_equal", "sign", "floor")
SWITCH_SAMPLES = 2**15  # a single comparison that switches back within one of these gaps goes unseen


class Split(NamedTuple):
    """How a condition divides a cell."""

    share: Expression  # in which it holds
    yes: SubCell
    no: SubCell


def _centre_and_rises(node: Call, cells: Cells) -> tuple[Expression, dict[str, Expression]]:
    """Return a step function's argument in the middle of a cell, and its change across that along each variable."""
    argument = minus(*node.arguments[::-1]) if len(node.arguments) == 2 else node.arguments[0]
    names = [name for name in cells if name in variables(argument)]
    middle = {name: times(0.5, plus(f"low {name}", f"high {name}")) for name in names}

    def at(name: str, edge: str) -> Expression:
        return substitute(argument, middle | {name: f"{edge} {name}"})

    return substitute(argument, middle), {name: minus(at(name, "high"), at(name, "low")) for name in names}


def _mean(node: Call, cells: Cells) -> Expression:
    """Return the mean of a step function over a cell, with its argument taken as linear there."""
    centre, rises = _centre_and_rises(node, cells)
    rise = plus(*(call("abs", along) for along in rises.values()))
    if node.name == "floor":
        low, high = (plus(centre, times(half, rise)) for half in (-0.5, 0.5))
        first, last = call("floor", low), call("floor", high)
        above = times(minus(last, first), minus(high, times(0.5, plus(first, last, 1.0))))
        mean = plus(first, over(above, rise))
    else:
        mean = call("min", call("max", plus(0.5, over(centre, rise)), 0.0), 1.0)
    return where(call("less", 0.0, rise), minus(times(2.0, mean), 1.0) if node.name == "sign" else mean, node)


def _sub_cell(share: Expression, rises: Mapping[str, Expression], side: float) -> SubCell:
    """Return the given share of a cell, on the side to which the argument rises, or for a `side` of -1 on the other."""
    found: SubCell = {}
    for name, rise in rises.items():
        low, high = f"low {name}", f"high {name}"
        rest, is_upper = times(minus(1.0, share), minus(high, low)), call("less", 0.0, times(side, rise))
        found[low], found[high] = where(is_upper, plus(low, rest), low), where(is_upper, high, minus(high, rest))
        # The point's offset shrinks faster than the cell, so it stays clear of the switch, where a pole may lie.
        offset = times(share, share, minus(name, times(0.5, plus(low, high))))
        found[name] = where(call("less", share, 1.0), plus(times(0.5, plus(found[low], found[high])), offset), name)
    return found


def _comparison(node: Call, cells: Cells) -> Split:
    share, rises = _mean(node, cells), _centre_and_rises(node, cells)[1]
    return Split(share, _sub_cell(share, rises, 1.0), _sub_cell(minus(1.0, share), rises, -1.0))


def _blend(split: Split, yes: Expression, no: Expression) -> Expression:
    """Return the mean of two branches over a cell, each read in its part and weighted by that part's share."""
    share, yes, no = split.share, substitute(yes, split.yes), substitute(no, split.no)
    if not isinstance(yes, Call) and not isinstance(no, Call):
        return plus(no, times(share, minus(yes, no)))
    # A curved edge or round-off can leave a sliver of a cell in which a branch is undefined. That counts as 0.
    mixed = plus(call("chain", share, yes), call("chain", minus(1.0, share), no))
    return where(call("less", share, 1.0), where(call("less", 0.0, share), mixed, no), yes)


def _compound(first: Split, then: Split, otherwise: Split) -> Split:
    """Return the split by `where(first, then, otherwise)`. Of a part that is in two pieces, the larger one is read."""

    def piece(outer: SubCell, size: Expression, share: Expression, inner: SubCell) -> tuple[Expression, SubCell]:
        cell = outer | {name: substitute(value, outer) for name, value in inner.items()}
        return times(size, substitute(share, outer)), cell

    def larger(one: tuple[Expression, SubCell], other: tuple[Expression, SubCell]) -> SubCell:
        (a, cell), (b, other_cell) = (
            piece(first.yes, first.share, *one),
            piece(first.no, minus(1.0, first.share), *other),
        )
        if 0 in (a, b):
            return other_cell if a == 0 else cell
        return {v: where(call("less", a, b), other_cell.get(v, v), cell.get(v, v)) for v in cell | other_cell}

    yes = larger((then.share, then.yes), (otherwise.share, otherwise.yes))
    no = larger((minus(1.0, then.share), then.no), (minus(1.0, otherwise.share), otherwise.no))
    return Split(_blend(first, then.share, otherwise.share), yes, no)


def by_share(tree: Expression, cells: Cells, always: bool) -> Expression:
    """Return the tree with conditions replaced by the share of each cell in which they hold.

    This applies to the conditions that hold an unknown, or with `always` to all. One that reads a field is left alone.
    """
    new: dict[Expression, Expression] = {}
    splits: dict[Expression, Split] = {}  # for the nodes that were 0 or 1, and may now lie between

    def split_of(node: Expression) -> Split:
        truth = new.get(node, node) if _is_truth(node) else where(new[node], 1.0, 0.0)
        return splits.get(node) or Split(truth, {}, {})

    for node in parts(tree):
        if not isinstance(node, Call):
            new[node] = node
            continue
        arguments, others = [new[argument] for argument in node.arguments], node.variables - cells.keys()
        is_split = node.variables != others and all(map(is_symbol, others)) and (always or bool(others))
        new[node] = Call(node.name, tuple(arguments))
        is_logic = splits.keys() & {*node.arguments} and all(a in splits or _is_truth(a) for a in node.arguments[-2:])
        if node.name in ("sign", "floor") and is_split and new[node] is node:
            new[node] = _mean(node, cells)
        elif node.name in STEP_FUNCTIONS and is_split and new[node] is node:
            splits[node] = _comparison(node, cells)
        elif node.name == "equal" and node.arguments[0] in splits and arguments[1] == 0:  # not
            splits[node] = _compound(*map(split_of, (node.arguments[0], 0.0, 1.0)))
        elif node.name in ("where", "multiply") and is_logic:  # and, or
            splits[node] = _compound(*map(split_of, (*node.arguments, 0.0)[:3]))
        elif node.name == "where" and node.arguments[0] in splits:
            new[node] = _blend(splits[node.arguments[0]], *arguments[1:])
        if node in splits:
            new[node] = splits[node].share
    edges = {f"low {name}": low for name, (low, _) in cells.items()}
    edges |= {f"high {name}": high for name, (_, high) in cells.items()}
    return tree if new[tree] is tree else bind(new[tree], **edges)


def switches(trees: Sequence[Expression], variable: str, low: float, high: float) -> Floats:
    """Return, in rising order, the places where a condition on this variable alone changes its value."""
    conditions = (
        n for n in parts(*trees) if isinstance(n, Call) and n.name in STEP_FUNCTIONS and n.variables == {variable}
    )
    samples, found = np.linspace(low, high, SWITCH_SAMPLES), [np.zeros(0)]
    for condition in conditions:
        values = evaluate(condition, False, **{variable: samples})
        (before,) = np.nonzero(np.abs(np.diff(values)) > 0)
        left, right = samples[before], samples[before + 1]
        for _ in range(45):
            middle = (left + right) / 2
            is_before = evaluate(condition, False, **{variable: middle}) == values[before]
            left, right = np.where(is_before, middle, left), np.where(is_before, right, middle)
        found.append(right)
    return np.sort(np.concatenate(found))


def _is_moving_edge(node: Expression, cells: Cells) -> bool:
    """Tell whether the node is a switch in the cells' variables whose position depends on unknowns alone."""
    coordinates, others = variables(node) & cells.keys(), variables(node) - cells.keys()
    is_switch = isinstance(node, Call) and node.name in ("less", "less_equal", "sign")
    return is_switch and bool(coordinates and others) and all(map(is_symbol, others))


def in_series(tree: Expression, cells: Cells) -> Expression:
    """Take the harmonic mean across each edge in space that an unknown moves, as for layers in series."""
    edge = next((node for node in parts(tree) if _is_moving_edge(node, cells)), None)
    if not isinstance(edge, Call):
        return tree

    def side(value: float) -> Expression:
        return in_series(rewrite(tree, lambda node: value if node == edge else node), cells)

    low = -1.0 if edge.name == "sign" else 0.0
    yes, no, share = side(1.0), side(low), over(minus(by_share(edge, cells, always=True), low), 1 - low)
    share = times(share, share, minus(3.0, times(2.0, share)))  # without kinks, which the modes could not follow
    mixed = over(times(yes, no), plus(yes, times(share, minus(no, yes))))
    return where(call("less", share, 1.0), where(call("less", 0.0, share), mixed, no), yes)


def _is_truth(node: Expression) -> bool:
    """Tell whether the node can only be 0 or 1."""
    return node in (0.0, 1.0) or (isinstance(node, Call) and node.name in ("less", "less_equal", "equal"))
