"""Writes and reads the field in a result: its stored paths, its summary, and the truth if that was simulated."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ..config.specs.domain import Domain
from ..discretisation.study import Study
from ..engine.arrays import Floats, Indices
from ..engine.model import Model
from ..engine.moments import Moments
from .coordinates import field_axes, field_names, state_axes
from .netcdf import Group
from .observed import Sensors
from .result import Result, is_weighted, variables
from .sections import experiments_of, groups_for
from .unknowns import label_axes, unknown_axes

NUMBERS_PER_READ = 2**21  # 16 MB, however large the result
ALL = slice(None)


def evenly_spaced(total: int, wanted: int) -> Indices:
    """Return up to `wanted` of the numbers below `total`, ending with the last."""
    count = min(total, wanted)
    return np.array([(i + 1) * total // count - 1 for i in range(count)], dtype=np.int64)


def blank_paths(file: Any, model: Model, chains: int, draws: Indices) -> Any:
    """Write /paths, and return its modes, which are still to be filled."""
    space, J, points = model.space, model.space.block, dict(model.space.basis.grids)
    axes = {"chain": np.arange(chains), "draw": draws, "time": model.times, **state_axes(space)}
    group = Group(file, "paths", **axes, **points)
    modes = group.create("modes", " ".join(axes))
    basis = group.create("basis", " ".join(["mode", *points]))
    for start in range(0, J, 64):
        units = np.eye(min(64, J - start), model.basis.modes, start)  # a subgrid process has a row of zeros
        basis[start : start + len(units)] = model.basis.on_grids(model.basis.synthesise(units))
    return modes


def write_summary(file: Any, model: Model, moments: Moments) -> None:
    axes = {"time": model.times, **field_axes(model.space)}
    group, known = Group(file, "summary", **axes), moments.log_total > -np.inf
    group.add("mean", " ".join(axes), model.basis.on_grids(np.where(known, moments.mean, np.nan)))
    group.add("sd", " ".join(axes), model.basis.on_grids(np.where(known, np.sqrt(moments.variance), np.nan)))


def write_field(
    file: Any, study: Study, chains: int, draws: Indices, path: Callable[[int, int], Floats], moments: Moments | None
) -> None:
    """Write /paths and /summary for each experiment. `path(chain, i)` gives the joined path of `draws[i]`."""
    target, groups = study.target(), groups_for(file, study.members)
    tables = [blank_paths(group, part.model, chains, draws) for group, part in zip(groups, target.parts, strict=True)]
    size = max(1, NUMBERS_PER_READ // sum(math.prod(modes.shape[2:]) for modes in tables))
    for chain, start in product(range(chains), range(0, len(draws), size)):
        block = np.array([path(chain, i) for i in range(len(draws))[start : start + size]])
        for modes, states in zip(tables, target.paths(block), strict=True):
            modes[chain, start : start + size] = states.reshape(-1, *modes.shape[2:])
    for group, part, field in (
        zip(groups, target.parts, target.moments_of_each(moments), strict=True) if moments else ()
    ):
        write_summary(group, part.model, field)


def write_truth(file: Any, study: Study) -> None:
    """Write the true paths of the experiments whose values were simulated, and the true unknowns."""
    if not any(member.truth for member in study.members.values()):
        return
    root, prior = None, study.prior
    for section, member in zip(groups_for(file, study.members), study.members.values(), strict=True):
        if member.truth:
            axes = {"time": member.model.times, **state_axes(member.model.space)}
            group = Group(section, "truth", **axes, **(label_axes(prior) if section is file else {}))
            group.add("modes", " ".join(axes), member.truth.path)
            root = group if section is file else None
    root = root or Group(file, "truth", **label_axes(prior))
    for name, labels in unknown_axes(prior).items():
        root.add(name, " ".join(labels), study.true_values()[prior.places[name]])


def write_outline(file: Any, domain: Domain) -> None:
    if domain.is_meshed:
        from ..config.geometry import shoreline  # imports shapely

        points = domain.chart.to_user(shoreline(domain.region))
        group = Group(file, "outline", corner=len(points))
        for axis, values in zip("xy", points.T, strict=True):
            group.add(axis, "corner", values)


def lacks_paths(result: Result) -> bool:
    return not next(iter(experiments_of(result).values()))["paths/draw"].size


class StoredPaths:
    """Reads the paths of a result.

    A *state* is the modes of all fields, with any held ends, along one axis. Fields always have an axis.
    """

    def __init__(self, result: Result) -> None:
        self.result = result
        self.times, self.draws = result["paths/time"], result["paths/draw"]
        self.chains = variables(result, "paths")["modes"]["chain"]
        self.space = {name: result[f"paths/{name}"] for name in "xy" if f"paths/{name}" in result}
        names = field_names(result)
        self.fields, self.named = names or ["u"], names is not None
        self.basis = result["paths/basis"]
        self.truth = result["truth/modes"].reshape(len(self.times), -1) if "truth/modes" in result else None
        self.weights = None
        if is_weighted(result) and len(self.draws):
            log_weight = result["sample_stats/log_weight"][0, self.draws]
            self.weights = np.exp(log_weight - log_weight.max())

    @cached_property
    def sensors(self) -> Sensors | None:
        return Sensors(self.result) if "constant_data" in self.result else None

    @cached_property
    def observed_steps(self) -> list[int]:
        if self.sensors is None:
            return []
        steps: list[int] = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, self.sensors.times).tolist()
        return steps

    @cached_property
    def outline(self) -> Floats | None:  # (n, 2)
        """Return the shore of a polygon, with a row of NaN after each ring."""
        return np.column_stack([self.result[f"outline/{axis}"] for axis in "xy"]) if "outline" in self.result else None

    def states(self, *index: Any) -> Floats:  # (..., D)
        """Return the states at an index of chain, draw and time."""
        modes = self.result.read("paths/modes", index)
        return modes.reshape(*modes.shape[: -1 - self.named], len(self.fields) * len(self.basis))

    def by_step(self) -> Iterator[Floats]:  # (chain, draw, D) for each time
        numbers = self.chains * len(self.draws) * len(self.fields) * len(self.basis)
        size = math.ceil(NUMBERS_PER_READ / max(numbers, 1))
        for start in range(0, len(self.times), size):
            yield from np.moveaxis(self.states(ALL, ALL, slice(start, start + size)), 2, 0)

    def at_observations(self) -> Iterator[Floats]:  # (chain, draw, D) for each observed time
        observed = set(self.observed_steps)
        return (states for step, states in enumerate(self.by_step()) if step in observed)

    def field(self, states: Floats) -> Floats:  # (..., D) -> (..., field, x[, y])
        return np.tensordot(states.reshape(*states.shape[:-1], len(self.fields), len(self.basis)), self.basis, axes=1)

    def summary(self, name: str) -> Floats:  # (time, field, x[, y])
        return self.result[f"summary/{name}"].reshape(len(self.times), len(self.fields), *self.basis.shape[1:])

    def quantiles(self, values: Floats, probabilities: Sequence[float]) -> Floats:
        """Return quantiles over the stored paths, by their weights if they have any: (chain, draw, ...) ->
        (probability, ...).
        """
        if not len(self.draws):
            return np.full((len(probabilities), *values.shape[2:]), np.nan)
        values = values.reshape(-1, *values.shape[2:])
        if self.weights is None:
            # This plotting position gives a band its nominal coverage, however few the paths.
            return np.asarray(np.quantile(values, probabilities, axis=0, method="weibull"))
        return np.asarray(np.quantile(values, probabilities, axis=0, weights=self.weights, method="inverted_cdf"))
