"""Interval arithmetic over an expression: its range on a box, and whether samples could miss something there.

Each operation is judged by itself, so a faint spike on a large background counts as much as a tall one. A kink
on the side between two boxes must count for one of them, or nothing would mark its place.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..formulas.expression import Call, Expression, Program, evaluate, variables
from ..formulas.operations import OPERATIONS, Curve
from ..formulas.splines import Knots, read
from .affine import Forms, Values, form_of, repeats_an_atom

Flags: TypeAlias = NDArray[np.bool_] | np.bool_ | bool

_FEATURE_SCORE = 1000.0  # for each switch or narrow feature; more than the size of any float's logarithm


class Bounds(NamedTuple):
    """The range of an expression on a box, and two scores for the features that samples could miss there.

    A score is 0 if there is no such feature. The scores of several features add up, so a part of a box shows whether it
    holds them all.
    """

    low: Values
    high: Values
    switching: Values = 0.0  # from conditions, kinks and steps that may lie inside
    narrow: Values = 0.0  # from smooth functions that may change within a small part of the box


Rule: TypeAlias = Callable[..., Bounds]


def _result(low: Values, high: Values, *parts: Bounds, switch: Flags = False, sharp: Flags = False) -> Bounds:
    """Return an operation's bounds, with the scores of its operands and those of any switch or sharp feature in it."""
    low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN, as from inf - inf, bounds nothing
    switching = sum((part.switching for part in parts), np.multiply(_FEATURE_SCORE, switch))
    narrow = sum((part.narrow for part in parts), 0.0)
    if sharp is not False:
        # The logarithm tells a peak from its far tail.
        narrow = narrow + np.where(sharp, _FEATURE_SCORE + np.log(np.fmin(high - low, 1e300) + 1e-320), 0)
    return _unless(low >= high, Bounds(low, high, switching, narrow))


def _unless(unused: Flags, a: Bounds) -> Bounds:
    """Return the bounds with their scores set to 0 where the operand has no effect."""
    used = np.logical_not(unused)
    return Bounds(a.low, a.high, a.switching * used, a.narrow * used)


def _size(a: Bounds) -> tuple[Values, Values]:
    """Return the least and the greatest absolute value."""
    return np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high)


def _negated(a: Bounds) -> Bounds:
    return a._replace(low=-a.high, high=-a.low)


def _drowns(a: Bounds, b: Bounds) -> Flags:
    """Tell whether all the variation of a is lost in the round-off of a + b."""
    return a.high - a.low < 1e-15 * _size(b)[0]


def _add(a: Bounds, b: Bounds) -> Bounds:
    parts = _unless(_drowns(a, b), a), _unless(_drowns(b, a), b)
    return _result(a.low + b.low, a.high + b.high, *parts)


def _multiply(a: Bounds, b: Bounds) -> Bounds:
    corners = [a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high]
    low, high = reduce(np.fmin, corners), reduce(np.fmax, corners)
    void = np.isnan(low)  # 0 * inf at every corner
    return _result(np.where(void, 0, low), np.where(void, 0, high), a, b)


def _reciprocal(a: Bounds) -> Bounds:
    least, greatest = _size(a)
    positive, negative = a.low >= 0, a.high <= 0
    low = np.where(positive, 1 / greatest, np.where(negative, -1 / least, -np.inf))
    high = np.where(positive, 1 / least, np.where(negative, -1 / greatest, np.inf))
    return _result(low, high, a, sharp=(greatest > 1e3 * least) & (least < 1e30))


def _abs(a: Bounds) -> Bounds:
    return _result(*_size(a), a, switch=(a.low < 0) & (a.high >= 0))


def _power(a: Bounds, b: Bounds) -> Bounds:
    if np.ndim(b.low) or b.low != b.high:
        size = RULES["exp"](_multiply(b, RULES["log"](_abs(a))))
        return size._replace(low=np.where(a.low < 0, -size.high, size.low))
    if b.low < 0:
        return _reciprocal(_power(a, _negated(b)))
    least, greatest = _size(a)
    low, high = (a.low, a.high) if b.low % 2 == 1 else (least, greatest)
    sharp = b.low * (greatest - least) > 50 * greatest if b.low > 50 else False
    return _result(np.power(low, b.low), np.power(high, b.low), a, sharp=sharp)


