"""Animates the data, the mean and the sd on a rectangle, as they change over time."""

from pathlib import Path

from matplotlib.animation import PillowWriter

from ..errors import writing
from .axes import Labels
from .layers import ShownPaths, of_fields
from .maps import colour_bars, colours_of, draw_map, frame_map, map_shape
from .placed import colour_values, shown_steps
from .style import panels

MOST_FRAMES, DURATION_SECONDS = 48, 8  # each frame is a figure to draw, and adds to the file


def write_animation(paths: ShownPaths, title: str, file: Path) -> bool:
    """Write a GIF, and return False if there is nothing to animate. Data stay in view until the next ones come."""
    steps, labels = shown_steps(paths, MOST_FRAMES, MOST_FRAMES), Labels(paths)
    shown = of_fields(paths, steps) if len(paths.space) == 2 else []
    for layers in shown:
        layers.tables = {name: table for name, table in layers.tables.items() if name not in ("truth", "one sample")}
    if not shown or not shown[0].tables:
        return False
    names = ["data"] * any(layers.data for layers in shown) + [*shown[0].tables]
    figure, grid = panels(
        len(shown), len(names), width=3, height=2.4 * map_shape(paths) + 0.3, sharex=True, sharey=True
    )
    rows, colours, images = (
        [dict(zip(names, row, strict=True)) for row in grid],
        [colours_of(paths, s) for s in shown],
        [],
    )
    for layers, axes, scales in zip(shown, rows, colours, strict=True):
        images.append(
            {name: draw_map(axes[name], paths, table[0], scales[name]) for name, table in layers.tables.items()}
        )
        colour_bars(figure, images[-1], axes, layers)
        for name, panel in axes.items():
            panel.set_title(name)
            frame_map(panel, paths, shown)
        axes[names[0]].set_ylabel(labels.space("y"))
    for panel in grid[-1]:
        panel.set_xlabel(labels.space("x"))
    heading, writer = figure.suptitle(title), PillowWriter(fps=max(1, round(len(steps) / DURATION_SECONDS)))
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the panels would shake with the titles
    with writing(file), writer.saving(figure, file, dpi=90):
        for frame, step in enumerate(steps):
            heading.set_text(f"{title}, {labels.moment(step)}")
            for layers, axes, scales, of_field in zip(shown, rows, colours, images, strict=True):
                for name, image in of_field.items():
                    image.set_data(layers.tables[name][frame].T)
                if (data := layers.data) and (now := data.at(int(data.step[data.step <= step].max(initial=-1)))):
                    for drawn in [*axes["data"].collections]:
                        drawn.remove()
                    colour_values(axes["data"], now.centre[:, 0], now.centre[:, 1], now.value, scales["data"])
                    axes["data"].set_title(f"data, {labels.moment(int(now.step[0]))}")
            writer.grab_frame()
    return True
