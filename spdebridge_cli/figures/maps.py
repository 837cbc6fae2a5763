"""Draws the field in colour: over space and time, or on a rectangle at a few times. Each field has its own scale."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..engine.arrays import Floats
from ..storage.field import StoredPaths
from ..storage.filtered import is_filtered
from .axes import Labels
from .placed import PlacedValues, colour_values, edges, placed_values, shown_steps
from .style import field_colours, panels, spread_colours

FEWEST_VALUES_FOR_PANEL = 20  # fewer would leave the panel of data nearly empty
SNAPSHOT_TIMES = 5  # as many as fit across a page
LEAST_REGION_SHARE = 0.1  # of the domain; a smaller box around the data cannot stand for the field


def layers_of(paths: StoredPaths, steps: Any) -> dict[str, Floats]:  # (time, field, x[, y])
    layers = {} if paths.truth is None else {"truth": paths.field(paths.truth[steps])}
    if len(paths.draws) and not is_filtered(paths.result):
        layers["one sample"] = paths.field(paths.states(0, -1, steps))
    if "summary/mean" in paths.result:
        layers["mean" if paths.weights is None else "weighted mean"] = paths.summary("mean")[steps]
        layers["sd"] = paths.summary("sd")[steps]
    return {name: values for name, values in layers.items() if np.isfinite(values).all()}


def _observed_region(paths: StoredPaths, data: PlacedValues | None) -> NDArray[np.bool_]:  # (x[, y])
    """Returns the points in the box around the data; or all, if that is too small to stand for the field."""
    inside = np.ones([len(nodes) for nodes in paths.space.values()], dtype=bool)
    if data:
        lows, highs = (data.centre - data.width / 2).min(axis=0), (data.centre + data.width / 2).max(axis=0)
        for nodes, low, high in zip(np.ix_(*paths.space.values()), lows, highs, strict=True):
            inside &= (low <= nodes) & (nodes <= high)
    return inside if inside.mean() >= LEAST_REGION_SHARE else np.ones_like(inside)


def colours_of(
    paths: StoredPaths, layers: dict[str, Floats], field: int, data: PlacedValues | None
) -> dict[str, dict[str, Any]]:
    """Returns the colour scale of each layer.

    Beyond the data, a point counts only where the field is known half as well as among them.
    """
    counts = np.broadcast_to(_observed_region(paths, data), next(iter(layers.values()))[:, field].shape)
    if (sd := layers["sd"][:, field] if "sd" in layers else None) is not None:
        among = sd.max(axis=tuple(range(1, sd.ndim)), where=counts, initial=0, keepdims=True)
        counts = counts | (sd <= 2 * among)
    shown = [values[:, field][counts] for name, values in layers.items() if name != "sd"]
    if data:  # but an outlier must not take the scale
        shown.append(np.quantile(data.value, [0.02, 0.98]))
    colours = dict.fromkeys(["data", *layers], field_colours(*shown))
    return colours | ({} if sd is None else {"sd": spread_colours(sd[counts])})


def colour_bars(
    figure: Figure, meshes: dict[str, Any], axes: dict[str, Any], label: str, shown: dict[str, Floats]
) -> None:
    """Adds the colour bars. An arrow marks an end of a scale that some values go beyond."""
    for names, text in (([name for name in axes if name != "sd"], label), ([*axes.keys() & {"sd"}], f"sd of {label}")):
        if names:
            mesh, values = meshes[names[-1]], [shown[name] for name in names if name in shown]
            below, above = min(map(np.min, values)) < mesh.norm.vmin, max(map(np.max, values)) > mesh.norm.vmax
            extend = [["neither", "max"], ["min", "both"]][int(below)][int(above)]
            aspect = 20 * (len(names) if np.ndim(axes[names[0]]) else 1)  # all bars are equally wide
            figure.colorbar(mesh, ax=np.ravel([axes[name] for name in names]), label=text, aspect=aspect, extend=extend)


def limits(cells: Floats, data: list[PlacedValues | None], axis: int) -> tuple[float, float]:
    """Returns the ends of an axis. A sensor may lie between the last cell and the boundary."""
    places = np.concatenate([cells, *(placed.centre[:, axis] for placed in data if placed)])
    return places.min(), places.max()


def heatmaps(paths: StoredPaths) -> Figure | None:
    if len(paths.space) > 1 or not (layers := layers_of(paths, slice(None))):
        return None
    labels, data = Labels(paths), [placed_values(paths, field) for field in range(len(paths.fields))]
    has_data = any(placed and len(placed.value) >= FEWEST_VALUES_FOR_PANEL for placed in data)
    names = ["data", *layers] if has_data else [*layers]
    figure, grid = panels(len(paths.fields), len(names), width=2.7, sharex=True, sharey=True)
    across, up = edges(paths.space["x"]), labels.along_time(edges(paths.times))
    for field, (row, placed) in enumerate(zip(grid, data, strict=True)):
        axes, colours, meshes = dict(zip(names, row, strict=True)), colours_of(paths, layers, field, placed), {}
        for name, values in layers.items():
            meshes[name] = axes[name].pcolormesh(across, up, values[:, field], rasterized=True, **colours[name])
        if has_data and placed:
            times = labels.along_time(paths.times[placed.step])
            colour_values(axes["data"], placed.centre[:, 0], times, placed.value, colours["data"])
        elif has_data:
            axes["data"].text(0.5, 0.5, "not observed", ha="center", color="0.4", transform=axes["data"].transAxes)
        for name, panel in axes.items():
            panel.set_title(f"{paths.fields[field]}: {name}" if paths.named else name)
        labels.mark_time(row[0].yaxis)
        colour_bars(
            figure, meshes, axes, labels.field(field), {name: layer[:, field] for name, layer in layers.items()}
        )
    for panel in grid[-1]:
        panel.set(xlabel=labels.space("x"), xlim=limits(across, data, 0), ylim=up[[0, -1]])
    return figure


def snapshots(paths: StoredPaths) -> Figure | None:
    if len(paths.space) == 1:
        return None
    steps, labels = shown_steps(paths, SNAPSHOT_TIMES, SNAPSHOT_TIMES), Labels(paths)
    if not (layers := layers_of(paths, steps)):
        return None
    data = [placed_values(paths, field) for field in range(len(paths.fields))]
    names = [["data", *layers] if placed else [*layers] for placed in data]
    x, y = map(edges, paths.space.values())
    shape = float(np.clip(np.ptp(y) / np.ptp(x), 0.4, 1.6))  # true to the domain, unless that is a strip
    size = {"width": 1.75 / max(1, shape**0.5) + 0.3, "height": 1.75 * shape / max(1, shape**0.5) + 0.15}
    figure, grid = panels(sum(map(len, names)), len(steps), **size, sharex=True, sharey=True)
    rows = iter(grid)
    for field, placed in enumerate(data):
        axes, colours, meshes = (
            {name: next(rows) for name in names[field]},
            colours_of(paths, layers, field, placed),
            {},
        )
        for name, values in layers.items():
            for panel, image in zip(axes[name], values[:, field], strict=True):
                meshes[name] = panel.pcolormesh(x, y, image.T, rasterized=True, **colours[name])
        for panel, step in zip(axes.get("data", ()), steps, strict=False):
            if placed and (now := placed.at(step)):
                colour_values(panel, now.centre[:, 0], now.centre[:, 1], now.value, colours["data"])
            else:
                panel.text(0.5, 0.5, "no data", ha="center", color="0.4", transform=panel.transAxes)
        for name, row in axes.items():
            title = f"{paths.fields[field]}: {name}" if paths.named else name
            row[0].set_ylabel(f"{title}\n{labels.space('y')}")
        colour_bars(
            figure, meshes, axes, labels.field(field), {name: layer[:, field] for name, layer in layers.items()}
        )
    for panel in grid.flat:
        panel.set(box_aspect=shape, xlim=limits(x, data, 0), ylim=limits(y, data, 1))
    for top, bottom, step in zip(grid[0], grid[-1], steps, strict=True):
        top.set_title(labels.moment(step))
        bottom.set_xlabel(labels.space("x"))
    return figure
