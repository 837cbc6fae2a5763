"""Tables from text files and workbooks, as people and spreadsheets save them."""

import math
import re
import statistics
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ..files.text import decoded, read_bytes
from . import workbook
from .cells import GAP, SPREADSHEET_ERROR, Comment, Row, is_datum, is_text
from .delimited import DELIMITERS, delimiter_of, split_rows
from .header import Beginning, any_header, named_header
from .table import Table
from .timestamps import is_date, is_time_of_day

LARGEST_MEGABYTES = 50
_MOST_UNIT_ROWS = 2


class Hints(NamedTuple):
    """The hints hold what the experiment says about a table."""

    headings: frozenset[str]  # bare ones that the header should have
    has_header: bool | None
    gap_words: frozenset[str]


def _with_comments(rows: list[Row]) -> Iterator[Row]:
    """A line that starts with # is a comment. But in a first column of labels, `#3` is one more label."""
    like = next((row.cells for row in reversed(rows) if not row.cells[0].startswith("#") and row.has_datum), None)
    like, labels = like or rows[-1].cells, {row.cells[0] for row in rows}
    top = next((line for line, cells in rows if len(cells) == len(like) and not cells[0].startswith("#")), math.inf)

    def is_labelled(row: Row) -> bool:
        label = row.cells[0]
        form = r"#\w.*" if row.line > top else r"#\d+\w?"  # above all other rows, `#site` is the header
        if (
            not re.fullmatch(form, label)
            or not is_text(like[0])
            or label[1:] in labels
            or len(row.cells) != len(like)
            or not row.has_datum
        ):
            return False
        return not any(is_text(cell) and is_datum(other) for cell, other in zip(row.cells, like, strict=True))

    for row in rows:
        is_marked = row.cells[0].startswith("#") and not SPREADSHEET_ERROR.fullmatch(row.cells[0])
        yield Comment(*row) if is_marked and not is_labelled(row) else row


def _beginning(rows: list[Row], headings: Collection[str], has_header: bool | None) -> Beginning:
    named = None if has_header is False else named_header(rows, headings)
    header, first = named or any_header(rows)
    if has_header and header is None and first < len(rows):
        return Beginning(rows[first], first + 1)
    if has_header is False and header is not None and header.has_datum and not header.is_comment:
        return Beginning(None, rows.index(header))
    return Beginning(None if has_header is False else header, first)


def _holds_units(row: Row, below: list[Row]) -> bool:
    """Tell whether the row has words where the next ones have numbers, and no number itself."""
    if row.has_datum:
        return False
    pairs = (pair for other in below for pair in zip(row.cells, other.cells, strict=False))
    return any(is_text(cell) and not cell.startswith("#") and is_datum(under) for cell, under in pairs)


def _without_repeats(rows: list[Row], header: Row, titles: int, units: list[Row]) -> list[Row]:
    """Where files were joined, the header comes again with its units, and with titles that may have changed."""
    leading = next((j for j, cell in enumerate(rows[0].cells) if is_datum(cell)), 0)

    def is_title(row: Row) -> bool:
        cell = "".join(row.cells[leading : leading + 1])
        return is_text(cell) if cell else not row.has_datum

    kept: list[Row] = []
    expected: list[list[str]] = []
    for row in rows:
        if row.cells == header.cells:
            expected = [row.cells for row in units]
            for _ in range(titles):
                if kept and is_title(kept[-1]):
                    kept.pop()
        elif row.cells not in expected:
            kept.append(row)
            expected = []
    return kept


def _joined(row: Row, belong_together: Callable[[str, str], bool]) -> Row:
    cells: list[str] = []
    for cell in row.cells:
        if cells and belong_together(cells[-1], cell):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return Row(row.line, cells)


