"""The mean of the initial state."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ..config.faults import Caution
from ..engine.arrays import Floats
from ..engine.bases.basis import Basis, Rule, projection_of
from ..engine.formulas.algebra import plus, times
from ..engine.formulas.expression import Expression, Given, bind, substitute, variables
from ..engine.formulas.terms import Product, products
from ..engine.model import Shape
from ..engine.priors import Unknowns, is_symbol, varies
from ..problem.equation import Equation, InitialModes, InitialProfile
from ..problem.formula import Formula
from .profile import profile_cautions, projected_profile
from .projections import projected, projection_cautions
from .terms import Terms, held_values

# A shape is projected in every sweep, by one rule for all values of the unknowns.
RULE_TOLERANCE = 1e-8  # that the rule aims at, relative to the size of the formula
WARNED_ERROR = 1e-3  # likewise, for other values of the unknowns
PRIOR_DRAWS = {1: 8, 2: 2}  # that it is fitted to, by the number of coordinates


def _products(tree: Expression) -> list[Product] | None:
    """Write the tree as a sum of formulas in the unknowns times formulas in the position, if that is possible."""

    def is_known(node: Expression) -> bool:
        return not any(map(is_symbol, variables(node)))

    if is_known(tree):
        return [Product(1.0, tree)]
    found = products(tree, varies, is_known)
    return found if all(is_known(factor) for _, factor in found) else None


def _instances(tree: Expression, unknowns: Unknowns, first: int, count: int) -> list[Expression]:
    draws = [unknowns.median, *unknowns.sample[first : first + count]]
    return [substitute(tree, {**unknowns.at(z)}) for z in draws]


@lru_cache(maxsize=16)
def _rule(formula: Formula, basis: Basis, unknowns: Unknowns) -> Rule:
    typical, *others = _instances(formula.tree, unknowns, 0, PRIOR_DRAWS[len(basis.coordinates)])
    projected(formula._replace(tree=typical), basis)
    sound = [tree for tree in others if np.isfinite(projection_of(tree, basis).modes).all()]
    return basis.rule([typical, *sound], RULE_TOLERANCE)


def initial_mean(terms: Terms, field: int, equation: Equation, unknowns: Unknowns) -> tuple[Expression, list[Shape]]:
    """Return one field's start: a formula in the unknowns, and what has to be projected anew as they change."""
    space, basis, given, shapes = terms.space, terms.basis, equation.initial, []
    integrals: list[tuple[Expression, Floats]] = []
    if isinstance(given, InitialProfile):
        integrals = [(number, projected_profile(given, values, basis)) for number, values in given.parts]
    elif isinstance(given, Formula) and (terms_of_sum := _products(given.tree)) is not None:
        integrals = [(number, projected(given._replace(tree=function), basis)) for number, function in terms_of_sum]
    elif isinstance(given, Formula):
        rule = _rule(given, basis, unknowns)
        shapes.append(Shape(field, rule.on_nodes(given.tree), rule))
    parts = [(number, space.coefficients(field, against_modes)) for number, against_modes in integrals]
    parts += given.parts if isinstance(given, InitialModes) else ()
    for end, value in held_values(equation, basis):
        entries = np.eye(basis.modes)[space.lift(end)] - space.coefficients(field, basis.gram()[space.lift(end)])
        parts.append((terms.held_value(value, 0), entries))
    mean = plus(*(times(number, Given(space.placed(field, entries))) for number, entries in parts))
    return bind(mean), shapes


def initial_cautions(equation: Equation, basis: Basis, unknowns: Unknowns) -> Iterator[Caution]:
    given, key = equation.initial, (*equation.key, "initial")
    if isinstance(given, InitialProfile) and len(given.parts) == 1:
        yield from profile_cautions(given, basis)
    if not isinstance(given, Formula):
        return
    terms_of_sum, count = _products(given.tree), PRIOR_DRAWS[len(basis.coordinates)]
    for _, function in terms_of_sum or ():
        yield from projection_cautions(Formula(key, function), basis)
    if terms_of_sum is None:
        rule = _rule(given, basis, unknowns)
        error = np.nanmax([rule.error(tree) for tree in _instances(given.tree, unknowns, count, count)])
        if error > WARNED_ERROR:
            cure = "make its edges smooth and its features wider, or narrow the priors of its place and width"
            yield Caution(
                key, f"its projection is off by {error:.0e} of its size for some values of the unknowns; {cure}"
            )
