"""The one analysis of how a formula depends on some of its variables: as a sum of products, and whether linearly."""

from collections.abc import Callable, Set
from itertools import product
from typing import NamedTuple

from .algebra import chain, over, plus, times, where
from .expression import Call, Expression, parts, variables

MOST_PRODUCTS = 64  # beyond which a formula is not multiplied out


class Product(NamedTuple):
    coefficient: Expression  # holds nothing that varies
    factor: Expression  # 1, or a formula in what varies


def products(
    tree: Expression, varies: Callable[[Expression], bool], is_whole: Callable[[Expression], bool]
) -> list[Product]:
    """Write the tree as a sum of products, by multiplying out its arithmetic.

    A part that `is_whole` is not taken apart, and neither is any function of what varies.
    """
    found: dict[Expression, list[Product]] = {}
    for node in parts(tree):
        found[node] = [Product(1.0, node)] if varies(node) else [Product(node, 1.0)]
        if isinstance(node, Call) and varies(node) and not is_whole(node):
            arguments = [found[argument] for argument in node.arguments]
            expanded = _expanded(node, arguments, varies(node.arguments[0]))
            found[node] = expanded if expanded is not None and len(expanded) <= MOST_PRODUCTS else found[node]
    return [term for term in found[tree] if term.coefficient != 0]


def _collected(terms: list[Product]) -> list[Product]:
    sums: dict[Expression, Expression] = {}
    for coefficient, factor in terms:
        sums[factor] = plus(sums.get(factor, 0.0), coefficient)
    return [Product(coefficient, factor) for factor, coefficient in sums.items()]


def _expanded(node: Call, arguments: list[list[Product]], first_varies: bool) -> list[Product] | None:
    match node.name, arguments:
        case "add" | "subtract", [first, second]:
            sign = 1.0 if node.name == "add" else -1.0
            return _collected(first + [Product(times(sign, a), f) for a, f in second])
        case "multiply" | "chain", [first, second]:
            combine = times if node.name == "multiply" else chain
            return _collected([Product(combine(a, b), times(f, g)) for (a, f), (b, g) in product(first, second)])
        case "divide", [first, [(b, g)]]:
            return [Product(over(a, b), over(f, g)) for a, f in first]
        case "where", [_, yes, no] if not first_varies:
            chosen, other = ({factor: a for a, factor in terms} for terms in (yes, no))
            condition = node.arguments[0]
            return [Product(where(condition, chosen.get(f, 0.0), other.get(f, 0.0)), f) for f in chosen | other]
    return None


class LinearParts(NamedTuple):
    """A formula is the offset, plus each slope times its variable, plus the rest."""

    offset: Expression
    slopes: dict[str, Expression]
    rest: Expression  # 0, if the formula is affine


def linear_parts(tree: Expression, names: Set[str]) -> LinearParts:
    """Split a formula by how it depends on these variables. Neither the offset nor a slope holds any of them.

    A product such as u (1 - u) stays whole in the rest, since its terms could be large and all but cancel.
    """

    def varies(node: Expression) -> bool:
        return not variables(node).isdisjoint(names)

    def is_nonlinear(node: Expression) -> bool:
        return isinstance(node, Call) and node.name in ("multiply", "chain") and all(map(varies, node.arguments))

    terms = products(tree, varies, is_nonlinear)
    return LinearParts(
        plus(*(coefficient for coefficient, factor in terms if factor == 1)),
        {factor: coefficient for coefficient, factor in terms if isinstance(factor, str)},
        plus(*(times(coefficient, factor) for coefficient, factor in terms if isinstance(factor, Call))),
    )


def is_affine(tree: Expression, names: Set[str]) -> bool:
    return linear_parts(tree, names).rest == 0


def factors(tree: Expression, varies: Callable[[Expression], bool]) -> Product:
    """Split a product or a quotient into the factors that vary and the others. Sums are left as they are."""
    terms = products(tree, varies, lambda node: not (isinstance(node, Call) and node.name in ("multiply", "divide")))
    return terms[0] if terms else Product(0.0, 1.0)
