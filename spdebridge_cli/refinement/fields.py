"""One field on several grids."""

import numpy as np

from ..engine.arrays import Floats, Indices, some_of
from ..engine.model import Model
from ..engine.priors import NO_UNKNOWNS
from ..engine.protocol import Engine
from ..engine.target import Part, Target

TIMES, MOST_TIMES, MOST_POINTS = 40, 400, {1: 200, 2: 40}


def forward_engine(model: Model, backend: str) -> Engine:
    return Target(NO_UNKNOWNS, (Part(model),), backend=backend).forward_engine()


def states_at(model: Model, path: Floats, times: Floats) -> Floats:  # (times, D)
    place = np.interp(times, model.times, np.arange(model.steps + 1.0))
    before = place.astype(int).clip(0, model.steps - 1)
    return np.asarray(path[before] + (place - before)[:, None] * (path[before + 1] - path[before]))


def transferred(path: Floats, old: Model, new: Model) -> Floats:
    """Return the nearest path of another model."""
    states, found = states_at(old, path, new.times), np.zeros((len(new.times), len(new.space.fields), new.space.block))
    found[..., : new.basis.modes] = new.basis.transfer(old.space.by_field(states), old.basis)
    if old.space.sensors == new.space.sensors:
        found[..., new.basis.modes :] = states.reshape(*found.shape[:2], -1)[..., old.basis.modes :]
    return found.reshape(len(new.times), -1)


def nearest_steps(model: Model, times: Floats) -> Indices:
    return np.asarray(np.interp(times, model.times, np.arange(model.steps + 1.0)).round(), np.int64)


class Places:
    """Some times and points of a model, at which the fields of others are compared. Errors count at `telling` times."""

    def __init__(self, model: Model, telling: Floats | None = None) -> None:
        self.model, shape, telling = model, model.basis.shape, np.zeros(0) if telling is None else telling
        counted = {*nearest_steps(model, telling[some_of(len(telling), MOST_TIMES)]).tolist(), model.steps} - {0}
        spread = nearest_steps(model, np.linspace(model.times[0], model.times[-1], TIMES + 1))
        self.steps = sorted({*spread.tolist(), *counted})
        self._counts = np.isin(self.steps, [*counted])
        self.points = [
            some_of(count, MOST_POINTS[len(model.basis.grids)] ** (len(model.basis.grids) // len(shape))).tolist()
            for count in shape
        ]
        self.shape = len(self.steps), len(model.space.fields), int(np.prod([*map(len, self.points)]))

    def of_path(self, model: Model, path: Floats) -> Floats:  # `shape`
        grids = self.model.basis.positions(self.points)
        return model.basis.sample(model.space.by_field(states_at(model, path, self.model.times[self.steps])), grids)

    def of_field(self, field: Floats) -> Floats:  # (N + 1, fields * M) -> `shape`
        table = field[self.steps].reshape(*self.shape[:2], *self.model.basis.shape)
        for axis, points in enumerate(self.points, 2):
            table = table.take(points, axis)
        return table.reshape(self.shape)

    def over_time(self, errors: Floats) -> float:  # (times, fields)
        return float(errors[self._counts].max())


def ranges(fields: Floats) -> Floats:  # (times, fields, points) -> (fields, 1)
    """Return each field's range. One that is constant gets a range far above its round-off."""
    return np.asarray(np.maximum(np.ptp(fields, axis=(0, 2)), 1e-5 * np.abs(fields).max(axis=(0, 2)) + 1e-300)[:, None])
