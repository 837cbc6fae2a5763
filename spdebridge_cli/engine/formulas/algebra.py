"""Arithmetic on expressions that leaves out zeros and ones."""

from functools import reduce

from .expression import Call, Expression, call


def _plus(a: Expression, b: Expression) -> Expression:
    return b if a == 0 else a if b == 0 else call("add", a, b)


def _times(a: Expression, b: Expression) -> Expression:
    if isinstance(b, float):
        a, b = b, a
    match a, b:
        case 0.0, _:
            return 0.0
        case 1.0, _:
            return b
        case float(factor), Call("multiply", (float(inner), rest)) if inner:  # a user's 0 * log(u) still has a domain
            return _times(factor * inner, rest)
    return call("multiply", a, b)


def plus(*terms: Expression) -> Expression:
    return reduce(_plus, terms) if terms else 0.0


def times(*factors: Expression) -> Expression:
    return reduce(_times, factors)


def minus(a: Expression, b: Expression) -> Expression:
    return a if b == 0 else times(-1.0, b) if a == 0 else call("subtract", a, b)


def over(a: Expression, b: Expression) -> Expression:
    return a if a == 0 or b == 1 else call("divide", a, b)


def power(base: Expression, exponent: Expression) -> Expression:
    return 1.0 if exponent == 0 else base if exponent == 1 else call("power", base, exponent)


def where(condition: Expression, yes: Expression, no: Expression) -> Expression:
    return yes if yes == no else call("where", condition, yes, no)


def chain(a: Expression, b: Expression) -> Expression:
    """Return a product for the chain rule. Unless a factor is a number, it counts as 0 where it is not finite."""
    return times(a, b) if isinstance(a, float) or isinstance(b, float) else call("chain", a, b)
