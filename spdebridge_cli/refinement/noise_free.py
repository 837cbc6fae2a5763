"""The path without noise, with its errors as a share of its range."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..discretisation.discrete import Discrete
from ..discretisation.truth import true_unknowns
from ..engine.arrays import Floats, Indices
from ..engine.cost import NUMPY_SLOWDOWN
from ..engine.model import Model
from ..engine.priors import NO_UNKNOWNS
from ..engine.target import Part, Target
from .fields import Places, over_time, ranges


def settings_of(discrete: Discrete) -> list[dict[str, float]]:
    """Return the true unknowns of simulated data, or else two sets near the priors' medians, which may be just 0."""
    unknowns, data = discrete.prior, discrete.problem.data
    if data and data.simulation and data.simulation.truth:
        return [true_unknowns(data.simulation, unknowns)]
    aside = unknowns.scale * np.resize([0.5, -0.5], len(unknowns))
    values = [own for own in unknowns.values(unknowns.median + np.array([aside, -aside])) if unknowns.allows(own)]
    return [*map(unknowns.by_symbol, values)] if unknowns and values else [unknowns.typical]


class NoiseFree:
    """For some values of the unknowns. It holds the field at the points, and what the sensors read."""

    cheap, dear, is_quick = 3e7, 2e9, True

    def __init__(self, model: Model, settings: Sequence[Mapping[str, float]], backend: str) -> None:
        self.places, self.settings, self.backend = Places(model), settings, backend
        self.dear /= NUMPY_SLOWDOWN if backend == "numpy" else 1
        self._readings: tuple[Floats, Indices] | None = None

    def _read(self, discrete: Discrete, path: Floats) -> Floats:
        """Every site, at the first grid's times of observation."""
        model, observation = discrete.model, discrete.observation
        if observation is None:
            return np.zeros(0)
        if self._readings is None:
            self._readings = model.times[observation.steps], observation.site
        times, sites = self._readings
        states = path[np.rint((times - model.start) / model.dt).astype(int)]
        return np.concatenate([observation.rows[own] @ x for own, x in zip(sites, states, strict=True)])

    def answer(self, discrete: Discrete) -> Floats | None:
        model, found = discrete.model, []
        for values in self.settings:
            engine = Target(NO_UNKNOWNS, (Part(model.at(values)),), backend=self.backend).forward_engine()
            if engine.sweep(np.zeros(engine.size)) == -np.inf:
                return None
            path = engine.path()
            found.append(np.append(self.places.of_path(model, path), self._read(discrete, path)))
        return np.array(found)

    def size(self, change: Floats, answer: Floats) -> float:
        sizes, shape = [], self.places.shape
        for both in np.stack([change, answer], axis=1):
            fields, (misread, read) = np.split(both, [np.prod(shape)], axis=1)
            error, field = fields.reshape(2, *shape)
            sizes.append(over_time((np.abs(error) / ranges(field)).max(axis=2)))
            if read.size and shape[1] == 1:
                sizes.append(np.abs(misread).max() / max(np.ptp(read), ranges(field).item() / 2))
        return float(max(sizes))
