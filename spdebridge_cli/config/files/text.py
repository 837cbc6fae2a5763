"""Text files, in the encodings that editors and spreadsheets write."""

import codecs
import itertools
import re
from pathlib import Path

from ...errors import InputError

_SAVE_AS_TEXT = "save it as UTF-8 text (from a spreadsheet: as CSV)"
_FROM_MATLAB = "a MATLAB file; write its table from MATLAB with writematrix(A, 'data.csv') or writetable"
_FROM_R = 'an R data file; load it in R, and write its table with write.csv(table, "data.csv")'
_BINARY_SUFFIXES = {
    ".mat": _FROM_MATLAB,
    **dict.fromkeys([".rda", ".rdata", ".rds"], _FROM_R),
    **dict.fromkeys([".gz", ".bz2", ".xz", ".7z"], "compressed; unpack it first"),
    **dict.fromkeys([".npy", ".parquet", ".feather"], "a binary table; write it as CSV, or pass it from Python"),
}
_BINARY_STARTS = {
    b"MATLAB ": _FROM_MATLAB,
    b"RDX": _FROM_R,
    b"\x89HDF": "an HDF5 file, not text; results go to `summary`, `plot` or `export`",
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode_bytes(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding)
    if raw.count(0) > len(raw) // 4:
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, which all Windows code pages share; another page only respells names and notes.
        return raw.decode("cp1252", errors="replace")


def read_bytes(path: Path, most_megabytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            blocks = list(itertools.islice(iter(lambda: file.read(10**6), b""), most_megabytes + 1))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}); check the path") from None
    if blocks and (b"\0" in blocks[0] or blocks[0].startswith(b"BZh")):
        known = (kind for start, kind in _BINARY_STARTS.items() if blocks[0].startswith(start))
        if kind := next(known, _BINARY_SUFFIXES.get(path.suffix.lower())):
            raise InputError(f"{path}: this is {kind}")
    if len(blocks) > most_megabytes:
        raise InputError(f"{path}: larger than the limit of {most_megabytes} MB for this kind of file")
    return b"".join(blocks)


def decoded(raw: bytes, path: Path) -> str:
    """Return the file's text, with plain line ends and spaces."""
    try:
        text = decode_bytes(raw)
    except UnicodeDecodeError:
        raise InputError(f"{path}: not a text file; {_SAVE_AS_TEXT}") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}: not a text file, with a NUL character on line {line}; {_SAVE_AS_TEXT}")
    text = text.replace("\ufeff", "").rstrip("\x1a")  # files that were joined have a byte-order mark each
    return re.sub(r"\r+\n|\r", "\n", re.sub("[\xa0\u202f]", " ", text))
