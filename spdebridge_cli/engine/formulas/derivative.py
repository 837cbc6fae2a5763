"""Derivatives of expressions, almost everywhere.

The chain rule is applied node by node, with a product that counts as zero where it is not finite. So the infinite slope
of sqrt(max(u, 0)) at 0 spoils no other term. HMC is exact with any force, and a guide with any slope.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from functools import cache, cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from .algebra import chain, minus, over, plus, power, times, where
from .expression import Call, Expression, Given, Program, call, parts, substitute, variables, with_named_arrays
from .operations import LOG_ROOT_TWO_PI, SUMS, TWEEDIE_SLOPES

# The operations whose derivative counts as 0. Only a guide asks for the slope of a slope, and it does without these.
_FLAT = {
    "sign",
    "floor",
    "less",
    "less_equal",
    "equal",
    "table_slope",
    "spline_slope",
    "stirling_slope",
    *TWEEDIE_SLOPES,
}


@cache
def _elementary(name: str) -> Expression:
    """Return the derivative of a smooth function of "z". sympy's tree is read node by node, never as text."""
    import sympy  # takes a while, and most formulas do without

    def converted(term: Any) -> Expression:
        if term.is_number:
            return float(term)
        if term.is_Symbol:
            return "z"
        arguments = [converted(argument) for argument in term.args]
        if term.is_Add or term.is_Mul:
            return plus(*arguments) if term.is_Add else times(*arguments)
        return call("power" if term.is_Pow else type(term).__name__, *arguments)

    z = sympy.Symbol("z")
    return converted(getattr(sympy, name)(z).diff(z))


def _partials(node: Call) -> list[Expression]:
    """Return the partial derivative of an operation in each of its arguments."""
    match node:
        case Call("multiply" | "chain", (a, b)):
            return [b, a]
        case Call("divide", (_, b)):
            return [over(1.0, b), times(-1.0, over(node, b))]
        case Call("power", (a, b)):
            return [times(b, power(a, minus(b, 1.0))), times(node, call("log", a))]
        case Call("exp", _):
            return [node]
        case Call("expm1", _):
            return [plus(node, 1.0)]
        case Call("sin", (a,)):
            return [call("cos", a)]
        case Call("cos", (a,)):
            return [times(-1.0, call("sin", a))]
        case Call("sqrt", _):
            return [over(0.5, node)]
        case Call("log" | "log1p", (a,)):
            return [over(1.0, a if node.name == "log" else plus(a, 1.0))]
        case Call("abs", (a,)):
            return [call("sign", a)]
        case Call("softplus", (a,)):
            return [over(1.0, plus(1.0, call("exp", times(-1.0, a))))]
        case Call("stirling", (a,)):
            return [call("stirling_slope", a)]
        case Call("log_ndtr", (a,)):
            return [call("exp", minus(times(-0.5, a, a), plus(node, LOG_ROOT_TWO_PI)))]
        case Call("table", arguments):
            return [call("table_slope", *arguments), 0.0]
        case Call("tweedie", arguments):
            return [call(name, *arguments) for name in TWEEDIE_SLOPES]
    return [substitute(_elementary(node.name), {"z": node.arguments[0]})]


def _through(node: Call, slopes: list[Expression]) -> Expression:
    """Return the slope of a node, from those of its arguments. An integral has no slope at any one point."""
    match node.name:
        case name if name in _FLAT or name == "integral" or all(s == 0 for s in slopes):
            return 0.0
        case "add":
            return plus(*slopes)
        case "sum":
            return call("sum", *slopes)
        case "knots":
            return Call("knots", (node.arguments[0], *slopes[1:]))
        case "spline":
            along = (Call("spline_slope", (*node.arguments, axis)) for axis in (0.0, 1.0))
            of_table = 0.0 if slopes[2] == 0 else Call("spline", (*node.arguments[:2], slopes[2]))
            return plus(*map(chain, along, slopes), of_table)
        case "subtract":
            return minus(*slopes)
        case "where":
            return where(node.arguments[0], *slopes[1:])
        case "min" | "max":
            first, second = slopes if node.name == "min" else slopes[::-1]
            return where(call("less", *node.arguments), first, second)
    return plus(*map(chain, _partials(node), slopes))


def slope(expression: Expression, variable: str = "u") -> Expression:
    """Return the derivative of the expression in a variable, as a tree."""
    slopes: dict[Expression, Expression] = {variable: 1.0}
    for node in parts(expression):
        if isinstance(node, Call) and variable in variables(node):
            slopes[node] = _through(node, [slopes.get(argument, 0.0) for argument in node.arguments])
    return slopes.get(expression, 0.0)


class Output(NamedTuple):
    """A formula through which a gradient is pulled back."""

    value: Expression
    bar: Expression  # the gradient in this output
    pointwise: bool  # or else one number


def _total(bars: Mapping[bool, Expression], pointwise: bool) -> Expression:
    """Add the gradients that come from the points and from single numbers. One number gets the sum over the points."""
    on_points = bars.get(True, 0.0)
    return plus(on_points if pointwise or on_points == 0 else call("sum", on_points), bars.get(False, 0.0))


