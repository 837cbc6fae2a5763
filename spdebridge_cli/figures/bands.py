"""Draws the field's 90% band with the data on it: along the interval at a few times, and at each sensor over time."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..engine.arrays import BAND, Floats, Indices, some_of
from ..storage.coordinates import mode_count
from ..storage.field import ALL, StoredPaths
from ..storage.observed import Sensors
from .axes import Labels, is_telling, scale_values
from .layers import MOST_FIELDS, ShownPaths
from .placed import placed_values, shown_steps
from .style import BLUE, GREEN, ORANGE, fullest_rows, panels, shared_legend, shortened, wrapped_panels

MOST_TIME_PANELS, MOST_SENSOR_PANELS = 6, 12  # as many as stay legible on a page
MOST_ERROR_BARS = 30  # in a panel; more would hide the band
MOST_SINGLE_VALUE_PANELS = 3  # more sensors that are read only once share a panel


def draw_band(panel: Any, along: Floats, quantiles: Floats) -> None:
    low, median, high = quantiles
    panel.fill_between(along, low, high, color=BLUE, alpha=0.25, lw=0, label="90% band", zorder=2)
    panel.plot(along, median, color=BLUE, lw=1, label="median", zorder=3)


def _draw_values(panel: Any, along: Floats, values: Floats, sd: Floats, with_bars: bool, label: str) -> None:
    if with_bars and np.nan_to_num(sd).any():
        panel.errorbar(along, values, sd, fmt="o", ms=2.5, lw=0.7, color="k", label=f"{label}, with one sd", zorder=4)
    elif with_bars:
        panel.plot(along, values, "o", ms=3.5, color="k", label=label, zorder=4)
    else:  # small, and behind the band
        size = float(np.clip(30 / math.sqrt(max(len(values), 1)), 1.2, 3))
        panel.plot(along, values, "o", ms=size, mew=0, color="0.2", label=label, zorder=1, rasterized=size < 1.5)


def _draw_observed_modes(panel: Any, paths: StoredPaths, sensors: Sensors, step: int, field: int) -> None:
    i, modes = paths.observed_steps.index(step), mode_count(paths.result)
    present = ~np.isnan(sensors.as_field[i]) & (sensors.field[sensors.site[i]] == field)
    if present.any():
        rows = sensors.rows[sensors.site[i, present]].reshape(-1, len(paths.fields), len(paths.basis))[:, field, :modes]
        means = sensors.as_field[i, present] @ rows / np.maximum(rows.sum(axis=0), 1)
        panel.plot(paths.space["x"], means @ paths.basis[:modes], color=GREEN, label="observed modes", zorder=4)


def _state_title(paths: StoredPaths, labels: Labels, step: int) -> str:
    is_conditioned = paths.observed_steps and "prior/y" not in paths.result
    return labels.moment(step) + (", forecast" if is_conditioned and step > paths.observed_steps[-1] else "")


def _is_hairline(quantiles: Floats) -> bool:
    """Return whether the bands would vanish on a scale that holds them all."""
    return bool(np.median(quantiles[-1] - quantiles[0]) < 0.02 * np.ptp(quantiles))


def states(paths: ShownPaths) -> Figure | None:
    """Draw the field's band at the times of the data, and at the horizon."""
    if len(paths.space) > 1 or not len(paths.draws):
        return None
    x, labels, sensors, count = paths.space["x"], Labels(paths), paths.sensors, len(paths.shown)
    steps = shown_steps(paths, 2, MOST_TIME_PANELS, shuns_start=True)  # which each panel has anyway
    bands = [paths.quantiles(paths.field(paths.states(ALL, ALL, step)), BAND) for step in steps]
    one_scale = count > 1 or len(steps) < MOST_TIME_PANELS or not _is_hairline(np.stack(bands, axis=1))
    if count > 1:
        figure, grid = panels(len(steps), count, width=4, height=1.6, sharex=True, sharey="col")
    else:
        columns, width = (1, 7) if len(steps) < 4 else (2, 4.2)
        figure, grid = wrapped_panels(len(steps), columns, width=width, height=2.2, sharex=True, sharey=one_scale)
    start = paths.quantiles(paths.field(paths.states(ALL, ALL, 0)), [0.5])[0]
    data = [placed_values(paths, field) for field in paths.shown]
    with_bars = all(np.bincount(placed.step).max() <= MOST_ERROR_BARS for placed in data if placed)
    shows_modes = sensors and sensors.places is None and sensors.operator["kind"] == "projection"
    for step, band, row in zip(steps, bands, np.reshape(grid, (len(steps), count)), strict=True):
        for field, panel, placed in zip(paths.shown, row, data, strict=True):
            draw_band(panel, x, band[:, field])
            if step and one_scale:
                panel.plot(x, start[field], ":", color="0.4", lw=1, label="at the start")
            if paths.truth is not None:
                panel.plot(x, paths.field(paths.truth[step])[field], color=ORANGE, lw=1, label="truth", zorder=3)
            if placed and (now := placed.at(step)):
                centre, reach = now.centre[:, 0], now.width[:, 0] / 2
                _draw_values(panel, centre, now.value, now.sd, with_bars, labels.data)
                if with_bars and reach.any():
                    panel.hlines(now.value, centre - reach, centre + reach, color="k", lw=1, label="window", zorder=4)
            elif sensors and shows_modes and step in paths.observed_steps:
                _draw_observed_modes(panel, paths, sensors, step, field)
            panel.set(title=_state_title(paths, labels, step), xlabel=labels.space("x"), ylabel=labels.field(field))
    label_outer(grid, keep_y=count > 1)
    shared_legend(figure)
    return figure


