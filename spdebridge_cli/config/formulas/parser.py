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
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from typing import NamedTuple

from ...engine.formulas.expression import Call, Expression, call, parts
from ...engine.formulas.operations import FUNCTIONS, Curve
from ...engine.priors import FAMILIES
from ..faults import closest, shown
from .spelling import NAME, FormulaError, normalised

MOST_FORMULA_CHARACTERS = 2000
MOST_FORMULA_TOKENS = 500
MOST_NESTING_LEVELS = 30  # the parser recurses for each level

NUMBER = r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
KEYWORDS = {"if", "else", "and", "or", "not"}
_TOKEN = re.compile(rf"{NUMBER}|{NAME}|\*\*|[<>=!]=|\S")
_UNIT = re.compile(r"[kcmμn]?m|m?s|h|d|(sec|second|min|minute|hr|hour|day|week|year)s?")
_PRIOR_ALONE = "a prior stands alone, as the value of a name in spde.parameters; give it one, and use that name"
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}


class Within(NamedTuple):
    """The functions over the whole domain that a formula may call, and the variables that their arguments may use."""

    functions: tuple[str, ...] = ()
    variables: Collection[str] = ()


NOWHERE = Within()


class Function(NamedTuple):
    """A table or an unknown function that a formula may call."""

    arguments: int | None  # None while a table is still to be read
    tree: Callable[..., Expression]


class UnknownName(FormulaError):
    def __init__(self, name: str, advice: str) -> None:
        super().__init__(f"unknown name {name!r}; {advice}")
        self.name = name


def _false(a: Expression) -> Expression:
    """Return the logical negation of `a`, which is 1 where it is 0 and else 0."""
    return call("equal", a, 0.0)


def _piecewise(*parts: Expression) -> Expression:
    if len(parts) % 2 == 0:
        raise FormulaError("write piecewise(condition, value, ..., value otherwise)")
    return parts[0] if len(parts) == 1 else call("where", parts[0], parts[1], _piecewise(*parts[2:]))


def _folding(name: str) -> Callable[..., Expression]:
    """Return a builder that applies a binary operation to any number of arguments, from the left."""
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
    "inv_logit": (1, lambda a: call("divide", 1.0, call("add", 1.0, call("exp", call("multiply", -1.0, a))))),
    "erfc": (1, lambda a: call("multiply", 2.0, call("exp", call("log_ndtr", call("multiply", -math.sqrt(2), a))))),
    "min": (None, _folding("min")),
    "max": (None, _folding("max")),
    "where": (3, _piecewise),
    "piecewise": (None, _piecewise),
}
OVER_DOMAIN = "integral", "mean", "maximum"
VOLUME = "the volume"  # of the domain, as a variable
# A table or a field may have had such a name before, and keeps it.
LATER_FUNCTIONS = {"inv_logit", "softplus", "erfc"}
_COMPARISONS: dict[str, Callable[[Expression, Expression], Expression]] = {
    "<": partial(call, "less"),
    "<=": partial(call, "less_equal"),
    ">": lambda a, b: call("less", b, a),
    ">=": lambda a, b: call("less_equal", b, a),
    "==": partial(call, "equal"),
    "!=": lambda a, b: _false(call("equal", a, b)),
}
_ARITHMETIC = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}


