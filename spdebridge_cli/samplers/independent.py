"""Independent paths, forward or guided, in numbered batches that each have their own random stream."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats, Indices, Seeds, joined
from ..engine.guides.guide import Approximation
from ..engine.model import Model
from ..engine.moments import Moments
from ..engine.noise import BATCH, HANDOVER, draw_seeds, stream
from ..engine.protocol import Engine
from ..engine.readout import Readout
from ..engine.target import Target
from .guide_choice import Choice, choose_guide
from .proposal import position_from


class Batch(NamedTuple):
    """The results for one batch of paths, without the paths themselves."""

    log_weight: Floats  # (paths,); -inf for one that failed
    readings: Floats  # (paths, times, k), or those of several parts `joined`
    unknowns: Floats  # (paths, P), from their priors
    moments: Moments

    def after(self, seen: int) -> "Batch":
        """Return the batch without its first `seen` paths. The moments still cover all of them."""
        return Batch(self.log_weight[seen:], self.readings[seen:], self.unknowns[seen:], self.moments)


def batch_size(target: Target) -> int:
    """Return enough paths to outweigh a task's overhead. The number never depends on the workers."""
    return int(np.clip(4e7 // target.cells, 8, 1024 if target.prior else 8192))


def window(rows: Floats, steps: Indices, centre: Floats | float = np.nan, tolerance: float = np.inf) -> Readout:
    """Return a readout of `rows` at `steps` that keeps the paths within `tolerance` of `centre`, where not NaN."""
    centre = np.full((len(steps), len(rows)), centre)
    low, high = (np.where(np.isnan(centre), sign * np.inf, centre + sign * tolerance) for sign in (-1, 1))
    return Readout(rows, steps, low, high)


def no_window(model: Model) -> Readout:
    """Return a readout that reads nothing, and keeps every path."""
    return window(np.zeros((0, model.space.size)), np.zeros(0, dtype=np.int64))


class Paths:
    """A sampler of independent paths, any of which can be drawn again from the seed and its number."""

    def __init__(self, target: Target, readouts: Sequence[Readout], seed: int, family: int) -> None:
        self.target, self.readouts, self.seed, self.family = target, readouts, seed, family
        self.size = batch_size(target)
        self._engine: Engine | None = None
        self._latest: tuple[int, Seeds, Floats] | None = None

    def choose(self) -> Choice:
        """Return the choice of guide, which is no guide at all if there are no data."""
        if self.target.parts[0].observation is None:
            return Choice(Approximation.plain(self.target.prior))
        return choose_guide(self.target, Approximation(), stream(self.seed, HANDOVER, BATCH, self.family, 0))[0]

    def engine(self, choice: Choice) -> Engine:
        """Return the engine for the choice. It is built only once, since a run makes only one choice."""
        self._engine = self._engine or self.target.engine(self.target.guide(choice.approximation))
        return self._engine

    def _randomness(self, batch: int) -> tuple[Seeds, Floats]:
        """Return the seeds of the innovations and the free unknowns, for each path of a batch."""
        if self._latest is None or self._latest[0] != batch:
            rng = stream(self.seed, BATCH, self.family, batch)
            self._latest = batch, draw_seeds(rng, self.size), self.target.prior.draw(rng, self.size)
        return self._latest[1:]

    def _sweep(self, engine: Engine, draw: int) -> float:
        """Sweep the path with this number, and return its log weight."""
        seeds, z = (values[draw % self.size] for values in self._randomness(draw // self.size))
        return engine.sweep(position_from(engine, seeds, z))

    @np.errstate(all="ignore")
    def _one_by_one(self, engine: Engine, batch: int, count: int) -> Batch:
        """Return a batch of forward paths. They are swept singly, since each has different unknowns."""
        target, log_weight, readings, moments = self.target, np.zeros(count), [], self.target.no_moments()
        for i in range(count):
            log_weight[i] = 0 if self._sweep(engine, batch * self.size + i) > -math.inf else -math.inf
            readings.append(joined([*map(Readout.of, self.readouts, target.paths(path := engine.path()))]))
            moments.add(log_weight[i], target.field_of(path))
        return Batch(log_weight, np.array(readings), target.prior.values(self._randomness(batch)[1])[:count], moments)

    def batch(self, choice: Choice, batch: int, count: int) -> Batch:
        """Return the results for the first `count` paths of the batch with this number."""
        if self.target.prior or len(self.readouts) > 1:
            return self._one_by_one(self.engine(choice), batch, count)
        log_weight, readings, moments = self.engine(choice).ensemble(self._randomness(batch)[0][:count], *self.readouts)
        return Batch(log_weight, readings, np.zeros((count, 0)), moments)

    def path(self, choice: Choice, draw: int) -> Floats:
        """Return one path, swept again from its seeds. So whole paths need not be kept while a run lasts."""
        self._sweep(self.engine(choice), draw)
        return self.engine(choice).path()
