"""Draws the unknown functions."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..engine.arrays import BAND, Floats, some_of
from ..storage.functions import StoredFunction, functions_of
from ..storage.result import Result
from ..storage.sections import experiments_of, safe_name
from .axes import mark_logarithmic
from .bands import draw_band
from .layers import ShownPaths
from .style import (
    BLUE,
    GREEN,
    ORANGE,
    field_colours,
    fullest_rows,
    logarithmic_colours,
    panels,
    shared_legend,
)


def _draw_curve(panel: Any, result: Result, function: StoredFunction) -> None:
    (grid,), (visited,), draws = function.grids, function.visited, result[function.array]
    panel.fill_between(grid, *function.prior[[0, -1]], color="0.9", lw=0, label="prior, 90%", zorder=1)
    draw_band(panel, grid, np.quantile(draws, BAND, axis=(0, 1)))
    some = draws.reshape(-1, len(grid))
    panel.plot(grid, some[some_of(len(some), 4)].T, color=BLUE, lw=0.4, alpha=0.6)
    if function.truth is not None:
        panel.plot(grid, function.truth, color=ORANGE, lw=1.2, label="truth")
    panel.set(xlabel=function.arguments[0], ylabel=function.name, xlim=grid[[0, -1]])
    if function.attrs["logarithmic"]:
        panel.set_yscale("log")
        mark_logarithmic(panel.yaxis, *panel.get_ylim())
    if visited is not None and visited.any():
        style = {"color": GREEN, "alpha": 0.4, "lw": 0, "step": "mid", "transform": panel.get_xaxis_transform()}
        panel.fill_between(grid, 0.15 * np.sqrt(visited / visited.max()), label="values that the field took", **style)


def _shores(result: Result, function: StoredFunction) -> list[Floats]:
    """Return the distinct shores, in the model's units, of the function's own experiment, or else of all."""
    views = experiments_of(result)
    own = [view for name, view in views.items() if function.name.endswith(f"[{safe_name(name)}]")]
    each = (ShownPaths(view) for view in own or views.values())
    shores = (paths.chart.to_model(paths.outline) for paths in each if paths.outline is not None)
    return [*{shore.tobytes(): shore for shore in shores}.values()]


def _draw_maps(figure: Figure, row: Any, result: Result, function: StoredFunction) -> None:
    low, median, high = np.quantile(result[function.array], BAND, axis=(0, 1))
    scale: Any = np.log if function.attrs["logarithmic"] else np.asarray
    images = {"median": median} | ({} if function.truth is None else {"truth": function.truth})
    colours = (logarithmic_colours if function.attrs["logarithmic"] else field_colours)(*images.values())
    ratio = (scale(high) - scale(low)) / np.ptp(scale(function.prior), axis=0)
    layers = [(f"{function.name}, {name}", image, colours) for name, image in images.items()]
    layers.append(("90% interval, over the prior's", ratio, {"cmap": "cividis", "vmin": 0, "vmax": 1}))
    is_map = function.arguments == ["x", "y"]
    shores = _shores(result, function) if is_map else []
    for panel, (title, image, style) in zip(row, layers, strict=False):
        panel.set_visible(True)
        bar = figure.colorbar(panel.pcolormesh(*function.grids, image.T, shading="gouraud", rasterized=True, **style))
        if function.attrs["logarithmic"] and image is not ratio:
            mark_logarithmic(bar.ax.yaxis, *bar.ax.get_ylim())
        panel.set(title=title, xlabel=function.arguments[0], ylabel=function.arguments[1])
        panel.set_aspect("equal" if is_map else "auto")
        for shore in shores:
            panel.plot(*shore.T, color="0.2", lw=0.7, scalex=False, scaley=False)


def over_priors(result: Result) -> Figure | None:
    """Draw each function's band over its prior's. One of two arguments gets a row of maps."""
    if not (functions := functions_of(result)):
        return None
    curves, maps = ([f for f in functions if len(f.grids) == count] for count in (1, 2))
    columns = 2 + ("truth" in result) if maps else fullest_rows(len(curves), 3)
    rows = -(-len(curves) // columns)
    figure, grid = panels(rows + len(maps), columns, width=4, height=3)
    for panel in grid.flat[len(curves) :]:
        panel.set_visible(False)
    for panel, function in zip(grid.flat, curves, strict=False):
        _draw_curve(panel, result, function)
    for row, function in zip(grid[rows:], maps, strict=True):
        _draw_maps(figure, row, result, function)
    shared_legend(figure)
    return figure
