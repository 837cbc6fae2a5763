"""A user's formula as a tree, with the key that errors about it name."""

from typing import NamedTuple

from ..config.faults import Fault, Key
from ..config.formulas.parser import parse
from ..config.formulas.spelling import FormulaError
from ..config.specs.spde import SpdeSpec, curves_in, parameters_of
from ..engine.formulas.expression import Expression


class Formula(NamedTuple):
    key: Key
    tree: Expression


def formula_of(spde: SpdeSpec, key: Key, text: float | str | None, *names: str) -> Formula:
    """Parse a formula whose variables are `names`. A key that is left out is 0."""
    if not isinstance(text, str):
        return Formula(key, text or 0.0)
    trees = parameters_of(spde).trees
    try:
        tree = parse(text, [name for name in names if name not in trees], trees, curves_in(spde, text))
    except FormulaError as error:  # only now are the tables' ranges known
        raise Fault(key, str(error)) from None
    if labelled := parameters_of(spde).labelled_in(tree):
        cure = "move it there"
        raise Fault(key, f"uses {labelled}, which has `by` and so can stand only in observation.likelihood; {cure}")
    return Formula(key, tree)
