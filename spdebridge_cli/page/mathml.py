"""Typesets formulas as MathML, as the user wrote them. Python's parser gives the tree, and nothing is ever run."""

import ast
import re
import unicodedata
from xml.etree.ElementTree import Element, tostring

from markupsafe import Markup

from ..config.formulas.parser import KEYWORDS, NUMBER, tokens_of

Node = Element
_SIGNS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "−", ast.UAdd: "+", ast.USub: "−", ast.Not: "¬", ast.And: "∧", ast.Or: "∨",
    ast.Lt: "<", ast.LtE: "≤", ast.Gt: ">", ast.GtE: "≥", ast.Eq: "=", ast.NotEq: "≠",
}  # fmt: skip
LOGIC, SUM, PRODUCT, POWER, ATOM = range(5)  # how tightly each binds


def node(tag: str, *children: Node | str, **attributes: str) -> Node:
    """Return an element. A text among several children is an operator."""
    element = Element(tag, attributes)
    if tag in ("mi", "mn", "mo", "mtext"):
        element.text = str(children[0])
    else:
        element.extend(node("mo", child) if isinstance(child, str) else child for child in children)
    return element


def row(*children: Node | str) -> Node:
    return node("mrow", *children)


def bracketed(*children: Node | str) -> Node:
    return row("(", *children, ")")


def name(text: str) -> Node:
    """Write the names of Greek letters as those, and what follows a _ or is a last number as a subscript."""
    if match := re.fullmatch(r"([^_]+)_(.+)|(\D+)(\d+)", text):
        return node("msub", *(name(part) for part in match.groups() if part))
    try:
        case, letter = "CAPITAL" if text[:1].isupper() else "SMALL", text.upper().replace("LAMBDA", "LAMDA")
        text = unicodedata.lookup(f"GREEK {case} LETTER {letter}")
    except KeyError:
        pass
    return node("mn" if text.isdigit() else "mi", text)


def _number(text: str) -> Node:
    digits, _, exponent = text.lower().replace("_", "").partition("e")
    if not exponent:
        return node("mn", digits.removesuffix(".0"))
    power = node("msup", node("mn", "10"), node("mn", str(int(exponent)).replace("-", "−")))
    return power if float(digits) == 1 else row(node("mn", digits), "×", power)


def _gap() -> Node:
    return node("mspace", width="0.17em")


class _Typesetter:
    def __init__(self, text: str) -> None:
        # Names and numbers are set aside, since Python has other rules for both.
        self.tokens = tokens_of(text)
        words = (f"_{i}" if re.match(r"[\w.]", t) and t not in KEYWORDS else t for i, t in enumerate(self.tokens))
        self.tree = ast.parse(" ".join(words).replace("^", "**"), mode="eval").body

    def _token(self, tree: ast.expr) -> str:
        return self.tokens[int(tree.id[1:])] if isinstance(tree, ast.Name) else ""

    def within(self, tree: ast.expr, least: int = LOGIC) -> Node:
        element, binding = self._set(tree)
        return element if binding >= least else bracketed(element)

    def _cases(self, *parts: ast.expr) -> Node:
        lines = [
            (value, row(node("mtext", "if\u00a0"), self.within(test)))
            for test, value in zip(parts[:-1:2], parts[1::2], strict=True)
        ]
        lines.append((parts[-1], node("mtext", "otherwise")))
        cells = (node("mtr", node("mtd", self.within(value)), node("mtd", test)) for value, test in lines)
        return row("{", node("mtable", *cells), "}")

    def _call(self, function: str, arguments: list[ast.expr]) -> Node:
        match function, arguments:
            case "where" | "piecewise", _:
                return self._cases(*arguments)
            case "sqrt", [inner]:
                return node("msqrt", self.within(inner))
            case "abs", [inner]:
                return row("|", self.within(inner), "|")
        listed = [part for argument in arguments for part in (",", self.within(argument))][1:]
        return row(name(function), bracketed(*listed))

    def _set(self, tree: ast.expr) -> tuple[Node, int]:
        match tree:
            case ast.BinOp(left, ast.Div(), right):
                return node("mfrac", self.within(left), self.within(right)), POWER
            case ast.BinOp(left, ast.Pow(), right):
                return node("msup", self.within(left, ATOM), self.within(right)), POWER
            case ast.BinOp(left, ast.Mult(), right):
                texts = self._token(right) or (isinstance(right, ast.BinOp) and self._token(right.left)) or ""
                sign = "⋅" if re.fullmatch(NUMBER, texts) or len(texts) > 1 else _gap()
                is_signed = isinstance(left, ast.UnaryOp) and not isinstance(left.op, ast.Not)
                return row(
                    self.within(left, SUM if is_signed else PRODUCT), sign, self.within(right, PRODUCT)
                ), SUM if is_signed else PRODUCT
            case ast.BinOp(left, sign_of, right):
                return row(self.within(left, SUM), _SIGNS[type(sign_of)], self.within(right, PRODUCT)), SUM
            case ast.UnaryOp(unary, inner):
                return row(_SIGNS[type(unary)], self.within(inner, PRODUCT)), LOGIC if isinstance(
                    unary, ast.Not
                ) else SUM
            case ast.Compare(left, signs, others):
                rest = (
                    part
                    for sign, other in zip(signs, others, strict=True)
                    for part in (_SIGNS[type(sign)], self.within(other, SUM))
                )
                return row(self.within(left, SUM), *rest), LOGIC
            case ast.BoolOp(logic, values):
                return row(
                    *[part for value in values for part in (_SIGNS[type(logic)], self.within(value, SUM))][1:]
                ), LOGIC
            case ast.IfExp(test, yes, no):
                return self._cases(test, yes, no), ATOM
            case ast.Call(function, arguments):
                return self._call(self._token(function), arguments), ATOM
        text = self._token(tree)
        return (
            (_number(text), PRODUCT if "e" in text.lower() else ATOM)
            if re.fullmatch(NUMBER, text)
            else (name(text), ATOM)
        )


def formula(given: object, least: int = LOGIC) -> Node:
    """Return a formula or a number, in brackets if it binds less tightly than that."""
    try:
        typesetter = _Typesetter(f"{given:.12g}" if isinstance(given, float) else str(given))
        return typesetter.within(typesetter.tree, least)
    except (SyntaxError, ValueError, RecursionError):
        return node("mtext", str(given))


def math(*parts: Node | str) -> Markup:
    """Return the markup of one line. ElementTree escapes all text in it."""
    return Markup(tostring(node("math", *parts, displaystyle="true"), encoding="unicode", method="html"))
