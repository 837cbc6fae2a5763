"""Tables of numbers from CSV files, as people and spreadsheets save them."""

import csv
import io
import math
import re
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ..faults import shown
from ..files.text import read_text

LARGEST_MEGABYTES = 20
_MISSING = {"", "na", "nan", "n/a", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?[AV]|#{3,}")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")

Row = tuple[int, list[str]]  # line number and cells


class Table(NamedTuple):
    path: Path
    names: list[str]
    lines: list[int]
    rows: list[list[float | None]]

    def column(self, name: str) -> list[float]:
        """A column that may have no gaps."""
        if self.names.count(name) != 1:
            raise InputError(f"{self.path}: needs one column named {name!r}; the header has {', '.join(self.names)}")
        values = [row[self.names.index(name)] for row in self.rows]
        if None in values:
            raise InputError(f"{self.path}:{self.lines[values.index(None)]}: {name} is missing; fill or remove the row")
        return [value for value in values if value is not None]


def _name(cell: str) -> str:
    """A heading without its case, comment mark or unit."""
    return re.sub(r"^#|[(\[].*[)\]]$", "", cell).strip().lower()


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip().replace("−", "-") for cell in cells]) for cells in reader]
    return [row for row in rows if any(row[1])]


def _from_header(path: Path, text: str, first: str) -> tuple[str, list[Row]]:
    """The delimiter that reveals a header with the column `first`, and the rows from that header on."""
    for delimiter in ";\t,":
        try:
            rows = _split(text, delimiter)
        except csv.Error as error:
            raise InputError(f"{path}: not a CSV table ({error}); check its quotes") from None
        headers = [i for i, (_, cells) in enumerate(rows) if first in map(_name, cells) and sum(map(bool, cells)) > 1]
        if headers:
            # A title may have the word too; the header is the last such row before the numbers.
            numbers = next((i for i, row in enumerate(rows) if i > headers[0] and _has_number(row)), len(rows))
            start = max((i for i in headers if i < numbers), key=lambda i: (not _is_comment(rows[i]), i))
            return delimiter, [rows[start], *(row for row in rows[start + 1 :] if not _is_comment(row))]
    raise InputError(f"{path}: no header with a column named {first!r} and others, split by commas, semicolons or tabs")


def _is_comment(row: Row) -> bool:
    return row[1][0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(row[1][0])


def _has_number(row: Row) -> bool:
    return any(_NUMBER.fullmatch(cell) for cell in row[1])


def _check_decimal_mark(path: Path, rows: list[Row], delimiter: str) -> None:
    numbers = [(line, cell) for line, cells in rows for cell in cells if _NUMBER.fullmatch(cell)]
    commas, points = ([(line, cell) for line, cell in numbers if mark in cell] for mark in ",.")
    if commas and points:
        raise InputError(
            f"{path}:{commas[0][0]}: {commas[0][1]} has a comma, but {points[0][1]} on line {points[0][0]} has a point;"
            " use one decimal mark and no thousands separators"
        )
    unusual = points if delimiter == ";" else commas
    if unusual and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in unusual):
        raise InputError(
            f"{path}:{unusual[0][0]}: {unusual[0][1]} may be a decimal or have a thousands separator;"
            " save with commas between cells, decimal points and no separators"
        )


def _number(cell: str, where: str) -> float | None:
    if cell.lower() in _MISSING:
        return None
    if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
        raise InputError(f"{where}: {shown(cell)} is not a finite number; write a plain number, or NA if it is missing")
    return value


def _is_remark(cells: list[str]) -> bool:
    return not any(map(_NUMBER.fullmatch, cells)) and any(cell.lower() not in _MISSING for cell in cells)


def read_table(path: Path, first: str) -> Table:
    if not (text := read_text(path, LARGEST_MEGABYTES)).strip():
        raise InputError(f"{path}: the file is empty")
    delimiter, ((_, header), *rows) = _from_header(path, text, first)
    if not rows:
        raise InputError(f"{path}: has a header but no data")
    if not header[0] and all(cells[0].isdigit() for _, cells in rows):  # the row numbers of R and pandas
        header, rows = header[1:], [(line, cells[1:]) for line, cells in rows]
    used = [i for i, cell in enumerate(header) if cell]
    for line, cells in rows:
        if len(cells) <= used[-1] or any(cell for i, cell in enumerate(cells) if i not in used):
            raise InputError(
                f"{path}:{line}: {len(cells)} cells under {len(used)} headings; give each column a heading and each row"
                " a cell in it (with decimal commas, split the cells by semicolons)"
            )
    _check_decimal_mark(path, rows, delimiter)
    used = [i for i in used if _name(header[i]) == first or not _is_remark([cells[i] for _, cells in rows])]
    values = [[_number(cells[i], f"{path}:{line}: column {header[i]!r}") for i in used] for line, cells in rows]
    return Table(path, [_name(header[i]) for i in used], [line for line, _ in rows], values)
