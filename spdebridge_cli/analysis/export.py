"""Mean, sd and quantiles as a tidy table: one row for each time and point, and nothing but numbers in its cells."""

import csv
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ..errors import InputError
from ..result import Result
from .draws import StoredPaths


def probabilities(text: str) -> list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = [math.nan]
    if not all(0 < value < 1 for value in values):
        raise InputError(f"--quantiles {text}: give numbers between 0 and 1, split by commas, as in 0.05,0.5,0.95")
    return values


def lacks_quantiles(result: Result) -> bool:
    return "posterior/y" not in result and not result["paths/draw"].size


def tidy_table(result: Result, levels: list[float]) -> Iterator[list[Any]]:
    """The header, then the rows."""
    statistics = ["mean", "sd", *(f"q{100 * level:g}" for level in levels)]
    if result.attrs["draws"] == 0 or result.attrs.get("kept") == 0:
        raise InputError(f"{result.path}: holds no draws, so there is nothing to export; `spdebridge summary` says why")
    if "posterior/y" in result:
        yield ["component", *statistics]
        for i, y in enumerate(np.moveaxis(result["posterior/y"], -1, 0), 1):
            yield [i, float(y.mean()), float(y.std()), *np.quantile(y, levels).tolist()]
        return
    paths, mean, sd = StoredPaths(result), result["summary/mean"], result["summary/sd"]
    places = np.meshgrid(*paths.space.values(), indexing="ij")
    yield ["time", *paths.space, *statistics, *["truth"] * (paths.truth is not None)]
    for step, time in enumerate(paths.times):
        columns = [np.full_like(mean[step], time), *places, mean[step], sd[step], *paths.field_quantiles(step, levels)]
        if paths.truth is not None:
            columns.append(paths.field(paths.truth[step]))
        yield from np.reshape(columns, (len(columns), -1)).T.tolist()


def _write(rows: Iterator[list[Any]], file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    for row in rows:
        writer.writerow([c if isinstance(c, str) else "" if math.isnan(c) else f"{c:.15g}" for c in row])


def write_csv(rows: Iterator[list[Any]], path: Path) -> None:
    if str(path) == "-":
        _write(rows, sys.stdout)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.draft")
    try:
        with draft.open("w", encoding="ascii", newline="") as file:
            _write(rows, file)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
