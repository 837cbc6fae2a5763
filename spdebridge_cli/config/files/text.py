"""Text files, in the encodings that editors and spreadsheets write."""

import codecs
import re
from pathlib import Path

from ...errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding)
    if raw.count(0) > len(raw) // 4:
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, which all Windows code pages share; another page only respells names and notes.
        return raw.decode("cp1252", errors="replace")


def read_text(path: Path, most_megabytes: int) -> str:
    """The file's text, with plain line ends and spaces."""
    try:
        with path.open("rb") as file:
            raw = file.read(most_megabytes * 10**6 + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}); check the path") from None
    if raw.startswith(b"\x89HDF"):
        raise InputError(f"{path}: this is an HDF5 file, not text; results go to `summary`, `plot` or `export`")
    if len(raw) > most_megabytes * 10**6:
        raise InputError(f"{path}: larger than the limit of {most_megabytes} MB for this kind of file")
    try:
        text = _decode(raw)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: not a text file; save it as UTF-8 text (from a spreadsheet: as CSV)")
    return re.sub(r"\r+\n|\r", "\n", re.sub("[\xa0\u202f]", " ", text.lstrip("\ufeff").rstrip("\x1a")))
