"""What every sampler starts from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..engine.arrays import Floats, Indices
from ..engine.backends import engine_class
from ..engine.guide import Guide, build_guide, no_guide
from ..engine.model import Model
from ..engine.noise import draw_seeds
from ..engine.observation import Observation
from ..engine.reference import Engine

ATTEMPTS = 100  # at a first path that does not blow up
PROBE_TIMES, PROBE_POINTS = 4, 25


class NoStart(Exception):
    """Every attempt at a first path blew up. The argument is the last of them."""


@dataclass(frozen=True)
class Target:
    model: Model
    observation: Observation | None
    guiding: str = "discrete"
    backend: str = "numba"

    def guide(self) -> Guide:
        return build_guide(self.model, self.observation, self.guiding) if self.observation else no_guide(self.model)

    def engine(self, guide: Guide) -> Engine:
        return engine_class(self.backend)(self.model, guide)

    @cached_property
    def probe_steps(self) -> Indices:
        return np.unique(-(-np.arange(1, PROBE_TIMES + 1) * self.model.steps // PROBE_TIMES))

    @cached_property
    def probe_points(self) -> Indices:
        shape = self.model.basis.shape
        counts = [min(size, round(PROBE_POINTS ** (1 / len(shape)))) for size in shape]
        along = [(2 * np.arange(count) + 1) * size // (2 * count) for count, size in zip(counts, shape, strict=True)]
        return np.asarray(np.ravel_multi_index(np.ix_(*along), shape)).ravel()

    def probe(self, field: Floats) -> Floats:  # (times, probes)
        """The values of a field that are kept for every draw, and monitored for convergence."""
        return field[self.probe_steps[:, None], self.probe_points]


def first_path(engine: Engine, rng: np.random.Generator) -> tuple[Floats, float]:
    """Innovations from their prior, and their finite log weight. The engine is left with the sweep recorded."""
    for _ in range(ATTEMPTS):
        w = engine.normals(draw_seeds(rng))
        if (log_weight := engine.sweep(w, record=True)) > -math.inf:
            return w, log_weight
    raise NoStart(engine.path())
