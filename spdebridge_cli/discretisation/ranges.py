"""Checks that formulas do not read `spde.tables` beyond their ends."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ..config.faults import Fault
from ..config.formulas.parameters import Parameters
from ..config.formulas.parser import beyond_table
from ..engine.arrays import Floats
from ..engine.formulas.algebra import plus
from ..engine.formulas.expression import Call, Expression, Program, parts, variables
from ..engine.formulas.operations import Curve
from ..engine.priors import PROBES
from ..problem.formula import Formula

FIELD_PROBES = (1.0, 1e6, -1e6)  # values of the field, far apart so that a condition on it rules nothing out

At = Mapping[str, Floats | float]


def _value(tree: Expression, at: At) -> Floats:
    return Program([tree], as_written=True)(at)[0]


def _lookups(tree: Expression) -> list[Call]:
    return [node for node in parts(tree) if isinstance(node, Call) and node.name == "table"]


def _stray(tree: Expression, lookup: Call, at: At) -> str | None:
    """Describe the furthest reading beyond the table that no condition of the formula rules out, or return None."""
    argument, curve = lookup.arguments
    assert isinstance(curve, Curve)
    arguments = _value(argument, at)
    outside = ~curve.covers(arguments) & ~np.isnan(arguments)
    if not outside.any():
        return None
    others = {other for other in _lookups(tree) if lookup not in parts(other)} - {*_lookups(lookup)}

    def is_undefined(looked_up: float, field: float) -> NDArray[np.bool_]:
        changed = _replaced(tree, dict.fromkeys(others, 1.0) | {lookup: looked_up})
        return np.isnan(_value(changed, dict.fromkeys(variables(tree), field) | dict(at)))

    # The table is really read where a NaN in place of its value makes the whole formula NaN.
    probes = FIELD_PROBES if variables(tree) - at.keys() else FIELD_PROBES[:1]
    read = outside & reduce(np.logical_or, (is_undefined(np.nan, u) & ~is_undefined(1.0, u) for u in probes))
    strays = np.broadcast_to(arguments, read.shape)[read]
    return beyond_table(curve, strays[np.abs(strays - curve.knots.mean()).argmax()]) if strays.size else None


def _replaced(tree: Expression, numbers: Mapping[Call, float]) -> Expression:
    """Return the tree with numbers in place of some of its calls."""
    new: dict[Expression, Expression] = {}
    for node in parts(tree):
        new[node] = node
        if isinstance(node, Call):
            new[node] = numbers.get(node, Call(node.name, tuple(new[argument] for argument in node.arguments)))
    return new[tree]


def stray_lookup(tree: Expression, at: At) -> str | None:
    """Describe a reading beyond a table's ends, among those whose arguments are known from `at`, or return None."""
    found = (_stray(tree, lookup, at) for lookup in _lookups(tree) if variables(lookup) <= at.keys())
    return next(filter(None, found), None)


def check_ranges(formula: Formula, at: At, parameters: Parameters) -> None:
    """Raise a fault if the formula reads a table beyond its ends, at the priors' medians or at draws from them.

    An argument that depends on the field cannot be known here. A path that takes it too far fails.
    """
    unknowns = parameters.unknowns
    named = parameters.names_in(plus(*_lookups(formula.tree)))
    for z in [unknowns.median, *unknowns.sample[: PROBES if named else 0]]:
        if stray := stray_lookup(formula.tree, {**at, **unknowns.at(z)}):
            span = "the run" if "t" in variables(plus(*_lookups(formula.tree))) else "the domain"
            cure = f"narrow the prior of {named}" if named else f"shorten {span}"
            raise Fault(formula.key, f"{stray}; extend the table, or {cure}")
