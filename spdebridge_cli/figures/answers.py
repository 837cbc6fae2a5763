"""Draws quantities, predictions, and the values of a cross-validation against their predictions."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..engine.arrays import BAND, Floats, some_of
from ..reports.export import statistics
from ..reports.predictions import row_name
from ..storage.field import ALL, NUMBERS_PER_READ
from ..storage.predictions import rows_of
from ..storage.quantities import equally_weighted, quantity_text, series_of, series_times, true_series
from ..storage.result import Result, settings
from ..storage.sections import title_of
from .axes import AxisLabels, mark_logarithmic, scale_values
from .bands import MOST_SENSOR_PANELS, MOST_TIME_PANELS, draw_band
from .placed import colour_values
from .style import (
    BLUE,
    ORANGE,
    field_colours,
    fullest_rows,
    logarithmic_colours,
    panels,
    shared_legend,
    shortened,
    spans_decades,
    wrapped_panels,
)

Columns = Mapping[str, NDArray[Any]]
FEWEST_FOR_BAND = 13  # places along an axis; fewer get a bar each


def _draw_series(panel: Any, along: Floats, band: Floats) -> None:
    order = np.argsort(along, kind="stable")
    if len(along) >= FEWEST_FOR_BAND:
        draw_band(panel, along[order], band[:, order])
    else:
        panel.vlines(along, band[0], band[2], color=BLUE, alpha=0.4, lw=4, label="90% band")
        panel.plot(along, band[1], "o", ms=3.5, color=BLUE, label="median")
    scale_values(panel.yaxis, band)


def quantities(result: Result) -> Figure | None:
    if not (series := [*series_of(result)][:MOST_SENSOR_PANELS]):
        return None
    figure, grid = wrapped_panels(len(series), fullest_rows(len(series), 3), width=3.8, height=2.6)
    for panel, (experiment, name, view, array) in zip(grid, series, strict=True):
        labels = AxisLabels(view, times := series_times(view, array))
        _draw_series(panel, labels.along_time(times), np.array(statistics(equally_weighted(view, array), [*BAND])[2:]))
        if (truth := true_series(view, array)) is not None:
            panel.plot(labels.along_time(times), truth, color=ORANGE, lw=1, label="truth")
        formula = (
            quantity_text((settings(view).get("quantities") or {}).get(name.partition("[")[0], ""))
            if array.startswith("quantities")
            else ""
        )
        panel.set(title=shortened(title_of([experiment, formula])), ylabel=name)
        labels.mark_time(panel.xaxis)
    shared_legend(figure)
    return figure


def _summary(result: Result, kind: str) -> Floats:  # (mean, sd and the band; rows)
    count, size = len(result["rows/row"]), max(1, NUMBERS_PER_READ // (4 * result.attrs["draws"]))
    blocks = (result.read(f"predictions/{kind}", (ALL, ALL, slice(i, i + size))) for i in range(0, count, size))
    return np.hstack([statistics(block, [*BAND]) for block in blocks])


def _groups(rows: Columns, names: list[str], most: int) -> Iterator[NDArray[np.bool_]]:
    """Yield the rows that agree in these columns, for up to so many of their combinations."""
    codes = [np.unique(rows[name], return_inverse=True)[1] for name in names if name in rows]
    group = np.unique(np.column_stack([np.zeros(len(rows["time"])), *codes]), axis=0, return_inverse=True)[1].ravel()
    return (group == i for i in some_of(group.max() + 1, most))


def _maps(labels: AxisLabels, rows: Columns, summary: Floats, titled: list[tuple[str, NDArray[np.bool_]]]) -> Figure:
    figure, grid = panels(2, len(titled), width=2.6, height=2.4, sharex=True, sharey=True)
    for row, values, name in zip(grid, summary, ("expected value", "its sd"), strict=False):
        known = values[np.isfinite(values)]
        colours = logarithmic_colours(known) if spans_decades(summary[0]) else field_colours(known)
        for panel, (title, chosen) in zip(row, titled, strict=True):
            drawn = colour_values(panel, rows["x"][chosen], rows["y"][chosen], values[chosen], colours)
            panel.set(title=title, xlabel=labels.space("x"), ylabel=labels.space("y"), aspect=labels.aspect(rows["y"]))
            panel.label_outer()
        bar = figure.colorbar(drawn, ax=row, label=name)
        if spans_decades(summary[0]):
            mark_logarithmic(bar.ax.yaxis, *bar.ax.get_ylim())
    return figure


def predicted(result: Result) -> Figure | None:
    """Draw the expected values along the position or the time, whichever has more distinct entries; or as maps."""
    if "predictions" not in result:
        return None
    rows, summary, sections = rows_of(result), _summary(result, "expected"), ["experiment", "observation", "field"]
    labels = AxisLabels(result, times := np.unique(rows["time"]))
    by_time = "x" in rows and len(np.unique(rows["x"])) > len(times)
    names, titled = [*sections, *(["time"] if by_time else ["x", "y", "sensor"])], []
    for chosen in _groups(rows, names, MOST_TIME_PANELS if by_time else MOST_SENSOR_PANELS):
        titled.append(
            (shortened(row_name(result, {n: rows[n] for n in names if n in rows}, int(chosen.argmax()))), chosen)
        )
    if by_time and "y" in rows and np.isfinite(rows["y"]).all():
        return _maps(labels, rows, summary, titled)
    figure, grid = wrapped_panels(len(titled), fullest_rows(len(titled), 3), width=3.8, height=2.4)
    for panel, (title, chosen) in zip(grid, titled, strict=True):
        along = rows["x"][chosen] if by_time else labels.along_time(rows["time"][chosen])
        _draw_series(panel, along, summary[2:, chosen])
        if "value" in rows:
            panel.plot(along, rows["value"][chosen], ".", ms=3, color="k", label="value")
        panel.set(title=title, xlabel=labels.space("x"), ylabel="expected value")
        if not by_time:
            labels.mark_time(panel.xaxis)
    shared_legend(figure)
    return figure


def scored(result: Result) -> Figure | None:
    """Draw each value that was scored against its prediction."""
    if "rows/value" not in result:
        return None
    rows = rows_of(result)
    mean, _, low, _, high = (
        _summary(result, "y") if "predictions" in result else [rows["mean"], 0, rows["new_q5"], 0, rows["new_q95"]]
    )
    groups = [*_groups(rows, ["observation", "field"], MOST_TIME_PANELS)]
    figure, grid = wrapped_panels(len(groups), fullest_rows(len(groups), 3), width=4.2, height=4)
    for panel, chosen in zip(grid, groups, strict=True):
        x, y, band = np.asarray(mean)[chosen], rows["value"][chosen], np.array([low, high])[:, chosen]
        size = float(np.clip(40 / np.sqrt(len(x)), 1.2, 4))
        panel.vlines(x, *band, color=BLUE, alpha=0.3, lw=size / 2, label="90% interval", rasterized=True)
        panel.plot(np.sort(x), np.sort(x), color=BLUE, lw=0.8)
        panel.plot(x, y, "o", ms=size, mew=0, color="0.15", label="value that the fit has not seen", rasterized=True)
        title = title_of(str(rows[name][chosen][0]) for name in ("observation", "field") if name in rows)
        panel.set(title=shortened(title), xlabel="predicted mean", ylabel="value")
        scale_values(panel.xaxis, x)
        scale_values(panel.yaxis, y, band)
    shared_legend(figure)
    return figure