def _kinds(nodes: Sequence[Expression], free: Set[str], reads: Mapping[str, bool]) -> tuple[set[Any], set[Any]]:
    """Return the nodes that are sure to be one number for all points, and those that are the same in every step."""
    numbers, steady = set[Expression](), set[Expression]()
    for node in nodes:
        if isinstance(node, Call):
            is_number = node.name in SUMS or numbers.issuperset(node.arguments)
            is_steady = steady.issuperset(node.arguments)
        elif isinstance(node, Given):
            is_number, is_steady = node.array.shape[-1:] in ((), (1,)), len(np.atleast_2d(node.array)) == 1
        else:
            is_steady = not isinstance(node, str) or node in free
            is_number = is_steady or reads.get(str(node)) is False
        numbers.update([node] * is_number)
        steady.update([node] * is_steady)
    return numbers, steady


def pullback(
    outputs: Sequence[Output], free: Sequence[str], reads: Mapping[str, bool] = {}, in_steps: bool = False
) -> list[Expression]:
    """Return the gradients in the `reads`, whose flags say which are pointwise, and then in the numbers `free`.

    One pass from the outputs to the leaves serves all the numbers. With `in_steps`, the gradient in a steady part is
    marked to be added up over the steps, so that a compiled program goes on from there only once.
    """
    nodes, outputs = parts(*(output.value for output in outputs)), [*outputs]
    wanted = {*free}.union(*(node.variables for node in nodes if isinstance(node, Call) and node.name == "integral"))
    numbers, steady = _kinds(nodes, {*free}, reads)
    bars: dict[Expression, dict[tuple[bool, bool], Expression]] = defaultdict(dict)  # by pointwise, and added up

    def add(node: Expression, bar: Expression, pointwise: bool, is_added_up: bool) -> None:
        if bar != 0 and not wanted.isdisjoint(variables(node)):
            bars[node][pointwise, is_added_up] = plus(bars[node].get((pointwise, is_added_up), 0.0), bar)

    def gathered(node: Expression) -> dict[bool, Expression]:
        found = dict[bool, Expression]()
        for (pointwise, is_added_up), bar in bars[node].items():
            bar = Call("over steps", (bar,)) if in_steps and node in steady and not is_added_up else bar
            found[pointwise] = plus(found.get(pointwise, 0.0), bar)
        return {False: _total(found, False)} if node in numbers else found

    for output in outputs:
        add(*output, False)
    scatters = defaultdict[Expression, list[Expression]](list)  # by the table of a spline
    for node in (node for node in reversed(nodes) if isinstance(node, Call) and (node in bars or node in scatters)):
        if node in scatters:
            total, (spline, *coefficients) = Call("scattered", (node, *scatters[node])), node.arguments
            total = Call("over steps", (total,)) if in_steps else total
            for wave, coefficient in enumerate(coefficients):
                add(coefficient, Call("wave_bar", (total, spline, float(wave))), False, True)
            continue
        for pointwise, bar in gathered(node).items():
            if node.name in SUMS:
                add(node.arguments[0], bar, True, node in steady)
                outputs += [Output(node.arguments[0], bar, True)] * (node.name == "integral")
                continue
            for i, argument in enumerate(node.arguments):
                if wanted.isdisjoint(variables(argument)):
                    continue
                if (node.name, i) == ("spline", 2):
                    scatters[argument].append(Call("scatter", (*node.arguments[:2], bar, argument)))
                else:
                    alone = [bar if j == i else 0.0 for j in range(len(node.arguments))]
                    add(argument, _through(node, alone), pointwise, node in steady)
    # Few variables are read, and their slopes from the leaves up take fewer operations in each step.
    by_read = {name: dict[bool, Expression]() for name in reads}
    for (name, found), (value, bar, pointwise) in product(by_read.items(), outputs):
        found[pointwise] = plus(found.get(pointwise, 0.0), chain(slope(value, name), bar))
    return [*map(_total, by_read.values(), reads.values()), *(_total(gathered(name), False) for name in free)]


@lru_cache(maxsize=32)
def _program(outputs: tuple[Output, ...]) -> Program:
    return Program(output.value for output in outputs)


@lru_cache(maxsize=32)
def _adjoint_program(outputs: tuple[Output, ...], free: tuple[str, ...], has_rows: bool) -> Program:
    return Program(pullback(outputs, free, in_steps=has_rows))


class Dependent:
    """Arrays and numbers that depend on the first unknowns, and the gradient through them.

    Its formulas have variables for their known arrays, so that those of another guide or grid share their programs.
    """

    def __init__(self, free: Sequence[str], arrays: Sequence[Expression], numbers: Sequence[Expression] = ()) -> None:
        self.free, (values, self.known) = tuple(free), with_named_arrays([*arrays, *numbers])
        self.outputs = tuple(Output(value, f"bar {i}", i < len(arrays)) for i, value in enumerate(values))
        self.program = _program(self.outputs)

    @property
    def adjoints(self) -> tuple[Expression, ...]:
        """Return the gradient in each unknown, for arrays that are a single row."""
        return _adjoint_program(self.outputs, self.free, False).outputs

    @cached_property
    def _adjoint_program(self) -> Program:
        # A spline adds up all rows at once. Any gradient beside it must too, or their sum would repeat it in each row.
        return _adjoint_program(self.outputs, self.free, True)

    def __call__(self, z: Floats) -> list[Floats]:
        return self.program(self.known | dict(zip(self.free, z, strict=False)))

    def gradient(self, z: Floats, bars: Iterable[Floats | float]) -> Floats:  # (P,)
        """Return the gradient in all the unknowns z, given that in each output (`bars`)."""
        names = [*self.free, *(str(output.bar) for output in self.outputs)]
        found = self._adjoint_program(self.known | dict(zip(names, [*z[: len(self.free)], *bars], strict=True)))
        return np.append([np.sum(bar) for bar in found], np.zeros(len(z) - len(found)))
