"""Affine arithmetic, for polynomials in which a variable or a function occurs twice.

Intervals forget that the two x in x^2 - x are the same, which hides where a tilted ellipse begins. An affine form
remembers it, and so overestimates only to second order in the size of the box.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from ..arrays import Floats
from ..formulas.expression import Call, Expression

Values: TypeAlias = Floats | float

_ROUNDING = float(np.finfo(float).eps)


class Form(NamedTuple):
    """The affine form centre + sum(slope * e) + rest * e'. Each atom has a separate e, and every e lies in [-1, 1]."""

    centre: Values
    slopes: dict[Expression, Values]
    rest: Values

    @property
    def radius(self) -> Values:
        return sum(map(np.abs, self.slopes.values()), self.rest)

    @property
    def range(self) -> tuple[Values, Values]:
        """Return the least and the greatest value, which are NaN where an atom has no finite range."""
        radius = self.radius * (1 + 4 * _ROUNDING)
        return self.centre - radius, self.centre + radius


Forms: TypeAlias = dict[Expression, Form]


def _combined(centre: Values, a: Form, times_a: Values, b: Form, times_b: Values, rest: Values = 0.0) -> Form:
    """Return the form of times_a * a + times_b * b, moved to this centre and widened by `rest` and round-off."""
    atoms = a.slopes | b.slopes
    slopes = {atom: times_a * a.slopes.get(atom, 0) + times_b * b.slopes.get(atom, 0) for atom in atoms}
    inherited = np.abs(times_a) * a.rest + np.abs(times_b) * b.rest
    return Form(centre, slopes, rest + inherited + _ROUNDING * np.abs(centre))


def _product(a: Form, b: Form) -> Form:
    return _combined(a.centre * b.centre, a, b.centre, b, a.centre, a.radius * b.radius)


_RULES: dict[str, Callable[[Form, Form], Form]] = {
    "add": lambda a, b: _combined(a.centre + b.centre, a, 1.0, b, 1.0),
    "subtract": lambda a, b: _combined(a.centre - b.centre, a, 1.0, b, -1.0),
    "multiply": _product,
}


def _as_polynomial(node: Expression) -> tuple[str, Expression, Expression] | None:
    """Return the node as a sum, a difference or a product with its two operands, or None if it is none of them."""
    match node:
        case Call(name, (a, b)) if name in _RULES:
            return name, a, b
        case Call("divide", (a, float(b))) if b != 0:
            return "multiply", a, 1 / b
        case Call("power", (a, 2.0)):
            return "multiply", a, a
    return None


@lru_cache(maxsize=4096)
def _atoms(node: Expression) -> frozenset[Expression]:
    """Return the variables and functions that the node is a polynomial of."""
    if operation := _as_polynomial(node):
        return _atoms(operation[1]) | _atoms(operation[2])
    return frozenset() if isinstance(node, float) else frozenset([node])


def repeats_an_atom(node: Call) -> bool:
    """Tell whether the two operands share an atom, so that plain intervals would overestimate the range."""
    return node.name in _RULES and bool(_atoms(node.arguments[0]) & _atoms(node.arguments[1]))


def form_of(node: Expression, range_of: Callable[[Expression], tuple[Values, Values]], known: Forms) -> Form:
    """Return the node's affine form on a box. `known` keeps those of its parts, for the next call on the same box."""
    if isinstance(node, float):
        return Form(node, {}, 0.0)
    if node in known:
        return known[node]
    if operation := _as_polynomial(node):
        name, a, b = operation
        known[node] = _RULES[name](form_of(a, range_of, known), form_of(b, range_of, known))
    else:
        low, high = range_of(node)
        centre = (low + high) / 2
        known[node] = Form(centre, {node: np.maximum(high - centre, centre - low)}, 0.0)
    return known[node]
