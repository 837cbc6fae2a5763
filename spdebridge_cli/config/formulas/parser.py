"""Formula text to an expression tree. Only the grammar below is understood, and the text is never executed.

formula    = either ["if" either "else" formula]
either     = both {"or" both}            both = negation {"and" negation}
negation   = "not" negation | comparison
comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
sum        = product {("+" | "-") product}          product = signed {("*" | "/") signed}
signed     = ("+" | "-") signed | atom [("^" | "**") signed]
atom       = number | name | name "(" formula {"," formula} ")" | "(" formula ")"
"""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce

from ...engine.expression import FUNCTIONS, Call, Expression, call
from ..faults import closest, shown

LONGEST = 2000  # characters
MOST_TOKENS = 500
DEEPEST = 30

NUMBER = r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
NAME = r"[^\W\d]\w*"
KEYWORDS = {"if", "else", "and", "or", "not"}
_TOKEN = re.compile(rf"{NUMBER}|{NAME}|\*\*|[<>=!]=|\S")
_SIGNS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="})
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}


class FormulaError(ValueError):
    pass


class UnknownName(FormulaError):
    def __init__(self, name: str, advice: str) -> None:
        super().__init__(f"unknown name {name!r}; {advice}")
        self.name = name


def _false(a: Expression) -> Expression:
    return call("equal", a, 0.0)


def _piecewise(*parts: Expression) -> Expression:
    if len(parts) % 2 == 0:
        raise FormulaError("write piecewise(condition, value, ..., value otherwise)")
    return parts[0] if len(parts) == 1 else call("where", parts[0], parts[1], _piecewise(*parts[2:]))


def _folding(name: str) -> Callable[..., Expression]:
    return lambda *parts: reduce(partial(call, name), parts)


# name: (number of arguments, or None for two and more; builder)
_CALLS: dict[str, tuple[int | None, Callable[..., Expression]]] = {
    **{name: (1, partial(call, name)) for name in FUNCTIONS},
    **{f"arc{name}": (1, partial(call, f"a{name}")) for name in ("sin", "cos", "tan")},
    "ln": (1, partial(call, "log")),
    "log2": (1, lambda a: call("divide", call("log", a), math.log(2))),
    "log10": (1, lambda a: call("divide", call("log", a), math.log(10))),
    "sech": (1, lambda a: call("divide", 1.0, call("cosh", a))),
    "ceil": (1, lambda a: call("multiply", -1.0, call("floor", call("multiply", -1.0, a)))),
    "heaviside": (1, lambda a: call("multiply", 0.5, call("add", 1.0, call("sign", a)))),
    "min": (None, _folding("min")),
    "max": (None, _folding("max")),
    "where": (3, _piecewise),
    "piecewise": (None, _piecewise),
}
_COMPARISONS: dict[str, Callable[[Expression, Expression], Expression]] = {
    "<": partial(call, "less"),
    "<=": partial(call, "less_equal"),
    ">": lambda a, b: call("less", b, a),
    ">=": lambda a, b: call("less_equal", b, a),
    "==": partial(call, "equal"),
    "!=": lambda a, b: _false(call("equal", a, b)),
}
_ARITHMETIC = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}


def normalised(text: str) -> str:
    """Superscripts become powers; typographic signs and variant letters become the plain ones."""
    powers = re.sub("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", r"^(\g<0>)", text)
    return unicodedata.normalize("NFKC", powers).translate(_SIGNS)


