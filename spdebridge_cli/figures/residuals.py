"""Draws the check of fit."""

from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.special import ndtri

from ..engine.arrays import Floats, Indices, some_of
from ..storage.field import StoredPaths
from ..storage.observed import Sensors
from ..storage.predictive import scores_of
from .axes import Labels
from .placed import colour_values
from .style import BLUE, ORANGE, panels, shared_legend, shortened

MOST_SENSOR_NAMES = 12  # along an axis; more would overlap


def _draw_scores(panel: Any, along: Floats, scores: Floats, group: Indices, name: str) -> None:
    size = float(np.clip(60 / np.sqrt(len(scores)), 1.2, 4))
    panel.axhspan(-2, 2, color="0.93", lw=0, label="within 2 sd")
    panel.axhline(0, color="0.5", lw=0.6)
    panel.plot(along, scores, "o", ms=size, mew=0, alpha=0.6, color=BLUE, rasterized=len(scores) > 1000)
    _, group, counts = np.unique(group, return_inverse=True, return_counts=True)
    if np.median(counts) > 2:
        places, means = (np.bincount(group, values) / counts for values in (along, scores))
        size = 5 if len(counts) <= 40 else 2.5
        panel.plot(places, means, "D", ms=0.8 * size, mew=0, color=ORANGE, label="mean at that time or place")
    panel.set_ylabel(name)


def _draw_quantiles(panel: Any, scores: Floats, name: str) -> None:
    normal = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    panel.axline((0, 0), slope=1, color="0.5", lw=0.8)
    panel.plot(normal, np.sort(scores), "o", ms=2.5, mew=0, color=BLUE, rasterized=len(scores) > 1000)
    panel.set(title="one draw, against its law", xlabel="standard normal quantile", ylabel=name)


def _name_sensors(panel: Any, sensors: Sensors) -> None:
    sites = some_of(sensors.count, MOST_SENSOR_NAMES)
    names = [shortened(sensors.heading(site) or sensors.reads(site), 24) for site in sites]
    panel.set_xticks(sites, names, rotation=40, ha="right", rotation_mode="anchor")


def _figure(paths: StoredPaths, kind: str) -> Figure | None:
    if (scores := scores_of(paths.result, kind)) is None or (sensors := paths.sensors) is None:
        return None
    labels, present, name = Labels(paths), ~np.isnan(scores.mean), f"{kind} (sd)"
    mean, site, time = scores.mean[present], sensors.site[present], np.nonzero(present)[0]
    times = labels.along_time(sensors.times[time])
    centres = sensors.places[0][site] if sensors.places and len(set(sensors.field)) == 1 else None
    across = site.astype(float) if centres is None else centres[:, 0]
    figure, ((by_time, by_sensor), (chart, normal)) = panels(2, 2, width=4.4, height=3)
    _draw_scores(by_time, times, mean, time, name)
    _draw_scores(by_sensor, across, mean, site if centres is None else across.view(np.int64), name)
    _draw_quantiles(normal, scores.last[present], name)
    by_time.set_title("posterior mean, by time")
    by_sensor.set_title(f"posterior mean, by {'sensor' if centres is None else 'position'}")
    labels.mark_time(by_time.xaxis)

    reach = max(2.0, float(np.quantile(np.abs(mean), 0.99)))
    colours = {"cmap": "RdBu_r", "norm": Normalize(-reach, reach)}
    if centres is not None and centres.shape[1] == 2:
        drawn = colour_values(chart, across, centres[:, 1], mean, colours)
        chart.set(title="mean over time", ylabel=labels.space("y"))
    else:
        drawn = colour_values(chart, across, times, mean, colours)
        chart.set_title("posterior mean, by both")
        labels.mark_time(chart.yaxis)
    chart.set_facecolor("0.85")  # since 0 is white
    figure.colorbar(drawn, ax=chart, label=name, extend="both")
    for panel in (by_sensor, chart):
        if centres is None:
            _name_sensors(panel, sensors)
        else:
            panel.set_xlabel(labels.space("x"))
    shared_legend(figure)
    return figure


def residuals(paths: StoredPaths) -> Figure | None:
    return _figure(paths, "residual")


def innovations(paths: StoredPaths) -> Figure | None:
    return _figure(paths, "innovation")
