"""One field on several grids."""

import numpy as np

from ..engine.arrays import Floats
from ..engine.model import Model

TIMES, MOST_POINTS = 40, {1: 200, 2: 40}
USUAL = 0.9  # the quantile over time. A start that does not meet its boundary condition is wrong at first on any grid.


def _blocks_at(model: Model, path: Floats, times: Floats) -> Floats:  # (times, fields, J)
    place = np.interp(times, model.times, np.arange(model.steps + 1.0))
    before = place.astype(int).clip(0, model.steps - 1)
    states = path[before] + (place - before)[:, None] * (path[before + 1] - path[before])
    return np.asarray(states.reshape(len(times), -1, model.space.block))


def transferred(path: Floats, old: Model, new: Model) -> Floats:
    """The nearest path of another model."""
    return new.basis.transfer(_blocks_at(old, path, new.times), old.basis).reshape(len(new.times), -1)


class Places:
    """Some times and points of a model, at which the fields of others are compared."""

    def __init__(self, model: Model) -> None:
        def some(count: int, most: int) -> list[int]:
            return sorted({*np.linspace(0, count - 1, most).round().astype(int).tolist()})

        self.model, shape = model, model.basis.shape
        self.steps, self.points = some(model.steps + 1, TIMES + 1), [some(n, MOST_POINTS[len(shape)]) for n in shape]
        self.shape = len(self.steps), len(model.space.fields), int(np.prod([*map(len, self.points)]))

    def of_path(self, model: Model, path: Floats) -> Floats:  # `shape`
        grids = {name: grid[i] for (name, grid), i in zip(self.model.basis.grids.items(), self.points, strict=True)}
        return model.basis.sample(_blocks_at(model, path, self.model.times[self.steps]), grids)

    def of_field(self, field: Floats) -> Floats:  # (N + 1, fields * M) -> `shape`
        table = field[self.steps].reshape(*self.shape[:2], *self.model.basis.shape)
        for axis, own in enumerate(self.points, 2):
            table = table.take(own, axis)
        return table.reshape(self.shape)


def ranges(fields: Floats) -> Floats:  # (times, fields, points) -> (fields, 1)
    """A field that is constant gets one far above its round-off."""
    return np.asarray(np.maximum(np.ptp(fields, axis=(0, 2)), 1e-5 * np.abs(fields).max(axis=(0, 2)) + 1e-300)[:, None])


def over_time(errors: Floats) -> float:  # (times, fields)
    """The error that is exceeded at few times after the start, or that at the last one."""
    return float(np.maximum(np.quantile(errors[1:], USUAL, axis=0), errors[-1]).max())
