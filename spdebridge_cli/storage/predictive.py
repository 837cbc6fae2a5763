"""Writes and reads the noisy data as each stored path sees them: replicas, log likelihoods, and the residuals for the
check of fit.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..diagnostics.innovations import innovations
from ..diagnostics.misfit import Cells, ScoreMoments, Scores
from ..diagnostics.neighbours import Layout
from ..discretisation.instruments import Instrument
from ..discretisation.study import Study
from ..engine.arrays import Floats, Indices
from ..engine.distribution import Inputs
from ..engine.model import Model
from ..engine.noise import REPLICAS, stream
from ..engine.observation import MEAN, Observation
from ..engine.priors import Unknowns
from ..samplers.sampler import Draw
from .field import ALL, NUMBERS_PER_READ, StoredPaths, evenly_spaced
from .netcdf import Group
from .observed import observed_axes
from .result import Result
from .sections import groups_for
from .unknowns import stored_draws

PATHS_FOR_INNOVATIONS = 20  # each costs a sweep in numpy
RIPPLE_SHARE = 1e-12  # of a constant log likelihood: above its round-off, and far below what could matter
KINDS = ("residual", "innovation")
REPLICA_GROUPS = ("posterior_predictive", "prior_predictive")


class Sample(NamedTuple):
    """Holds paths of all chains, each with its own unknowns."""

    paths: Any  # (chain, draw, time, ...), an array or a dataset
    unknowns: Floats  # (chain, draw, P)
    prior: Unknowns
    draws: Indices  # their numbers; none for the last of each chain, where no paths are stored

    def spread_out(self, model: Model, count: int) -> Iterator[tuple[Floats, dict[str, float]]]:
        chains, draws = self.paths.shape[:2]
        for place in evenly_spaced(chains * draws, count).tolist():
            at = divmod(place, draws)
            yield self.paths[at].reshape(model.steps + 1, -1), self.prior.by_symbol(self.unknowns[at])

    def blocks(self, model: Model, observation: Observation) -> Iterator[tuple[tuple[int, slice], Inputs, Inputs]]:
        """Yield for some paths at a time their chain and their place in it, their readings, and their unknowns."""
        chains, draws = self.paths.shape[:2]
        size = max(1, NUMBERS_PER_READ // max(math.prod(self.paths.shape[2:]), 8 * observation.values.size))
        for chain, start in product(range(chains), range(0, draws, size)):
            at = chain, slice(start, min(start + size, draws))
            readings = observation.readings(self.paths[at].reshape(-1, model.steps + 1, model.space.size))
            yield at, readings, self.by_symbol(at)

    def by_symbol(self, at: tuple[int, slice]) -> dict[str, Floats]:  # each (draws, 1, 1)
        return dict(zip(self.prior.symbols, self.unknowns[at].T[..., None, None], strict=True))


def stored_samples(file: Any, study: Study) -> list[Sample]:
    """Return the stored paths of each experiment. /paths and the unknowns' draws must be there."""
    groups = [group["paths"] for group in groups_for(file, study.members)]
    draws, shape = groups[0]["draw"][()], groups[0]["modes"].shape[:2]
    values = stored_draws(file, study.prior)[:, draws] if study.prior else np.empty((*shape, 0))
    pairs = zip(groups, study.parts, strict=True)
    return [Sample(group["modes"], values[..., part.places], part.prior, draws) for group, part in pairs]


def latest_samples(study: Study, draws: Sequence[Draw]) -> list[Sample]:
    values, paths = (
        study.prior.values(np.array([[draw.z] for draw in draws])),
        np.array([[draw.path] for draw in draws]),
    )
    pairs = zip(study.target().paths(paths), study.parts, strict=True)
    return [Sample(states, values[..., part.places], part.prior, np.arange(0)) for states, part in pairs]


def _by_path(file: Any, name: str, model: Model, observation: Observation, sample: Sample) -> Any:
    axes = {"chain": np.arange(len(sample.paths)), "draw": sample.draws, **observed_axes(model, observation)}
    return Group(file, name, **axes).create("y", " ".join(axes))


def _replica(observation: Observation, readings: Inputs, unknowns: Inputs, rng: np.random.Generator) -> Floats:
    drawn = observation.distribution.draw(rng, readings, unknowns)
    if observation.likelihood:
        return drawn
    return np.where(np.isnan(drawn) & ~np.isnan(observation.values), readings[MEAN], drawn)  # an exact value


class _LogLikelihood:
    def __init__(self, table: Any) -> None:
        self._table = table
        self._low, self._high = (np.full(table.shape[2:], end) for end in (np.inf, -np.inf))

    def add(self, at: tuple[int, slice], log_density: Floats) -> None:
        self._table[at] = log_density
        self._low, self._high = np.minimum(self._low, log_density.min(0)), np.maximum(self._high, log_density.max(0))

    def finish(self) -> None:
        """ArviZ's `loo` fails on NaN and on a value that is the same in all draws, so such a value gets a ripple."""
        scale = RIPPLE_SHARE * np.maximum(1, np.abs(self._high))
        ripple = np.where(self._high - self._low < scale, scale, 0)
        if ripple.any():
            shape = self._table.shape[:2]
            for place, share in zip(np.ndindex(shape), np.linspace(-1, 1, math.prod(shape)), strict=True):
                self._table[place] += share * ripple


