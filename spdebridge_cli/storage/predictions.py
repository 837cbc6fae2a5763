"""Writes and reads predictions: their rows, their draws, and their scores."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Floats, Indices
from .netcdf import Group
from .result import Result, variables
from .sections import safe_name

KINDS = "reading", "expected", "y"
Columns = Mapping[str, NDArray[Any]]


def joined_columns(tables: Sequence[Columns]) -> dict[str, NDArray[Any]]:
    """Return the tables one below the other, with blanks where one lacks a column."""
    blanks = {name: "" if cells.dtype.kind in "OU" else np.nan for table in tables for name, cells in table.items()}
    return {
        name: np.concatenate([table.get(name, np.full(len(table["time"]), blank)) for table in tables])
        for name, blank in blanks.items()
    }


def write_rows(file: Any, columns: Columns) -> None:
    """Write /rows, which says what each prediction is for, and holds any scores."""
    group = Group(file, "rows", row=np.arange(len(columns["time"])) + 1)
    for name, cells in columns.items():
        group.add(safe_name(name), "row", cells.astype(str) if cells.dtype == object else cells)


class PredictionWriter:
    """Fills /predictions, in any order of its rows."""

    def __init__(self, file: Any, chains: int, draws: Indices, rows: int) -> None:
        group = Group(file, "predictions", chain=np.arange(chains), draw=draws, row=np.arange(rows) + 1)
        self._arrays = [group.create(name, "chain draw row") for name in KINDS]

    def add(self, places: Indices, tables: Sequence[Floats]) -> None:  # (rows,), each (draws, rows)
        span = slice(places[0], places[-1] + 1)
        for array, table in zip(self._arrays, tables, strict=True):
            # HDF5 is slow with a list of places, so rows that lie between are read and written again.
            for chain, block in enumerate(table.reshape(*array.shape[:2], -1)):
                if span.stop - span.start > len(places):
                    whole = array[chain, :, span]
                    whole[:, places - span.start], block = block, whole
                array[chain, :, span] = block


def rows_of(result: Result) -> dict[str, NDArray[Any]]:
    columns = {name: result[f"rows/{name}"] for name in variables(result, "rows")}
    return {
        name: np.array([cell.decode() for cell in cells], dtype=object) if cells.dtype == object else cells
        for name, cells in columns.items()
    }
