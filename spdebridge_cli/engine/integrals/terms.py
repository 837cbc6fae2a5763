"""The parts of a formula that a grid must resolve, each without the background that the others give it."""

from collections.abc import Set

from ..formulas.expression import Call, Expression, call, substitute, variables

STATES = (0.7, -1.3)  # stand in for u where it cannot be factored out
MOST_TERMS = 32  # that a product is multiplied out to


def _terms(node: Expression, coordinates: Set[str]) -> list[Expression]:
    """Up to their signs. A factor that varies with the state alone counts as 1, since it may vanish at any guess."""

    def varies(part: Expression) -> bool:
        return bool(variables(part) & coordinates)

    if not varies(node):
        return [1.0 if variables(node) else node]
    match node:
        case Call("add" | "subtract", (a, b)):
            return _terms(a, coordinates) + _terms(b, coordinates)
        case Call("where", (condition, a, b)) if not varies(condition):
            return _terms(a, coordinates) + _terms(b, coordinates)
        case Call("where", (condition, a, 0.0)):
            return [call("where", condition, term, 0.0) for term in _terms(a, coordinates)]
        case Call("multiply", (a, b)):
            first, second = _terms(a, coordinates), _terms(b, coordinates)
            if len(first) * len(second) <= MOST_TERMS:
                return [call("multiply", one, other) for one in first for other in second]
        case Call("divide", (a, b)) if not varies(b):  # otherwise the terms may have poles that cancel
            return _terms(call("multiply", a, call("divide", 1.0, b)), coordinates)
    return [node]


def parts_to_resolve(expression: Expression, coordinates: Set[str]) -> list[tuple[Expression, dict[str, float]]]:
    """Expressions in the coordinates alone, each with the values that its other variables were given."""
    terms = [term for term in _terms(expression, coordinates) if variables(term) & coordinates]
    if len(terms) > 1:
        terms.append(expression)  # two wide steps may add up to a narrow box
    parts: dict[Expression, dict[str, float]] = {}
    for term in terms:
        others = sorted(variables(term) - coordinates)
        for state in STATES:
            values = {name: state * (1 + i / 2) for i, name in enumerate(others)}
            parts.setdefault(substitute(term, values), values)
    return list(parts.items())
