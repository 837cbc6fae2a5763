"""A part of a model's time, with its data, as a model of its own in which each particle has another start."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...engine.arrays import Floats, Indices
from ...engine.distribution import Part
from ...engine.drift import Drift
from ...engine.formulas.expression import Given, parts, with_arrays
from ...engine.guides.backward import Rows
from ...engine.guides.guide import Guide
from ...engine.model import Model
from ...engine.noise import draw_seeds
from ...engine.observation import Observation
from ...engine.scheme import Coefficients
from ...engine.target import Target


def _drift_between(drift: Drift, begin: int, end: int) -> Drift:
    rows = slice(drift.stages * begin, drift.stages * end)

    def cut(array: Floats) -> Floats:
        return array[rows] if len(array) > 1 else array

    return replace(drift, terms=tuple(term._replace(formula=with_arrays(term.formula, cut)) for term in drift.terms))


def model_between(model: Model, begin: int, end: int, centre: Floats | None) -> Model:
    """Return the model from the state `centre` at the step `begin`; or, without one, from the model's own start."""
    steps = max(1, end - begin)  # data at the start would leave none
    part = replace(
        model, drift=_drift_between(model.drift, begin, begin + steps), times=model.times[begin : begin + steps + 1]
    )
    part = replace(part, amplitude=model.amplitude and _drift_between(model.amplitude, begin, begin + steps))
    return part if centre is None else replace(part, initial=Given(centre), initial_noise=None)


def value_order(observation: Observation, time: int) -> Indices:
    """Return the components that have a value at an observed time, in an order that no layout of the table affects.

    They are sorted by site, and then by all that was given with each value.
    """
    shape, law = observation.values.shape, observation.distribution
    given = (node.array for part in law.parts for node in parts(*part.arguments) if isinstance(node, Given))
    keys = [*given, law.censored, observation.values, observation.site]
    order = np.lexsort([np.broadcast_to(key, shape)[time] for key in keys])
    return np.asarray(order[~np.isnan(observation.values[time, order])])


def data_at(observation: Observation, times: Indices, begin: int) -> Observation:
    """Return the data of some observed times, with the steps counted from `begin`.

    Their table has a column for each site and replicate among them, and so does not depend on any other row.
    """
    orders = [value_order(observation, time) for time in times]
    row, component = np.arange(len(times)).repeat([*map(len, orders)]), np.concatenate(orders)
    sites, site = np.unique(observation.site[times[row], component], return_inverse=True)
    place = row * len(sites) + site  # it never falls
    replicate = np.arange(len(place)) - np.searchsorted(place, place)
    columns, column = np.unique(np.c_[site, replicate], axis=0, return_inverse=True)

    def cut(table: Any, empty: float = 0) -> Any:
        entries = np.broadcast_to(table, observation.values.shape)[times[row], component]
        found = np.full((len(times), len(columns)), empty, entries.dtype)
        found[row, column.ravel()] = entries
        return found

    law, censored, image = observation.likelihood, observation.censored, observation.image
    if law:
        used = (part for part in law.parts if cut(part.chosen).any())
        cut_parts = tuple(
            Part(part.family, tuple(with_arrays(a, cut) for a in part.arguments), cut(part.chosen)) for part in used
        )
        rows = {name: table[sites] for name, table in law.rows.items()}
        law = replace(law, rows=rows, parts=cut_parts, censored=cut(law.censored))
    return replace(
        observation,
        rows=observation.rows[sites],
        steps=observation.steps[times] - begin,
        site=np.tile(columns[:, 0], (len(times), 1)),
        noise_sd=cut(observation.noise_sd),
        values=cut(observation.values, np.nan),
        likelihood=law,
        censored=cut(censored) if censored is not None and cut(censored).any() else None,
        image=image and image._replace(pixel=image.pixel[sites]),
    )


def guide_after(guide: Guide, step: int, model: Model) -> Guide:
    """Return its tables beyond a step, for the model that begins at a known state there.

    They turn the same innovations into the same path.
    """
    rows, old = Rows._make(column[guide.first[step + 1] :] for column in guide.rows), guide.affine
    reaches = (exact.rows * old.sd[old.kind_before[n]] for n, exact in guide.data.exact.items() if n > step)
    log_jacobian = np.log(rows.c[rows.exact == 0]).sum()
    log_jacobian -= sum(np.linalg.slogdet(2 * math.pi * reach @ reach.T)[1] / 2 for reach in reaches)
    first = np.append(0, guide.first[step + 1 :] - guide.first[step + 1])
    kind = model.kinds.of_step
    was = old.stages.kind[np.minimum(step + np.unique(kind, return_index=True)[1], old.steps - 1)]  # for each kind
    stages = old.stages._replace(k=Coefficients._make(table[was] for table in old.stages.k), kind=kind)
    affine = replace(old, stages=stages, sd=np.vstack([0 * old.sd[0], old.sd[1 + was]]), times=model.times)
    if amplitude := old.amplitude:
        drift = _drift_between(amplitude.drift, step, old.steps)
        affine = replace(affine, amplitude=amplitude._replace(drift=drift, c=amplitude.c[was], kind=kind))
    return replace(guide, affine=affine, rows=rows, first=first, log_g0=float(log_jacobian), log_constant=0.0)


class Segment:
    """`steps` is 0 where the target's one step is only there to give it any."""

    def __init__(self, target: Target, guide: Guide, steps: int) -> None:
        self.target, self.engine, self.steps = target, target.engine(guide), steps
        self.size = self.engine.size - (target.model.steps - steps) * target.model.space.size  # of the innovations

    def normals(self, rng: np.random.Generator, count: int) -> Floats:  # (count, size)
        out = np.empty((count, self.size))
        for row, seeds in zip(out, draw_seeds(rng, count), strict=True):
            row[:] = self.engine.normals(seeds)[: self.size]
        return out

    @np.errstate(all="ignore")
    def sweep(self, starts: Floats, w: Floats) -> tuple[Floats, Floats]:  # (particles,), (particles, steps + 1, D)
        """log(g_0 Psi), whose mean over w is the density of the data given the start; and the paths."""
        w = w[:, : self.size] if self.steps else np.pad(w[:, : self.size], ((0, 0), (0, self.engine.size - self.size)))
        log_weights, paths = self.engine.sweep_shifted(starts - self.target.model.x0, w)
        return log_weights + self.engine.guide.log_g0, paths[:, : self.steps + 1]
