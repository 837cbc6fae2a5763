"""The derivative of an expression in u, by sympy. The tree is handed over node by node, never as text."""

import math
from functools import partial, reduce
from typing import Any

import sympy

from ...engine.expression import Call, Expression, call, variables

_U = sympy.Symbol("u")
_SMOOTH = ("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "erf")
_TO_SYMPY: dict[str, Any] = {
    **{name: getattr(sympy, name) for name in (*_SMOOTH, "sqrt")},
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a * sympy.Pow(b, -1),
    "power": sympy.Pow,
    "expm1": lambda a: sympy.exp(a) - 1,
    "log1p": lambda a: sympy.log(1 + a),
}


def _piecewise_slope(node: Call) -> Expression:
    """Almost everywhere. sympy would treat these as functions of a complex number, or multiply out the cases."""
    match node:
        case Call("abs", (a,)):
            return call("multiply", call("sign", a), slope(a))
        case Call("min", (a, b)):
            return call("where", call("less", a, b), slope(a), slope(b))
        case Call("max", (a, b)):
            return call("where", call("less", a, b), slope(b), slope(a))
        case Call("where", (condition, a, b)):
            return call("where", condition, slope(a), slope(b))
    return 0.0


def slope(expression: Expression) -> Expression:
    opaque: dict[Any, Expression] = {_U: "u"}  # sympy sees these as symbols, so it neither rounds nor expands them

    def to_sympy(node: Expression) -> Any:
        if node == "u":
            return _U
        if isinstance(node, Call) and node.name in _TO_SYMPY and "u" in variables(node):
            if node.name == "power" and isinstance(exponent := node.arguments[1], float):
                return sympy.Pow(to_sympy(node.arguments[0]), sympy.Float(exponent))
            return _TO_SYMPY[node.name](*map(to_sympy, node.arguments))
        symbol = sympy.Symbol(f"part{len(opaque)}")
        opaque[symbol] = node
        return symbol

    def from_sympy(term: Any) -> Expression:
        if term in opaque:
            return opaque[term]
        if term.is_number:
            return float(term) if term.is_real else math.nan
        arguments = [from_sympy(argument) for argument in term.args]
        if term.is_Add or term.is_Mul:
            return reduce(partial(call, "add" if term.is_Add else "multiply"), arguments)
        name = "power" if term.is_Pow else type(term).__name__
        return call(name, *arguments) if name in ("power", *_SMOOTH) else math.nan

    symbolic = to_sympy(expression)
    result = from_sympy(symbolic.diff(_U))
    for symbol, node in opaque.items():
        if isinstance(node, Call) and "u" in variables(node):
            result = call("add", result, call("multiply", from_sympy(symbolic.diff(symbol)), _piecewise_slope(node)))
    return result
