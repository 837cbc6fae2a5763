"""The text of a likelihood, `family(a, b)`, parsed into a family and the trees of its arguments."""

import re
from collections.abc import Collection, Mapping
from itertools import accumulate

from ...engine.families import COUNT, FAMILIES, WITH_ZEROS, outside
from ...engine.formulas.expression import Expression, evaluate, variables
from ..faults import closest, shown
from .parameters import Parameters
from .parser import Function, parse_arguments
from .spelling import NAME, FormulaError, normalised

_STAN_NAMES = {"neg_binomial_2": "neg_binomial"}  # accepted as they are
_ALIASES = {"gaussian": "normal", "student": "student_t", "t": "student_t", "bernoulli": "binomial"}
_ALIASES |= dict.fromkeys(["negative_binomial", "nbinom"], "neg_binomial")


def form(family: str) -> str:
    """Return how a family is written, such as `normal(mean, sd)`."""
    outer, _, inner = family.rpartition(" ")
    plain = f"{inner}({', '.join(FAMILIES[inner].arguments)})"
    return f"{outer}(chance of a zero, {plain})" if outer else plain


def _with_zeros(outer: str, text: str) -> str:
    depths = accumulate((letter == "(") - (letter == ")") for letter in text)
    comma = next((i for i, depth in enumerate(depths) if text[i] == "," and depth == 1), None)
    if comma is None:
        raise FormulaError(f"needs a chance and a family, as in {outer}(0.3, poisson(exp(u)))")
    if (family := f"{outer} {family_of(text[comma + 1 :])}") not in FAMILIES:
        inner = (name.split()[1] for name in FAMILIES if name.startswith(outer))
        raise FormulaError(f"{outer} takes a family for values from 0 up; choose from {', '.join(inner)}")
    return family


def family_of(text: str) -> str:
    """Return the key in `FAMILIES` of the family that a likelihood names."""
    match = re.match(rf"\s*({NAME})\s*(\(?)", normalised(text))
    name = match[1].lower() if match else ""
    family, plain = _STAN_NAMES.get(name, name), [family for family in FAMILIES if " " not in family]
    if name in WITH_ZEROS:
        return _with_zeros(name, normalised(text))
    if family not in FAMILIES or not (match and match[2]):
        near = _ALIASES.get(name) or closest(name, [*plain, *WITH_ZEROS])
        near = f"{near} poisson" if near in WITH_ZEROS else near
        advice = f"did you mean {form(near)}?" if near else f"choose from {', '.join([*map(form, plain), *WITH_ZEROS])}"
        raise FormulaError(f"{shown(text)} is not a family with its arguments; {advice}")
    return family


def parse_likelihood(
    text: str, fields: Collection[str], known: Collection[str], parameters: Parameters, tables: Mapping[str, Function]
) -> tuple[str, tuple[Expression, ...]]:
    """Return the family and the trees of its arguments. `known` are the variables that the table gives."""
    family = family_of(text)
    names = [name for name in (*fields, *known) if name in fields or name not in parameters.trees]
    alone = "a likelihood stands alone; put any arithmetic inside its arguments"
    arguments = parse_arguments(text, parameters.trees, names, tables, alone, is_nested=" " in family)
    ranges = FAMILIES[family].arguments
    if len(arguments) != len(ranges):
        raise FormulaError(f"has {len(arguments)} argument(s); write {form(family)}, with decimal points")
    for argument, (name, allowed) in zip(arguments, ranges.items(), strict=True):
        what = f"{name} in {form(family)}"
        if isinstance(argument, float) and outside(evaluate(argument), allowed):
            raise FormulaError(f"the {what} must be {allowed}, not {argument:g}")
        if allowed == COUNT and not variables(argument) <= {*known}:
            raise FormulaError(f"the {what} must be known; give a number, or a covariate from the table")
    return family, tuple(arguments)
