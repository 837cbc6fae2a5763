"""The path without noise, with its errors as a share of its range."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..config.problem.build import true_unknowns
from ..config.problem.model import build_model
from ..config.problem.observation import build_observation
from ..config.specs.experiment import ExperimentSpec
from ..engine.arrays import Floats, Indices
from ..engine.model import Model
from ..samplers.target import Target
from .fields import Places, over_time, ranges


def settings_of(spec: ExperimentSpec, model: Model) -> list[dict[str, float]]:
    """The true unknowns of simulated data. Otherwise two sets near the priors' medians, which may be just 0."""
    unknowns = model.unknowns
    if spec.observation and spec.observation.values == "simulate" and spec.observation.truth:
        return [true_unknowns(spec, unknowns)]
    aside = unknowns.scale * np.resize([0.5, -0.5], len(unknowns))
    values = [own for own in unknowns.values(unknowns.median + np.array([aside, -aside])) if unknowns.allows(own)]
    return [*map(unknowns.by_symbol, values)] if unknowns and values else [unknowns.typical]


class NoiseFree:
    """For some values of the unknowns. It holds the field at the points, and what the sensors read."""

    cheap, dear, is_quick = 3e7, 2e9, True

    def __init__(self, model: Model, settings: Sequence[Mapping[str, float]], backend: str) -> None:
        self.places, self.settings, self.backend = Places(model), settings, backend
        self.dear /= 30 if backend == "numpy" else 1
        self._readings: tuple[Floats, Indices] | None = None

    def _read(self, spec: ExperimentSpec, model: Model, path: Floats) -> Floats:
        """Every site, at the first grid's times of observation."""
        if spec.observation is None:
            return np.zeros(0)
        observation = build_observation(spec, spec.observation, model)
        if self._readings is None:
            self._readings = model.times[observation.steps], observation.site
        times, sites = self._readings
        states = path[np.rint((times - model.start) / model.dt).astype(int)]
        return np.concatenate([observation.rows[own] @ x for own, x in zip(sites, states, strict=True)])

    def answer(self, spec: ExperimentSpec) -> Floats | None:
        model, found = build_model(spec), []
        for values in self.settings:
            engine = Target(model.at(values), None, backend=self.backend).forward_engine()
            if engine.sweep(np.zeros(engine.size)) == -np.inf:
                return None
            path = engine.path()
            found.append(np.append(self.places.of_path(model, path), self._read(spec, model, path)))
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
