"""Independent paths, forward or guided, in numbered batches that each have their own random stream."""

import numpy as np

from ..engine.arrays import Floats, Indices, Seeds
from ..engine.model import Model
from ..engine.noise import BATCH, draw_seeds, stream
from ..engine.reference import Ensemble, Readout
from .target import Target


def batch_size(model: Model) -> int:
    """Enough work to outweigh a task's overhead. It depends on the grid alone, never on the workers."""
    return int(np.clip(4e7 // (model.steps * model.basis.points), 8, 8192))


def window(rows: Floats, steps: Indices, centre: Floats | float = np.nan, tolerance: float = np.inf) -> Readout:
    """Read `rows` at `steps`, and keep the paths within `tolerance` of `centre` wherever that is not NaN."""
    centre = np.full((len(steps), len(rows)), centre)
    low, high = (np.where(np.isnan(centre), sign * np.inf, centre + sign * tolerance) for sign in (-1, 1))
    return Readout(rows, steps, low, high)


def no_window(model: Model) -> Readout:
    """Read nothing, and keep every path."""
    return window(np.zeros((0, model.basis.modes)), np.zeros(0, dtype=np.int64))


class Paths:
    def __init__(self, target: Target, readout: Readout, seed: int, family: int) -> None:
        self.readout, self.seed, self.family = readout, seed, family
        guide = target.guide()
        self.engine, self.log_g0, self.size = target.engine(guide), guide.log_g0, batch_size(target.model)
        self._latest: tuple[int, Seeds] | None = None

    def _seeds(self, batch: int) -> Seeds:
        if self._latest is None or self._latest[0] != batch:
            self._latest = batch, draw_seeds(stream(self.seed, BATCH, self.family, batch), self.size)
        return self._latest[1]

    def batch(self, batch: int, count: int) -> Ensemble:
        return self.engine.ensemble(self._seeds(batch)[:count], self.readout)

    def path(self, draw: int) -> Floats:
        """One path again, from its seeds. This is why whole paths need not be kept while a run lasts."""
        self.engine.sweep(self.engine.normals(self._seeds(draw // self.size)[draw % self.size]))
        return self.engine.path()
