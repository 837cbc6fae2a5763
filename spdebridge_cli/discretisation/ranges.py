"""Whether formulas read `spde.tables` beyond their ends."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ..config.faults import Fault
from ..config.formulas.parameters import Parameters
from ..config.formulas.parser import beyond_table
from ..engine.arrays import Floats
from ..engine.bases.basis import Basis
from ..engine.formulas.algebra import plus
from ..engine.formulas.expression import Call, Expression, Program, parts, variables
from ..engine.formulas.operations import Curve
from ..problem.formula import Formula

PRIOR_DRAWS = 200
FIELD_PROBES = (1.0, 1e6, -1e6)  # a condition on the field rules nothing out

At = Mapping[str, Floats | float]


def _value(tree: Expression, at: At) -> Floats:
    return Program([tree], as_written=True)(at)[0]


def _lookups(tree: Expression) -> list[Call]:
    return [node for node in parts(tree) if isinstance(node, Call) and node.name == "table"]


def _stray(tree: Expression, lookup: Call, at: At) -> str | None:
    """The furthest reading beyond the table that no condition of the formula rules out."""
    argument, curve = lookup.arguments
    assert isinstance(curve, Curve)
    places = _value(argument, at)
    outside = ~curve.covers(places) & ~np.isnan(places)
    if not outside.any():
        return None
    others = {*_lookups(tree)} - {*_lookups(lookup)}

    def is_undefined(own: float, field: float) -> NDArray[np.bool_]:
        changed = _replaced(tree, dict.fromkeys(others, 1.0) | {lookup: own})
        return np.isnan(_value(changed, dict.fromkeys(variables(tree), field) | dict(at)))

    probes = FIELD_PROBES if variables(tree) - at.keys() else FIELD_PROBES[:1]
    read = outside & reduce(np.logical_or, (is_undefined(np.nan, u) & ~is_undefined(1.0, u) for u in probes))
    strays = np.broadcast_to(places, read.shape)[read]
    return beyond_table(curve, strays[np.abs(strays - curve.knots.mean()).argmax()]) if strays.size else None


def _replaced(tree: Expression, numbers: Mapping[Call, float]) -> Expression:
    new: dict[Expression, Expression] = {}
    for node in parts(tree):
        new[node] = node
        if isinstance(node, Call):
            new[node] = numbers.get(node, Call(node.name, tuple(new[argument] for argument in node.arguments)))
    return new[tree]


def all_over(basis: Basis) -> dict[str, Floats]:
    """For a formula that is integrated, and so is read between the grid's points too."""
    return dict(zip(basis.bounds, np.ix_(*(np.linspace(*ends, 101) for ends in basis.bounds.values())), strict=True))


def stray_lookup(tree: Expression, at: At) -> str | None:
    """Among those whose arguments are known from `at`."""
    found = (_stray(tree, lookup, at) for lookup in _lookups(tree) if variables(lookup) <= at.keys())
    return next(filter(None, found), None)


def check_ranges(formula: Formula, at: At, parameters: Parameters) -> None:
    """An argument that depends on the field cannot be known here. A path that takes it too far fails."""
    unknowns = parameters.unknowns
    named = parameters.names_in(plus(*_lookups(formula.tree)))
    for z in [unknowns.median, *unknowns.sample[: PRIOR_DRAWS if named else 0]]:
        if stray := stray_lookup(formula.tree, {**at, **unknowns.at(z)}):
            span = "the run" if "t" in variables(plus(*_lookups(formula.tree))) else "the domain"
            cure = f"narrow the prior of {named}" if named else f"shorten {span}"
            raise Fault(formula.key, f"{stray}; extend the table, or {cure}")
