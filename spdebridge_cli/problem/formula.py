"""A user's formula as a tree, with the key that errors about it name."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..config.faults import Fault, Key
from ..config.formulas.parser import VOLUME, parse, within_for
from ..config.formulas.spelling import FormulaError
from ..config.specs.domain import Domain
from ..config.specs.spde import SpdeSpec, functions_in, parameters_of
from ..engine.formulas.expression import Call, Expression, evaluate, parts, rewrite, variables
from ..engine.priors import varies


class Formula(NamedTuple):
    key: Key
    tree: Expression


def means_in(*trees: Expression) -> list[Call]:
    return [node for node in parts(*trees) if isinstance(node, Call) and node.name == "mean"]


def without_means(tree: Expression) -> Expression:
    """Return the formula as it would be if the fields were the same everywhere."""
    return rewrite(tree, lambda node: node.arguments[0] if isinstance(node, Call) and node.name == "mean" else node)


def _by_means(node: Expression, domain: Domain, region: Any) -> Expression:
    """Work out the volume, and any mean or maximum that needs no field."""
    if node == VOLUME:
        return float(domain.quadrature(region)[1].sum())
    if not (isinstance(node, Call) and node.name in ("mean", "maximum")):
        return node
    (places, weights), (inner,) = domain.quadrature(region), node.arguments
    if not varies(inner):
        return inner
    if node.name == "mean" and variables(inner) <= places.keys():
        return float(np.average(evaluate(inner, **places), weights=weights))
    return node


def formula_of(spde: SpdeSpec, key: Key, text: float | str | None, *names: str, region: Any = None) -> Formula:
    """Parse a formula whose variables are `names`. A key that is left out is 0. Means are over any `region`."""
    if not isinstance(text, str):
        return Formula(key, text or 0.0)
    trees = (spde.domain.degrees if "x" in names else {}) | parameters_of(spde).trees
    try:
        within = within_for(names, spde.equations, spde.domain.coordinates, key[0] == "quantities")
        tree = parse(text, [name for name in names if name not in trees], trees, functions_in(spde, text), within)
    except FormulaError as error:  # only now are the tables' ranges known
        raise Fault(key, str(error)) from None
    if labelled := parameters_of(spde).labelled_in(tree):
        trouble = f"uses {labelled}, which has `by` and so can stand only in observation.likelihood"
        raise Fault(key, f"{trouble}; move it there")
    tree = rewrite(tree, partial(_by_means, domain=spde.domain, region=region))
    if "t" not in names and (means := means_in(tree)):
        unknown = parameters_of(spde).names_in(means[0])
        raise Fault(key, f"cannot integrate a shape that depends on the unknown {unknown}; write the integral out")
    return Formula(key, tree)
