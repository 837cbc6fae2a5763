"""What every sampler starts from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..engine.arrays import Floats, Indices
from ..engine.backends import build_engine
from ..engine.guides.data import GuideData, guide_data
from ..engine.guides.guide import Approximation, Guide, GuideFamily, no_guide
from ..engine.guides.linearisation import nonlinear_terms
from ..engine.guides.pseudo_data import is_gaussian, pseudo_likelihood
from ..engine.likelihood import Likelihood, likelihood_of
from ..engine.model import Model
from ..engine.noise import draw_seeds
from ..engine.observation import Observation
from ..engine.protocol import Engine

ATTEMPTS = 100  # at a first path that does not blow up
PROBE_TIMES, PROBE_POINTS = 4, 25


class NoStart(Exception):
    """Every attempt at a first path blew up. The arguments are the last of them, and its free unknowns."""


@dataclass
class Realisation:
    """A state of a chain, in a form that does not depend on the guide."""

    path: Floats
    z: Floats


@dataclass(frozen=True)
class Target:
    model: Model
    observation: Observation | None
    guiding: str = "discrete"
    backend: str = "numba"

    @cached_property
    def likelihood(self) -> Likelihood | None:
        """The paper's weight has no term for the data."""
        if self.observation is None or self.guiding == "continuous":
            return None
        return likelihood_of(self.observation, self.model.unknowns)

    @cached_property
    def is_nonlinear(self) -> bool:
        """Tell whether the equation has to be linearised along paths: it has a nonlinear F, or an amplitude."""
        return bool(self.model.amplitude or nonlinear_terms(self.model.drift))

    @cached_property
    def has_gaussian_data(self) -> bool:
        return self.observation is None or is_gaussian(self.observation)

    @property
    def is_gaussian(self) -> bool:
        """Tell whether the path has a Gaussian posterior at given unknowns, which a guide can then match exactly."""
        return self.has_gaussian_data and not self.is_nonlinear

    @cached_property
    def _plain_data(self) -> GuideData:
        assert self.observation is not None
        return guide_data(self.observation)

    def guide_data(self, approximation: Approximation) -> GuideData:
        if self.observation is None or self.observation.is_plain:
            return self._plain_data
        unknowns = self.model.unknowns.at(approximation.z)
        pseudo = pseudo_likelihood(self.observation, approximation.pseudo_data, self.model.at(unknowns).x0, unknowns)
        return guide_data(self.observation, pseudo)

    def guide(self, approximation: Approximation | None = None) -> Guide:
        if self.observation is None:
            return no_guide(self.model, approximation)
        approximation, continuous = approximation or Approximation.plain(self.model), self.guiding == "continuous"
        return GuideFamily(
            self.model, self.guide_data(approximation), approximation, continuous, backend=self.backend
        ).at(np.zeros(0))

    def engine(self, guide: Guide) -> Engine:
        return build_engine(self.backend, self.model, guide, self.likelihood)

    def forward_engine(self) -> Engine:
        return build_engine(self.backend, self.model, no_guide(self.model))

    @cached_property
    def probe_steps(self) -> Indices:
        return np.unique(-(-np.arange(1, PROBE_TIMES + 1) * self.model.steps // PROBE_TIMES))

    @cached_property
    def probe_points(self) -> Indices:
        """Among the points of all fields."""
        shape = self.model.basis.shape
        counts = [min(size, round(PROBE_POINTS ** (1 / len(shape)))) for size in shape]
        along = [(2 * np.arange(count) + 1) * size // (2 * count) for count, size in zip(counts, shape, strict=True)]
        fields = len(self.model.space.fields)
        return np.asarray(np.ravel_multi_index(np.ix_(np.arange(fields), *along), (fields, *shape))).ravel()

    def snapshots(self, path: Floats) -> Floats:  # (times, fields * M)
        """The fields at the times of the probes."""
        return self.model.space.synthesise(path[self.probe_steps])


def first_path(engine: Engine, rng: np.random.Generator) -> tuple[Floats, float]:
    """A position from its reference law, and its finite log weight. The engine is left with the sweep recorded."""
    for _ in range(ATTEMPTS):
        w = engine.normals(draw_seeds(rng))
        if (log_weight := engine.sweep(w, record=True)) > -math.inf:
            return w, log_weight
    raise NoStart(engine.path(), engine.z.copy())


def position_at(engine: Engine, start: Realisation | None, rng: np.random.Generator) -> Floats:
    """The position of a realisation; or a new one, if round-off under unstable dynamics makes its path fail."""
    if start is not None:
        position = engine.position_of(start.path, start.z, engine.normals(draw_seeds(rng)))
        if engine.sweep(position, record=True) > -math.inf:
            return position
    return first_path(engine, rng)[0]
