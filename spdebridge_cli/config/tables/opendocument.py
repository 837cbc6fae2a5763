"""OpenDocument spreadsheets (.ods), as LibreOffice saves them."""

import zipfile
from copy import copy
from datetime import datetime, timedelta
from functools import partial
from xml.etree.ElementTree import Element, iterparse

from .cells import SPREADSHEET_ERROR
from .sheet import MOST_CELLS, Sheet, Tab, TooLarge, date_text
from .timestamps import EXCEL_EPOCH, read_duration

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "style", "table", "text")
)
_IS_ERROR = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type", "error"
_WHITE_SPACE = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}
_MOST_REPEATED_SPACES = 100  # so that a small file cannot fill the memory


def _shown(node: Element) -> str:
    """A paragraph has elements for its repeated spaces, its tabs and its line breaks."""
    if node.tag in _WHITE_SPACE:
        return _WHITE_SPACE[node.tag] * min(int(node.get(f"{_TEXT}c", 1)), _MOST_REPEATED_SPACES)
    if node.tag == f"{_OFFICE}annotation":
        return ""
    return (node.text or "") + "".join(_shown(child) + (child.tail or "") for child in node)


def _text(cell: Element, sheet: Sheet) -> str:
    paragraphs, formula = cell.findall(f"{_TEXT}p"), cell.get(f"{_TABLE}formula")
    shown = "\n".join(map(_shown, paragraphs))
    # Excel saves an error as the number 0, and only shows what it is. ### is a number in a narrow column.
    is_error = _IS_ERROR in cell.items() or (SPREADSHEET_ERROR.fullmatch(shown) and shown.strip("#"))
    kind = None if is_error else cell.get(f"{_OFFICE}value-type")
    if kind in ("float", "percentage", "currency"):
        return cell.attrib[f"{_OFFICE}value"].removesuffix(".0")
    if kind == "date":
        return date_text(datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"]))
    if kind == "time":
        return sheet.time_text(read_duration(cell.attrib[f"{_OFFICE}time-value"]) / timedelta(days=1), "[h]")
    if formula and not (kind or paragraphs):
        return f"={formula.partition('=')[2]}"
    return shown or cell.get(f"{_OFFICE}string-value", "")


def _put_row(row: Element, sheet: Sheet, lines: range) -> None:
    """Rows and cells say how often they repeat. The last ones are empty, and fill the sheet to its edge."""
    cells: list[str] = []
    column = 0
    for cell in row:
        count = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        width, height = (int(cell.get(f"{_TABLE}number-{axis}-spanned", 1)) for axis in ("columns", "rows"))
        if width * height > 1:
            sheet.merge(lines[0], range(column, column + min(width, 2**14)))
        if cell.tag == f"{_TABLE}table-cell" and (text := _text(cell, sheet)):
            if column + count > MOST_CELLS:
                raise TooLarge
            cells += [""] * (column - len(cells)) + [text] * count
        column += count
    for line in lines if cells else ():
        sheet.put(line, cells)
        if row.get(f"{_TABLE}visibility", "visible") != "visible":
            sheet.hide(line)


def ods_sheets(archive: zipfile.ZipFile) -> dict[str, Tab]:
    sheets: dict[str, Tab] = {}
    epoch, hidden_styles = EXCEL_EPOCH, set()
    sheet, line = Sheet("", epoch), 1
    for _, node in iterparse(archive.open("content.xml")):
        if node.tag == f"{_TABLE}table-row":
            lines = range(line, line + int(node.get(f"{_TABLE}number-rows-repeated", 1)))
            _put_row(node, sheet, lines)
            line = lines.stop
            node.clear()
        elif node.tag == f"{_TABLE}table":
            sheet.name, sheet.epoch = node.attrib[f"{_TABLE}name"], epoch
            sheets[sheet.name] = Tab(node.get(f"{_TABLE}style-name") not in hidden_styles, partial(copy, sheet))
            sheet, line = Sheet("", epoch), 1
        elif node.tag == f"{_TABLE}null-date":
            epoch = datetime.fromisoformat(node.get(f"{_TABLE}date-value", str(epoch)))
        elif node.tag == f"{_STYLE}style" and any(part.get(f"{_TABLE}display") == "false" for part in node):
            hidden_styles.add(node.get(f"{_STYLE}name"))
    return sheets
