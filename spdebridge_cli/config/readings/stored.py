"""The keys that give the same records again without any file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...engine.arrays import Floats
from ..specs.clock import Clock
from ..specs.observation import ValuesFile
from ..tables.writer import LONGEST_LIST, as_cells, as_text
from .records import Records


def _as_table(records: Records, clock: Clock, names: Sequence[str]) -> ValuesFile:
    """Return the records as an inline table. Its headings are new, as the user's may be numbers, equal or absent."""
    columns: dict[str, Floats | Sequence[str] | Sequence[float]] = {"time": clock.written(records.times)}
    if records.positions is not None:
        columns |= dict(zip("xy", records.positions.T, strict=False))
    if records.sensors is not None:
        columns["region"] = [names[i] for i in records.sensors]
    if records.fields is not None:
        columns["field"] = list(records.fields)
    keys: dict[str, Any] = {name: name for name in columns}
    for key, stem, table in (("value" if records.is_long else "columns", "v", records.values), ("sd", "s", records.sd)):
        if table is not None:
            keys[key] = [f"{stem}{i + 1}" for i in range(table.shape[1])]
            columns |= dict(zip(keys[key], table.T, strict=True))
    for name, sides in zip(
        keys.get("value") or keys["columns"], () if records.censored is None else records.censored.T, strict=False
    ):
        cells = as_cells(columns[name])
        columns[name] = [
            cell and f"{'< >'[int(side) + 1]}{cell}".strip() for side, cell in zip(sides, cells, strict=True)
        ]
    for i, (name, table) in enumerate(records.covariates.items()):
        headings = keys.setdefault("covariates", {})[name] = [f"c{i + 1}_{j + 1}" for j in range(table.shape[1])]
        columns |= dict(zip(headings, table.T, strict=True))
    for i, (name, labels) in enumerate(records.labels.items()):
        keys.setdefault("labels", {})[name], columns[f"l{i + 1}"] = f"l{i + 1}", list(labels[:, 0])
    return ValuesFile.model_validate({"text": as_text(columns), "missing": [], **keys})


def stored_keys(records: Records, is_simulated: bool, clock: Clock, names: Sequence[str]) -> dict[str, Any]:
    """Return the keys of `observation` that hold the records: as lists if they are few and plain, else as a table."""
    distinct = records.times._replace(model=np.unique(records.times.model))
    has_more = records.sd is not None or records.censored is not None or records.covariates or records.labels
    is_plain = not records.is_long and not has_more and records.values.size <= LONGEST_LIST
    values: object = "simulate"
    if is_plain and not is_simulated:
        values = tuple(map(tuple, np.where(np.isnan(records.values), np.array(None), records.values).tolist()))
    elif not is_simulated:
        values = _as_table(records, clock, names)
    has_times = is_simulated or (not records.is_long and len(distinct.model) <= LONGEST_LIST)
    times = tuple(clock.written(distinct)) if has_times else None
    return {"times": times, "values": values, "headings": records.headings}
