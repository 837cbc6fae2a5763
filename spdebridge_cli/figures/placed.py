"""Finds the observed values that have a position in the domain, and draws them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.arrays import Floats, Indices, some_of
from ..storage.field import StoredPaths

FEWEST_PIXELS_PER_AXIS = 8  # fewer evenly spaced positions read better as dots


@dataclass(frozen=True)
class PlacedValues:
    """Holds one entry for each value, on the scale of the field. It is never empty."""

    step: Indices
    centre: Floats  # (values, d)
    width: Floats  # (values, d)
    value: Floats
    sd: Floats

    def at(self, step: int) -> "PlacedValues | None":
        now = self.step == step
        return PlacedValues(*(column[now] for column in vars(self).values())) if now.any() else None


def placed_values(paths: StoredPaths, field: int) -> PlacedValues | None:
    if (sensors := paths.sensors) is None or sensors.places is None:
        return None
    present = ~np.isnan(sensors.as_field) & (sensors.field[sensors.site] == field)
    if not present.any():
        return None
    centre, width = (table[sensors.site[present]] for table in sensors.places)
    step = np.array(paths.observed_steps)[np.nonzero(present)[0]]
    return PlacedValues(step, centre, width, sensors.as_field[present], np.nan_to_num(sensors.errors[present]))


def shown_steps(paths: StoredPaths, fewest: int, most: int, shuns_start: bool = False) -> list[int]:
    """Return the steps with data and the last. While those are too few, the step furthest from them is added."""
    last, observed = len(paths.times) - 1, paths.observed_steps
    room = most if last in observed else most - 1
    steps = {last, *(observed[i] for i in some_of(len(observed), room))}
    while len(steps) < min(fewest, last + 1):
        taken = [*steps, 0] if shuns_start and len(steps | {0}) <= last else [*steps]
        steps.add(int(np.abs(np.arange(last + 1)[:, None] - taken).min(axis=1).argmax()))
    return sorted(steps)


def edges(nodes: Floats) -> Floats:
    """Return the edges of the cells around these nodes, even if there is just one."""
    halves = np.diff(nodes) / 2 if len(nodes) > 1 else np.array([abs(nodes[0]) or 0.5])
    return np.concatenate([nodes[:1] - halves[0], nodes[:-1] + halves[: len(nodes) - 1], nodes[-1:] + halves[-1]])


def _is_raster(nodes: Floats) -> bool:
    return len(nodes) >= FEWEST_PIXELS_PER_AXIS and bool(np.ptp(np.diff(nodes)) < 0.01 * np.diff(nodes).min())


def colour_values(panel: Any, x: Floats, y: Floats, values: Floats, colours: dict[str, Any]) -> Any:
    """Draw values as an image if they fill one, or else as dots. Replicates are averaged."""
    (across, column), (up, row) = (np.unique(places, return_inverse=True) for places in (x, y))
    cells, cell = np.unique(row * len(across) + column, return_inverse=True)
    means = np.bincount(cell, values) / np.bincount(cell)
    is_full = 2 * len(cells) > len(across) * len(up)
    if is_full and _is_raster(across) and _is_raster(up):
        image = np.full((len(up), len(across)), np.nan)
        image.flat[cells] = means
        return panel.pcolormesh(edges(across), edges(up), image, rasterized=True, **colours)
    row, column = np.divmod(cells, len(across))
    is_few = len(cells) <= 100
    style = (
        {"edgecolors": "0.3", "lw": 0.4, "clip_on": False} if is_few else {"marker": "s", "lw": 0, "rasterized": True}
    )
    size = 30 if is_few or is_full else np.clip(4000 / len(cells), 2, 20)
    return panel.scatter(across[column], up[row], size, means, **style, **colours)
