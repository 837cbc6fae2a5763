"""A sheet of an Excel workbook to rows of cells."""

import io
import warnings
import zipfile
from datetime import datetime, timedelta
from typing import TYPE_CHECKING

from ...errors import InputError
from ..faults import suggest
from .cells import Row, tidied

if TYPE_CHECKING:
    from openpyxl import Workbook

SIGNATURE = b"PK\x03\x04"
OLD_SIGNATURE = b"\xd0\xcf\x11\xe0"
UNPACKED_MEGABYTES = 500
MOST_CELLS = 20_000_000


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else tidied(str(value))


def _sheet_name(book: "Workbook", source: str, wanted: str | None) -> str:
    if wanted is not None:
        names = [sheet.title for sheet in book.worksheets]
        for name in names:
            if name.strip().lower() == wanted.strip().lower():
                return str(name)
        if wanted in map(str, range(1, len(names) + 1)):
            return str(names[int(wanted) - 1])
        raise InputError(f"{source}: has no sheet {wanted!r}; {suggest(wanted, names)}")
    filled = []
    for sheet in book.worksheets:
        sheet.reset_dimensions()
        has_numbers = any(isinstance(cell, int | float) for row in sheet.values for cell in row)
        if has_numbers and sheet.sheet_state == "visible":
            filled.append(sheet.title)
    if len(filled) > 1:
        raise InputError(f"{source}: has numbers on the sheets {', '.join(filled)}; choose one with `sheet: NAME`")
    return str(filled[0] if filled else book.worksheets[0].title)


def _read(raw: bytes, source: str, wanted: str | None, computed: bool) -> tuple[str, list[list[object]]]:
    from openpyxl import load_workbook  # takes a while to import

    book = load_workbook(io.BytesIO(raw), read_only=True, data_only=computed)
    name = _sheet_name(book, source, wanted)
    sheet = book[name]
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
    rows, width = [], 0
    for values in sheet.values:
        row = list(values)
        while row and row[-1] is None:
            row.pop()
        rows.append(row)
        width = max(width, len(row))
        if row and len(rows) * width > MOST_CELLS:
            raise InputError(f"{source}: larger than the limit of {MOST_CELLS:,} cells; remove what is not needed")
    while rows and not rows[-1]:
        rows.pop()
    return name, [row + [None] * (width - len(row)) for row in rows]


def _is_formula(cell: object) -> bool:
    return (isinstance(cell, str) and cell.startswith("=")) or type(cell).__name__.endswith("Formula")


def _values(raw: bytes, source: str, wanted: str | None) -> tuple[str, list[list[object]]]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > UNPACKED_MEGABYTES * 10**6:
            raise InputError(f"{source}: unpacks to more than the limit of {UNPACKED_MEGABYTES} MB; save it as CSV")
    name, written = _read(raw, source, wanted, computed=False)
    formulas = [(i, j) for i, row in enumerate(written) for j, cell in enumerate(row) if _is_formula(cell)]
    if formulas:
        _, computed = _read(raw, source, name, computed=True)
        results = {(i, j): computed[i][j] for i, j in formulas if i < len(computed) and j < len(computed[i])}
        # If no formula has a result, the workbook was never calculated. They stay as text, and do not pass for gaps.
        if any(result is not None for result in results.values()):
            for i, j in formulas:
                written[i][j] = results.get((i, j))
    return name, written


def sheet_rows(raw: bytes, source: str, wanted: str | None) -> tuple[str, list[Row]]:
    """The sheet's name, and all its rows."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            name, rows = _values(raw, source, wanted)
    except (InputError, ImportError):
        raise
    except Exception:  # whatever a damaged archive or its XML raises
        raise InputError(f"{source}: not an Excel workbook, or a damaged one; save it as .xlsx or as CSV") from None
    return name, [Row(line, list(map(_text, row))) for line, row in enumerate(rows, 1)]
