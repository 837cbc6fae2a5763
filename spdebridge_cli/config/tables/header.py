"""Where a table's header and its data begin."""

import statistics
from collections.abc import Collection
from typing import NamedTuple

from .cells import Row, bare, folded, is_datum, is_missing, is_number, is_text
from .delimited import SAMPLED_LINES


class Beginning(NamedTuple):
    header: Row | None
    first: int  # the index of the first row below the titles and the header


def named_header(rows: list[Row], headings: Collection[str]) -> Beginning | None:
    """Find the row with the most of these bare headings."""
    counts = {}
    for i, (_, cells) in enumerate(rows):
        joined = folded("".join(cells))
        if any(heading in joined for heading in headings):
            counts[i] = len(set(map(bare, cells)).intersection(headings)), sum(map(bool, cells)) > 1
    best = max(counts.values(), default=(0, False))
    if not best[0]:
        return None
    candidates = [i for i, count in counts.items() if count == best]
    # A title may have the words too; the header is the last such row before the numbers.
    below = range(candidates[0] + 1, len(rows))
    numbers = next((i for i in below if any(map(is_number, rows[i].cells))), len(rows))
    index = max((i for i in candidates if i < numbers), key=lambda i: (not rows[i].is_comment, i))
    return Beginning(rows[index], index + 1)


def _is_flawed_data(row: Row, width: int) -> bool:
    """A flawed row must raise an error, not vanish as a title. A header such as `day,0.3,0.7` starts with a word."""
    filled = [cell for cell in row.cells if cell]
    starts_with_word = not row.cells[0] or (is_text(row.cells[0]) and not any(map(str.isdigit, row.cells[0])))
    numbers = sum(map(is_datum, filled))
    is_mostly_numbers = 2 * numbers >= len(filled)
    return row.cells[0].startswith("#") or (is_mostly_numbers and (numbers >= max(width, 2) or not starts_with_word))


def any_header(rows: list[Row]) -> Beginning:
    """The data begin with the first row that is like the last ones. A full row above them is the header."""
    body = [i for i, row in enumerate(rows) if not row.is_comment]
    sample = [rows[i].cells for i in body[-SAMPLED_LINES:] if rows[i].has_datum]
    if not sample:
        return Beginning(rows[body[0]], body[0] + 1) if body else Beginning(None, len(rows))
    width = statistics.mode(len(cells) for cells in reversed(sample))
    columns = zip(*(cells for cells in sample if len(cells) == width), strict=True)
    numeric = [j for j, cells in enumerate(columns) if sum(map(is_datum, cells)) >= max(1, sum(map(is_text, cells)))]

    def is_data(cells: list[str]) -> bool:
        if len(cells) < width or any(is_text(cells[j]) for j in numeric):
            return False
        return any(cells[j] for j in numeric) or is_missing(cells[0])

    place = next((n for n, i in enumerate(body) if is_data(rows[i].cells)), 0)
    while place and _is_flawed_data(rows[body[place - 1]], width):
        place -= 1
    first = body[place]
    full = [row for row in rows[:first][-3:] if sum(map(bool, row.cells)) >= max(width - 1, min(width, 2))]
    fitting = [row for row in full if not any(row.cells[width:])]
    header = max(fitting, key=lambda row: (not row.is_comment, len(set(row.cells) - {""})), default=None)
    return Beginning(header, first)
