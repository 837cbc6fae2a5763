"""The look that all figures share. The colours are Okabe and Ito's, and the maps suit colour-blind readers."""

from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ...engine.arrays import Floats

BLUE, ORANGE, GREEN, PINK = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
CYCLE = [BLUE, "#E69F00", GREEN, PINK, "#56B4E9", ORANGE]
BAND = (0.05, 0.5, 0.95)
SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a file name is a dollar sign
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.frameon": False,
    "savefig.dpi": 130,
}


def panels(rows: int, columns: int, width: float = 3.3, height: float = 2.7, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(6, width * columns + 0.6), height * rows + 0.6), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def field_colours(*fields: Floats) -> dict[str, Any]:
    """One scale for all the fields: diverging about zero if they change sign."""
    low, high = min(float(f.min()) for f in fields), max(float(f.max()) for f in fields)
    if min(-low, high) > 0.3 * max(-low, high):
        return {"cmap": "RdBu_r", "norm": Normalize(-max(-low, high), max(-low, high))}
    return {"cmap": "viridis", "norm": Normalize(low, high)}


def spread_colours(sd: Floats) -> dict[str, Any]:
    return {"cmap": "cividis", "norm": Normalize(0, float(np.max(sd)) or 1)}


def shared_legend(figure: Figure) -> None:
    entries = {label: h for axes in figure.axes for h, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=min(len(entries), 5))
