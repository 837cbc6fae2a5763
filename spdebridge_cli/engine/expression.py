"""A formula as a tree of whitelisted operations, and its value in numpy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .arrays import Floats


class Call(NamedTuple):
    name: str
    arguments: tuple["Expression", ...]


Expression: TypeAlias = float | str | Call  # a number, a variable, or an operation


def _truth(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    # A condition must not hide that a path has left the formula's domain.
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def _power(base: Any, exponent: Any) -> Any:
    if np.ndim(exponent) == 0 and exponent in (3, 4, 5):  # np.power is far slower than products
        return _power(base, exponent - 1) * base
    return base**exponent


def _erf(z: Any) -> Any:
    if np.ndim(z) == 0:
        return np.float64(math.erf(z))
    from scipy.special import erf

    return erf(z)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "erf": _erf,
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": _power,
    "min": np.minimum,
    "max": np.maximum,
    "less": _truth(np.less),
    "less_equal": _truth(np.less_equal),
    "equal": _truth(np.equal),
    "where": _where,
    **FUNCTIONS,
}


def call(name: str, *arguments: Expression) -> Expression:
    """The operation `name` on the arguments, worked out at once if they are all numbers."""
    node = Call(name, arguments)
    return float(evaluate(node)) if all(isinstance(a, float) for a in arguments) else node


def variables(expression: Expression) -> frozenset[str]:
    if isinstance(expression, Call):
        return frozenset().union(*map(variables, expression.arguments))
    return frozenset([expression] if isinstance(expression, str) else [])


def evaluate(expression: Expression, **values: Floats | float) -> Floats:
    """The value, broadcast over all given variables; NaN outside the formula's domain."""

    def walk(node: Expression) -> Any:
        if isinstance(node, Call):
            return OPERATIONS[node.name](*map(walk, node.arguments))
        return np.asarray(values[node] if isinstance(node, str) else node, dtype=float)

    with np.errstate(all="ignore"):
        result = walk(expression)
    return np.broadcast_to(result, np.broadcast_shapes(*map(np.shape, values.values())))
