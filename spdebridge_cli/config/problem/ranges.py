"""Whether formulas read `spde.tables` beyond their ends."""

from collections.abc import Mapping

import numpy as np

from ...engine.arrays import Floats
from ...engine.formulas.expression import Call, Expression, Program, parts, rewrite, variables
from ...engine.formulas.operations import Curve
from ..faults import Fault
from ..formulas.parameters import Parameters
from ..formulas.parser import beyond_table
from .functions import Formula

PRIOR_DRAWS = 200


def _value(tree: Expression, at: Mapping[str, Floats | float]) -> Floats:
    return Program([tree], as_written=True)(dict.fromkeys(variables(tree), 1.0) | dict(at))[0]


def _stray(tree: Expression, lookup: Call, curve: Curve, at: Mapping[str, Floats | float]) -> float | None:
    """The furthest argument beyond the table that no condition of the formula rules out."""
    places = _value(lookup.arguments[0], at)
    outside = ~curve.covers(places)
    if not outside.any():
        return None
    only_this = rewrite(tree, lambda node: 1.0 if _is_lookup(node) and node is not lookup else node)
    none = rewrite(only_this, lambda node: 1.0 if _is_lookup(node) else node)
    read = outside & np.isnan(_value(only_this, at)) & ~np.isnan(_value(none, at))
    strays = np.broadcast_to(places, read.shape)[read]
    return float(strays[np.abs(strays - curve.knots.mean()).argmax()]) if strays.size else None


def _is_lookup(node: Expression) -> bool:
    return isinstance(node, Call) and node.name == "table"


def check_ranges(formula: Formula, at: Mapping[str, Floats], parameters: Parameters) -> None:
    """An argument that depends on the field cannot be known here. A path that takes it too far fails."""
    unknowns = parameters.unknowns
    for node in parts(formula.tree):
        match node:
            case Call("table", (argument, Curve() as curve)) if variables(argument) <= {*at, *unknowns.formulas}:
                named = parameters.names_in(argument)
                for z in [unknowns.median, *unknowns.sample[: PRIOR_DRAWS if named else 0]]:
                    stray = _stray(formula.tree, node, curve, {**at, **unknowns.by_symbol(unknowns.values(z))})
                    if stray is not None:
                        cure = f"narrow the prior of {named}" if named else "shorten the run or the domain"
                        raise Fault(formula.key, f"{beyond_table(curve, stray)}; extend the table, or {cure}")
