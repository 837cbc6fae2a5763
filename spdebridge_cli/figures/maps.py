"""Draws the field in colour: over space and time, or in two dimensions at a few times. Each field has its own scale."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.path import Path
from numpy.typing import NDArray

from ..engine.arrays import Floats
from .axes import Labels, mark_logarithmic
from .layers import Layers, ShownPaths, of_fields
from .placed import PlacedValues, colour_values, edges, shown_steps
from .style import field_colours, logarithmic_colours, panels, spans_decades, spread_colours

FEWEST_VALUES_FOR_PANEL = 20  # fewer would leave the panel of data nearly empty
SNAPSHOT_TIMES = 5  # as many as fit across a page
MOST_MARKED_SENSORS = 300  # more would hide the map
LEAST_REGION_SHARE = 0.1  # of the domain; a smaller box around the data cannot stand for the field


def _observed_region(paths: ShownPaths, data: PlacedValues | None) -> NDArray[np.bool_]:  # (x[, y])
    """Return the pixels in the box around the data; or all, if that is too small to stand for the field."""
    inside = np.ones([len(nodes) for nodes in paths.pixels.values()], dtype=bool)
    if data:
        lows, highs = (data.centre - data.width / 2).min(axis=0), (data.centre + data.width / 2).max(axis=0)
        for nodes, low, high in zip(np.ix_(*paths.pixels.values()), lows, highs, strict=True):
            inside &= (low <= nodes) & (nodes <= high)
    return inside if inside.mean() >= LEAST_REGION_SHARE else np.ones_like(inside)


def colours_of(paths: ShownPaths, layers: Layers) -> dict[str, dict[str, Any]]:
    """Return the colour scale of each layer.

    Beyond the data, a point counts only where the field is known half as well as among them.
    """
    tables, sd = layers.tables, layers.tables.get("sd")
    counts = _observed_region(paths, layers.data) & paths.is_inside & np.isfinite(next(iter(tables.values())))
    if sd is not None:
        counts |= sd <= 2 * sd.max(axis=tuple(range(1, sd.ndim)), where=counts, initial=0, keepdims=True)
    shown = [values[counts] for name, values in tables.items() if name != "sd"]
    in_logs = layers.may_be_logarithmic and shown[0].min() > 0 and spans_decades(shown[0])
    if layers.data:  # but an outlier must not take the scale
        shown.append(np.quantile(layers.data.value, [0.02, 0.98]))
    colours = dict.fromkeys(["data", *tables], logarithmic_colours(*shown) if in_logs else field_colours(*shown))
    if sd is not None:
        colours["sd"] = logarithmic_colours(sd[counts]) | {"cmap": "cividis"} if in_logs else spread_colours(sd[counts])
    return colours


def colour_bars(figure: Figure, meshes: dict[str, Any], axes: dict[str, Any], layers: Layers) -> None:
    """Add the colour bars. An arrow marks an end of a scale that some values go beyond."""
    groups = [name for name in axes if name != "sd"], [*axes.keys() & {"sd"}]
    for names, text in zip(groups, (layers.label, f"sd of {layers.label}"), strict=True):
        if names:
            mesh, values = meshes[names[-1]], [layers.tables[name] for name in names if name in layers.tables]
            below, above = min(map(np.nanmin, values)) < mesh.norm.vmin, max(map(np.nanmax, values)) > mesh.norm.vmax
            extend = [["neither", "max"], ["min", "both"]][int(below)][int(above)]
            aspect = 20 * (len(names) if np.ndim(axes[names[0]]) else 1)  # all bars are equally wide
            panels = np.ravel([axes[name] for name in names])
            bar = figure.colorbar(mesh, ax=panels, label=text, aspect=aspect, extend=extend)
            if isinstance(mesh.norm, LogNorm):
                mark_logarithmic(bar.ax.yaxis, *bar.ax.get_ylim())


def limits(cells: Floats, shown: Sequence[Layers], axis: int) -> tuple[float, float]:
    """Return the ends of an axis. A sensor may lie between the last cell and the boundary."""
    places = np.concatenate([cells, *(layers.data.centre[:, axis] for layers in shown if layers.data)])
    return places.min(), places.max()


def _heatmaps(paths: ShownPaths, shown: Sequence[Layers]) -> Figure:
    labels, has_data = Labels(paths), any(s.data and len(s.data.value) >= FEWEST_VALUES_FOR_PANEL for s in shown)
    names = ["data"] * has_data + [*shown[0].tables]
    figure, grid = panels(len(shown), len(names), width=2.7, sharex=True, sharey=True)
    across, up = edges(paths.pixels["x"]), labels.along_time(edges(paths.times))
    for row, layers in zip(grid, shown, strict=True):
        axes, colours, meshes, placed = dict(zip(names, row, strict=True)), colours_of(paths, layers), {}, layers.data
        for name, values in layers.tables.items():
            meshes[name] = axes[name].pcolormesh(across, up, values, rasterized=True, **colours[name])
        if has_data and placed:
            times = labels.along_time(paths.times[placed.step])
            colour_values(axes["data"], placed.centre[:, 0], times, placed.value, colours["data"])
        elif has_data:
            axes["data"].text(0.5, 0.5, "not observed", ha="center", color="0.4", transform=axes["data"].transAxes)
        for name, panel in axes.items():
            panel.set_title(f"{layers.name}: {name}" if layers.name else name)
        labels.mark_time(row[0].yaxis)
        colour_bars(figure, meshes, axes, layers)
    for panel in grid[-1]:
        panel.set(xlabel=labels.space("x"), xlim=limits(across, shown, 0), ylim=up[[0, -1]])
    return figure


def _aspect(paths: ShownPaths) -> float:
    """Return the length of a unit along y, over that of one along x."""
    return float(paths.chart.scale[-1] / paths.chart.scale[0])


def map_shape(paths: ShownPaths) -> float:
    """Return the height of a map over its width, which is true to the domain unless that is a strip."""
    x, y = map(edges, paths.pixels.values())
    return float(np.clip(np.ptp(y) / np.ptp(x) * _aspect(paths), 0.4, 1.6))


def draw_map(panel: Any, paths: ShownPaths, image: Floats, colours: dict[str, Any]) -> Any:
    x, y = map(edges, paths.pixels.values())
    drawn = panel.imshow(image.T, origin="lower", extent=(*x[[0, -1]], *y[[0, -1]]), aspect="auto", **colours)
    if (outline := paths.outline) is not None:
        rings = np.split(outline, np.flatnonzero(np.isnan(outline[:, 0])) + 1)[:-1]
        drawn.set_clip_path(Path.make_compound_path(*(Path(ring[:-1], closed=True) for ring in rings)), panel.transData)
    return drawn


def frame_map(panel: Any, paths: ShownPaths, shown: Sequence[Layers]) -> None:
    x, y = map(edges, paths.pixels.values())
    panel.set(xlim=limits(x, shown, 0), ylim=limits(y, shown, 1))
    if paths.outline is None:
        panel.set_box_aspect(map_shape(paths))
    else:
        panel.plot(*paths.outline.T, color="0.2", lw=0.5, clip_on=False)
        panel.set_aspect(_aspect(paths))


def _snapshots(paths: ShownPaths, shown: Sequence[Layers], steps: Sequence[int]) -> Figure:
    names, labels, shape = [["data"] * bool(s.data) + [*s.tables] for s in shown], Labels(paths), map_shape(paths)
    if len(shown) > 2:  # which would make a very long figure
        names = [[name for name in of_field if name not in ("one sample", "truth")] for of_field in names]
    width = 1.75 * (SNAPSHOT_TIMES / len(steps)) ** 0.4 / max(1, shape**0.5)  # in inches; fewer maps may be larger
    size = {"width": width + 0.3, "height": width * shape + 0.15}
    figure, grid = panels(sum(map(len, names)), len(steps), **size, sharex=True, sharey=True)
    rows = iter(grid)
    for layers, of_field in zip(shown, names, strict=True):
        axes, colours, meshes = {name: next(rows) for name in of_field}, colours_of(paths, layers), {}
        for (name, row), (i, step) in product(axes.items(), enumerate(steps)):
            now = layers.data and layers.data.at(step)
            if name != "data":
                meshes[name] = draw_map(row[i], paths, layers.tables[name][i], colours[name])
            elif now:
                colour_values(row[i], now.centre[:, 0], now.centre[:, 1], now.value, colours["data"])
            else:
                row[i].text(0.5, 0.5, "no data", ha="center", color="0.4", transform=row[i].transAxes)
            if name == "sd" and now and len(now.value) <= MOST_MARKED_SENSORS:
                row[i].plot(*now.centre.T, ".", ms=2, mew=0, color="w")
            title = f"{layers.name}: {name}" if layers.name else name
            row[0].set_ylabel(f"{title}\n{labels.space('y')}")
        colour_bars(figure, meshes, axes, layers)
    for panel in grid.flat:
        frame_map(panel, paths, shown)
    for top, bottom, step in zip(grid[0], grid[-1], steps, strict=True):
        top.set_title(labels.moment(step))
        bottom.set_xlabel(labels.space("x"))
    return figure


def in_colour(paths: ShownPaths, layers_at: Callable[[ShownPaths, Sequence[int]], list[Layers]]) -> Figure | None:
    """Draw some layers over space and time, or in two dimensions at a few times."""
    is_line = len(paths.space) == 1
    steps = range(len(paths.times)) if is_line else shown_steps(paths, SNAPSHOT_TIMES, SNAPSHOT_TIMES)
    if not (shown := layers_at(paths, steps)):
        return None
    if is_line:
        return _heatmaps(paths, shown)
    tables = (table for layers in shown for table in layers.tables.values())
    if all(np.allclose(table, table[0], atol=0, equal_nan=True) for table in tables):  # only the data change
        steps = [step for step in steps if any(layers.data and layers.data.at(step) for layers in shown)] or steps[-1:]
        shown = layers_at(paths, steps)
    return _snapshots(paths, shown, steps)


def heatmaps(paths: ShownPaths) -> Figure | None:
    return in_colour(paths, of_fields) if len(paths.space) == 1 else None


def snapshots(paths: ShownPaths) -> Figure | None:
    return in_colour(paths, of_fields) if len(paths.space) == 2 else None