def label_outer(grid: Any, keep_y: bool) -> None:
    """Only the lowest panel of each column keeps its x label, also where the last row is short."""
    shown = np.ravel(grid)
    columns = shown[0].get_gridspec().ncols
    for i, panel in enumerate(shown):
        is_lowest = i + columns >= len(shown)
        panel.tick_params(labelbottom=is_lowest)
        panel.xaxis.label.set_visible(is_lowest)
        panel.yaxis.label.set_visible(keep_y or i % columns == 0)


def sensor_title(sensors: Sensors, site: int) -> str:
    heading, reads = sensors.heading(site), shortened(sensors.reads(site))
    if heading is None or not is_telling(heading):
        return reads
    return f"{heading} ({reads})" if len(heading + reads) < 30 else f"{shortened(heading)}\n{reads}"


def shown_sites(sensors: Sensors) -> Indices:
    """Return sites that are evenly spread over those with data, and over each field."""
    with_data = np.unique(sensors.site[~np.isnan(sensors.as_field)])
    sites = with_data if with_data.size else np.arange(sensors.count)
    groups = [sites[sensors.field[sites] == field] for field in np.unique(sensors.field[sites])[:MOST_SENSOR_PANELS]]
    return np.concatenate([group[some_of(len(group), max(1, MOST_SENSOR_PANELS // len(groups)))] for group in groups])


def _fixed_sensors(paths: StoredPaths, sensors: Sensors) -> Figure:
    labels, shown = Labels(paths), shown_sites(sensors)
    rows, along = sensors.rows[shown], labels.along_time(paths.times)
    bands = np.stack([paths.quantiles(states @ rows.T, BAND) for states in paths.by_step()], axis=1)
    by_site = [~np.isnan(sensors.as_field) & (sensors.site == site) for site in shown]
    with_bars = max(int(chosen.sum()) for chosen in by_site) <= MOST_ERROR_BARS
    most, width = (2, 4.4) if not with_bars else (3, 3.8) if labels.has_dates else (5, 2.5)
    columns = fullest_rows(len(shown), most)
    # A long series needs its own scale, or its band is thinner than a line.
    one_scale = with_bars and sensors.places is not None and len(set(sensors.field[shown])) == 1
    size = {"width": width, "height": 2.6 if len(shown) <= columns else 1.8}
    figure, grid = wrapped_panels(len(shown), columns, **size, sharex=True, sharey=one_scale)
    for i, (panel, site, chosen) in enumerate(zip(grid, shown, by_site, strict=True)):
        draw_band(panel, along, bands[..., i])
        if paths.truth is not None:
            panel.plot(along, paths.truth @ rows[i], color=ORANGE, lw=1, label="truth", zorder=3)
        times = labels.along_time(sensors.given_times[chosen])
        _draw_values(panel, times, sensors.as_field[chosen], sensors.errors[chosen], with_bars, labels.data)
        quantity = labels.field(sensors.field[site]) if sensors.places else "value"
        panel.set(title=sensor_title(sensors, site), ylabel=quantity)
        labels.mark_time(panel.xaxis)
        if not one_scale:
            scale_values(panel.yaxis, bands[..., i], sensors.as_field[chosen])
    label_outer(grid, keep_y=paths.named and not one_scale)
    return figure


def _value_by_value(paths: StoredPaths, sensors: Sensors) -> Figure:
    """Draw each value beside the band at its position, and against it.

    The values follow the time or, if there is just one, the position.
    """
    labels, observed = Labels(paths), zip(paths.at_observations(), sensors.site, strict=True)
    bands = np.stack([paths.quantiles(states @ sensors.rows[sites].T, BAND) for states, sites in observed], axis=1)
    fields = np.unique(sensors.field)[:MOST_FIELDS]
    figure, grid = panels(len(fields), 2, width=4.6, height=3, sharey="row", width_ratios=[2, 1])
    for (history, against), field in zip(grid, fields, strict=True):
        chosen = ~np.isnan(sensors.as_field) & (sensors.field[sensors.site] == field)
        times, (low, median, high) = labels.along_time(sensors.given_times[chosen]), bands[:, chosen]
        if len(sensors.times) > 1:
            labels.mark_time(history.xaxis)
        else:
            places = sensors.places[0][sensors.site[chosen]] if sensors.places else None
            is_profile = places is not None and places.shape[1] == 1
            times = places[:, 0] if places is not None and is_profile else sensors.site[chosen] + 1.0
            history.set(
                xlabel=labels.space("x") if is_profile else "sensor", title=labels.moment(paths.observed_steps[0])
            )
        history.vlines(times, low, high, color=BLUE, alpha=0.4, lw=2, label="90% band, where measured", rasterized=True)
        for panel, along in ((history, times), (against, median)):
            _draw_values(
                panel,
                along,
                sensors.as_field[chosen],
                sensors.errors[chosen],
                len(times) <= MOST_ERROR_BARS,
                labels.data,
            )
        against.axline((median.mean(), median.mean()), slope=1, color=BLUE, lw=0.8)
        against.set_xlabel("median, where measured")
        history.set_ylabel(labels.field(field) if sensors.places else "value")
    return figure


def at_sensors(paths: StoredPaths) -> Figure | None:
    if (sensors := paths.sensors) is None or not len(paths.draws):
        return None
    if len(sensors.times) == 1 and sensors.places is None and sensors.operator["kind"] == "projection":
        return None
    if (sensors.has_likelihood or sensors.censored.any()) and not all(
        np.isfinite(sensors.as_field[sensors.field[sensors.site] == field]).any() for field in set(sensors.field)
    ):
        return None
    is_one_survey = len(sensors.times) == 1 and sensors.count > MOST_SINGLE_VALUE_PANELS
    figure = (_value_by_value if sensors.moving or is_one_survey else _fixed_sensors)(paths, sensors)
    shared_legend(figure)
    return figure
