"""Figures of the field in space."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...config.experiment import load_experiment
from ...engine.arrays import Floats
from ..draws import StoredPaths
from ..report import settings
from .style import BAND, BLUE, GREEN, ORANGE, field_colours, panels, shared_legend, spread_colours

MOST_SENSORS = 12


def _edges(nodes: Floats) -> Floats:
    """Of the cells around evenly spaced nodes, even if there is just one."""
    half = (nodes[1] - nodes[0]) / 2 if len(nodes) > 1 else nodes[0] or 0.5
    return np.append(nodes - half, nodes[-1] + half)


def _layers(paths: StoredPaths) -> dict[str, Floats]:
    layers = {} if paths.truth is None else {"truth": paths.field(paths.truth)}
    if len(paths.draws):
        layers["one sample"] = paths.field(paths.modes[0, -1])
    if "summary/mean" in paths.result:
        layers["mean" if paths.weights is None else "weighted mean"] = paths.result["summary/mean"]
        layers["sd"] = paths.result["summary/sd"]
    return {name: values for name, values in layers.items() if np.isfinite(values).all()}


def _colours(layers: dict[str, Floats]) -> dict[str, dict[str, Any]]:
    shared = field_colours(*(values for name, values in layers.items() if name != "sd"))
    return {name: spread_colours(values) if name == "sd" else shared for name, values in layers.items()}


def _colour_bars(figure: Figure, meshes: dict[str, Any], axes: dict[str, Any]) -> None:
    shared = [name for name in meshes if name != "sd"]
    figure.colorbar(meshes[shared[0]], ax=np.ravel([axes[name] for name in shared]).tolist(), label="u")
    if "sd" in meshes:
        figure.colorbar(meshes["sd"], ax=np.ravel(axes["sd"]).tolist(), label="sd of u")


def _kind(paths: StoredPaths) -> str | None:
    kind: str | None = settings(paths.result).get("observation", {}).get("operator", {}).get("kind")
    return kind


def _errors(paths: StoredPaths) -> Floats:  # (time, component)
    name = "constant_data/value_sd" if "constant_data/value_sd" in paths.result else "constant_data/noise_sd"
    return np.broadcast_to(paths.result[name], paths.result["observed_data/y"].shape)


def heatmaps(paths: StoredPaths) -> Figure | None:
    if len(paths.space) > 1 or not (layers := _layers(paths)):
        return None
    figure, (row,) = panels(1, len(layers), width=2.9, sharey=True)
    axes, colours, meshes = dict(zip(layers, row, strict=True)), _colours(layers), {}
    for name, values in layers.items():
        meshes[name] = axes[name].pcolormesh(
            _edges(paths.space["x"]), _edges(paths.times), values, rasterized=True, **colours[name]
        )
        axes[name].set(title=name, xlabel="x")
    row[0].set_ylabel("time")
    _colour_bars(figure, meshes, axes)
    return figure


def snapshots(paths: StoredPaths) -> Figure | None:
    if len(paths.space) == 1 or not (layers := _layers(paths)):
        return None
    steps = np.unique(np.linspace(0, len(paths.times) - 1, 5).round().astype(int))
    layers = {name: values[steps] for name, values in layers.items()}
    figure, grid = panels(len(layers), len(steps), width=2.1, height=1.9, sharex=True, sharey=True)
    axes, colours, meshes = dict(zip(layers, grid, strict=True)), _colours(layers), {}
    for name, values in layers.items():
        for panel, field in zip(axes[name], values, strict=True):
            meshes[name] = panel.pcolormesh(
                *map(_edges, paths.space.values()), field.T, rasterized=True, **colours[name]
            )
        axes[name][0].set_ylabel(f"{name}\ny")
    for top, bottom, step in zip(grid[0], grid[-1], steps, strict=True):
        top.set_title(f"t = {paths.times[step]:.3g}")
        bottom.set_xlabel("x")
    _colour_bars(figure, meshes, axes)
    return figure


def _draw_band(panel: Any, along: Floats, quantiles: Floats, **line: Any) -> None:
    low, median, high = quantiles
    panel.fill_between(along, low, high, color=BLUE, alpha=0.25, lw=0, label="90% band")
    panel.plot(along, median, color=BLUE, label="median", **line)


def _draw_observed(panel: Any, paths: StoredPaths) -> None:
    """The last observation, where it has a place on the x axis."""
    result, kind = paths.result, _kind(paths)
    y = result["observed_data/y"][-1]
    if kind == "projection":
        modes = np.nan_to_num(y) @ result["constant_data/operator"]
        panel.plot(paths.space["x"], paths.field(modes), color=GREEN, label="observed modes")
    observation = load_experiment(settings(result)).spec.observation  # older results hold the places nowhere else
    assert observation is not None
    (_, centres, widths, _), site = observation.readings.sites, observation.readings.site[-1]
    if centres is None or widths is None:
        return
    x, reach = centres[site, 0], widths[site, 0] / 2
    if kind == "points":
        panel.errorbar(x, y, _errors(paths)[-1], fmt="o", ms=4, color=GREEN, label="observed")
    else:
        panel.hlines(y, x - reach, x + reach, color=GREEN, lw=2, label="observed means")


def states(paths: StoredPaths) -> Figure | None:
    """The initial state, and the band at the last observation and at the horizon."""
    if len(paths.space) > 1 or not len(paths.draws):
        return None
    x, last = paths.space["x"], len(paths.times) - 1
    observed = None
    if "observed_data/time" in paths.result:
        observed = int(np.abs(paths.times - paths.result["observed_data/time"][-1]).argmin())
    steps = [observed if observed and observed < last else last // 2, last]
    figure, grid = panels(len(steps), 1, width=7, height=2.3, sharex=True, sharey=True)
    for (panel,), step in zip(grid, steps, strict=True):
        _draw_band(panel, x, paths.field_quantiles(step, BAND))
        panel.plot(x, paths.field(paths.modes[0, 0, 0]), ":", color="0.3", label="initial state")
        if paths.truth is not None:
            panel.plot(x, paths.field(paths.truth[step]), color=ORANGE, lw=1, label="truth")
        if step == observed:
            _draw_observed(panel, paths)
        panel.set(title=f"t = {paths.times[step]:.3g}", ylabel="u")
    grid[-1, 0].set_xlabel("x")
    shared_legend(figure)
    return figure


def sensors(paths: StoredPaths) -> Figure | None:
    """Each observed component over time, with the measurements on its band."""
    result, kind = paths.result, _kind(paths)
    if "constant_data/operator" not in result:  # there are no sensors, or they move
        return None
    if not len(paths.draws) or (kind == "projection" and len(result["observed_data/time"]) == 1):
        return None
    rows, y, noise_sd = result["constant_data/operator"], result["observed_data/y"], _errors(paths)
    shown = np.unique(np.linspace(0, len(rows) - 1, min(len(rows), MOST_SENSORS)).round().astype(int))
    columns = min(len(shown), 5 if len(shown) in (5, 9, 10) else 4)
    figure, grid = panels(
        -(-len(shown) // columns), columns, width=2.4, height=2, sharex=True, sharey=kind != "averages"
    )
    for panel, i in zip(grid.flat, shown, strict=False):
        _draw_band(panel, paths.times, paths.quantiles(paths.modes @ rows[i], BAND), lw=1)
        if paths.truth is not None:
            panel.plot(paths.times, paths.truth @ rows[i], color=ORANGE, lw=1, label="truth")
        measured = result["observed_data/time"], y[:, i], noise_sd[:, i]
        panel.errorbar(*measured, fmt="o", ms=2.5, lw=0.7, color="k", label="measured, with one sd")
        panel.set_title(f"component {i + 1}")
    for panel in grid.flat[len(shown) :]:
        panel.set_visible(False)
    for panel in grid.flat[len(shown) - columns : len(shown)]:
        panel.set_xlabel("time")
        panel.tick_params(labelbottom=True)
    for panel in grid[:, 0]:
        panel.set_ylabel("value")
    shared_legend(figure)
    return figure
