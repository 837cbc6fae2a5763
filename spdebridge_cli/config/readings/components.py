"""Measurements arranged as a table of times by components."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Floats, Indices
from ..faults import Fault
from .records import Records

# If a table by sensor would be more than this many times larger than one by slot, the sensors count as moving.
MOST_COMPONENTS_PER_SLOT = 4
MOST_CELLS = 50_000_000  # in the table of times by components


class Sites(NamedTuple):
    """The distinct ways in which the state is read."""

    sensor: Indices  # (sites,): the place in the operator's list, and in that of noise_sd; 0 if it has none
    centres: Floats | None  # (sites, d), for points and windows
    widths: Floats | None  # (sites, d); 0 for a point
    fields: tuple[str, ...] | None  # (sites,), if the experiment names any


def _same(a: object, b: object) -> bool:
    """Tell whether two fields of `Readings` are equal, with NaN equal to NaN."""
    if isinstance(a, Sites) and isinstance(b, Sites):
        return all(map(_same, a, b))
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.array_equal(a, b, equal_nan=a.dtype != object)
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    return type(a) is type(b) and a == b


@dataclass(frozen=True, eq=False)
class Readings:
    """The observed values as a table of times by components.

    A component is one sensor and replicate. If the sensors are `moving`, it is only a slot for any value.
    """

    sites: Sites
    moving: bool
    steps: Indices  # (times,), increasing
    site: Indices  # (times, k); -1 in an empty slot
    values: Floats  # (times, k); NaN where missing, and 0 where still to be simulated
    sd: Floats | None  # (times, k), from the table; 0 where there is no value
    given_times: Floats | None  # (times, k), if any is not its grid time; NaN where there is no value
    headings: tuple[str, ...] | None  # (k,): of the column that each component came from
    censored: Floats | None  # (times, k), if any value is; these three are as in `Records`
    covariates: dict[str, Floats]
    labels: dict[str, NDArray[np.object_]]

    def __eq__(self, other: object) -> bool:
        names = [part.name for part in fields(self)]
        return isinstance(other, Readings) and all(_same(getattr(self, n), getattr(other, n)) for n in names)


def ranks(*keys: Indices) -> Indices:
    """Return, for each entry, how many earlier ones have the same keys."""
    order = np.lexsort(keys)
    starts = np.logical_or.reduce([np.diff(key[order], prepend=-1) != 0 for key in keys])
    positions = np.arange(len(order))
    found = np.empty_like(positions)
    found[order] = positions - np.maximum.accumulate(np.where(starts, positions, 0))
    return found


def arrange(records: Records, sites: Sites, site: Indices, step: Indices, shifted: bool, may_move: bool) -> Readings:
    """Arrange the records as a table of times by components.

    `site` is (rows, columns) as the values are, and `step` is (rows,). With `shifted`, the times as given are kept
    beside the steps. With `may_move`, a sparse table may be packed into slots.
    """
    steps, time_of_row = np.unique(step, return_inverse=True)
    row, column = np.nonzero(~np.isnan(records.values))
    time, at = time_of_row[row], site[row, column]

    # A series is one column's values at one site. It takes a component for each value that it has at one time.
    per_site = records.values.shape[1] if records.is_long else 1
    series = at * per_site + column if records.is_long else at
    rank = ranks(series, time)
    depth = np.ones(len(sites.sensor) * per_site, dtype=np.int64)
    np.maximum.at(depth, series, rank + 1)
    slots = int(np.bincount(time).max())
    moving = may_move and len(steps) > 1 and bool(depth.sum() > MOST_COMPONENTS_PER_SLOT * slots)
    shape = len(steps), slots if moving else int(depth.sum())
    if shape[0] * shape[1] > max(MOST_CELLS, records.values.size):
        size = f"{shape[0]:,} times by {shape[1]:,} components, more than the limit of {MOST_CELLS:,} cells"
        raise Fault("observation.values", f"makes a table of {size}; thin the fullest times, or lower grid.steps")

    headings = None
    if moving:
        component, site_table = ranks(time), np.full(shape, -1)
        site_table[time, component] = at
    else:
        component = (np.cumsum(depth) - depth)[series] + rank
        series_of = np.repeat(np.arange(len(depth)), depth)
        site_table = np.tile(series_of // per_site, (len(steps), 1))
        if records.headings:
            headings = tuple(records.headings[i] for i in series_of % len(records.headings))

    def table(entries: NDArray[Any], empty: object = np.nan) -> NDArray[Any]:
        filled = np.full(shape, empty, entries.dtype)
        filled[time, component] = np.broadcast_to(entries, records.values.shape)[row, column]
        return filled

    sd = None if records.sd is None else table(records.sd, empty=0.0)
    given_times = table(records.times.model[:, None]) if shifted else None
    censored = table(records.censored, 0.0) if records.censored is not None and records.censored.any() else None
    covariates = {name: table(values) for name, values in records.covariates.items()}
    labels = {name: table(cells, "") for name, cells in records.labels.items()}
    values = table(records.values)
    return Readings(sites, moving, steps, site_table, values, sd, given_times, headings, censored, covariates, labels)