def _min(a: Bounds, b: Bounds) -> Bounds:
    first, second = a.high <= b.low, b.high < a.low
    parts = _unless(second, a), _unless(first, b)
    return _result(np.minimum(a.low, b.low), np.minimum(a.high, b.high), *parts, switch=np.logical_not(first | second))


def _truth(always: Flags, sometimes: Flags, a: Bounds, b: Bounds) -> Bounds:
    """Return the bounds of a comparison of a and b, given where it holds always and where it may hold."""
    return _result(np.asarray(always, float), np.asarray(sometimes, float), a, b, switch=True)


def _equal(a: Bounds, b: Bounds) -> Bounds:
    return _truth((a.low == b.high) & (a.high == b.low), (a.low <= b.high) & (b.low <= a.high), a, b)


def _where(condition: Bounds, a: Bounds, b: Bounds) -> Bounds:
    least, greatest = _size(condition)
    always, never = least > 0, greatest == 0
    low = np.where(always, a.low, np.where(never, b.low, np.minimum(a.low, b.low)))
    high = np.where(always, a.high, np.where(never, b.high, np.maximum(a.high, b.high)))
    decided = always | never
    parts = _unless(decided, condition), _unless(never, a), _unless(always, b)
    return _result(low, high, *parts, switch=np.logical_not(decided))


def _wave(name: str, crest: float) -> Rule:
    """Return the rule for the sine or the cosine, which has a maximum at the angle `crest`."""

    def rule(a: Bounds) -> Bounds:
        def reaches(angle: float) -> Flags:
            return np.floor((a.high - angle) / (2 * np.pi)) >= np.ceil((a.low - angle) / (2 * np.pi))

        ends = OPERATIONS[name](a.low), OPERATIONS[name](a.high)
        low = np.where(reaches(crest + np.pi), -1, np.minimum(*ends))
        high = np.where(reaches(crest), 1, np.maximum(*ends))
        return _result(low, high, a, sharp=a.high - a.low > 16)

    return rule


def _rising(name: str, start: float = -np.inf, end: float = np.inf) -> Rule:
    """Return the rule for a rising function that shows from afar where it is steep, as log does.

    The function is defined from `start` to `end`.
    """
    function = OPERATIONS[name]
    return lambda a: _result(function(np.clip(a.low, start, end)), function(np.clip(a.high, start, end)), a)


def _bending(name: str) -> Rule:
    """Return the rule for a rising function that changes its course within a few units of 0."""
    function = OPERATIONS[name]
    return lambda a: _result(function(a.low), function(a.high), a, sharp=a.high - a.low > 8 + _size(a)[0])


def _stepping(name: str) -> Rule:
    """Return the rule for a rising function that is constant between its jumps."""
    function = OPERATIONS[name]
    return lambda a: _result(function(a.low), function(a.high), a, switch=True)


def tabulated(a: Bounds, knots: Floats, values: Floats) -> Bounds:
    """Return the bounds of a function that is linear between its knots."""
    inside = np.searchsorted(knots, a.low, side="right") < np.searchsorted(knots, a.high, side="right")
    reach = np.where(inside, np.abs(np.diff(values) / np.diff(knots)).max() * (a.high - a.low) / 2, 0)
    ends = np.interp(a.low, knots, values), np.interp(a.high, knots, values)
    low, high = np.fmax(np.minimum(*ends) - reach, values.min()), np.fmin(np.maximum(*ends) + reach, values.max())
    return _result(low, high, a, switch=inside)


def _of_spline(a: Bounds, b: Bounds, table: Knots) -> Bounds:
    """No slope of a B-spline is steeper than one between its knots."""
    spline, middle = table.spline, read((a.low + a.high) / 2, (b.low + b.high) / 2, table)
    values, reach = table.values.reshape(np.add(spline.cells, 3)), 0.0
    for axis, (ends, count, at) in enumerate(zip(spline.over, spline.cells, (a, b), strict=False)):
        reach += np.abs(np.diff(values, axis=axis)).max() * count / np.ptp(ends) * (at.high - at.low) / 2
    return _result(np.fmax(middle - reach, values.min()), np.fmin(middle + reach, values.max()), a, b)


