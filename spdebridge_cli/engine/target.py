"""What every sampler starts from: the prior of the unknowns, and the parts that they are to explain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Floats, Indices
from .backends import build_engine
from .guides.data import GuideData, guide_data
from .guides.guide import Approximation, Frame, Guide, GuideFamily, no_guide
from .guides.linearisation import nonlinear_terms
from .guides.pseudo_data import is_gaussian, pseudo_likelihood
from .likelihood import Likelihood, likelihood_of
from .model import Model
from .observation import Observation
from .priors import Unknowns
from .protocol import Engine

PROBE_TIMES, PROBE_POINTS = 4, 25  # at which every draw of the field is kept, for R-hat and the ESS


@dataclass(frozen=True)
class Part:
    """One discrete model with its data. Given the unknowns, it is independent of any other part."""

    model: Model
    observation: Observation | None = None

    @cached_property
    def is_nonlinear(self) -> bool:
        """Tell whether the equation has to be linearised along paths: it has a nonlinear F, or an amplitude."""
        return bool(self.model.amplitude or nonlinear_terms(self.model.drift))

    @cached_property
    def has_gaussian_data(self) -> bool:
        return self.observation is None or is_gaussian(self.observation)

    @cached_property
    def _plain_data(self) -> GuideData:
        assert self.observation is not None
        return guide_data(self.observation)

    def guide_data(self, prior: Unknowns, near: Approximation) -> GuideData:
        if self.observation is None or self.observation.is_plain:
            return self._plain_data
        values = prior.at(near.z)
        pseudo = pseudo_likelihood(self.observation, near.pseudo_data, self.model.at(values).x0, values)
        return guide_data(self.observation, pseudo)

    def guide(self, prior: Unknowns, near: Approximation, continuous: bool, backend: str) -> Guide:
        if self.observation is None:
            return no_guide(self.model, near)
        family = GuideFamily(self.model, prior, self.guide_data(prior, near), near, continuous, backend=backend)
        return family.at(np.zeros(0))


@dataclass(frozen=True)
class Target:
    """The posterior is the prior times the weights of all parts. The samplers take a target with one part."""

    prior: Unknowns
    parts: tuple[Part, ...]
    guiding: str = "discrete"
    backend: str = "numba"

    @property
    def part(self) -> Part:
        (part,) = self.parts
        return part

    @property
    def model(self) -> Model:
        return self.part.model

    @property
    def observation(self) -> Observation | None:
        return self.part.observation

    @property
    def is_nonlinear(self) -> bool:
        return any(part.is_nonlinear for part in self.parts)

    @property
    def has_gaussian_data(self) -> bool:
        return all(part.has_gaussian_data for part in self.parts)

    @property
    def is_gaussian(self) -> bool:
        """Tell whether the path has a Gaussian posterior at given unknowns, which a guide can then match exactly."""
        return self.has_gaussian_data and not self.is_nonlinear

    @cached_property
    def likelihood(self) -> Likelihood | None:
        """Return None without data, and under the paper's guide, whose weight has no term for them."""
        if self.observation is None or self.guiding == "continuous":
            return None
        return likelihood_of(self.observation, self.prior)

    def model_at(self, z: Floats) -> Model:
        """Return the model with the unknowns fixed at these free numbers."""
        return self.model.at(self.prior.at(z))

    def guide(self, near: Approximation | None = None) -> Guide:
        near = near or Approximation.plain(self.prior)
        return self.part.guide(self.prior, near, self.guiding == "continuous", self.backend)

    def engine(self, guide: Guide, frame: Frame | None = None) -> Engine:
        """Return an engine for this guide. Its unknowns are whitened by the frame, or else as the guide's are."""
        return build_engine(self.backend, self.model, guide, self.likelihood, self.prior, frame)

    def forward_engine(self) -> Engine:
        unguided = no_guide(self.model, Approximation.plain(self.prior))
        return build_engine(self.backend, self.model, unguided, None, self.prior)

    @cached_property
    def probe_steps(self) -> Indices:
        return np.unique(-(-np.arange(1, PROBE_TIMES + 1) * self.model.steps // PROBE_TIMES))

    @cached_property
    def probe_points(self) -> Indices:
        """Return the places of the probes among the points of all fields."""
        shape = self.model.basis.shape
        counts = [min(size, round(PROBE_POINTS ** (1 / len(shape)))) for size in shape]
        along = [(2 * np.arange(count) + 1) * size // (2 * count) for count, size in zip(counts, shape, strict=True)]
        fields = len(self.model.space.fields)
        return np.asarray(np.ravel_multi_index(np.ix_(np.arange(fields), *along), (fields, *shape))).ravel()

    def snapshots(self, path: Floats) -> Floats:  # (times, fields * M)
        """Return the fields at the times of the probes."""
        return self.model.space.synthesise(path[self.probe_steps])