def _aligned(headings: list[str], rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Where spaces split the cells, a time shares a heading with its PM or its date, and R's row numbers have none."""
    for belong_together in (lambda a, b: is_time_of_day(f"{a} {b}"), lambda a, b: is_date(a) and is_time_of_day(b)):
        if len(rows[0].cells) > len(headings):
            rows = [_joined(row, belong_together) for row in rows]
    if all(len(cells) == len(headings) + 1 and cells[0] == str(i) for i, (_, cells) in enumerate(rows, 1)):
        headings = ["", *headings]
    return headings, rows


def _check_widths(source: str, headings: list[str], rows: list[Row]) -> None:
    width = len(headings)
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            if any(headings):
                trouble = f"under {width} headings; give each column a heading and each row a cell in it"
            else:
                trouble = f"where most rows have {width}; fill the gaps with NA, or put # before a line that is no row"
            raise InputError(
                f"{source}:{line}: {len(cells)} cells {trouble} (with decimal commas, split the cells by semicolons)"
            )


def _table(source: str, every_row: list[Row], delimiter: str, hints: Hints) -> Table:
    filled = [row for row in every_row if any(row.cells)]
    if not filled:
        raise InputError(f"{source}: the file is empty")
    if hints.gap_words:
        filled = [Row(line, [GAP if cell in hints.gap_words else cell for cell in cells]) for line, cells in filled]
    filled = list(_with_comments(filled))
    header, first = _beginning(filled, hints.headings, hints.has_header)
    rows = [row for row in filled[first:] if not row.is_comment]
    headings: list[str] = []
    units: list[Row] = []
    if header:
        headings = [header.cells[0].removeprefix("#").strip(), *header.cells[1:]]
        while headings and not headings[-1]:
            headings.pop()
        units = [row for row in filled[:first] if row.line > header.line and not row.is_comment]
        while rows and len(units) < _MOST_UNIT_ROWS and _holds_units(rows[0], rows[1:10]):
            units.append(rows.pop(0))
        if rows and any(map(is_text, header.cells)):
            rows = _without_repeats(rows, header, filled.index(header), units)
    if not rows:
        raise InputError(f"{source}: has {'a header but ' if header else ''}no data")
    if not headings:
        headings = [""] * statistics.mode(len(row.cells) for row in reversed(rows))
    elif delimiter == " ":
        headings, rows = _aligned(headings, rows)
    _check_widths(source, headings, rows)
    # Bare separators above the first values may be a row too, with all its values missing.
    above = header.line if header else rows[0].line if first else 0
    empty = (row for row in every_row if not any(row.cells))
    gaps = [line for line, cells in empty if (above if len(cells) > 1 else rows[0].line) < line < rows[-1].line]
    notes = [f"cells split by {DELIMITERS[delimiter]}"] if delimiter and len(headings) > 1 else []
    notes += [f"header on line {header.line}" if header else "no header"]
    notes += [f"line {row.line} skipped as units" for row in units]
    read = {row.line for row in rows}
    skipped = [row for row in filled if row.line not in read and not (header and row.cells == header.cells)]
    return Table(source, headings, rows, delimiter, gaps, notes, skipped, units)


@lru_cache(maxsize=4)  # the experiments of a study may share one table
def parse_table(text: str, source: str, hints: Hints) -> Table:
    delimiter = delimiter_of(text, hints.headings)
    return _table(source, split_rows(text, delimiter, source), delimiter, hints)


def read_table(path: Path, hints: Hints, sheet_name: str | None) -> Table:
    raw = read_bytes(path, LARGEST_MEGABYTES)
    if raw.startswith(workbook.SIGNATURES):
        sheet = workbook.read_sheet(raw, str(path), sheet_name)
        table = _table(str(path), sheet.rows, "", hints)
        return replace(table, notes=[f"sheet {sheet.name}", *table.notes], doubts=sheet.doubts, epoch=sheet.epoch)
    if sheet_name is not None:
        raise InputError(f"{path}: is text, not a workbook; remove `sheet`")
    return parse_table(decoded(raw, path), str(path), hints)
