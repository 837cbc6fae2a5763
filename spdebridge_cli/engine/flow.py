"""The exact solution of x' = x L + F over a step, for an F that is linear in time.

With F = (a + t b) Q, the row y = (x, a, b) follows a linear equation by itself. Over a span s its x gains y T(s), where
T stacks e^(s L) - I, and Q times the first and the second integral of e^(t L). T(2 s) follows from T(s) by one product.
So T is tabulated on a *ladder* of spans that double, and each step applies the rungs of its length's binary expansion.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .arrays import Floats, Indices
from .drift import Steps
from .kinds import Kinds
from .linear_part import LinearPart

# Taylor's series serves the spans with |s L| up to this. The fastest rates are then right to 1e-8, others better.
SERIES_NORM, SERIES_TERMS = 0.3, 7
LENGTH_BITS = 30  # that count in a step's length, where the lengths have no common unit
MOST_DOUBLINGS = 200  # below the shortest rung; an L that needs more has overflowed


class Ladder(NamedTuple):
    spans: Floats  # (rungs,), each twice the one before
    uses: Indices  # (kinds, rungs): 1 where a step of that kind applies the rung


def _common_unit(ratios: Floats) -> int:
    """Return the least number of parts of 1 that makes all these whole, or else a power of two."""
    parts = 1
    for ratio in ratios.tolist():
        guesses = (Fraction(ratio).limit_denominator(10**digits) for digits in range(7))
        close = (guess.denominator for guess in guesses if abs(guess - ratio) <= ratio * 2.0**-LENGTH_BITS)
        if (parts := math.lcm(parts, next(close, 2**LENGTH_BITS))) >= 2**LENGTH_BITS:
            return int(2**LENGTH_BITS)
    return parts


@lru_cache(maxsize=16)
def _ladder(lengths: tuple[float, ...]) -> Ladder:
    unit = lengths[0] / _common_unit(np.array(lengths) / lengths[0])
    counts = [round(length / unit) for length in lengths]
    dropped = [max(0, count.bit_length() - LENGTH_BITS - 1) for count in counts]
    counts = [round(count / 2**bits) << bits for count, bits in zip(counts, dropped, strict=True)]
    rungs = range(max(counts).bit_length())
    return Ladder(unit * 2.0 ** np.array(rungs), np.array([[count >> rung & 1 for rung in rungs] for count in counts]))


def ladder_for(kinds: Kinds) -> Ladder:
    return _ladder(tuple(kinds.lengths.tolist()))


def doublings_below(span: float, matrix: Floats) -> int:
    """Return how often a span must be halved before the series serves it. It is negative if longer ones would do."""
    norm = span * float(np.abs(matrix).sum(axis=-1).max())
    return math.ceil(math.log2(max(norm, 1e-300) / SERIES_NORM)) if norm < 2.0**MOST_DOUBLINGS else 0


class Flow:
    """The ladder of one linear part, at given values of the unknowns."""

    @np.errstate(all="ignore")
    def __init__(self, part: LinearPart, kinds: Kinds, unknowns: Mapping[str, float] = {}) -> None:
        self.part, self.kinds, self.unknowns, self.ladder = part, kinds, unknowns, ladder_for(kinds)
        _, self.rank, self.size = part.inputs.shape
        self._a, self._b = slice(self.size, self.size + self.rank), slice(self.size + self.rank, None)
        first = np.concatenate([part.matrix.value(unknowns), part.inputs, 0 * part.inputs], axis=1)
        if part.mass:
            self._inverse_mass = _inverse(np.eye(self.size) + part.mass.value(unknowns))
            first = first @ self._inverse_mass
        # The k-th term of T(s) is s^k / k! times the k-th of these.
        self._powers = np.empty((SERIES_TERMS, *first.shape))
        self._powers[0], matrix = first, first[:, : self.size]
        for k in range(1, SERIES_TERMS):
            np.matmul(self._powers[k - 1], matrix, out=self._powers[k])
            self._powers[k][:, self._b] += first[:, self._a] * (k == 1)
        below = doublings_below(float(self.ladder.spans[0]), matrix)
        self._spans = np.append(self.ladder.spans[0] * 2.0 ** np.arange(-max(below, 0), 0), self.ladder.spans)
        self._series = min(1 + max(-below, 0), len(self._spans))  # the rungs that come from the series
        self._factors = np.cumprod(self._spans[: self._series, None] / np.arange(1, SERIES_TERMS + 1), axis=1)
        self._rungs = rungs = np.empty((len(self._spans), *first.shape))
        np.matmul(
            self._factors, self._powers.reshape(SERIES_TERMS, -1), out=rungs[: self._series].reshape(self._series, -1)
        )
        for i in range(self._series, len(rungs)):
            half = rungs[i - 1]
            np.matmul(half, half[:, : self.size], out=rungs[i])
            rungs[i] += half
            rungs[i] += half
            rungs[i][:, self._b] += self._spans[i - 1] * half[:, self._a]
        self.tables = rungs[-len(self.ladder.spans) :]  # T: (rungs, blocks, size + 2 rank, size)

    @np.errstate(all="ignore")
    def gradient(self, tables_bar: Floats) -> dict[str, float]:
        """Return the gradient in the unknowns from that in `tables`, by going back through each line that made them."""
        x, powers, below = slice(self.size), self._powers, len(self._rungs) - len(tables_bar)
        bar = tables_bar[-1].copy()
        for i in range(len(self._rungs) - 1, self._series - 1, -1):
            half = self._rungs[i - 1]
            half_bar = bar @ half[:, x].mT
            half_bar[:, x] += half.mT @ bar
            half_bar[:, self._a] += self._spans[i - 1] * bar[:, self._b]
            half_bar += bar
            half_bar += bar
            bar = half_bar + tables_bar[i - 1 - below] if i > below else half_bar
        series_bar = np.concatenate([tables_bar[: self._series - 1], bar[None]]).reshape(self._series, -1)
        powers_bar = (self._factors.T @ series_bar).reshape(powers.shape)
        first_bar = powers_bar[0]
        for k in range(SERIES_TERMS - 1, 0, -1):
            powers_bar[k - 1] += powers_bar[k] @ powers[0][:, x].mT
            first_bar[:, x] += powers[k - 1].mT @ powers_bar[k]
        first_bar[:, self._a] += powers_bar[1][:, self._b]
        if not self.part.mass:
            return self.part.matrix.gradient(self.unknowns, first_bar[:, x])
        unscaled_bar = first_bar @ self._inverse_mass.mT
        found = self.part.matrix.gradient(self.unknowns, unscaled_bar[:, x])
        of_mass = self.part.mass.gradient(self.unknowns, -powers[0].mT @ unscaled_bar)
        return {name: found.get(name, 0.0) + of_mass.get(name, 0.0) for name in found | of_mass}

    def _rows(
        self, n: Steps, x: Floats, F: Floats, change: Floats
    ) -> Floats:  # (..., D) -> (..., blocks, size + 2 rank)
        slope = change / self.kinds.lengths[self.kinds.of_step[n], None]
        inputs = (
            _times(self.part.blocks(values), self.part.inputs.mT) for values in np.broadcast_arrays(F, slope, x)[:2]
        )
        return np.concatenate([self.part.blocks(x), *inputs], axis=-1)

    def _applied(self, n: Steps) -> list[tuple[int, tuple[Any, ...]]]:
        """Return the rungs that these steps apply, each with the index of the rows that it applies to."""
        uses = self.ladder.uses[self.kinds.of_step[n]].T
        return [
            (rung, (...,) if used.all() else (..., np.flatnonzero(used), slice(None), slice(None)))
            for rung, used in enumerate(uses)
            if used.any()
        ]

    def _advanced(self, y: Floats, rung: int) -> Floats:
        change = _times(y, self.tables[rung]), self.ladder.spans[rung] * y[..., self._b], 0 * y[..., self._b]
        return np.asarray(y + np.concatenate(change, axis=-1))

    def step(self, n: Steps, x: Floats, F: Floats, change: Floats) -> Floats:  # all (..., D)
        """Return the state after step n, over which the drift goes from F to F + change."""
        y = self._rows(n, x, F, change)
        for rung, rows in self._applied(n):
            y[rows] = self._advanced(y[rows], rung)
        return self.part.state(y[..., : self.size], x.shape[-1])

    def step_adjoint(self, n: Steps, bar: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the gradients in x, in F and in the change, from that in the result of `step`."""
        y_bar = self._pulled_back(n, bar)[-1]
        F_bar, slope_bar = (_times(y_bar[..., part], self.part.inputs) for part in (self._a, self._b))
        x_bar, F_bar, slope_bar = (
            self.part.state(b, bar.shape[-1]) for b in (y_bar[..., : self.size], F_bar, slope_bar)
        )
        return x_bar, F_bar, slope_bar / self.kinds.lengths[self.kinds.of_step[n], None]

    def _pulled_back(self, n: Steps, bar: Floats) -> list[Floats]:
        """Return the gradient in y after the last rung, and then that before each rung, from the last to the first."""
        blocks = self.part.blocks(bar)
        found = [np.concatenate([blocks, np.zeros((*blocks.shape[:-1], 2 * self.rank))], axis=-1)]
        for rung, rows in self._applied(n)[::-1]:
            found.append(y_bar := found[-1].copy())
            change = _times(y_bar[rows][..., : self.size], self.tables[rung].mT)
            change[..., self._b] += self.ladder.spans[rung] * y_bar[rows][..., self._a]
            y_bar[rows] += change
        return found

    def add_tables_bar(self, n: int, x: Floats, F: Floats, change: Floats, bar: Floats, tables_bar: Floats) -> None:
        """Add the gradient in the tables for one call of `step`."""
        y = self._rows(n, x, F, change)
        for (rung, _), after_bar in zip(self._applied(n), self._pulled_back(n, bar)[-2::-1], strict=False):
            tables_bar[rung] += y[:, :, None] * after_bar[:, None, : self.size]
            y = self._advanced(y, rung)


def _inverse(matrices: Floats) -> Floats:
    try:
        return np.linalg.inv(matrices).astype(float)
    except np.linalg.LinAlgError:  # the path then fails, as for any other value that the equation cannot take
        return np.full_like(matrices, np.nan)


def _times(rows: Floats, matrices: Floats) -> Floats:  # (..., blocks, i), (blocks, i, j) -> (..., blocks, j)
    by_block = rows.reshape(math.prod(rows.shape[:-2]), *rows.shape[-2:]).swapaxes(0, 1) @ matrices
    return by_block.swapaxes(0, 1).reshape(*rows.shape[:-1], matrices.shape[-1])