class _Parser:
    """A recursive descent parser, with one method for each rule of the grammar at the top of this file."""

    def __init__(
        self,
        tokens: list[str],
        variables: Collection[str],
        parameters: Mapping[str, Expression],
        tables: Mapping[str, Function],
        within: Within,
    ) -> None:
        self.within = within
        self.tokens, self.position, self.depth = [*tokens, ""], 0, 0
        self.variables, self.parameters, self.tables = variables, parameters, tables

    def take(self, *options: str) -> str:
        """Consume and return the next token if it is one of the options, and else return ""."""
        token = self.tokens[self.position]
        if token not in options:
            return ""
        self.position += 1
        return token

    def may_be_a_unit(self, token: str) -> bool:
        return self.tokens[self.position + 1] in ("", "/", "^") and token not in {*self.variables, *self.parameters}

    def expect(self, wanted: str) -> None:
        """Consume the wanted token, or raise an error that guesses at the mistake. "" stands for the end."""
        token, before = self.tokens[self.position], self.tokens[self.position - 1]
        if token == wanted:
            self.position += 1
        elif token == "," and before[-1].isdigit():
            raise FormulaError("a comma stands in a number; write decimals with a point (0.5) and thousands as 50_000")
        elif _UNIT.fullmatch(token) and re.fullmatch(NUMBER, before) and self.may_be_a_unit(token):
            raise FormulaError("numbers have no units; convert to the model's own, as in 5/60 for 5 minutes in hours")
        elif token == "(" or re.fullmatch(NAME, token):
            raise FormulaError(f"an operator is missing; for a product write {before}*{token}")
        else:
            found, needed = (repr(text) if text else "the end" for text in (token, wanted))
            raise FormulaError(f"found {found} after {before!r}, where an operator or {needed} should be")

    def deeper(self, rule: Callable[[], Expression]) -> Expression:
        """Apply a rule one level of nesting further down, within the limit."""
        self.depth += 1
        if self.depth > MOST_NESTING_LEVELS:
            raise FormulaError(f"nested deeper than the limit of {MOST_NESTING_LEVELS} levels")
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
        may_be_called = token in (*_CALLS, *OVER_DOMAIN, *self.tables) or not known
        return self.function(token) if may_be_called and self.take("(") else self.name(token)

    def arguments(self) -> list[Expression]:
        arguments = [self.deeper(self.formula)]
        while self.take(","):
            arguments.append(self.deeper(self.formula))
        self.expect(")")
        return arguments

    def look_up(self, name: str) -> Expression:
        arguments, (count, tree) = self.arguments(), self.tables[name]
        if len(arguments) != (count or len(arguments)):
            raise FormulaError(f"{name} takes {'one argument' if count == 1 else 'two arguments'}")
        return tree(*arguments)

    def over_domain(self, name: str) -> Expression:
        if name not in self.within.functions:
            homes = "reaction, flux, diffusivity, an end's condition, " * (name != "maximum")
            raise FormulaError(f"{name} is over the whole domain, and cannot stand here; use it in {homes}quantities")
        outside = self.variables
        self.variables = [*outside, *(inner for inner in self.within.variables if inner not in self.parameters)]
        arguments, self.variables = self.arguments(), outside
        if len(arguments) > 1:
            raise FormulaError(f"{name} takes one argument; for a part of the domain write {name}((x < 1) * u)")
        return (
            call("multiply", VOLUME, Call("mean", (*arguments,))) if name == "integral" else Call(name, (*arguments,))
        )

    def function(self, name: str) -> Expression:
        if name in self.tables:
            return self.look_up(name)
        if name in OVER_DOMAIN:
            return self.over_domain(name)
        if name.lower() in FAMILIES:
            raise FormulaError(f"{name} is no function; {_PRIOR_ALONE}")
        if name not in _CALLS:
            match = closest(name, [*_CALLS, *self.tables])
            advice = f"did you mean {match!r}?" if match else f"choose from {', '.join([*self.tables, *_CALLS])}"
            raise FormulaError(f"unknown function {name!r}; {advice}")
        arguments = self.arguments()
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
            return self.parameters[name] if name in self.parameters else _CONSTANTS[name]
        if name in _CALLS or name in self.tables:
            raise FormulaError(f"{name!r} is a function; write {name}(...)")
        if re.fullmatch(r"(.+)_[xy]{2,}", name):
            raise FormulaError(
                f"{name} is not available; second derivatives come from `diffusivity`, `decay` or `flux`"
            )
        if name.startswith("d") and self.tokens[self.position] == "/" and f"{name[1:]}_x" in self.variables:
            raise FormulaError(f"write the derivative of {name[1:]} as {name[1:]}_x")
        names = [*self.variables, *self.parameters, "pi"]
        match = closest(name, names)
        allowed = f"this key may use {', '.join(names)}, and any name added to spde.parameters"
        raise UnknownName(name, f"did you mean {match!r}?" if match else allowed)