def _add_scores(group: Group, name: str, scores: Scores) -> None:
    group.add(name, "time component", scores.mean)
    group.add(f"{name}_sd", "time component", scores.sd)
    group.add(f"{name}_autocorrelation", "site", scores.correlation)
    group.add(f"{name}_of_last_draw", "time component", scores.last)
    if scores.spatial_correlation is not None:
        group.add(f"{name}_spatial_autocorrelation", "time quantity", scores.spatial_correlation)


def _add_innovations(
    group: Group,
    model: Model,
    observation: Observation,
    is_noisy: NDArray[np.bool_],
    sample: Sample,
    layout: Layout | None,
) -> None:
    found = innovations(
        model, sample.prior.typical, observation, is_noisy, sample.spread_out(model, PATHS_FOR_INNOVATIONS)
    )
    if not np.isnan(found).all():
        moments = ScoreMoments(Cells(~np.isnan(found[0]), observation.site, len(observation.rows), layout))
        for scores in found:
            moments.add(scores)
        _add_scores(group, "innovation", moments.scores())


def write_replicas(file: Any, name: str, model: Model, observation: Observation, sample: Sample, seed: int) -> None:
    """Write new values for each stored path into the group `name`."""
    if not len(sample.draws):
        return
    replicas = _by_path(file, name, model, observation, sample)
    for at, readings, unknowns in sample.blocks(model, observation):
        rng = stream(seed, REPLICAS, at[0], at[1].start, *file.name.encode()[1:])  # each section has its own
        replicas[at] = _replica(observation, readings, unknowns, rng)


def write_predictive(file: Any, model: Model, instrument: Instrument, sample: Sample, seed: int) -> None:
    """Write the replicas, the log likelihoods and /fit."""
    observation, sites = instrument.observation, instrument.readings.sites
    y, distribution = observation.values, observation.distribution
    is_noisy = observation.at(sample.prior.typical).is_noisy
    if not is_noisy.any():
        return
    write_replicas(file, "posterior_predictive", model, observation, sample, seed)
    table = _LogLikelihood(_by_path(file, "log_likelihood", model, observation, sample)) if len(sample.draws) else None
    layout, rng = Layout.of(sites.centres, sites.fields), stream(seed, REPLICAS)
    moments = ScoreMoments(Cells(is_noisy, observation.site, len(observation.rows), layout))
    for at, readings, unknowns in sample.blocks(model, observation):
        # An sd that a draw has taken down to 0 leaves no residual.
        for residual in np.nan_to_num(distribution.residuals(rng, y, readings, unknowns), posinf=0, neginf=0):
            moments.add(np.where(is_noisy, residual, np.nan))
        if table:
            log_density = distribution.log_density(y, readings, unknowns)
            table.add(at, np.where(is_noisy & np.isfinite(log_density), log_density, 0))
    if table:
        table.finish()
    quantities = {"quantity": np.unique(sites.fields or model.space.fields[:1])} if layout else {}
    group = Group(
        file, "fit", **observed_axes(model, observation), site=np.arange(len(observation.rows)) + 1, **quantities
    )
    group.add("draws", "", math.prod(sample.paths.shape[:2]))
    _add_scores(group, "residual", moments.scores())
    _add_innovations(group, model, observation, is_noisy, sample, layout)


def scores_of(result: Result, kind: str) -> Scores | None:
    if f"fit/{kind}" not in result:
        return None
    scores = Scores(*(result[f"fit/{kind}{part}"] for part in ("", "_sd", "_autocorrelation", "_of_last_draw")))
    spatial = f"fit/{kind}_spatial_autocorrelation"
    return scores._replace(spatial_correlation=result[spatial]) if spatial in result else scores


def has_new_values(result: Result) -> bool:
    return any(name in result for name in REPLICA_GROUPS)


def new_values(paths: StoredPaths, probabilities: Sequence[float]) -> Floats:  # (probability, times, k)
    """Return quantiles of the replicas. For counts or zeros the mean stands in for the median, which would jump."""
    name = next(f"{name}/y" for name in REPLICA_GROUPS if name in paths.result)
    assert paths.sensors is not None
    times, k = paths.sensors.values.shape
    size, found = max(1, NUMBERS_PER_READ // (paths.chains * len(paths.draws) * k)), []
    for start in range(0, times, size):
        values = paths.result.read(name, (ALL, ALL, slice(start, start + size)))
        found.append(paths.quantiles(values, probabilities))
        # One wild draw must not take the mean out of the band.
        most = 10 * np.maximum(1, paths.quantiles(values, [0.9])[0])
        mean = np.average(np.minimum(values, most).reshape(-1, *values.shape[2:]), 0, paths.weights)
        is_middle = np.equal(probabilities, 0.5)
        found[-1][is_middle] = np.where((values == np.rint(values)).any(axis=(0, 1)), mean, found[-1][is_middle])
    return np.concatenate(found, axis=1)
