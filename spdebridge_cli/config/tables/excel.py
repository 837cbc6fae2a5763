"""Excel's workbooks: .xlsx through openpyxl, and the older .xls through xlrd. Both are slow to import."""

import io
import re
import zipfile
from datetime import datetime
from functools import partial
from typing import Any

from .sheet import Sheet, Tab, date_text
from .table import RECALCULATE
from .timestamps import EXCEL_EPOCH

_EPOCH_1904 = datetime(1904, 1, 1)
_XML_TRUE = rb"""=["'](?:1|true)["']"""


def _formulas(page: Any) -> dict[tuple[int, int], str]:
    page.reset_dimensions()
    cells = (cell for row in page.rows for cell in row if cell.data_type == "f")
    return {(cell.row, cell.column - 1): str(getattr(cell.value, "text", cell.value)) for cell in cells}


def _xlsx_sheet(raw: bytes, page: Any, is_stale: bool) -> Sheet:
    """`is_stale` says that the workbook asks to be calculated. Libraries that write formulas then save 0 for each."""
    from openpyxl import load_workbook
    from openpyxl.styles.numbers import is_date_format
    from openpyxl.utils import range_boundaries

    sheet = Sheet(page.title, page.parent.epoch)
    # What openpyxl does not tell while it streams a sheet.
    xml = zipfile.ZipFile(io.BytesIO(raw)).read(page._worksheet_path)
    for tag in re.findall(rb"<(?:\w+:)?row\b[^>]*\bhidden" + _XML_TRUE + rb"[^>]*", xml):
        for line in re.findall(rb"\br=.(\d+)", tag):
            sheet.hide(int(line))
    for area in re.findall(rb"<(?:\w+:)?mergeCell\b[^>]*\bref=.([A-Z]+\d+:[A-Z]+\d+)", xml):
        left, top, right, _ = range_boundaries(area.decode())
        sheet.merge(top, range(left - 1, right))
    has_formulas = re.search(rb"<(?:\w+:)?f[ >/]", xml)
    formulas = _formulas(load_workbook(io.BytesIO(raw), read_only=True)[page.title]) if has_formulas else {}

    page.reset_dimensions()  # some programs state a wrong size, which would cut the table short
    rows, zeros, calculated = {}, [], set()
    for line, cells in enumerate(page.rows, 1):
        values = [cell.value for cell in cells]
        for column, (cell, value) in enumerate(zip(cells, values, strict=True)):
            if isinstance(value, datetime):
                values[column] = date_text(value)
            elif value is not None and cell.data_type == "n" and is_date_format(cell.number_format):
                values[column] = sheet.time_text(value, cell.number_format)
            if (line, column) not in formulas:
                continue
            if value is None and cell.data_type != "str":  # the result "" is a gap, but no result is not
                values[column] = formulas[line, column]
            elif is_stale and value == 0:
                zeros.append((line, column))
                rows[line] = values
            else:
                calculated.add(column)
        sheet.put(line, values)
    for line, column in zeros:
        if column in calculated:
            sheet.doubt(f"has a formula whose result, 0, may never have been calculated; {RECALCULATE}", line, column)
        else:
            rows[line][column] = formulas[line, column]
            sheet.put(line, rows[line])
    return sheet


def xlsx_sheets(raw: bytes) -> dict[str, Tab]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    book._date_formats = set()  # keep the numbers, since its dates cannot tell a duration from a day of 1900
    archive = zipfile.ZipFile(io.BytesIO(raw))
    settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    is_stale = bool(re.search(rb"fullCalcOnLoad" + _XML_TRUE + rb"|calc(Completed|OnSave)=.(0|false)", settings))
    return {
        page.title: Tab(page.sheet_state == "visible", partial(_xlsx_sheet, raw, page, is_stale))
        for page in book.worksheets
    }


def _xls_sheet(page: Any) -> Sheet:
    import xlrd

    book = page.book
    sheet = Sheet(page.name, _EPOCH_1904 if book.datemode else EXCEL_EPOCH)
    for index, cells in enumerate(page.get_rows()):
        values = [cell.value for cell in cells]
        for column, cell in enumerate(cells):
            if cell.ctype == xlrd.XL_CELL_DATE:
                number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
                values[column] = sheet.time_text(cell.value, number_format or "")
            elif cell.ctype == xlrd.XL_CELL_NUMBER:
                values[column] = repr(cell.value).removesuffix(".0")
            elif cell.ctype == xlrd.XL_CELL_ERROR:
                values[column] = xlrd.error_text_from_code.get(cell.value, "#VALUE!")
            elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
                values[column] = bool(cell.value)
            elif cell.ctype == xlrd.XL_CELL_TEXT and not cell.value:
                cure = f"if it should have a result, {RECALCULATE}"
                sheet.doubt(f"has a formula or a text that is empty, and counts as a gap; {cure}", index + 1, column)
        sheet.put(index + 1, values)
    for index in (index for index, about in page.rowinfo_map.items() if about.hidden):
        sheet.hide(index + 1)
    for top, _, left, right in page.merged_cells:
        sheet.merge(top + 1, range(left, right))
    return sheet


def xls_sheets(raw: bytes) -> dict[str, Tab]:
    import xlrd

    book = xlrd.open_workbook(file_contents=raw, formatting_info=True, logfile=io.StringIO())
    return {page.name: Tab(page.visibility == 0, partial(_xls_sheet, page)) for page in book.sheets()}
