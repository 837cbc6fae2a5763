"""The likelihood of values with Gaussian noise, in as few numbers as carry it.

Replicates become their mean, and more values at one time than the state has entries become that many combinations.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Indices
from .formulas.algebra import over, plus, times, where
from .formulas.expression import Expression, Given, call
from .observation import Observation
from .pointwise import Pointwise
from .priors import Unknowns


class Noisy(NamedTuple):
    """Values with Gaussian noise, sorted by step.

    For each, target = weight * rows[row] @ x[step] + noise of its level's variance.
    """

    step: Indices
    level: Indices
    row: Indices
    weight: Floats
    target: Floats

    def where(self, chosen: NDArray[np.bool_] | Indices | slice) -> "Noisy":
        return Noisy._make(column[chosen] for column in self)


@dataclass(frozen=True)
class Likelihood:
    """The log likelihood of the noisy values, as the sweeps evaluate it.

    Values of one *level* share a variance. All whose noise is known are scaled to a level of variance 1.
    """

    rows: Floats  # (R, D)
    values: Noisy
    variance: Expression  # of each level
    count: Floats  # (levels,): the values that were measured
    rest: Floats  # (levels,): the squares that no state can explain
    log_constant: float
    parts: tuple[tuple[Expression, Floats], ...]  # the variance, as a sum of (number) * (array)
    pointwise: Pointwise | None = None  # the values that are not in this form

    def bounds(self, steps: int) -> Indices:  # (N + 2,)
        """Return the index at which each step's noisy values begin."""
        return np.searchsorted(self.values.step, np.arange(steps + 2))

    @cached_property
    def by_step(self) -> dict[int, Noisy]:
        steps, starts, counts = np.unique(self.values.step, return_index=True, return_counts=True)
        return {int(n): self.values.where(slice(i, i + k)) for n, i, k in zip(steps, starts, counts, strict=True)}

    @cached_property
    def picked(self) -> Indices | None:
        """Return the entry of the state that each row picks, or None unless they all pick one."""
        picks = (np.count_nonzero(self.rows, axis=1) == 1).all() and (self.rows.sum(axis=1) == 1).all()
        return self.rows.argmax(axis=1) if picks else None

    @property
    def log_factor(self) -> Expression:
        """Return the part of the log likelihood that depends on the variances, but not on the path."""
        terms = plus(times(Given(self.count), call("log", self.variance)), over(Given(self.rest), self.variance))
        return times(-0.5, call("sum", terms))

    def variance_ratio(self, reference: Floats) -> Expression:
        """Return the mean over all values of their variance, relative to a reference for each level."""
        shares = self.count / max(1, self.count.sum()) / reference
        terms = (times(Given(np.array([shares @ array])), number) for number, array in self.parts if array.any())
        return plus(*terms) if shares.any() else 1.0


def _sums(group: Indices, values: Floats, groups: int = 0) -> Floats:
    return np.bincount(group, values, groups).astype(float)


def _merged(data: Noisy, levels: int) -> tuple[Noisy, Floats]:
    """Merge replicates into one value for each step, level and row. Also return each level's leftover squares."""
    data = data.where(np.lexsort((data.row, data.level, data.step)))
    is_first = np.asarray(np.diff([data.step, data.level, data.row], prepend=-1).any(axis=0))
    group = np.cumsum(is_first) - 1
    weight = np.sqrt(_sums(group, data.weight**2))
    target = _sums(group, data.weight / weight[group] * data.target)
    left = data.target - data.weight / weight[group] * target[group]
    return data.where(is_first)._replace(weight=weight, target=target), _sums(data.level, left**2, levels)


def _compressed(data: Noisy, rows: Floats, rest: Floats) -> tuple[Noisy, Floats]:
    """Reduce the values of each step and level, by QR, to no more than the state has entries.

    Return them, and the rows that they now refer to. The squares that this leaves out are added to `rest`.
    """
    size = rows.shape[1]
    edges = np.flatnonzero(np.diff([data.step, data.level], prepend=-1, append=-1).any(axis=0))
    alike: dict[bytes, list[slice]] = defaultdict(list)
    for i in np.flatnonzero(np.diff(edges) > size):
        group = slice(edges[i], edges[i + 1])
        alike[data.row[group].tobytes() + data.weight[group].tobytes()].append(group)
    kept, tables = np.ones(len(data.step), dtype=bool), [rows]
    for groups in alike.values():
        Q, T = np.linalg.qr(data.weight[groups[0], None] * rows[data.row[groups[0]]])
        for group in groups:
            target, head = data.target[group] @ Q, slice(group.start, group.start + size)
            rest[data.level[group.start]] += np.sum((data.target[group] - Q @ target) ** 2)
            data.row[head] = len(rows) + (len(tables) - 1) * size + np.arange(size)
            data.weight[head], data.target[head], kept[head.stop : group.stop] = 1, target, False
        tables.append(T)
    return data.where(kept), np.vstack(tables)


def no_likelihood(size: int) -> Likelihood:
    none = np.zeros((0, 0))
    return gaussian_likelihood(Observation(np.zeros((1, size)), np.arange(0), none.astype(np.int64), none, none))


def compressed_likelihood(
    data: Noisy, rows: Floats, variance: Expression, parts: tuple[tuple[Expression, Floats], ...]
) -> Likelihood:
    levels = len(parts[0][1])
    count = _sums(data.level, np.ones(len(data.step)), levels)
    log_constant = float(np.log(np.abs(data.weight)).sum() - len(data.step) * math.log(2 * math.pi) / 2)
    data, rest = _merged(data, levels)
    data, rows = _compressed(data, rows, rest)
    used = np.unique(data.row)
    values = data._replace(row=np.searchsorted(used, data.row))
    return Likelihood(rows[used], values, variance, count, rest, log_constant, parts)


def gaussian_likelihood(observation: Observation) -> Likelihood:
    values = observation.values
    formulas = list(dict.fromkeys([0.0, *observation.unknown_sd]))
    formula = np.broadcast_to([formulas.index(sd) for sd in observation.unknown_sd] or 0, values.shape)
    noisy = observation.is_noisy
    known, sd = formula[noisy] == 0, observation.noise_sd[noisy]
    kinds, level = np.unique([formula[noisy], np.where(known, 1, sd**2)], axis=1, return_inverse=True)
    kinds = kinds if kinds.size else np.array([[0.0], [1.0]])
    weight = 1 / np.where(known, sd, 1)
    step = np.broadcast_to(observation.steps[:, None], values.shape)[noisy]
    data = Noisy(step, level.ravel(), observation.site[noisy], weight, weight * values[noisy])
    parts = [(times(sd, sd), 1.0 * (kinds[0] == i)) for i, sd in enumerate(formulas) if i]
    variance = plus(Given(kinds[1]), *(where(Given(chosen), square, 0.0) for square, chosen in parts))
    return compressed_likelihood(data, observation.rows, variance, ((1.0, kinds[1]), *parts))


def likelihood_of(observation: Observation, unknowns: Unknowns) -> Likelihood:
    """Return the likelihood of the noisy values. Exact values have none, since a guide meets them."""
    if (observation.is_plain and observation.image is None) or not observation.is_noisy.any():
        return gaussian_likelihood(observation)
    return replace(no_likelihood(observation.rows.shape[1]), pointwise=Pointwise(observation, unknowns))
