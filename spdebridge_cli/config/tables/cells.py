"""What a cell holds."""

import re
from typing import NamedTuple

from .timestamps import is_date, is_time_of_day

GAP = "#N/A"  # stands for the words that `missing` lists
_MISSING = {"", "na", "nan", "nat", "<na>", "n/a", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_CENSORED = re.compile(r"[<>≤≥]=? ?(-?[.,]?[0-9]|lo[dq]|m?dl).*|n\.d\.?|b\.?d\.?l\.?", re.IGNORECASE)
_LIMIT = re.compile(rf"([<>≤≥])=? ?({_NUMBER.pattern})")
# In any language: #DIV/0!, #WERT!, #¿NOMBRE?, #N/D. The last form is LibreOffice's.
SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[^\W\da-z][^\sa-z]*[!?]|#N/?[AV]|#[NН]/[BDД]|#GETTING_DATA|#{3,}|Err:\d{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return isinstance(self, Comment)

    @property
    def has_datum(self) -> bool:
        return any(map(is_datum, self.cells))


class Comment(Row):
    """A comment is a line that starts with #. It may still be the header."""


def tidied(cell: str) -> str:
    return cell.strip().replace("−", "-")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_error(cell: str) -> bool:
    """Tell whether the cell is a spreadsheet's error other than #N/A, which marks a gap."""
    return SPREADSHEET_ERROR.fullmatch(cell) is not None and not is_missing(cell)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def number_in(cell: str) -> float:
    """Return the number that a cell spells, with a decimal point or a decimal comma."""
    return float(cell.replace(",", "."))


def is_censored(cell: str) -> bool:
    return _CENSORED.fullmatch(cell) is not None


def split_limit(cell: str) -> tuple[int, str]:
    """Return -1 and the number for a cell such as `<0.2`, 1 for `>5`, and otherwise 0 and the cell."""
    match = _LIMIT.fullmatch(cell)
    return (-1 if match[1] in "<≤" else 1, match[2]) if match else (0, cell)


def is_value(cell: str) -> bool:
    """Tell whether the cell stands for a measurement, as `<0.1` and a formula without a result do too."""
    return is_number(cell) or is_censored(cell) or (cell.startswith("=") and cell.strip("=") != "")


def is_datum(cell: str) -> bool:
    return is_value(cell) or is_date(cell) or is_time_of_day(cell)


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_datum(cell))


def folded(text: str) -> str:
    """Return the text in lower case, with one space for each run of white space."""
    return " ".join(text.lower().split())


def bare(heading: str) -> str:
    """Return the heading folded, and without its comment mark or unit."""
    return folded(re.sub(r"^#|[(\[].*[)\]]$", "", heading))
