"""Writes and reads the quantities: a number for each draw and time."""

import math
from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any

import numpy as np

from ..discretisation.discrete import Discrete
from ..engine.arrays import Floats, Indices
from .field import NUMBERS_PER_READ
from .netcdf import Group
from .predictive import Sample
from .result import Result, is_weighted, variables
from .sections import experiments_of


def blank_quantities(file: Any, names: Iterable[str], chains: int, draws: Indices, times: Floats) -> list[Any]:
    """Write /quantities, and return its arrays, which are still to be filled."""
    group = Group(file, "quantities", chain=np.arange(chains), draw=draws, time=times)
    return [group.create(name, "chain draw time") for name in names]


def write_quantities(file: Any, member: Discrete, sample: Sample) -> None:
    """Write the true quantities, and those of the stored paths unless the run has recorded those of every draw."""
    if (quantities := member.quantities) is None:
        return
    model, (chains, draws) = member.model, sample.paths.shape[:2]
    if truth := member.truth:
        group = Group(file, "true_quantities", time=model.times)
        values = quantities(truth.path, model.times, member.prior.by_symbol(truth.unknowns))
        for name, series in zip(quantities.formulas, values.T, strict=True):
            group.add(name, "time", series)
    if "quantities" in file:
        return
    arrays = blank_quantities(file, quantities.formulas, chains, sample.draws, model.times)
    size = max(1, NUMBERS_PER_READ // math.prod(sample.paths.shape[2:]))
    for chain, start in product(range(chains), range(0, draws, size)):
        at = chain, slice(start, start + size)
        states = sample.paths[at].reshape(-1, model.steps + 1, model.space.size)
        values = quantities(states, model.times, sample.by_symbol(at))
        for i, array in enumerate(arrays):
            array[at] = values[..., i]


def quantity_names(result: Result, group: str = "quantities") -> list[str]:
    return list(variables(result, group)) if group in result and result[f"{group}/draw"].size else []


def equally_weighted(result: Result, array: str, times: Any = slice(None)) -> Floats:  # (chain, draw, time)
    """Return the draws of a quantity. Weighted ones are resampled, at evenly spaced levels."""
    draws = result.read(array, (slice(None), slice(None), times))
    if not is_weighted(result):
        return draws
    log_weight = result["sample_stats/log_weight"][0, result["quantities/draw"]]
    total = np.cumsum(np.exp(log_weight - log_weight.max()))
    return draws[:, np.searchsorted(total, total[-1] * (np.arange(len(total)) + 0.5) / len(total))]


def series_of(result: Result) -> Iterator[tuple[str, str, Result, str]]:
    """Yield for each series the name of its experiment, its own, the section that holds it, and its array."""
    for experiment, view in experiments_of(result).items():
        for group in ("quantities", "sums"):
            yield from ((experiment, name, view, f"{group}/{name}") for name in quantity_names(view, group))


def series_times(view: Result, array: str) -> Floats:
    return view[f"{array.partition('/')[0]}/time"]


def true_series(view: Result, array: str) -> Floats | None:
    return view.read(f"true_{array}") if f"true_{array}" in view else None


def quantity_text(given: Any) -> str:
    """Return the formula of an entry of a stored `quantities`."""
    return given if isinstance(given, str) else str(given.get("formula") or f"mean({given.get('field') or 'u'})")
