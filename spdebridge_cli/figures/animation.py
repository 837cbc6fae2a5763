"""Animates the data, the mean and the sd on a rectangle, as they change over time."""

from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter

from ..errors import writing
from ..storage.field import StoredPaths
from .axes import Labels
from .maps import colour_bars, colours_of, layers_of, limits
from .placed import colour_values, edges, placed_values, shown_steps
from .style import panels

MOST_FRAMES, DURATION_SECONDS = 48, 8  # each frame is a figure to draw, and adds to the file


def write_animation(paths: StoredPaths, title: str, file: Path) -> bool:
    """Writes a GIF, and returns False if there is nothing to animate. Data stay in view until the next ones come."""
    if len(paths.space) == 1:
        return False
    steps, labels = shown_steps(paths, MOST_FRAMES, MOST_FRAMES), Labels(paths)
    layers = {name: values for name, values in layers_of(paths, steps).items() if name.endswith(("mean", "sd"))}
    if not layers:
        return False
    data, (x, y) = [placed_values(paths, field) for field in range(len(paths.fields))], map(edges, paths.space.values())
    names, shape = ["data", *layers] if any(data) else [*layers], float(np.clip(np.ptp(y) / np.ptp(x), 0.4, 1.6))
    figure, grid = panels(len(data), len(names), width=3, height=2.4 * shape + 0.3, sharex=True, sharey=True)
    rows = [dict(zip(names, row, strict=True)) for row in grid]
    colours, meshes = [colours_of(paths, layers, field, placed) for field, placed in enumerate(data)], []
    for field, axes in enumerate(rows):
        shown = {name: values[:, field] for name, values in layers.items()}
        meshes.append({n: axes[n].pcolormesh(x, y, values[0].T, **colours[field][n]) for n, values in shown.items()})
        colour_bars(figure, meshes[-1], axes, labels.field(field), shown)
        for name, panel in axes.items():
            panel.set(title=name, box_aspect=shape, xlim=limits(x, data, 0), ylim=limits(y, data, 1))
        grid[field, 0].set_ylabel(labels.space("y"))
    for panel in grid[-1]:
        panel.set_xlabel(labels.space("x"))
    heading, writer = figure.suptitle(title), PillowWriter(fps=max(1, round(len(steps) / DURATION_SECONDS)))
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the panels would shake with the titles
    with writing(file), writer.saving(figure, file, dpi=90):
        for frame, step in enumerate(steps):
            heading.set_text(f"{title}, {labels.moment(step)}")
            for field, (axes, placed) in enumerate(zip(rows, data, strict=True)):
                for name, mesh in meshes[field].items():
                    mesh.set_array(layers[name][frame, field].T)
                if (
                    placed
                    and (placed.step <= step).any()
                    and (now := placed.at(int(placed.step[placed.step <= step].max())))
                ):
                    for drawn in [*axes["data"].collections]:
                        drawn.remove()
                    colour_values(axes["data"], now.centre[:, 0], now.centre[:, 1], now.value, colours[field]["data"])
                    axes["data"].set_title(f"data, {labels.moment(int(now.step[0]))}")
            writer.grab_frame()
    return True
