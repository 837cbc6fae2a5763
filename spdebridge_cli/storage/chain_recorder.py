"""Keeps what Markov chains leave behind: their records on disk, the diagnostics of those, and their groups in the
result.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..config.dates import time_text
from ..diagnostics.convergence import Diagnostics, diagnose, round_off, thinning
from ..discretisation.study import Study
from ..engine.arrays import Floats, Indices
from ..engine.moments import Moments
from ..engine.target import Target
from ..samplers.chain import Chain
from ..samplers.sampler import Plan
from .coordinates import place_text
from .field import evenly_spaced, write_field
from .guide_choice import write_choice
from .netcdf import Group
from .quantities import blank_quantities, quantity_names
from .records import Records
from .result import Result, texts, variables
from .sections import experiments_of, groups_for
from .times import clock_of

_STATS = {"log_weight": float, "accepted": bool, "diverging": bool}


@dataclass(frozen=True)
class Series:
    """Describes values that are kept for every draw, count in the verdict, and become `/posterior/<name>`."""

    name: str
    record: str  # its name among the records of a slice
    axes: Mapping[str, NDArray[Any]] = field(default_factory=dict)  # after chain and draw, with their coordinates
    # More coordinates: the axis of each, and its values.
    labels: Mapping[str, tuple[str, NDArray[Any]]] = field(default_factory=dict)
    units: int = 1  # the last axis falls into this many equal parts, each with a unit of its own

    @property
    def shape(self) -> tuple[int, int]:
        """Return the number of groups, each with a scale of its own, and the number of values in each."""
        groups, *rest = [len(values) for values in self.axes.values()] or [1]
        return groups * self.units, math.prod(rest) // self.units


def nearest_distinct(available: Indices, wanted: Indices) -> Indices:
    """Return increasing indices into `available`, each at or just after a wanted draw."""
    rank = np.arange(len(wanted))
    places = np.maximum.accumulate(np.searchsorted(available, wanted) - rank)
    return np.asarray(np.minimum(places, len(available) - len(wanted)) + rank)


class ChainRecorder:
    """A command names its series, and extends `diagnose` and `write` for anything else."""

    tuning_axes: ClassVar[Mapping[str, str]] = {}  # the axis of each tuned setting that is a vector
    keeps_summary: ClassVar[bool] = True  # of the field

    def __init__(self, study: Study, target: Target, series: Sequence[Series], paths: int, records: Records) -> None:
        self.study, self.target, self.series, self.paths, self.records = study, target, series, paths, records

    def record(self, chain: int, tables: Mapping[str, Floats]) -> None:
        for name, rows in tables.items():
            self.records.append(f"{name}.{chain}", rows)

    def reread(self, result: Result) -> None:
        sources = {name: f"sample_stats/{name}" for name in _STATS}
        sources |= {series.record: f"posterior/{series.name}" for series in self.series}
        first, *others = experiments = experiments_of(result).values()
        for chain in first["paths/chain"]:
            paths = [each.read("paths/modes", chain) for each in experiments]
            flat = (
                np.hstack([table.reshape(len(table), math.prod(table.shape[1:])) for table in paths])
                if others
                else paths[0]
            )
            self.record(chain, {"path_draw": first["paths/draw"], "path": flat})
            for name, source in sources.items():
                self.record(chain, {name: result.read(source, chain)})
            for i, each in enumerate(experiments if self.keeps_summary else ()):
                if names := quantity_names(each):
                    table = np.dstack([each.read(f"quantities/{name}", chain) for name in names])
                    self.record(chain, {f"quantities_{i}": table})

    def _thinned(self, name: str, chains: int, draws: int, every: int, shape: tuple[int, ...] = ()) -> Floats:
        table = np.empty((chains, -(-draws // every), *shape))
        for chain, rows in enumerate(table):
            for start, block in self.records.blocks(f"{name}.{chain}", draws, every):
                kept = block[::every].reshape(-1, *shape)
                rows[start // every :][: len(kept)] = kept
        return table

    def tables(self, chains: int, draws: int, every: int) -> list[Floats]:  # (chain, draw, *shape) for each series
        return [self._thinned(series.record, chains, draws, every, series.shape) for series in self.series]

    def diagnose(self, chains: Sequence[Chain[Any]], draws: int, wanted_ess: float) -> Diagnostics:
        count, values = len(chains), sum(math.prod(series.shape) for series in self.series) + 1
        every = thinning(count, draws, values, wanted_ess)
        groups = [group for table in self.tables(count, draws, every) for group in np.moveaxis(table, 2, 0)]
        moved = self._thinned("accepted", count, draws, 1).sum(axis=1) > 0
        return diagnose(groups, self._thinned("log_weight", count, draws, every), moved, every)

    def diverged_share(self, chains: int, draws: int) -> float:
        return float(self._thinned("diverging", chains, draws, 1).sum()) / max(1, chains * draws)

    def _fill(self, variable: Any, name: str) -> None:
        chains, draws = variable.shape[:2]
        for chain in range(chains):
            self.records.copy_into(variable, chain, f"{name}.{chain}", draws)

    def _fill_pinned(self, variable: Any, series: Series, pinned: NDArray[np.bool_]) -> None:
        """A pinned value is written as one number throughout: ArviZ cannot plot the density of mere round-off."""
        chains, draws = variable.shape[:2]
        first = self.records.read(f"{series.record}.0", 0, 1).reshape(series.shape)
        tolerance = np.where(pinned.reshape(series.shape), round_off(first), 0)
        for chain in range(chains):
            for start, block in self.records.blocks(f"{series.record}.{chain}", draws):
                values = block.reshape(-1, *series.shape)
                values = np.where(np.abs(values - first) < tolerance, first, values)
                variable[chain, start : start + len(block)] = values.reshape(block.shape)

    def _write_posterior(self, file: Any, axes: dict[str, Any], pinned: NDArray[np.bool_]) -> None:
        series_axes = {name: values for series in self.series for name, values in series.axes.items()}
        group = Group(file, "posterior", **axes, **series_axes)
        ends = np.cumsum([math.prod(series.shape) for series in self.series])
        for series, is_pinned in zip(self.series, np.split(pinned, ends), strict=False):
            variable = group.create(series.name, " ".join([*axes, *series.axes]))
            if is_pinned.any():
                self._fill_pinned(variable, series, is_pinned)
            else:
                self._fill(variable, series.record)
            if series.labels:
                variable.attrs["coordinates"] = " ".join(series.labels)
            for name, (axis, values) in series.labels.items():
                group.add(name, axis, values)

    def _stored(self, draws: int) -> tuple[Indices, Indices]:
        """Return the draws whose paths are kept, and their places among the records."""
        available = self.records.read("path_draw.0").astype(np.int64)
        available = available[available < draws]
        places = nearest_distinct(available, evenly_spaced(draws, min(self.paths, len(available))))
        return available[places], places

    def stored_paths(self, chains: int, draws: int) -> tuple[Floats, Floats]:
        """Return the paths that are kept, of all chains along one axis, and their unknowns."""
        stored, places = self._stored(draws)
        paths = np.concatenate([self.records.read(f"path.{chain}")[places] for chain in range(chains)])
        values = (
            table[:, stored].reshape(len(paths), -1)
            for table in self.tables(chains, draws, 1)[: len(self.target.prior.places)]
        )
        return paths, np.hstack([np.zeros((len(paths), 0)), *values])

    def _write_field(self, file: Any, chains: int, draws: int, moments: Moments | None) -> None:
        stored, places = self._stored(draws)

        def path(chain: int, i: int) -> Floats:
            return self.records.read(f"path.{chain}", places[i], places[i] + 1).squeeze(0)

        write_field(file, self.study, chains, stored, path, moments)

    def _write_quantities(self, file: Any, chains: int, draws: int) -> None:
        for i, (group, part) in enumerate(zip(groups_for(file, self.study.members), self.target.parts, strict=True)):
            if part.quantities and self.keeps_summary:
                arrays = blank_quantities(group, part.quantities.formulas, chains, np.arange(draws), part.model.times)
                for chain, (j, array) in product(range(chains), enumerate(arrays)):
                    for start, block in self.records.blocks(f"quantities_{i}.{chain}", draws):
                        array[chain, start : start + len(block)] = block[..., j]

    def _write_tuning(self, file: Any, chains: Sequence[Chain[Any]]) -> None:
        tunings: list[dict[str, Any]] = [chain.state.tuning() if chain.state else {} for chain in chains]
        examples = max(tunings, key=len)  # a chain that has not begun has none
        axes = {axis: np.arange(len(examples[name])) + 1 for name, axis in self.tuning_axes.items() if name in examples}
        examples = {name: example for name, example in examples.items() if np.size(example)}
        group = Group(file, "tuning", chain=np.arange(len(chains)), **axes)
        for name, example in examples.items():
            values = [tuning.get(name, np.nan * example) for tuning in tunings]
            group.add(name, f"chain {self.tuning_axes.get(name, '')}", np.array(values, dtype=float))

    def moments(self, chains: Sequence[Chain[Any]]) -> Moments:
        moments = self.target.no_moments()
        for chain in chains:
            if of_chain := chain.all_moments():
                moments.merge(of_chain)
            elif (
                chain.draw and chain.draw.field is None and chain.draw.path.size
            ):  # this sampler keeps none, so its last path stands in
                moments.add(0.0, self.target.field_of(chain.draw.path))
        return moments

    def write(
        self, file: Any, chains: Sequence[Chain[Any]], plan: Plan | None, draws: int, diagnostics: Diagnostics
    ) -> Moments:
        """Return the moments of the field."""
        axes = {"chain": np.arange(len(chains)), "draw": np.arange(draws)}
        self._write_posterior(file, axes, diagnostics.pinned)
        moments = self.moments(chains)
        self._write_field(file, len(chains), draws, moments if self.keeps_summary else None)
        self._write_quantities(file, len(chains), draws)
        self._write_tuning(file, chains)
        write_choice(file, self.target, plan.choice if plan else None)
        group = Group(file, "sample_stats", **axes)
        for name, dtype in _STATS.items():
            self._fill(group.create(name, "chain draw", dtype), name)
        group = Group(file, "diagnostics", monitored=np.arange(len(diagnostics.rhat)), chain=axes["chain"])
        for name, values in vars(diagnostics).items():
            if name != "field":
                group.add(name, {"stuck": "chain", "thinning": ""}.get(name, "monitored"), values)
        return moments


class Monitored(NamedTuple):
    name: str
    array: str
    place: tuple[int, ...] = ()  # after chain and draw

    def read(self, result: Result) -> Floats:  # (chain, draw)
        return result.read(self.array, (slice(None), slice(None), *self.place))


def _probe_names(result: Result) -> list[str]:
    if "experiments" in result:
        numbers = result["posterior/probe"]
        return [f"probe {i} of the field in {name}" for name in texts(result, "posterior/experiment") for i in numbers]
    prefix = "probes/" if "probes" in result else "posterior/probe_"  # format 1 has only the latter
    axes = {name: result[prefix + name] for name in "xy" if prefix + name in result}
    places = [", ".join(f"{name}={place_text(x[i])}" for name, x in axes.items()) for i in range(len(axes["x"]))]
    fields = texts(result, "probes/field") if "probes/field" in result else ["u"] * len(places)
    times = [time_text(clock_of(result), time) for time in result["posterior/time"]]
    return [f"{u}(t={t}, {place})" for t in times for u, place in zip(fields, places, strict=True)]


def monitored_values(result: Result) -> list[Monitored]:
    """Return the value behind each entry of /diagnostics."""
    found = []
    for name, sizes in variables(result, "posterior").items():
        if "draw" not in sizes:
            continue
        places = list(np.ndindex(*list(sizes.values())[2:]))
        if "probe" in sizes:
            names = _probe_names(result)
        elif any(axis.startswith(f"{name}.") for axis in sizes):  # the arguments of a function
            grids = [result[f"posterior/{axis}"] for axis in [*sizes][2:]]
            names = [f"{name}({', '.join(map(place_text, at))})" for at in product(*grids)]
        elif "unknowns" in result and places != [()]:
            names = [f"{name}[{label}]" for label in texts(result, f"posterior/{[*sizes][2]}")]
        else:
            names = [name + "".join(f"[{i + 1}]" for i in place) for place in places]
        found += [Monitored(label, f"posterior/{name}", place) for label, place in zip(names, places, strict=True)]
    return [*found, Monitored("the log weight", "sample_stats/log_weight")]
