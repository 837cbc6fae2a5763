"""Draws the data on their own scale, within the band that the model gives to new readings."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..engine.arrays import BAND, Floats, some_of
from ..storage.field import StoredPaths
from ..storage.observed import Sensors
from ..storage.predictive import has_new_values, new_values
from .axes import Labels, scale_values
from .bands import MOST_SENSOR_PANELS
from .style import BLUE, ORANGE, fullest_rows, shared_legend, shortened, wrapped_panels

MOST_BARS_PER_PANEL = 80  # as many as stay legible
_MARKS = {0: ("o", "measured"), -1: ("v", "below this limit"), 1: ("^", "above this limit")}


class _Panel(NamedTuple):
    chosen: NDArray[np.bool_]  # (times, k)
    along: Floats  # likewise
    title: str
    axis: str  # its label; empty for time


def _panels(
    paths: StoredPaths, sensors: Sensors, chosen: NDArray[np.bool_], middle: Floats, most: int
) -> Iterator[_Panel]:
    """Yield a panel for each sensor or time, whichever are fewer; or else one for all, in the order of the fit."""
    labels, sites, times = Labels(paths), np.unique(sensors.site[chosen]), np.flatnonzero(chosen.any(axis=1))
    is_line = sensors.places is not None and len(paths.space) == 1
    if len(times) > 1 and not sensors.moving and (len(sites) <= most or (is_line and len(sites) <= len(times))):
        along = labels.along_time(sensors.given_times)
        for site in sites[some_of(len(sites), most)]:
            yield _Panel(chosen & (sensors.site == site), along, shortened(sensors.name(site)), "")
        return
    name = sensors.quantities[sites[0]] if sensors.quantities else ""
    if sensors.places and is_line and chosen.sum() > 3 * len(times):
        for i in times[some_of(len(times), most)]:
            now, title = np.arange(len(chosen))[:, None] == i, labels.moment(paths.observed_steps[i])
            yield _Panel(
                chosen & now, sensors.places[0][sensors.site, 0], f"{name}, {title}".lstrip(", "), labels.space("x")
            )
        return
    ranks = np.zeros(chosen.shape)
    ranks[chosen] = middle[chosen].argsort().argsort() + 1
    yield _Panel(chosen, ranks, name, "values, in the order of their fitted values")


def _draw(panel: Any, along: Floats, band: Floats, values: Floats, censored: Floats) -> None:
    order, size = np.argsort(along, kind="stable"), float(np.clip(30 / np.sqrt(len(values)), 1.2, 3.5))
    (low, middle, high), style = band[:, order], {"color": BLUE, "alpha": 0.25, "label": "90% band for a new reading"}
    if len(values) <= MOST_BARS_PER_PANEL:  # covariates may make each differ from the next
        panel.vlines(along[order], low, high, lw=4, **style)
        panel.plot(along[order], middle, "_", ms=5, color=BLUE, label="fitted")
    else:
        panel.fill_between(along[order], low, high, lw=0, zorder=2, rasterized=True, **style)
        panel.plot(along[order], middle, color=BLUE, lw=0.8, label="fitted", zorder=3)
    scale_values(panel.yaxis, band, values)
    for side, (mark, label) in _MARKS.items():
        if (chosen := censored == side).any():
            colour, scale = ("0.15", 1) if side == 0 else (ORANGE, 1.6)
            panel.plot(
                along[chosen],
                values[chosen],
                mark,
                ms=scale * size,
                mew=0,
                color=colour,
                label=label,
                rasterized=size < 2,
            )


def new_readings(paths: StoredPaths) -> Figure | None:
    if (sensors := paths.sensors) is None or not has_new_values(paths.result):
        return None
    bands, labels, present = new_values(paths, BAND), Labels(paths), ~np.isnan(sensors.values)
    kind = np.unique(sensors.quantities or [""] * sensors.count, return_inverse=True)[1][sensors.site]
    groups = [present & (kind == each) for each in np.unique(kind[present])[:MOST_SENSOR_PANELS]]
    most = max(1, MOST_SENSOR_PANELS // len(groups))
    shown = [panel for chosen in groups for panel in _panels(paths, sensors, chosen, bands[1], most)]
    is_long = max(int(panel.chosen.sum()) for panel in shown) > MOST_BARS_PER_PANEL
    columns = fullest_rows(len(shown), 2 if is_long else 3)
    figure, grid = wrapped_panels(
        len(shown), columns, width=8.8 / max(columns, 1.3), height=2.1 + (len(shown) <= columns)
    )
    for i, (panel, (chosen, along, title, axis)) in enumerate(zip(grid, shown, strict=True)):
        _draw(panel, along[chosen], bands[:, chosen], sensors.values[chosen], sensors.censored[chosen])
        panel.set(title=title, xlabel=axis, ylabel="" if i % columns else labels.value)
        if not axis:
            labels.mark_time(panel.xaxis)
    shared_legend(figure)
    return figure
