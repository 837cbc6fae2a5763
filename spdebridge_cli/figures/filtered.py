"""Draws what a filter predicted for each value, and how its particles fared."""

import numpy as np
from matplotlib.figure import Figure

from ..storage.field import StoredPaths
from ..storage.filtered import is_filtered
from .axes import Labels
from .bands import label_outer, sensor_title, shown_sites
from .style import BLUE, ORANGE, fullest_rows, panels, shared_legend, wrapped_panels


def predictions(paths: StoredPaths) -> Figure | None:
    """Draw the predictions, in a panel for each sensor, or in one for all if they move."""
    if not is_filtered(paths.result) or (sensors := paths.sensors) is None:
        return None
    low, median, high = (paths.result[f"predictive/{name}"] for name in ("low", "median", "high"))
    labels, known = Labels(paths), ~np.isnan(median)
    groups = [("", known)]
    if not sensors.moving:
        groups = [(sensor_title(sensors, site), known & (sensors.site == site)) for site in shown_sites(sensors)]
    figure, grid = wrapped_panels(len(groups), fullest_rows(len(groups), 3), width=3.6, height=2.2, sharex=True)
    for panel, (title, in_panel) in zip(grid, groups, strict=True):
        times, values, count = (
            labels.along_time(sensors.given_times[in_panel]),
            sensors.values[in_panel],
            max(1, in_panel.sum()),
        )
        size, outside = (
            float(np.clip(25 / np.sqrt(count), 1.5, 4)),
            (values < low[in_panel]) | (values > high[in_panel]),
        )
        band = {"color": BLUE, "alpha": 0.35, "lw": 1.2 * size, "rasterized": count > 1000}
        panel.vlines(times, low[in_panel], high[in_panel], label="90% band, one step ahead", **band)
        for chosen, colour, label in ((~outside, "k", "measured"), (outside, ORANGE, "measured, outside it")):
            panel.plot(times[chosen], values[chosen], "o", ms=size, mew=0, color=colour, label=label)
        panel.set(title=title, ylabel=labels.value)
        labels.mark_time(panel.xaxis)
    label_outer(grid, keep_y=False)
    shared_legend(figure)
    return figure


def particles(paths: StoredPaths) -> Figure | None:
    if not is_filtered(paths.result) or not paths.result.attrs["draws"]:
        return None
    labels, result = Labels(paths), paths.result
    times, style = labels.along_time(result["filtering/time"]), {"marker": "o", "ms": 2.5, "lw": 0.8}
    figure, ((scores,), (sizes,), (stages,)) = panels(3, 1, width=7, height=1.9, sharex=True)
    scores.plot(times, result["filtering/log_score"], color=BLUE, **style)
    scores.set_ylabel("log score of all values")
    sizes.plot(times, result["filtering/ess"], color=BLUE, label="ESS before tempering", **style)
    sizes.plot(times, result["filtering/ancestors"], color=ORANGE, label="effective ancestors", **style)
    sizes.set(ylabel="particles", ylim=(0, None))
    stages.plot(times, result["filtering/stages"], color=BLUE, **style)
    stages.set(ylabel="stages of tempering", ylim=(0, None))
    stages.yaxis.get_major_locator().set_params(integer=True)
    labels.mark_time(stages.xaxis)
    shared_legend(figure)
    return figure
