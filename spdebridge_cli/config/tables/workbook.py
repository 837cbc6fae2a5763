"""Which kind of workbook a file is, and which of its sheets holds the table."""

import io
import warnings
import zipfile

from ...errors import InputError
from ..faults import suggest
from .cells import is_value
from .excel import xls_sheets, xlsx_sheets
from .opendocument import ods_sheets
from .sheet import MOST_CELLS, Sheet, Tab, TooLarge

_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
SIGNATURES = b"PK\x03\x04", _XLS_SIGNATURE
MOST_UNPACKED_MEGABYTES = 500


def _sheets(raw: bytes, source: str) -> dict[str, Tab]:
    if raw.startswith(_XLS_SIGNATURE):
        return xls_sheets(raw)
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_MEGABYTES * 10**6:
        raise InputError(f"{source}: unpacks to more than the limit of {MOST_UNPACKED_MEGABYTES} MB; save it as CSV")
    return ods_sheets(archive) if "content.xml" in archive.namelist() else xlsx_sheets(raw)


def _chosen(sheets: dict[str, Tab], source: str, wanted: str | None) -> Sheet:
    names = list(sheets)
    if wanted is not None:
        by_number = {str(number): name for number, name in enumerate(names, 1)}
        name = (by_number | {name.strip().lower(): name for name in names}).get(wanted.strip().lower())
        if name is None:
            raise InputError(f"{source}: has no sheet {wanted!r}; {suggest(wanted, names)}")
        return sheets[name].read()
    visible = (tab.read() for tab in sheets.values() if tab.is_visible)
    filled = [sheet for sheet in visible if any(is_value(cell) for row in sheet.rows for cell in row.cells)]
    if len(filled) > 1:
        candidates = ", ".join(sheet.name for sheet in filled)
        raise InputError(f"{source}: has numbers on the sheets {candidates}; choose one with `sheet: NAME`")
    return filled[0] if filled else sheets[names[0]].read()


def read_sheet(raw: bytes, source: str, wanted: str | None) -> Sheet:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            return _chosen(_sheets(raw, source), source, wanted)
    except (InputError, ImportError):
        raise
    except TooLarge:
        trouble = f"larger than the limit of {MOST_CELLS:,} cells"
        raise InputError(f"{source}: {trouble}; remove what is not needed") from None
    except Exception:  # whatever a damaged archive or its XML raises
        trouble = "not a workbook, or a damaged or encrypted one"
        raise InputError(f"{source}: {trouble}; save it as .xlsx without a password, or as CSV") from None
