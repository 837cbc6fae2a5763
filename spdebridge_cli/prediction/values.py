"""What the sensors would read at new rows, what the values would be, and how they compare with measured ones."""

import warnings
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..diagnostics.scores import Accuracy, coverage, crps, log_scores
from ..discretisation.observation import build_observation
from ..discretisation.subgrid import subgrid_scale
from ..engine.arrays import Floats
from ..engine.distribution import Distribution
from ..engine.families import FAMILIES, POSITIVE
from ..engine.formulas.expression import Program
from ..engine.noise import REPLICAS, stream
from ..engine.observation import Observation
from ..engine.priors import Prior, symbol
from ..engine.scheme import coefficients
from ..problem.problem import Data, fields_read
from ..storage.field import NUMBERS_PER_READ
from .paths import PathDraws, drawn
from .rows import LABEL, NewRows


class Predicted(NamedTuple):
    """Each is (draws, rows)."""

    reading: Floats
    expected: Floats
    y: Floats


class Predictor:
    """Predicts rows of one experiment, from its states (draws, D) at some times, and the unknowns of its paths."""

    def __init__(self, paths: PathDraws, states: Mapping[float, Floats], seed: int, are_true: bool = False) -> None:
        """With `are_true`, the values of the rows have no error, and so are held against what is expected."""
        self.paths, self.member, self.seed, self.are_true = paths, paths.member, seed, are_true
        self.times, self.states, self.count = np.array(sorted(states)), states, len(paths.states)
        self.new_labels = set[str]()
        self._by_draw = {name: values[:, None, None] for name, values in paths.unknowns.items()}

    def _observation(self, data: Data, rows: NewRows) -> Observation:
        """Return it without the members of parameters with labels, and with errors that are independent."""
        member, first = self.member, fields_read(self.member.problem.fields, data.likelihoods)
        fields = tuple(first.get(name, first.get(None, 0)) for name in rows.columns.get("field", [None]))
        data, prior = replace(data, site_fields=fields, correlation=None), replace(member.prior, groups=())
        return build_observation(member.problem, data, rows.as_readings(), member.model, prior)

    def _read(self, table: Floats, entries: slice, times: Floats) -> Floats:  # (draws, rows)
        place = np.interp(times, self.times, np.arange(len(self.times), dtype=float))
        place = np.where(np.abs(place - place.round()) < 1e-9, place.round(), place)
        found = np.zeros((len(times), self.count))
        for i in np.unique([np.floor(place), np.ceil(place)]).astype(int):
            near = np.flatnonzero((share := 1 - np.abs(place - i)) > 0)
            found[near] += share[near, None] * table[near] @ self.states[self.times[i]][:, entries].T
        return found.T

    def _beyond_the_modes(self, rows: NewRows, table: Floats, entries: slice, rng: np.random.Generator) -> Floats:
        """Draw what a rough field has at points that have no subgrid process."""
        model, centres = self.member.model, rows.sites.centres
        space, found = model.space, np.zeros((self.count, len(rows)))
        whole = np.zeros((len(rows), space.size))
        whole[:, entries] = table
        for field, block in enumerate(whole.reshape(len(rows), -1, space.block).swapaxes(0, 1)):
            is_new = block.any(axis=1) & ~block[:, space.basis.modes :].any(axis=1)
            if centres is not None and is_new.any():
                by_draw = {name: values[:, 0] for name, values in self._by_draw.items()}
                formulas = Program([model.decay, model.noise, model.start_sd_formula])(by_draw)
                last = [space.part(field).stop - 1]
                a, q, start = (np.broadcast_to(values, (self.count, space.size))[:, last] for values in formulas)
                k = coefficients("exponential", a, q, rows["time"][is_new] - model.times[0])
                sd = np.hypot(k.E * start, k.s) * subgrid_scale(space.basis, centres[is_new])
                found[:, is_new] += sd * rng.standard_normal(sd.shape)
        return found

    def _labelled(self, rows: NewRows, prior: Prior, by: str) -> Floats:  # (draws, rows)
        """A new label has a random stream of its own, so that all rows with it get the same draws."""
        labels, label = np.unique(rows[LABEL + by].astype(str), return_inverse=True)
        names, unknowns = [symbol(f"{prior.name}[{text}]") for text in labels], self.paths.unknowns
        new = [name for name in names if name not in unknowns]
        rngs = (stream(self.seed, REPLICAS, zlib.crc32(name.encode())) for name in new)
        fresh = dict(zip(new, drawn(prior, unknowns, rngs, self.count), strict=True)) if new else {}
        self.new_labels |= {name[1:] for name in new}
        return np.asarray(np.array([fresh[name] if name in fresh else unknowns[name] for name in names])[label].T)

    def _accuracy(self, law: Distribution, rows: NewRows, inputs: Mapping[str, Floats], found: Predicted) -> Accuracy:
        values, is_plain = rows["value"], rows["censored"] == 0
        new = found.expected if self.are_true else found.y
        log_densities = np.nan * new if self.are_true else law.log_density(values[None], inputs, self._by_draw)[:, 0]
        has_mass, in_logs = np.zeros((2, len(rows)), bool)
        for part in () if self.are_true else law.parts:
            has_mass |= part.chosen[0] & FAMILIES[part.family].has_mass(values)
            in_logs |= part.chosen[0] & (FAMILIES[part.family].values == POSITIVE)
        log_score = log_scores(values, new, log_densities, is_plain & ~has_mass, in_logs)
        others = np.nanmean(found.expected, axis=0) - values, crps(values, new), coverage(values, new)
        scores = [*(np.where(is_plain, score, np.nan) for score in others), log_score]
        return Accuracy._make(np.where(np.isnan(values), np.nan, score) for score in scores)

    def _block(self, data: Data, rows: NewRows, rng: np.random.Generator) -> tuple[Predicted, Accuracy]:
        observation, parameters = self._observation(data, rows), self.member.problem.parameters
        law, readings = observation.distribution, {}
        for name, entries in law.fields.items():
            readings[name] = self._read(law.rows[name], entries, rows["time"])
            if self.member.model.space.sensors:
                readings[name] += self._beyond_the_modes(rows, law.rows[name], entries, rng)
        reading, space = next(iter(readings.values())), self.member.model.space
        for field, name in enumerate(space.fields):
            if name in readings and len(readings) > 1:
                reading = np.where(observation.rows[:, space.part(field)].any(axis=1), readings[name], reading)
        labelled = (prior for prior in parameters.unknowns.priors if prior.name in parameters.by)
        for prior in (prior for prior in labelled if symbol(prior.name) in data.variables):
            readings[symbol(prior.name)] = self._labelled(rows, prior, parameters.by[prior.name])
        inputs = {name: table[:, None] for name, table in readings.items()}
        expected = np.where(
            law.chosen, law.evaluated([law.expectation_formula], inputs, self._by_draw)[0][:, 0], reading
        )
        y = np.where(law.chosen, law.draw(rng, inputs, self._by_draw)[:, 0], reading)
        found = Predicted(reading, expected, y)
        if np.isnan(rows["value"]).all():
            return found, Accuracy(*np.full((4, len(rows)), np.nan))
        return found, self._accuracy(law, rows, inputs, found)

    def blocks(
        self, data: Data, rows: NewRows, rng: np.random.Generator
    ) -> Iterator[tuple[slice, Predicted, Accuracy]]:
        """Yield the predictions for some rows at a time."""
        size = max(1, NUMBERS_PER_READ // max(self.count, self.member.model.space.size))
        for some in (slice(start, start + size) for start in range(0, len(rows), size)):
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                found = self._block(data, rows.only(some), rng)
            yield some, *found
