"""Writes a table as CSV in UTF-8, so that a spreadsheet takes text for text."""

import csv
import io
import itertools
import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from ..paths import drafted

_FORMULA = re.compile(r"\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?[0-9]*\.?[0-9]+")


def _cell(content: str | float) -> str:
    if not isinstance(content, str):
        return "" if math.isnan(content) else f"{content:.15g}"
    return f"'{content}" if _FORMULA.match(content) and not _NUMBER.fullmatch(content) else content


def _write(rows: Iterator[list[Any]], file: TextIO) -> None:
    csv.writer(file, lineterminator="\n").writerows(map(_cell, row) for row in rows)


def write_csv(rows: Iterator[list[Any]], path: Path) -> None:
    rows = itertools.chain([next(rows)], rows)  # a table that is refused makes no folder
    if str(path) == "-":
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        _write(rows, sys.stdout)
        return
    with drafted(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        _write(rows, file)
