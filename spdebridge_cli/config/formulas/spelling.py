"""Typographic forms in a formula. One that cannot be rewritten without a guess is refused."""

import itertools
import re
import unicodedata

NAME = r"[^\W\d]\w*"
_SIGNS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="})
# The tags of Unicode decompositions that change how a character looks, but not what it means.
_COSMETIC_TAGS = {"", "<font>", "<wide>", "<narrow>", "<small>", "<noBreak>"}


class FormulaError(ValueError):
    pass


def _form(character: str) -> str:
    """Return the tag of a character's Unicode decomposition, such as "<super>", or "" for an ordinary one."""
    tag = unicodedata.decomposition(character).partition(" ")[0]
    plain = unicodedata.normalize("NFKC", character)
    is_variant = tag == "<compat>" and len(plain) == 1 and (plain.isalpha() or plain.isspace())  # such as µ
    return tag if tag.startswith("<") and not is_variant else ""


def normalised(text: str) -> str:
    """Return the text in plain letters and signs. Superscripts become powers, and subscripts part of a name."""
    done = ""
    for form, run in itertools.groupby(text, _form):
        written = "".join(run)
        plain = unicodedata.normalize("NFKC", written)
        ends_a_name = form == "<sub>" and plain.isalnum() and re.search(rf"(?<![\w.]){NAME}$", done)
        if form == "<super>":
            done += f"^({plain})"
        elif form in _COSMETIC_TAGS or ends_a_name:
            done += plain
        else:
            raise FormulaError(f"{written!r} has no safe plain form; write it with ordinary digits, letters and signs")
    return done.translate(_SIGNS)
