"""Sets the look that all figures share. The colours are Okabe and Ito's, and the maps suit colour-blind readers."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from ..engine.arrays import Floats

BLUE, ORANGE, GREEN, PINK = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
CYCLE = [BLUE, "#E69F00", GREEN, PINK, "#56B4E9", ORANGE]
CROWDED = 0.05  # if half of the values lie in this first share of an axis, it is made logarithmic
SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a file name is a dollar sign
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.offset_threshold": 5,
    "axes.titlesize": "medium",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # many journals refuse the default, Type 3
}


def panels(rows: int, columns: int, width: float = 3.3, height: float = 2.7, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(6, width * columns + 0.6), height * rows + 0.6), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def fullest_rows(count: int, most: int) -> int:
    """Return the number of columns that needs the fewest rows, and leaves the fewest of their places empty."""
    return math.ceil(count / math.ceil(count / most))


def wrapped_panels(count: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    """Return a figure with `count` panels, row after row."""
    figure, grid = panels(math.ceil(count / columns), columns, **options)
    for panel in grid.flat[count:]:
        panel.set_visible(False)
    return figure, grid.flat[:count]


def shortened(text: str, most: int = 40) -> str:
    text = " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())
    return text if len(text) <= most else f"{text[: most - 1]}…"


def field_colours(*fields: Floats) -> dict[str, Any]:
    """Return one scale for all the fields, which diverges about zero if they change sign."""
    low, high = min(float(f.min()) for f in fields), max(float(f.max()) for f in fields)
    if min(-low, high) > 0.3 * max(-low, high):
        return {"cmap": "RdBu_r", "norm": Normalize(-max(-low, high), max(-low, high))}
    return {"cmap": "viridis", "norm": Normalize(low, high)}


def spans_decades(values: Floats) -> bool:
    """Tell whether a linear axis would squeeze most of these values against 0. None may lie below that."""
    values = values[np.isfinite(values)]
    return bool((values > 0).any() and values.min() >= 0 and np.median(values[values > 0]) < CROWDED * values.max())


def logarithmic_colours(*fields: Floats) -> dict[str, Any]:
    """Return a scale of up to four decades. Anything lower, 0 too, gets its lowest colour."""
    high = max(float(field.max()) for field in fields) or 1.0
    low = min(max(min(float(field.min()) for field in fields), 1e-4 * high), high / 2)
    return {"cmap": "viridis", "norm": LogNorm(low, high, clip=True)}


def spread_colours(sd: Floats) -> dict[str, Any]:
    """Return the scale of an sd. A vague start, or a corner, must not take the whole scale."""
    most, usual = float(np.max(sd)), float(np.quantile(sd, 0.99))
    return {"cmap": "cividis", "norm": Normalize(0, (usual if 0 < 1.5 * usual < most else most) or 1)}


def shared_legend(figure: Figure) -> None:
    entries = {label: h for axes in figure.axes for h, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=min(len(entries), 5))