RULES: dict[str, Rule] = {
    "add": _add,
    "subtract": lambda a, b: _add(a, _negated(b)),
    "multiply": _multiply,
    "divide": lambda a, b: _multiply(a, _reciprocal(b)),
    "power": _power,
    "abs": _abs,
    "min": _min,
    "max": lambda a, b: _negated(_min(_negated(a), _negated(b))),
    "less": lambda a, b: _truth(a.high < b.low, a.low < b.high, a, b),
    "less_equal": lambda a, b: _truth(a.high <= b.low, a.low <= b.high, a, b),
    "equal": _equal,
    "where": _where,
    "sin": _wave("sin", np.pi / 2),
    "cos": _wave("cos", 0.0),
    "tan": lambda a: RULES["divide"](RULES["sin"](a), RULES["cos"](a)),
    "sqrt": _rising("sqrt", 0),
    "log": _rising("log", 0),
    "log1p": _rising("log1p", -1),
    "asin": _rising("asin", -1, 1),
    "acos": lambda a: RULES["subtract"](Bounds(np.pi / 2, np.pi / 2), RULES["asin"](a)),
    "cosh": lambda a: _bending("cosh")(_result(*_size(a), a)),
    **{name: _bending(name) for name in ("exp", "expm1", "sinh", "tanh", "atan", "erf", "softplus", "log_ndtr")},
    **{name: _stepping(name) for name in ("sign", "floor")},
}


def _without_rule(node: Expression, ranges: Mapping[str, Bounds]) -> Bounds:
    """Return infinite bounds for an operation that has no rule, except where all its variables are fixed."""
    used = {name: ranges[name] for name in variables(node)}
    value = evaluate(node, **{name: a.low for name, a in used.items()})
    moving = sum(a.high - a.low for a in used.values()) > 0
    return _result(np.where(moving, -np.inf, value), np.where(moving, np.inf, value), sharp=np.asarray(moving))


class _Walk:
    """One pass over a tree, which bounds each distinct node once."""

    def __init__(self, ranges: Mapping[str, Bounds]) -> None:
        self.ranges = ranges
        self.found: dict[Expression, Bounds] = {}
        self.forms: Forms = {}

    def visit(self, node: Expression) -> Bounds:
        if node in self.found:
            return self.found[node]
        match node:
            case float():
                result = Bounds(np.float64(node), np.float64(node))
            case str():
                result = self.ranges[node]
            case Call("multiply", (a, b)) if a == b:
                result = _power(self.visit(a), self.visit(2.0))
            case Call("less" | "less_equal" as name, (a, b)) if repeats_an_atom(Call("subtract", (a, b))):
                result = RULES[name](self.visit(Call("subtract", (a, b))), self.visit(0.0))
            case Call("table", (at, Curve() as curve)):
                result = tabulated(self.visit(at), curve.knots, curve.values)
            case Call("spline", (a, b, table)):
                result = _of_spline(self.visit(a), self.visit(b), cast(Knots, Program([table])({})[0]))
            case Call("table_slope", (at, _)):  # as the row of a map, which never falls
                inner = self.visit(at)
                low, high = (OPERATIONS[node.name](end, node.arguments[1]) for end in inner[:2])
                result = _result(low, high, inner, switch=low < high)
            case Call(name, arguments) if name in RULES:
                result = RULES[name](*map(self.visit, arguments))
                if repeats_an_atom(node):
                    low, high = form_of(node, lambda atom: self.visit(atom)[:2], self.forms).range
                    result = result._replace(low=np.fmax(result.low, low), high=np.fmin(result.high, high))
            case _:
                result = _without_rule(node, self.ranges)
        self.found[node] = result
        return result


@np.errstate(all="ignore")
def bounds(expression: Expression, ranges: Mapping[str, Bounds]) -> Bounds:
    """Bound, up to round-off, every value that the expression takes while its variables stay in their ranges."""
    return _Walk(ranges).visit(expression)
