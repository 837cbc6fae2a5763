"""Typographic forms in a formula. One that cannot be rewritten without a guess is refused."""

import itertools
import re
import unicodedata

NAME = r"[^\W\d]\w*"
_SIGNS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="})
_ONLY_A_LOOK = {"", "<font>", "<wide>", "<narrow>", "<small>", "<noBreak>"}


class FormulaError(ValueError):
    pass


def _form(character: str) -> str:
    tag = unicodedata.decomposition(character).partition(" ")[0]
    plain = unicodedata.normalize("NFKC", character)
    is_variant = tag == "<compat>" and len(plain) == 1 and (plain.isalpha() or plain.isspace())  # such as µ
    return tag if tag.startswith("<") and not is_variant else ""


def normalised(text: str) -> str:
    """Superscripts become powers, and subscripts part of a name. Variant letters and signs become the plain ones."""
    done = ""
    for form, run in itertools.groupby(text, _form):
        written = "".join(run)
        plain = unicodedata.normalize("NFKC", written)
        ends_a_name = form == "<sub>" and plain.isalnum() and re.search(rf"(?<![\w.]){NAME}$", done)
        if form == "<super>":
            done += f"^({plain})"
        elif form in _ONLY_A_LOOK or ends_a_name:
            done += plain
        else:
            raise FormulaError(f"{written!r} has no safe plain form; write it with ordinary digits, letters and signs")
    return done.translate(_SIGNS)
