"""The path without noise, with its errors as a share of its range."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..discretisation.discrete import Discrete
from ..discretisation.truth import true_unknowns
from ..engine.arrays import Floats
from ..engine.cost import NUMPY_SLOWDOWN, TRIAL_WORK
from .fields import Places, forward_engine, ranges, states_at
from .grid import Grids


def settings_of(discrete: Discrete) -> list[dict[str, float]]:
    """Return the true unknowns of simulated data, or else two sets near the priors' medians, which may be just 0."""
    unknowns, simulation = discrete.prior, discrete.problem.simulation
    if simulation and simulation.truth:
        return [true_unknowns(simulation, unknowns)]
    aside = unknowns.scale * np.resize([0.5, -0.5], len(unknowns))
    values = [tried for tried in unknowns.values(unknowns.median + np.array([aside, -aside])) if unknowns.allows(tried)]
    return [*map(unknowns.by_symbol, values)] if unknowns and values else [unknowns.typical]


class NoiseFree:
    """For some values of the unknowns. It holds the field at the points, and what the sensors read."""

    cheap, most_work, is_quick = 3e7, TRIAL_WORK, True

    def __init__(self, discrete: Discrete, settings: Sequence[Mapping[str, float]], backend: str) -> None:
        model, observation, self.settings, self.backend = discrete.model, discrete.observation, settings, backend
        self.places = Places(model, Grids(discrete.problem).telling_times(model, observation))
        self.most_work /= NUMPY_SLOWDOWN if backend == "numpy" else 1
        self._times, self._sites = np.zeros(0), np.zeros((0, 0), int)
        self._field = np.zeros(0, int)  # of each reading
        if observation:
            self._times, self._sites = model.times[observation.steps], observation.site
            self._field = model.space.field_read_by(observation.rows)[observation.site].ravel()

    def _read(self, discrete: Discrete, path: Floats) -> Floats:
        """Read every site, at the first grid's times of observation."""
        if (observation := discrete.observation) is None:
            return np.zeros(0)
        states = states_at(discrete.model, path, self._times)
        return np.concatenate([observation.rows[sites] @ x for sites, x in zip(self._sites, states, strict=True)])

    def answer(self, discrete: Discrete) -> Floats | None:
        model, found = discrete.model, []
        for values in self.settings:
            engine = forward_engine(model.at(values), self.backend)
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
            sizes.append(self.places.over_time((np.abs(error) / ranges(field)).max(axis=2)))
            for i in np.unique(self._field):
                scale = max(np.ptp(read[self._field == i]), ranges(field)[i, 0] / 2)
                sizes.append(np.abs(misread[self._field == i]).max() / scale)
        return float(max(sizes))
