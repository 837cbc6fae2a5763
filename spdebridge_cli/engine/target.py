"""What every sampler starts from: the prior of the unknowns, and the parts that they are to explain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Indices, joined, pieces
from .backends import build_engine
from .cost import path_cells
from .guides.data import GuideData, guide_data
from .guides.guide import Approximation, Frame, Guide, GuideFamily, no_guide
from .guides.linearisation import nonlinear_terms
from .guides.pseudo_data import is_gaussian, pseudo_likelihood
from .joint import JointEngine
from .likelihood import Likelihood, likelihood_of
from .model import Model
from .moments import Moments
from .observation import Observation
from .priors import NO_UNKNOWNS, Unknowns
from .protocol import Engine
from .quantities import Quantities

PROBE_TIMES, PROBE_POINTS = 4, 25  # at which every draw of the field is kept, for R-hat and the ESS


@dataclass(frozen=True)
class Part:
    """One discrete model with its data. Given the unknowns, it is independent of any other part."""

    model: Model
    observation: Observation | None = None
    prior: Unknowns = NO_UNKNOWNS  # of its own unknowns, with its share of those that others have too
    places: Indices = field(default_factory=lambda: np.arange(0))  # of those, among all
    quantities: Quantities | None = None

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
    """The posterior is the prior times the weights of all parts.

    The path and the field of several parts are `joined`. `part`, `model` and `observation` need a single one.
    """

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

    @cached_property
    def each(self) -> Sequence["Target"]:
        """Return a target for each part alone."""
        return [self] if len(self.parts) == 1 else [replace(self, prior=p.prior, parts=(p,)) for p in self.parts]

    def z_of_each(self, z: NDArray[Any]) -> list[NDArray[Any]]:  # (..., P)
        return [z] if len(self.parts) == 1 else [z[..., part.places] for part in self.parts]

    def near_each(self, near: Approximation) -> list[Approximation]:
        """Return the approximation of each part, at the unknowns of the whole."""
        if len(self.parts) == 1:
            return [near]
        return [
            replace(
                of_part,
                z=near.z[part.places],
                root=np.linalg.qr(near.root[part.places].T).R.T,
                extremes=[z[part.places] for z in near.extremes],
            )
            for part, of_part in zip(self.parts, near.parts or [near] * len(self.parts), strict=True)
        ]

    def near_all(self, near: Approximation, each: list[Approximation]) -> Approximation:
        return each[0] if len(each) == 1 else replace(near, parts=each)

    @property
    def field_shapes(self) -> list[tuple[int, int]]:
        return [(part.model.steps + 1, part.model.space.points) for part in self.parts]

    def paths(self, path: Floats) -> list[Floats]:
        return pieces(path, [(part.model.steps + 1, part.model.space.size) for part in self.parts])

    def field_of(self, path: Floats) -> Floats:
        return joined([part.model.space.synthesise(x) for part, x in zip(self.parts, self.paths(path), strict=True)])

    def quantities_of(self, path: Floats, z: Floats) -> dict[int, Floats]:  # each (times, quantities)
        """Return the quantities of each part that has some."""
        each = enumerate(zip(self.each, self.paths(path), self.z_of_each(z), strict=True))
        return {
            i: wanted(x, one.model.times, one.prior.at(z) if wanted.has_unknowns else {})
            for i, (one, x, z) in each
            if (wanted := one.part.quantities)
        }

    def no_moments(self) -> Moments:
        return Moments.empty(*joined([np.empty(shape) for shape in self.field_shapes]).shape)

    def moments_of_each(self, moments: Moments) -> list[Moments]:
        means, variances = (pieces(table, self.field_shapes) for table in (moments.mean, moments.variance))
        return [Moments(moments.log_total, *pair) for pair in zip(means, variances, strict=True)]

    @property
    def cells(self) -> int:
        return sum(path_cells(part.model.steps, part.model.space.points) for part in self.parts)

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
        if len(self.parts) > 1:
            guides = tuple(map(Target.guide, self.each, self.near_each(near)))
            return replace(guides[0], approximation=near, log_g0=sum(guide.log_g0 for guide in guides), parts=guides)
        return self.part.guide(self.prior, near, self.guiding == "continuous", self.backend)

    def engine(self, guide: Guide, frame: Frame | None = None) -> Engine:
        """Return an engine for this guide. Its unknowns are whitened by the frame, or else as the guide's are."""
        if len(self.parts) == 1:
            return build_engine(self.backend, self.model, guide, self.likelihood, self.prior, frame)
        frames = (Approximation.plain(part.prior) for part in self.parts)
        engines = [*map(Target.engine, self.each, guide.parts, (Frame(near.z, near.root) for near in frames))]
        places = [part.places for part in self.parts]
        return cast(Engine, JointEngine(engines, places, self.prior, guide, frame or guide.frame))

    def unconditioned(self) -> "Target":
        """Return the target without any data, whose paths are those of the equation alone."""
        return replace(self, parts=tuple(replace(part, observation=None) for part in self.parts))

    def forward_engine(self) -> Engine:
        free = self.unconditioned()
        return free.engine(free.guide())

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

    @cached_property
    def probes(self) -> Indices:  # (times, points), or (parts, any)
        """Return the places of the probes in the flattened field. Several parts share as many as one has."""
        if len(self.parts) == 1:
            return self.probe_steps[:, None] * self.model.space.points + self.probe_points
        firsts = np.cumsum([0, *map(math.prod, self.field_shapes[:-1])])
        count = max(PROBE_TIMES, PROBE_TIMES * PROBE_POINTS // len(self.parts))
        some = (each.probes.ravel()[np.linspace(0, each.probes.size, count + 2, dtype=int)[1:-1]] for each in self.each)
        return np.asarray(firsts[:, None] + [*some])

    @cached_property
    def probe_units(self) -> Indices:
        """Return a number for each probe, which is the same for those of one field."""
        if len(self.parts) == 1:
            return np.tile(self.probe_points // self.model.basis.points, len(self.probe_steps))
        return np.arange(len(self.parts)).repeat(self.probes.shape[1])

    def probed(self, path: Floats) -> Floats:  # like `probes`
        return (
            self.snapshots(path)[:, self.probe_points]
            if len(self.parts) == 1
            else self.field_of(path).take(self.probes)
        )
