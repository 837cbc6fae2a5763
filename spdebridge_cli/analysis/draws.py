"""The stored paths of a result, as fields and as quantiles. They are read a few times at a time."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..engine.arrays import Floats
from ..result import Result, variables
from .labels import field_names
from .sensors import Sensors

BLOCK = 2**21  # numbers that are read at once
ALL = slice(None)


def is_weighted(result: Result) -> bool:
    """Whether the draws count by their weights. A chain has log weights too, but has already accounted for them."""
    return "diagnostics/pareto_k" in result


def has_chains(result: Result) -> bool:
    return "diagnostics/rhat" in result


class StoredPaths:
    """A *state* is the modes of all fields, with any held ends, along one axis. Fields always have an axis."""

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
        return Sensors(self.result) if "observed_data/y" in self.result else None

    @cached_property
    def observed_steps(self) -> list[int]:
        if self.sensors is None:
            return []
        steps: list[int] = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, self.sensors.times).tolist()
        return steps

    def states(self, *index: Any) -> Floats:  # (..., D)
        """By chain, draw and time."""
        modes = self.result.read("paths/modes", index)
        return modes.reshape(*modes.shape[: -1 - self.named], len(self.fields) * len(self.basis))

    def by_step(self) -> Iterator[Floats]:  # (chain, draw, D) for each time
        numbers = self.chains * len(self.draws) * len(self.fields) * len(self.basis)
        size = math.ceil(BLOCK / max(numbers, 1))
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
        """Over the stored paths, by their weights if they have any: (chain, draw, ...) -> (probability, ...)."""
        if not len(self.draws):
            return np.full((len(probabilities), *values.shape[2:]), np.nan)
        values = values.reshape(-1, *values.shape[2:])
        if self.weights is None:
            # This plotting position gives a band its nominal coverage, however few the paths.
            return np.asarray(np.quantile(values, probabilities, axis=0, method="weibull"))
        return np.asarray(np.quantile(values, probabilities, axis=0, weights=self.weights, method="inverted_cdf"))
