"""Writes and reads the noisy data as each stored path sees them: replicas, log likelihoods, and the residuals for the
check of fit.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..config.readings.components import Sites
from ..diagnostics.innovations import innovations
from ..diagnostics.misfit import Cells, ScoreMoments, Scores
from ..diagnostics.neighbours import Layout
from ..engine.arrays import Floats
from ..engine.distribution import Inputs
from ..engine.model import Model
from ..engine.noise import REPLICAS, stream
from ..engine.observation import Observation
from ..engine.priors import Unknowns
from ..samplers.sampler import Draw
from .field import ALL, StoredPaths, evenly_spaced
from .netcdf import Group
from .result import Result
from .unknowns import stored_draws

BLOCK = 2**21  # numbers that are read at once
PATHS_FOR_INNOVATIONS = 20  # each costs a sweep in numpy
RIPPLE_SHARE = 1e-12  # of a constant log likelihood: above its round-off, and far below what could matter
KINDS = ("residual", "innovation")
REPLICA_GROUPS = ("posterior_predictive", "prior_predictive")


class _Sample(NamedTuple):
    """Holds paths of all chains, each with its own unknowns."""

    paths: Any  # (chain, draw, time, ...), an array or a dataset
    unknowns: Floats  # (chain, draw, P)
    prior: Unknowns

    @classmethod
    def stored(cls, file: Any, prior: Unknowns) -> "_Sample":
        paths, draws = file["paths/modes"], file["paths/draw"][()]
        return cls(paths, stored_draws(file, prior)[:, draws] if prior else np.empty((*paths.shape[:2], 0)), prior)

    @classmethod
    def latest(cls, draws: Sequence[Draw], prior: Unknowns) -> "_Sample":
        unknowns = prior.values(np.array([[draw.z] for draw in draws]))
        return cls(np.array([[draw.path] for draw in draws]), unknowns, prior)

    def spread_out(self, model: Model, count: int) -> Iterator[tuple[Floats, dict[str, float]]]:
        chains, draws = self.paths.shape[:2]
        for place in evenly_spaced(chains * draws, count).tolist():
            at = divmod(place, draws)
            yield self.paths[at].reshape(model.steps + 1, -1), self.prior.by_symbol(self.unknowns[at])

    def blocks(self, model: Model, observation: Observation) -> Iterator[tuple[tuple[int, slice], Inputs, Inputs]]:
        """Yields for some paths at a time their chain and their place in it, their readings, and their unknowns."""
        chains, draws = self.paths.shape[:2]
        size = max(1, BLOCK // max(math.prod(self.paths.shape[2:]), 8 * observation.values.size))
        for chain, start in product(range(chains), range(0, draws, size)):
            at = chain, slice(start, min(start + size, draws))
            readings = observation.readings(self.paths[at].reshape(-1, model.steps + 1, model.space.size))
            yield at, readings, dict(zip(self.prior.symbols, self.unknowns[at].T[..., None, None], strict=True))


def _by_path(file: Any, name: str, model: Model, observation: Observation) -> Any:
    axes = {"chain": file["paths/chain"][()], "draw": file["paths/draw"][()], **_axes(model, observation)}
    return Group(file, name, **axes).create("y", " ".join(axes))


def _axes(model: Model, observation: Observation) -> dict[str, Any]:
    return {"time": model.times[observation.steps], "component": np.arange(observation.values.shape[1]) + 1}


def _replica(observation: Observation, readings: Inputs, unknowns: Inputs, rng: np.random.Generator) -> Floats:
    drawn = observation.distribution.draw(rng, readings, unknowns)
    if observation.likelihood:
        return drawn
    return np.where(np.isnan(drawn) & ~np.isnan(observation.values), readings["u"], drawn)  # an exact value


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
    sample: _Sample,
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


def write_replicas(file: Any, name: str, model: Model, prior: Unknowns, observation: Observation, seed: int) -> None:
    """Writes new values for each stored path into the group `name`. /paths and the unknowns' draws must be there."""
    if not len(file["paths/draw"]):
        return
    replicas = _by_path(file, name, model, observation)
    for at, readings, unknowns in _Sample.stored(file, prior).blocks(model, observation):
        replicas[at] = _replica(observation, readings, unknowns, stream(seed, REPLICAS, at[0], at[1].start))


def write_predictive(
    file: Any, model: Model, prior: Unknowns, observation: Observation, sites: Sites, latest: Sequence[Draw], seed: int
) -> None:
    """Writes the replicas, the log likelihoods and /fit. /paths and /posterior must be there.

    Without stored paths, the chains' `latest` draws serve for the check of fit.
    """
    y, distribution = observation.values, observation.distribution
    is_noisy = observation.at(prior.typical).is_noisy
    if not is_noisy.any() or not file.attrs["draws"]:
        return
    write_replicas(file, "posterior_predictive", model, prior, observation, seed)
    table = _LogLikelihood(_by_path(file, "log_likelihood", model, observation)) if len(file["paths/draw"]) else None
    sample = _Sample.stored(file, prior) if table else _Sample.latest(latest, prior)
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
    group = Group(file, "fit", **_axes(model, observation), site=np.arange(len(observation.rows)) + 1, **quantities)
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
    """Returns quantiles of the replicas. For counts the mean stands in for the median, which would move in jumps."""
    name = next(f"{name}/y" for name in REPLICA_GROUPS if name in paths.result)
    assert paths.sensors is not None
    times, k = paths.sensors.values.shape
    size, found = max(1, BLOCK // (paths.chains * len(paths.draws) * k)), []
    for start in range(0, times, size):
        values = paths.result.read(name, (ALL, ALL, slice(start, start + size)))
        found.append(paths.quantiles(values, probabilities))
        mean = np.average(values.reshape(-1, *values.shape[2:]), 0, paths.weights)
        is_middle = np.equal(probabilities, 0.5)
        found[-1][is_middle] = np.where((values == np.rint(values)).all(axis=(0, 1)), mean, found[-1][is_middle])
    return np.concatenate(found, axis=1)
