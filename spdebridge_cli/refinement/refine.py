"""One estimate of the error for every equation: solve it again, with more steps, more points or more modes."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import Protocol

import numpy as np

from ..config.faults import Fault
from ..config.specs.grid import SECOND_ORDER
from ..discretisation.discrete import Discrete, discretise
from ..discretisation.grid import Grid
from ..discretisation.linear import linear_work
from ..engine.arrays import Floats
from ..engine.scheme import STAGES
from .grid import FEWEST_STEPS, MOST_STEPS, Grids, Part

REST = 4 / 3  # the whole error over what one doubling removes, if it falls with the square
MOST_ROUNDS = 12
# An error within so many tolerances is not pursued once a round leaves this share of it, as round-off would.
NEARLY, STALLED = 2.5, 0.9
AIM = 0.75  # of the tolerance, for each part by itself
LAYERS = 3  # that a finer grid adds; a probe adds twice as many
LADDER_WORK_IN_SWEEPS = 10  # of the costliest sweep, since a measure builds a linear part's ladder only a few times


class TooExpensive(Exception):
    """A measure would take too long on this grid, for a reason that the work of a sweep does not show."""


class Measure(Protocol):
    """Something to compute on a grid, and a scale for its errors."""

    cheap: float  # the work of a sweep that hardly counts
    most_work: float  # and that beyond which refining stops
    is_quick: bool  # enough for a check to go on, and find a grid that would do

    def answer(self, discrete: Discrete) -> Floats | None:
        """Return the same entries on every grid, with NaN for any that it cannot tell; or None if the path fails."""

    def size(self, change: Floats, answer: Floats) -> float: ...


@dataclass
class Refinement:
    grid: Grid  # the last that was tried
    error: float = math.nan  # of the first, against the best answer that was found
    change: tuple[Floats, Floats] | None = None  # that error in full, and that answer
    would_do: bool = False  # the last
    guess: Grid | None = None  # if that would not: one that should, by the orders of the errors
    by_part: dict[Part, float] = field(default_factory=dict)  # the errors of the first


class Refiner:
    def __init__(self, grids: Grids, measure: Measure, parts: list[Part]) -> None:
        self.grids, self.measure = grids, measure
        self.parts = [part for part in parts if part is not Part.POINTS or grids.uses_points]
        self.answer, self._discrete = cache(self._answer), lru_cache(4)(partial(discretise, grids.problem))
        self._most_ladder_work: float | None = None

    @np.errstate(all="ignore")
    def _answer(self, grid: Grid) -> Floats | None:
        try:
            discrete = self._discrete(grid)
            work = max(linear_work(discrete.model, discrete.prior.typical))
            self._most_ladder_work = self._most_ladder_work or max(
                LADDER_WORK_IN_SWEEPS * self.measure.most_work, 3 * work
            )
            if work > self._most_ladder_work:
                raise TooExpensive
            return self.measure.answer(discrete)
        except (Fault, np.linalg.LinAlgError):  # a finer grid may read a table beyond its rows
            return None

    def _probe(self, grid: Grid, part: Part) -> Grid:
        """Return a grid that is finer in that part alone, and steps the same terms exactly."""
        discrete = self._discrete(grid)
        probe = self.grids.probe(discrete.grid, part, self.measure.cheap)
        for other in self.grids.additions(discrete, 2 * LAYERS) if part is Part.MODES else ():
            probe = probe._replace(layers=max(probe.layers, other.layers), subgrid=probe.subgrid or other.subgrid)
        return probe

    def _change(self, grid: Grid, probe: Grid) -> Floats | None:
        can_compare = self.grids.work(probe) < math.inf and self.grids.number_alike(grid, probe)
        if not can_compare or (coarser := self.answer(grid)) is None:
            return None
        finer = self.answer(probe)
        return None if finer is None else REST * np.nan_to_num(finer - coarser)

    def _error(self, grid: Grid, part: Part, answer: Floats, tolerance: float) -> Floats | None:
        probe = self._probe(grid, part)
        change = self._change(grid, probe)
        # More modes may need shorter steps to be stable, which is no fault of the fewer.
        for _ in range(
            3 if part is Part.MODES and any(equation.has_slopes for equation in self.grids.equations) else 0
        ):
            size = math.inf if change is None else self.measure.size(change, answer)
            grid, probe = grid._replace(linear=probe.linear).split(2), probe.split(2)
            if size < tolerance / 2 or self.grids.work(probe) > self.measure.most_work:
                break
            try:
                change = self._change(grid, probe)
            except TooExpensive:
                break
            if change is not None and self.measure.size(change, answer) > size / 2:
                break
        return change

    def _finer(self, grid: Grid, part: Part, excess: float, start: Grid) -> Grid:
        """Return a grid for an error that is so many times too large. Its steps are equal parts of those of `start`.

        The error may fall faster than with the square, so this goes gently.
        """
        if part is not Part.STEPS:
            factor = 1.5 if part is Part.MODES and excess < 3 else 2
            return self.grids.scaled(
                grid, part, factor ** (1 / self.grids.axes if part is Part.MODES else len(grid.modes) / self.grids.axes)
            )
        if (meeting := self.grids.with_breakpoints(grid)) != grid:
            return meeting
        if grid.scheme != SECOND_ORDER and "scheme" not in self.grids.fixed:
            return grid._replace(scheme=SECOND_ORDER).split(math.ceil(FEWEST_STEPS / grid.steps))
        base = start if grid.divides(start) else grid
        parts = math.ceil(grid.steps / base.steps * np.clip(excess ** (1 / STAGES[grid.scheme]), 1.25, 4))
        return grid._replace(steps=base.steps, times=base.times).split(parts)

    def _addition(self, grid: Grid, error: Floats) -> Grid | None:
        """Return a grid with the same modes that removes half of their error, if there is one."""
        answer = self.answer(grid)
        assert answer is not None
        for other in self.grids.additions(self._discrete(grid), LAYERS):
            change = self._change(grid, other)
            if change is not None and self.measure.size(error - change, answer) < 0.6 * self.measure.size(
                error, answer
            ):
                return other._replace(linear=grid.linear)
        return None

    def _extrapolated(self, grid: Grid, sizes: dict[Part, float], tolerance: float) -> Grid:
        """Return a grid that would do if each error fell with the square."""
        for part, size in sizes.items():
            if size > AIM * tolerance:
                factor = math.sqrt(min(2 * size / tolerance, 1e4))
                grid = self.grids.scaled(
                    self.grids.with_breakpoints(grid) if part is Part.STEPS else grid, part, factor
                )
                grid = grid._replace(scheme=SECOND_ORDER) if part is Part.STEPS else grid
        return grid

    def refine(self, start: Grid, tolerance: float, goes_on: bool = True) -> Refinement:
        """Refine until the error is within the tolerance, or the work too much; or else one round alone."""
        found = Refinement(start)
        with suppress(TooExpensive):
            self._rounds(found, tolerance, goes_on)
        return found

    def _errors(self, grid: Grid, tolerance: float) -> dict[Part, Floats]:
        """Return those that can be found, which are none if the path fails."""
        if (answer := self.answer(grid)) is None:
            return {}
        errors = {part: self._error(grid, part, answer, tolerance) for part in self.parts}
        return {part: error for part, error in errors.items() if error is not None}

    def _next(self, grid: Grid, errors: dict[Part, Floats], sizes: dict[Part, float], aim: float, start: Grid) -> Grid:
        blamed = [part for part, size in sizes.items() if size >= min(aim, max(sizes.values()))]
        if Part.MODES in blamed and (other := self._addition(grid, errors[Part.MODES])):
            grid, blamed = other, [part for part in blamed if part is not Part.MODES]
        for part in blamed:
            grid = self._finer(grid, part, sizes[part] / aim, start)
        return grid

    def _rounds(self, found: Refinement, tolerance: float, goes_on: bool) -> None:
        start = grid = found.grid
        first, last = self.answer(start), math.inf
        for turn in range(MOST_ROUNDS):
            answer = self.answer(grid)
            if last > NEARLY * tolerance and turn:  # even if it cannot be checked, this grid is the better one
                found.grid = grid
            errors = self._errors(grid, tolerance)
            sizes = {Part.STEPS: math.inf} if Part.STEPS in self.parts else {}
            if answer is not None:
                if self.parts and not errors:
                    break
                total = sum(errors.values(), 0 * answer)
                sizes = {part: self.measure.size(error, answer) for part, error in errors.items()}
                worst = max([self.measure.size(total, answer), *sizes.values()])
                if STALLED * last < worst and tolerance < worst and last < NEARLY * tolerance:
                    break
                found.by_part = found.by_part if turn else sizes
                found.change = None if first is None else (answer + total - first, answer)
                found.error = self.measure.size(*found.change) if found.change else math.inf
                found.would_do, last = worst <= tolerance, worst
            found.grid, found.guess = grid, self._extrapolated(grid, sizes, tolerance)
            if found.would_do or not sizes or not goes_on:
                break
            grid = self._next(grid, errors, sizes, AIM * tolerance, start)
            if self.grids.work(grid) > self.measure.most_work or grid.steps > max(start.steps, MOST_STEPS):
                break
