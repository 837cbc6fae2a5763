"""Derivatives of expressions, almost everywhere.

The chain rule is applied node by node, with a product that counts as zero where it is not finite. So the infinite slope
of sqrt(max(u, 0)) at 0 spoils no other term. HMC is exact with any force, and a guide with any slope.
"""

from collections.abc import Iterable, Sequence
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from .algebra import minus, over, plus, power, times, where
from .expression import Call, Expression, Program, call, parts, substitute, variables, with_named_arrays
from .operations import LOG_ROOT_TWO_PI

# The operations whose derivative counts as 0.
# Only a guide asks for the slope of a slope, and it does without that of Stirling's remainder.
_FLAT = {"sign", "floor", "less", "less_equal", "equal", "table_slope", "stirling_slope"}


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


def _chain(a: Expression, b: Expression) -> Expression:
    """Return a product for the chain rule. Unless a factor is a number, it counts as 0 where it is not finite."""
    return times(a, b) if isinstance(a, float) or isinstance(b, float) else call("chain", a, b)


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
    return [substitute(_elementary(node.name), {"z": node.arguments[0]})]


def _through(node: Call, slopes: list[Expression]) -> Expression:
    """Return the slope of a node, from those of its arguments."""
    match node.name:
        case name if name in _FLAT or all(s == 0 for s in slopes):
            return 0.0
        case "add":
            return plus(*slopes)
        case "subtract":
            return minus(*slopes)
        case "sum":
            return call("sum", *slopes)
        case "where":
            return where(node.arguments[0], *slopes[1:])
        case "min" | "max":
            first, second = slopes if node.name == "min" else slopes[::-1]
            return where(call("less", *node.arguments), first, second)
    return plus(*map(_chain, _partials(node), slopes))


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
    bar: str  # the variable that holds the gradient in this output
    pointwise: bool  # or else one number


def pullback(outputs: Iterable[Output], variable: str, pointwise: bool) -> Expression:
    """Return the gradient in a variable, from those in the outputs. A variable that is one number sums all points."""
    terms: dict[bool, list[Expression]] = {True: [], False: []}
    for output in outputs:
        terms[output.pointwise].append(_chain(slope(output.value, variable), output.bar))
    on_points = plus(*terms[True])
    if not pointwise and on_points != 0:
        on_points = call("sum", on_points)
    return plus(on_points, *terms[False])


@lru_cache(maxsize=32)
def _program(outputs: tuple[Output, ...]) -> Program:
    return Program(output.value for output in outputs)


@lru_cache(maxsize=32)
def _adjoint_program(outputs: tuple[Output, ...], free: tuple[str, ...]) -> Program:
    return Program(pullback(outputs, z, pointwise=False) for z in free)


class Dependent:
    """Arrays and numbers that depend on the first unknowns, and the gradient through them.

    Its formulas have variables for their known arrays, so that those of another guide or grid share their programs.
    """

    def __init__(self, free: Sequence[str], arrays: Sequence[Expression], numbers: Sequence[Expression] = ()) -> None:
        self.free, (values, self.known) = tuple(free), with_named_arrays([*arrays, *numbers])
        self.outputs = tuple(Output(value, f"bar {i}", i < len(arrays)) for i, value in enumerate(values))
        self.program = _program(self.outputs)

    @cached_property
    def adjoint_program(self) -> Program:
        return _adjoint_program(self.outputs, self.free)

    def __call__(self, z: Floats) -> list[Floats]:
        return self.program(self.known | dict(zip(self.free, z, strict=False)))

    def gradient(self, z: Floats, bars: Iterable[Floats | float]) -> Floats:  # (P,)
        """Return the gradient in all the unknowns z, given that in each output (`bars`)."""
        names = [*self.free, *(output.bar for output in self.outputs)]
        found = self.adjoint_program(self.known | dict(zip(names, [*z[: len(self.free)], *bars], strict=True)))
        return np.append([np.sum(bar) for bar in found], np.zeros(len(z) - len(found)))