class _Parser:
    def __init__(self, tokens: list[str], variables: Collection[str], parameters: Mapping[str, float]) -> None:
        self.tokens, self.position, self.depth = [*tokens, ""], 0, 0
        self.variables, self.parameters = variables, parameters

    def take(self, *options: str) -> str:
        token = self.tokens[self.position]
        if token not in options:
            return ""
        self.position += 1
        return token

    def expect(self, wanted: str) -> None:
        token, before = self.tokens[self.position], self.tokens[self.position - 1]
        if token == wanted:
            self.position += 1
        elif token == "," and before[-1].isdigit():
            raise FormulaError("a comma stands in a number; write decimals with a point (0.5) and thousands as 50_000")
        elif token == "(" or re.fullmatch(NAME, token):
            raise FormulaError(f"an operator is missing; for a product write {before}*{token}")
        else:
            found, needed = (repr(text) if text else "the end" for text in (token, wanted))
            raise FormulaError(f"found {found} after {before!r}, where an operator or {needed} should be")

    def deeper(self, rule: Callable[[], Expression]) -> Expression:
        self.depth += 1
        if self.depth > DEEPEST:
            raise FormulaError(f"nested deeper than the limit of {DEEPEST} levels")
        result = rule()
        self.depth -= 1
        return result

    def formula(self) -> Expression:
        value = self.either()
        if not self.take("if"):
            return value
        condition = self.either()
        self.expect("else")
        return call("where", condition, value, self.deeper(self.formula))

    def either(self) -> Expression:
        value = self.both()
        while self.take("or"):
            value = call("where", value, 1.0, _false(_false(self.both())))
        return value

    def both(self) -> Expression:
        value = self.negation()
        while self.take("and"):
            value = call("where", value, _false(_false(self.negation())), 0.0)
        return value

    def negation(self) -> Expression:
        return _false(self.deeper(self.negation)) if self.take("not") else self.comparison()

    def comparison(self) -> Expression:
        left, tests = self.sum(), []
        while sign := self.take(*_COMPARISONS):
            right = self.sum()
            tests.append(_COMPARISONS[sign](left, right))
            left = right
        return _folding("multiply")(*tests) if tests else left

    def sum(self) -> Expression:
        value = self.product()
        while sign := self.take("+", "-"):
            value = call(_ARITHMETIC[sign], value, self.product())
        return value

    def product(self) -> Expression:
        value = self.signed()
        while sign := self.take("*", "/"):
            value = call(_ARITHMETIC[sign], value, self.signed())
        return value

    def signed(self) -> Expression:
        if sign := self.take("+", "-"):
            value = self.deeper(self.signed)
            return value if sign == "+" else call("multiply", -1.0, value)
        base = self.atom()
        return call("power", base, self.deeper(self.signed)) if self.take("^", "**") else base

    def atom(self) -> Expression:
        token = self.tokens[self.position]
        self.position += 1
        if re.fullmatch(NUMBER, token):
            return float(token)
        if token == "(":
            value = self.deeper(self.formula)
            self.expect(")")
            return value
        if not re.fullmatch(NAME, token) or token in KEYWORDS:
            raise FormulaError(f"found {repr(token) if token else 'the end'} where a number, a name or ( should be")
        known = token in self.variables or token in self.parameters or token in _CONSTANTS
        return self.function(token) if (token in _CALLS or not known) and self.take("(") else self.name(token)

    def function(self, name: str) -> Expression:
        if name not in _CALLS:
            match = closest(name, _CALLS)
            advice = f"did you mean {match!r}?" if match else f"choose from {', '.join(_CALLS)}"
            raise FormulaError(f"unknown function {name!r}; {advice}")
        arguments = [self.deeper(self.formula)]
        while self.take(","):
            arguments.append(self.deeper(self.formula))
        self.expect(")")
        count, build = _CALLS[name]
        if len(arguments) != (count or max(2, len(arguments))):
            raise FormulaError(f"{name} takes {count or '2 or more'} argument(s), not {len(arguments)}")
        return build(*arguments)

    def name(self, name: str) -> Expression:
        if name in self.variables:
            if name in self.parameters:
                raise FormulaError(f"{name!r} is both a variable here and a parameter; rename the parameter")
            return name
        if name in self.parameters or name in _CONSTANTS:
            return float({**_CONSTANTS, **self.parameters}[name])
        if name in _CALLS:
            raise FormulaError(f"{name!r} is a function; write {name}(...)")
        names = [*self.variables, *self.parameters, "pi"]
        match = closest(name, names)
        allowed = f"this key may use {', '.join(names)}, and any name added to spde.parameters"
        raise UnknownName(name, f"did you mean {match!r}?" if match else allowed)


def _check_tree(expression: Expression) -> None:
    pending = [expression]
    for _ in range(10 * MOST_TOKENS):  # chained comparisons repeat their middle terms
        if not pending:
            return
        node = pending.pop()
        if isinstance(node, Call):
            pending.extend(node.arguments)
        elif isinstance(node, float) and not math.isfinite(node):
            raise FormulaError("a part of it is too large for floating point (limit 1.8e308), or undefined")
    raise FormulaError("expands beyond the limit on a formula's size; simplify it")


def parse(text: str, variables: Collection[str] = (), parameters: Mapping[str, float] | None = None) -> Expression:
    """The formula's tree, with the parameters' values in place of their names."""
    if len(text) > LONGEST or len(tokens := _TOKEN.findall(normalised(text))) > MOST_TOKENS:
        raise FormulaError(f"longer than the limit of {LONGEST} characters and {MOST_TOKENS} symbols")
    parser = _Parser(tokens, variables, parameters or {})
    try:
        expression = parser.formula()
        parser.expect("")
        _check_tree(expression)
    except FormulaError as error:
        error.args = (f"in {shown(text)}: {error}",)
        raise
    return expression