def _check_tree(expression: Expression) -> None:
    """Refuse a tree that is too large when written out, or that holds a number that is not finite."""
    sizes: dict[Expression, int] = {}
    for node in parts(expression):
        if isinstance(node, float) and not math.isfinite(node):
            raise FormulaError("a part of it is too large for floating point (limit 1.8e308), or undefined")
        sizes[node] = 1 + (
            sum(sizes[a] for a in node.arguments) if isinstance(node, Call) and node.name != "knots" else 0
        )
    if max(sizes.values()) >= 10 * MOST_FORMULA_TOKENS:  # chained comparisons repeat their middle terms
        raise FormulaError("expands beyond the limit on a formula's size; simplify it")


def _parsed(
    text: str,
    variables: Collection[str],
    parameters: Mapping[str, Expression],
    tables: Mapping[str, Function],
    rule: Callable[[_Parser], list[Expression]],
    within: Within = NOWHERE,
) -> list[Expression]:
    """Apply a rule to the whole text and return its checked trees. Any error quotes the text."""
    try:
        if len(text) > MOST_FORMULA_CHARACTERS or len(tokens := tokens_of(text)) > MOST_FORMULA_TOKENS:
            raise FormulaError(
                f"longer than the limit of {MOST_FORMULA_CHARACTERS} characters and {MOST_FORMULA_TOKENS} symbols"
            )
        parser = _Parser(tokens, variables, parameters, tables, within)
        expressions = rule(parser)
        parser.expect("")
        for expression in expressions:
            _check_tree(expression)
    except FormulaError as error:
        error.args = (f"in {shown(text)}: {error}",)
        raise
    return expressions


def parse(
    text: str,
    variables: Collection[str] = (),
    parameters: Mapping[str, Expression] | None = None,
    tables: Mapping[str, Function] | None = None,
    within: Within = NOWHERE,
) -> Expression:
    """Return the formula's tree, with the parameters' values or trees in place of their names."""
    return _parsed(text, variables, parameters or {}, tables or {}, lambda parser: [parser.formula()], within)[0]


def parse_arguments(
    text: str,
    parameters: Mapping[str, Expression],
    variables: Collection[str] = (),
    tables: Mapping[str, Function] | None = None,
    alone: str = _PRIOR_ALONE,
    is_nested: bool = False,
) -> list[Expression]:
    """Return the trees of the arguments of a prior or a likelihood, `name(a, b)`.

    `alone` is the error message for text that follows the closing bracket. A nested one is `name(a, other(b, c))`.
    """

    def rule(parser: _Parser) -> list[Expression]:
        parser.position += 2  # past the name and the opening bracket
        arguments = [parser.formula()] if is_nested else []
        if is_nested:
            parser.expect(",")
            parser.position += 2
        arguments += parser.arguments()
        if is_nested and not parser.take(")"):
            raise FormulaError(alone)
        if parser.tokens[parser.position]:
            raise FormulaError(alone)
        return arguments

    return _parsed(text, variables, parameters, tables or {}, rule)


def within_for(names: Collection[str], fields: Collection[str], axes: str, is_quantity: bool = False) -> Within:
    """Return what a formula in these variables may do over the domain. One that has no time cannot read the fields."""
    local = *fields, *(f"{field}_{axis}" for field in fields for axis in axes), "t"
    return Within(OVER_DOMAIN[: 2 + is_quantity], (*axes, *local) if "t" in names else (*axes,)) if names else NOWHERE


def tokens_of(text: str) -> list[str]:
    return _TOKEN.findall(normalised(text))


def is_function(name: str) -> bool:
    return name in _CALLS


def looked_up(curve: Curve, at: Expression) -> Expression:
    if isinstance(at, float) and not curve.covers(at):
        raise FormulaError(f"{beyond_table(curve, at)}; extend the table")
    return call("table", at, curve)


def beyond_table(curve: Curve, at: float) -> str:
    """Return the words for a formula that reads a table outside its range."""
    wanted, first, last = map(curve.shown, (at, curve.knots[0], curve.knots[-1]))
    return f"reads {curve.name}({wanted}), but that table runs from {first} to {last}"
