"""Keeps what a filter leaves behind: its records on disk, and its groups in the result."""

import math
from typing import Any

import numpy as np

from ..engine.arrays import Floats
from ..engine.moments import Moments
from ..samplers.filtering.filter import Estimates, Statistics
from ..samplers.filtering.particles import Propagator
from ..samplers.filtering.prediction import COLUMNS
from .field import NUMBERS_PER_READ, blank_paths, write_summary
from .netcdf import Group
from .records import Records
from .result import Result

_BY_STEP = "mean", "variance", "stored"


def is_filtered(result: Result) -> bool:
    return "filtering" in result


class FilterRecorder:
    """Predictions are kept value by value, since new rows can bring new components."""

    def __init__(self, propagator: Propagator, stored: int, records: Records) -> None:
        self.model, self.observation, self.times = propagator.model, propagator.observation, propagator.times
        self.components, self.stored, self.records = propagator.components, stored, records

    @property
    def steps(self) -> int:
        """Return how many steps have been recorded, with the start."""
        return self.records.count("mean")

    def record(self, estimates: Estimates) -> None:
        for name in _BY_STEP:
            self.records.append(name, getattr(estimates, name))
        if estimates.statistics and estimates.predictions is not None:
            self.records.append("predictions", estimates.predictions)
            self.records.append("statistics", np.array([estimates.statistics]))

    def has_all_values(self, done: int) -> bool:
        """Tell whether the first so many observed times have no values but those that were recorded."""
        return self.records.count("predictions") == self._count(done)

    def _count(self, done: int) -> int:
        return int(np.count_nonzero(~np.isnan(self.observation.values[self.times[:done]])))

    def forget_after(self, done: int) -> None:
        """Drop the records beyond the first so many observed times, since new data replace a forecast."""
        for name in _BY_STEP:
            self.records.truncate(name, int(self.observation.steps[self.times[done - 1]]) + 1 if done else 0)
        self.records.truncate("predictions", self._count(done))
        self.records.truncate("statistics", done)

    def reread(self, result: Result) -> None:
        count, space = len(result["summary/time"]), self.model.space
        mean, sd = (result[f"summary/{name}"].reshape(count, len(space.fields), -1) for name in ("mean", "sd"))
        self.records.append("mean", mean[..., space.basis.inside].reshape(count, -1))
        self.records.append("variance", sd[..., space.basis.inside].reshape(count, -1) ** 2)
        size = max(1, NUMBERS_PER_READ // max(1, self.stored * self.model.space.size))
        for start in range(0, count, size):
            modes = result.read("paths/modes", (0, slice(None), slice(start, start + size))).swapaxes(0, 1)
            self.records.append("stored", modes.reshape(*modes.shape[:2], self.model.space.size))
        self.records.append("statistics", np.column_stack([result[f"filtering/{name}"] for name in Statistics._fields]))
        values, table = result["observed_data/y"], np.dstack([result[f"predictive/{name}"] for name in COLUMNS])
        time, component = np.nonzero(~np.isnan(values))
        keys = ["predictive/rank"] if "predictive/rank" in result else ["observed_data/y", "constant_data/value_site"]
        order = np.lexsort([*(result[key][time, component] for key in keys), time])
        self.records.append("predictions", table[time[order], component[order]])

    def _write_predictions(self, file: Any, done: int) -> None:
        observation = self.observation
        table, rows = np.full((*observation.values.shape, len(COLUMNS)), np.nan), self.records.read("predictions")
        rank = np.zeros(observation.values.shape, dtype=np.int64)
        for i, time in enumerate(self.times[:done]):
            components = self.components(i)
            rank[time, components] = np.arange(len(components))
            table[time, components], rows = rows[: len(components)], rows[len(components) :]
        axes = {"time": self.model.times[observation.steps], "component": np.arange(table.shape[1]) + 1}
        group = Group(file, "predictive", **axes)
        for name, values in zip(COLUMNS, np.moveaxis(table, 2, 0), strict=True):
            group.add(name, "time component", values)
        group.add("rank", "time component", rank)

    def _padded(self, name: str) -> Floats:
        table = np.full((self.model.steps + 1, self.model.space.points), np.nan)
        table[: self.steps] = self.records.read(name).reshape(self.steps, table.shape[1])
        return table

    def write(self, file: Any) -> Moments:
        """Write the filter's groups, with NaN for what it has not reached, and return the moments of the field."""
        model, statistics = self.model, self.records.read("statistics").reshape(-1, len(Statistics._fields))
        group = Group(file, "filtering", time=model.times[self.observation.steps[self.times[: len(statistics)]]])
        for name, values in zip(Statistics._fields, statistics.T, strict=True):
            group.add(name, "time", values)
        total = Statistics._make(statistics[-1])._replace(log_score=statistics[:, 0].sum()) if len(statistics) else None
        file.attrs["log_evidence"] = total.log_score if total else math.nan
        file.attrs["log_evidence_se"] = math.sqrt(max(total.variance, 0)) if total else math.nan
        self._write_predictions(file, len(statistics))
        modes = blank_paths(file, model, 1, np.arange(self.stored if self.steps else 0))
        modes[:, :, self.steps :] = np.nan
        for start, block in self.records.blocks("stored", self.steps) if self.stored else ():
            modes[0, :, start : start + len(block)] = block.swapaxes(0, 1).reshape(self.stored, -1, *modes.shape[3:])
        mean, variance = self._padded("mean"), self._padded("variance")
        write_summary(file, model, Moments(0.0, mean, variance))
        return Moments(0.0, np.nan_to_num(mean), np.nan_to_num(variance))
