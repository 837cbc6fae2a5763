"""A sheet of a workbook, whatever its format, as rows of text."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

from .cells import Row, tidied
from .table import Doubts
from .timestamps import EXCEL_EPOCH

MOST_CELLS = 20_000_000
_LONGEST_DURATION_DAYS = 10_000  # a larger number under a format of hours is a date whose day is not shown


class TooLarge(Exception):
    pass


@dataclass
class Sheet:
    name: str
    epoch: datetime
    doubts: Doubts = field(default_factory=dict)
    _filled: dict[int, list[str]] = field(default_factory=dict)  # by line
    _width: int = 0

    @property
    def rows(self) -> list[Row]:
        """The rows include the empty ones, and all have one length."""
        lines = ((line, self._filled.get(line, [])) for line in range(1, max(self._filled, default=0) + 1))
        return [Row(line, cells + [""] * (self._width - len(cells))) for line, cells in lines]

    def put(self, line: int, values: Sequence[object]) -> None:
        cells = ["" if value is None else tidied(str(value)) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            self._filled[line], self._width = cells, max(self._width, len(cells))
            if line * self._width > MOST_CELLS:
                raise TooLarge

    def doubt(self, warning: str, line: int, column: int | None = None) -> None:
        self.doubts.setdefault(warning, []).append((line, column))

    def hide(self, line: int) -> None:
        self.doubt("is hidden or filtered out, but is read like the others; show it, or delete it", line)

    def merge(self, line: int, columns: range) -> None:
        for column in columns:
            self.doubt("has a merged cell, which counts only in its first row and column; unmerge it", line, column)

    def time_text(self, days: float, number_format: str) -> str:
        """Write out a number that is formatted as a date or a time. Only the format tells 24:00 from 1 January 1900."""
        codes = re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", number_format.lower())
        is_clock = re.search("[hs]", codes) or re.search(r"\[[hms]+\]", number_format.lower())
        if abs(days) < 1 or (is_clock and "y" not in codes and abs(days) < _LONGEST_DURATION_DAYS):
            minutes, milliseconds = divmod(round(abs(days) * 86_400_000), 60_000)
            return f"{'-' * (days < 0)}{minutes // 60}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"
        if self.epoch == EXCEL_EPOCH and 0 < days < 60:  # before the 29 February that Excel counts in 1900
            days += 1
        with suppress(OverflowError):
            return date_text(self.epoch + timedelta(milliseconds=round(days * 86_400_000)))
        return "#VALUE!"


class Tab(NamedTuple):
    is_visible: bool
    read: Callable[[], Sheet]


def date_text(moment: datetime) -> str:
    return str(moment).removesuffix(" 00:00:00")
