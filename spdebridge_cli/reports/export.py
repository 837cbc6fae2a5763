"""Turns a result into tidy tables: the field, the draws of the unknowns, or the residuals.

Each yields its header first.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np

from ..config.dates import date_at
from ..config.specs.clock import Clock
from ..engine.arrays import Floats
from ..errors import InputError
from ..storage.field import ALL, NUMBERS_PER_READ, StoredPaths, lacks_paths
from ..storage.filtered import is_filtered
from ..storage.functions import functions_of
from ..storage.observed import Sensors
from ..storage.predictions import rows_of
from ..storage.predictive import KINDS, has_new_values, new_values
from ..storage.quantities import equally_weighted, series_of, series_times, true_series
from ..storage.result import Result, variables
from ..storage.sections import experiments_of, instruments_of
from ..storage.times import clock_of
from ..storage.unknowns import derived_names, draws_of, unknowns_of

Rows = Iterator[list[Any]]


def probabilities(text: str) -> list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = [math.nan]
    if not all(0 < value < 1 for value in values):
        raise InputError(f"--quantiles {text}: give numbers between 0 and 1, split by commas, as in 0.05,0.5,0.95")
    return values


def statistics_names(levels: list[float]) -> list[str]:
    return ["mean", "sd", *(f"q{100 * level:g}" for level in levels)]


@np.errstate(all="ignore")
def statistics(draws: Floats, levels: list[float]) -> list[Floats]:  # (chain, draw, ...) -> each (...)
    """Return the mean, the sd and the quantiles, without the draws that are NaN."""
    mean, sd, quantile = (
        (np.nanmean, np.nanstd, np.nanquantile) if np.isnan(draws).any() else (np.mean, np.std, np.quantile)
    )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return [mean(draws, (0, 1)), sd(draws, (0, 1)), *quantile(draws, levels, (0, 1), method="weibull")]


def lacks_quantiles(result: Result) -> bool:
    return "posterior/y" not in result and lacks_paths(result)


def _require_draws(result: Result) -> None:
    if result.attrs["draws"] == 0 or result.attrs.get("kept") == 0:
        raise InputError(f"{result.path}: holds no draws, so there is nothing to export; `spdebridge summary` says why")


def _time_cells(clock: Clock, time: float) -> dict[str, Any]:
    if clock.epoch is None:
        return {"time": time}
    date = date_at(clock, time)
    return {"time": time, "date": date.isoformat(" ") if date else ""}


def stacked(tables: Mapping[tuple[str, ...], Rows]) -> Rows:
    """Yield the tables of several experiments or instruments as one, with all their columns after their names."""
    headers = {names: next(rows) for names, rows in tables.items()}
    kinds = [
        kind
        for kind, names in zip(("experiment", "observation"), zip(*tables, strict=True), strict=False)
        if any(names)
    ]
    columns = list(dict.fromkeys(chain(*headers.values())))
    yield [*kinds, *columns]
    for names, rows in tables.items():
        labels = [name for kind, name in zip(("experiment", "observation"), names, strict=False) if kind in kinds]
        places = [headers[names].index(column) if column in headers[names] else None for column in columns]
        yield from ([*labels, *("" if i is None else row[i] for i in places)] for row in rows) if kinds else rows


def field_table(result: Result, levels: list[float]) -> Rows:
    return stacked({(name,): _field_table(view, levels) for name, view in experiments_of(result).items()})


def _field_table(result: Result, levels: list[float]) -> Rows:
    _require_draws(result)
    if "posterior/y" in result:
        yield ["component", *statistics_names(levels)]
        for i, y in enumerate(np.moveaxis(result["posterior/y"], -1, 0), 1):
            yield [i, float(y.mean()), float(y.std()), *np.quantile(y, levels).tolist()]
        return
    paths, clock = StoredPaths(result), clock_of(result)
    mean, sd, places = paths.summary("mean"), paths.summary("sd"), np.meshgrid(*paths.space.values(), indexing="ij")
    named = ["field"] if paths.named else []
    true = [] if paths.truth is None else ["truth"]
    yield [*_time_cells(clock, 0), *named, *paths.space, *statistics_names(levels), *true]
    for step, states in enumerate(paths.by_step()):
        columns = [mean[step], sd[step], *paths.quantiles(paths.field(states), levels)]
        if paths.truth is not None:
            columns.append(paths.field(paths.truth[step]))
        when = _time_cells(clock, float(paths.times[step])).values()
        for i, name in enumerate(paths.fields):
            labels = [*when, name] if paths.named else [*when]
            numbers = np.column_stack([values.ravel() for values in (*places, *(column[i] for column in columns))])
            yield from (labels + row for row in numbers[np.isfinite(paths.basis[0]).ravel()].tolist())


def quantities_table(result: Result, levels: list[float]) -> Rows:
    tables = defaultdict[tuple[str, ...], list[list[Any]]](list)
    for experiment, name, view, array in series_of(result):
        clock, draws, truth = clock_of(view), equally_weighted(view, array), true_series(view, array)
        columns = dict(zip(statistics_names(levels), statistics(draws, levels), strict=True))
        columns |= {} if truth is None else {"truth": truth}
        rows = tables[experiment,] = tables[experiment,] or [["quantity", *_time_cells(clock, 0), *columns]]
        for time, *cells in np.column_stack([series_times(view, array), *columns.values()]).tolist():
            rows.append([name, *_time_cells(clock, time).values(), *cells])
    if not tables:
        cure = "add `quantities` to the experiment file, or for this fit give them to `spdebridge predict` with --set"
        raise InputError(f"{result.path}: has no quantities; {cure}")
    return stacked({names: iter(rows) for names, rows in tables.items()})


def functions_table(result: Result, levels: list[float]) -> Rows:
    if not (functions := functions_of(result)):
        raise InputError(
            f"{result.path}: has no draws of unknown functions; add spde.functions, or leave out --functions"
        )
    axes = ["argument", "second_argument"][: max(len(function.grids) for function in functions)]
    yield ["function", *axes, *statistics_names(levels), "prior_q5", "prior_q95", *["truth"] * ("truth" in result)]
    for function in functions:
        places = np.meshgrid(*function.grids, indexing="ij")
        columns = [
            *places,
            *[np.nan * places[0]] * (len(axes) - len(places)),
            *statistics(result[function.array], levels),
        ]
        columns += [*function.prior[[0, -1]], *([] if function.truth is None else [function.truth])]
        yield from ([function.name, *row] for row in np.column_stack([*map(np.ravel, columns)]).tolist())


def predictions_table(result: Result, levels: list[float]) -> Rows:
    """Yield the rows of `predict`, with the expected values and then the new ones; or the values of `validate`."""
    if "rows" not in result:
        raise InputError(f"{result.path}: has no predictions; give a result of `predict` or `validate`")
    columns, clock, kinds = (
        rows_of(result),
        clock_of(result),
        {"expected": "", "y": "new_"} if "predictions" in result else {},
    )
    before = {name: columns.pop(name) for name in [*columns][: [*columns].index("time")]}
    times, size = columns.pop("time"), max(1, NUMBERS_PER_READ // (4 * result.attrs["draws"]))
    names = [prefix + name for prefix in kinds.values() for name in statistics_names(levels)]
    yield [*before, *_time_cells(clock, 0), *columns, *names]
    for some in (slice(start, start + size) for start in range(0, len(times), size)):
        found = (statistics(result.read(f"predictions/{kind}", (ALL, ALL, some)), levels) for kind in kinds)
        tables = [*(cells[some] for cells in (*before.values(), times, *columns.values())), *chain(*found)]
        for cells in zip(*(table.tolist() for table in tables), strict=True):
            yield [*cells[: len(before)], *_time_cells(clock, cells[len(before)]).values(), *cells[len(before) + 1 :]]


def unknowns_table(result: Result) -> Rows:
    _require_draws(result)
    if not (columns := {unknown.name: unknown.draws(result) for unknown in unknowns_of(result)}):
        raise InputError(f"{result.path}: has no unknowns; give a parameter a prior, or leave out --unknowns")
    columns |= {name: draws_of(result, name) for name in derived_names(result)}
    yield ["chain", "draw", *columns]
    for number, draws in enumerate(np.stack([*columns.values()], axis=-1)):
        yield from ([number, draw, *values] for draw, values in enumerate(draws.tolist()))


def _sensor_columns(paths: StoredPaths, sensors: Sensors, site: Any, component: Any) -> dict[str, Any]:
    columns = {"component": component + 1}
    if sensors.headings:
        columns["heading"] = np.array(sensors.headings, dtype=object)[component]
    if sensors.quantities:
        columns["field"] = np.array(sensors.quantities, dtype=object)[site]
    if sensors.places:
        columns |= dict(zip("xy", sensors.places[0][site].T, strict=False))
    return columns


def _fit_columns(paths: StoredPaths, sensors: Sensors) -> dict[str, Floats]:  # each (times, k)
    result, fitted = paths.result, np.full(sensors.values.shape, np.nan)
    if is_filtered(result):
        return {name: result[f"predictive/{name}"] for name in variables(result, "predictive")}
    if sensors.has_likelihood:
        fitted = new_values(paths, [0.5])[0] if has_new_values(result) else fitted
    elif len(paths.draws):
        for i, states in enumerate(paths.at_observations()):
            fitted[i] = sensors.rows[sensors.site[i]] @ states.mean(axis=(0, 1))
    scores = {kind: result[f"fit/{kind}"] if f"fit/{kind}" in result else np.nan * fitted for kind in KINDS}
    return {"sd": sensors.errors, "fitted": fitted} | scores


def residual_table(result: Result) -> Rows:
    """Return one row for each value that was observed, at the time that was given for it."""
    _require_draws(result)
    if not (views := {n: v for n, v in instruments_of(result).items() if "fit/residual" in v or is_filtered(v)}):
        cure = (
            "they come from `filter`, or a `bridge` of this release with noisy data; run that, or leave out --residuals"
        )
        raise InputError(f"{result.path}: has no residuals, since {cure}")
    return stacked({names: _residual_table(view) for names, view in views.items()})


def _residual_table(result: Result) -> Rows:
    paths, clock = StoredPaths(result), clock_of(result)
    assert paths.sensors is not None
    sensors, present = paths.sensors, ~np.isnan(paths.sensors.values)
    columns = _sensor_columns(paths, sensors, sensors.site[present], np.nonzero(present)[1])
    labels = {f"{name}_label": cells for name, cells in sensors.labels.items()}
    for name, table in (labels | {"value": sensors.values} | _fit_columns(paths, sensors)).items():
        columns[name] = table[present]
    if sensors.censored.any():
        columns["censored"] = np.array(["<", "", ">"])[sensors.censored[present].astype(int) + 1]
    yield [*_time_cells(clock, 0), *columns]
    for time, *cells in zip(*(c.tolist() for c in (sensors.given_times[present], *columns.values())), strict=True):
        yield [*_time_cells(clock, time).values(), *cells]


TABLES: dict[str, Callable[[Result, list[float]], Rows]] = {
    "field": field_table,
    "unknowns": lambda result, _: unknowns_table(result),
    "residuals": lambda result, _: residual_table(result),
    "functions": functions_table,
    "quantities": quantities_table,
    "predictions": predictions_table,
}
