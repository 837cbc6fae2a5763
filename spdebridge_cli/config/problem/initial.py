"""The mean of the initial state."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import product

import numpy as np

from ...engine.bases.basis import Basis
from ...engine.formulas.algebra import over, plus, times
from ...engine.formulas.expression import Call, Expression, Given, bind, substitute, variables
from ...engine.integrals.fixed_rule import Rule, adapted_rule
from ...engine.model import Shape
from ...engine.priors import Unknowns
from ...engine.space import Space
from ..faults import Caution, Key
from ..specs.initial import InitialModes, InitialProfile
from ..specs.spde import SpdeSpec
from .equation import Equation
from .functions import Formula, formula_of, parameters_of, projected, projection_cautions, projection_of
from .profile import profile_cautions, projected_profile
from .terms import Terms

MOST_PRODUCTS = 64
# A shape is projected in every sweep, by one rule for all values of the unknowns.
TOLERANCE, MOST_NODES, PRIOR_DRAWS, ACCEPTABLE = 1e-8, {1: 2048, 2: 128}, {1: 8, 2: 2}, 1e-3

Product = tuple[Expression, Expression]  # a formula in the unknowns, and one in the position


def _products(tree: Expression) -> list[Product] | None:
    """The tree as a sum of such products, if it is one."""
    names = variables(tree)
    if names <= {"x", "y"}:
        return [(1.0, tree)]
    if not names & {"x", "y"}:
        return [(tree, 1.0)]
    assert isinstance(tree, Call)
    if tree.name not in ("add", "subtract", "multiply", "divide"):
        return None
    first, second = map(_products, tree.arguments)
    if first is None or second is None or len(first) * len(second) > MOST_PRODUCTS:
        return None
    if tree.name == "multiply":
        return [(times(a, c), times(b, d)) for (a, b), (c, d) in product(first, second)]
    if tree.name == "divide":
        return [(over(a, c), over(b, d)) for (a, b), (c, d) in product(first, second)] if len(second) == 1 else None
    return first + [(times(1.0 if tree.name == "add" else -1.0, a), b) for a, b in second]


def _instances(tree: Expression, unknowns: Unknowns, first: int, count: int) -> list[Expression]:
    draws = [unknowns.median, *unknowns.sample[first : first + count]]
    return [substitute(tree, {**unknowns.at(z)}) for z in draws]


@lru_cache(maxsize=16)
def _rule(formula: Formula, basis: Basis, unknowns: Unknowns) -> Rule:
    typical, *others = _instances(formula.tree, unknowns, 0, PRIOR_DRAWS[len(basis.axes)])
    projected(formula._replace(tree=typical), basis)
    sound = [tree for tree in others if np.isfinite(projection_of(tree, basis).modes).all()]
    return adapted_rule([typical, *sound], basis, TOLERANCE, MOST_NODES[len(basis.axes)])


def _shape(field: int, formula: Formula, space: Space, unknowns: Unknowns) -> Shape:
    rule = _rule(formula, space.basis, unknowns)
    along = zip(space.basis.axes, rule.nodes, rule.weights, strict=True)
    matrices = tuple(space.coefficients(field, axis.at(x) * (axis.measure(x) * dx)) for axis, x, dx in along)
    return Shape(field, rule.on_nodes(formula.tree), matrices)


def _listed(spde: SpdeSpec, key: Key, entries: tuple[float | str, ...]) -> Iterator[tuple[Expression, list[float]]]:
    """The list as a sum of (number) * (list): the known entries together, and each of the others alone."""
    yield 1.0, [0.0 if isinstance(entry, str) else entry for entry in entries]
    for i, entry in enumerate(entries):
        if isinstance(entry, str):
            yield formula_of(spde, key, entry).tree, np.eye(1, len(entries), i)[0].tolist()


def initial_mean(spde: SpdeSpec, terms: Terms, field: int, equation: Equation) -> tuple[Expression, list[Shape]]:
    """One field's part of the state: a formula in the unknowns, and what has to be projected anew for each value."""
    space, basis, key, given = terms.space, terms.basis, (*equation.key, "initial"), equation.initial
    shapes = []
    if isinstance(given, InitialModes):
        parts = [(number, np.array(modes)) for number, modes in _listed(spde, key, given.modes)]
    elif isinstance(given, InitialProfile):
        profiles = [(number, given.model_copy(update={"u": tuple(u)})) for number, u in _listed(spde, key, given.u)]
        parts = [
            (number, space.coefficients(field, projected_profile(profile, basis, key))) for number, profile in profiles
        ]
    else:
        products = _products(given.tree)
        integrals = [(number, projected(Formula(key, function), basis)) for number, function in products or ()]
        parts = [(number, space.coefficients(field, own)) for number, own in integrals]
        if products is None:
            shapes.append(_shape(field, given, space, parameters_of(spde).unknowns))
    for end, value in equation.held.items():
        assert basis.enriched is not None
        entries = np.eye(space.block)[space.lift(end)] - space.coefficients(field, basis.enriched.gram[space.lift(end)])
        parts.append((terms.held_value(value, float(terms.times[0])), entries))
    mean = plus(*(times(number, Given(space.placed(field, entries))) for number, entries in parts))
    return bind(mean), shapes


def initial_cautions(equation: Equation, basis: Basis, unknowns: Unknowns) -> Iterator[Caution]:
    given, key = equation.initial, (*equation.key, "initial")
    if isinstance(given, InitialProfile) and not any(isinstance(value, str) for value in given.u):
        yield from profile_cautions(given, basis, key)
    if not isinstance(given, Formula):
        return
    products, count = _products(given.tree), PRIOR_DRAWS[len(basis.axes)]
    for _, function in products or ():
        yield from projection_cautions(Formula(key, function), basis)
    if products is None:
        rule = _rule(given, basis, unknowns)
        error = np.nanmax([rule.error(tree) for tree in _instances(given.tree, unknowns, count, count)])
        if error > ACCEPTABLE:
            cure = "make its edges smooth and its features wider, or narrow the priors of its place and width"
            yield Caution(
                key, f"its projection is off by {error:.0e} of its size for some values of the unknowns; {cure}"
            )
