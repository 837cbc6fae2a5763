"""A field's draws at any places and times, whatever the sensors of the fit."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from ..config.faults import OBSERVATION, Fault, dotted, suggest
from ..config.readings.components import Sites
from ..config.readings.measurements import Measurements
from ..config.readings.records import Records
from ..config.specs.clock import Times
from ..engine.arrays import Floats
from ..engine.noise import CHAIN, REPLICAS, stream
from ..errors import InputError
from ..problem.operators import BoxMeans
from ..problem.problem import Data
from ..storage.filtered import is_filtered
from .fitted import Fitted
from .rows import NewRows, site_columns
from .scenario import Scenario
from .values import Predictor


def _chosen(kind: str, name: str | None, names: Sequence[str]) -> int:
    if name is None and len(names) == 1:
        return 0
    if name not in names:
        raise InputError(f"{kind} is {name!r}; {suggest(name or '', names)}")
    return names.index(name)


def field_draws(fitted: Fitted, t: Any, place: Sequence[Any], field: str | None, experiment: str | None) -> Floats:
    """Return (chain, draw, ...). A time may be a date."""
    paths = next(islice(fitted.paths(), _chosen("experiment", experiment, [*fitted.views]), None))
    problem, seed = paths.member.problem, int(fitted.result.attrs["seed"])
    name, t = problem.fields[_chosen("field", field, problem.fields)], np.asarray(t)
    if len(place) != len(problem.domain.coordinates):
        raise InputError(f"the domain is {problem.domain}, so give {' and '.join(problem.domain.coordinates)}")
    try:
        if t.dtype.kind not in "fiu":
            dates = t.astype("datetime64[us]") if t.dtype.kind == "M" else t
            t = problem.clock.times_of(tuple(map(str, dates.ravel())), "t").model.reshape(t.shape)
        t, *axes = np.broadcast_arrays(t.astype(float), *(np.asarray(along, float) for along in place))
        centres, count = np.column_stack([along.ravel() for along in axes]), t.size
        if not count or not np.isfinite([t, *axes]).all() or problem.domain.outside(centres, 0 * centres).any():
            raise InputError(f"give some times and positions, all finite and inside the domain, {problem.domain}")
        sites, rng = Sites(np.zeros(count, int), centres, 0 * centres, (name,) * count), stream(seed, REPLICAS, CHAIN)
        scenario = Scenario(paths, paths.member, np.unique(t), rng, is_filtered(fitted.result))
    except Fault as fault:
        raise InputError(f"{dotted(fault.key).replace('--at', 't')}: {fault}") from None
    blank = np.full((count, 1), np.nan)
    nothing = Measurements(Records(Times(t.ravel(), False), blank), sites, np.arange(count)[:, None], True)
    exact = Data(OBSERVATION, BoxMeans(), nothing, (), (0.0,), {}, None, False, False)
    rows = NewRows(site_columns(sites) | {"time": t.ravel(), "value": blank.ravel(), "censored": np.zeros(count)})
    blocks = Predictor(scenario.paths, scenario.states, seed).blocks(exact, rows, rng)
    return np.hstack([found.reading for _, found, _ in blocks]).reshape(fitted.chains, -1, *t.shape)
