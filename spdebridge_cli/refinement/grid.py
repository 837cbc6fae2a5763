"""The sizes of a grid, and the finer ones that it is held against."""

import math
from collections.abc import Collection
from enum import Enum
from functools import cached_property

import numpy as np

from ..config.readings.timing import place_times
from ..config.specs.grid import MOST_LAYERS, SECOND_ORDER
from ..discretisation.discrete import Discrete
from ..discretisation.grid import Grid
from ..discretisation.space import build_space, suits_layers
from ..discretisation.terms import fixed_sources
from ..engine.arrays import Floats
from ..engine.cost import TRIAL_CELLS, sweep_work
from ..engine.formulas.expression import Call, Expression, parts, variables
from ..engine.formulas.operations import ARITHMETIC
from ..engine.model import Model
from ..engine.observation import Observation
from ..engine.priors import is_coefficient
from ..engine.scheme import STAGES
from ..problem.problem import Problem
from .breakpoints import breakpoints, formulas_of, switch_times, with_pulses, without_repeats
from .fields import TIMES, nearest_steps
from .limit import wants_subgrid

# A formula in t, or in x, may have a feature that twice the steps or points would miss too. So it gets up to these.
MANY_STEPS, MANY_POINTS, KERNEL_POINTS = 4096, {1: 4096, 2: 256}, {1: 1024, 2: 128}
FEWEST_STEPS = 20  # that are chosen, so that a picture shows the course in time
MOST_STEPS = 2**15  # that are chosen
MESH_WORK = 40  # for each mode and node. Finding 1,000 modes then counts like a sweep that is too expensive to refine.


class Part(Enum):
    STEPS = "steps"
    POINTS = "points"
    MODES = "modes"


class Grids:
    """The grids of one problem. Refining leaves the `fixed` keys as they are."""

    def __init__(self, problem: Problem, fixed: Collection[str] = ()) -> None:
        self.problem, self.equations, self.fixed = problem, problem.equations, fixed
        self._is_meshed = problem.domain.is_meshed
        self._is_periodic, self.axes = problem.domain.kind == "periodic", len(problem.domain.coordinates)

    @cached_property
    def _trees(self) -> list[Expression]:
        return formulas_of(self.problem)

    @cached_property
    def _variables(self) -> frozenset[str]:
        return frozenset().union(*map(variables, self._trees))

    def shaping(self, part: Part | None = None) -> set[str]:
        """Return the variables of the functions of time or place. An unknown among them moves or narrows a feature."""
        along = {None: {"t", "x", "y"}, Part.STEPS: {"t"}}.get(part, {"x", "y"})
        nodes = (node for node in parts(*self._trees) if isinstance(node, Call) and node.name not in ARITHMETIC)
        names = {name for node in nodes if node.variables & along and node.name != "where" for name in node.variables}
        return {name for name in names if not is_coefficient(name)}

    @property
    def has_kernel(self) -> bool:
        return any(equation.coupling for equation in self.equations)

    @property
    def uses_points(self) -> bool:
        return self._is_meshed or self._has_transforms

    @cached_property
    def _has_transforms(self) -> bool:
        reactions = (fixed_sources(e.reaction.tree)[1] if self._is_meshed else e.reaction.tree for e in self.equations)
        return self.has_kernel or any(reactions) or any(e.has_slopes or e.has_means for e in self.equations)

    def _nodes(self, grid: Grid) -> int:
        per_point = (9 if any(e.has_slopes for e in self.equations) else 3) if self._is_meshed else 1
        return per_point * math.prod(grid.points)

    def multiplications(self, grid: Grid) -> float:
        """Return roughly those of a sweep."""
        nodes, rows = self._nodes(grid), len(self.equations) * grid.steps * STAGES[grid.scheme]
        across = (
            sum(grid.modes) * self._has_transforms
            + (nodes if len(grid.modes) == 1 else sum(grid.points)) * self.has_kernel
        )
        return sweep_work(rows, nodes, across)

    def most_steps(self, grid: Grid, work: float = math.inf) -> float:
        """Return how many steps fit in the memory, and within so much work."""
        cells = len(self.equations) * STAGES[grid.scheme] * self._nodes(grid)
        return min(TRIAL_CELLS / cells, work / self.multiplications(grid._replace(steps=1)))

    def mesh_work(self, grid: Grid) -> float:
        """Return the work of finding a polygon's modes."""
        return MESH_WORK * self._is_meshed * grid.modes[0] * self._nodes(grid)

    def work(self, grid: Grid) -> float:
        """Return the multiplications of a sweep and of its basis, or infinity if they would take too much memory."""
        fits = grid.steps < self.most_steps(grid) and self.mesh_work(grid) < MESH_WORK * TRIAL_CELLS
        return self.multiplications(grid) + self.mesh_work(grid) if fits else math.inf

    def telling_times(self, model: Model, observation: Observation | None) -> Floats:
        """Return the times at which an error counts. After a start or a switch, any grid is wrong for a moment."""
        spread = np.linspace(*self.problem.span, TIMES + 1)[0 if "t" in self._variables else TIMES // 10 :]
        times = np.setdiff1d(model.times[nearest_steps(model, spread)], switch_times(self.problem))
        return np.union1d(times, model.times[observation.steps]) if observation else times

    def with_breakpoints(self, grid: Grid) -> Grid:
        """Return the grid with a step's end at each reading that it moves, and wherever a known input turns."""
        moved = np.zeros(0)
        for data in () if self.problem.simulation else self.problem.data:
            placed = place_times(data.measurements.records.times, self.problem, grid.times_or_steps)
            moved = np.union1d(moved, placed.times[placed.moved])
        times = without_repeats(breakpoints(self.problem, moved), grid.edges(self.problem.span))
        times = with_pulses(self.problem, times)
        return grid if len(times) == grid.steps + 1 else grid.with_times(times)

    def additions(self, discrete: Discrete, layers: int) -> list[Grid]:
        """Return the grids with functions that may do the work of many more modes, far more cheaply."""
        grid, found = discrete.grid, []
        may_have_layers = suits_layers(self.problem, grid)
        if "layers" not in self.fixed and may_have_layers and grid.layers < MOST_LAYERS:
            found.append(grid._replace(layers=min(grid.layers + layers, MOST_LAYERS)))
        if "subgrid" not in self.fixed and not grid.subgrid and wants_subgrid(discrete):
            found.append(grid._replace(subgrid=True))
        return found

    def number_alike(self, grid: Grid, other: Grid) -> bool:
        """Tell whether the mode numbers that the experiment names mean the same on both, as in 2D they may not."""
        if not (named := self.problem.named_modes):
            return True
        first, second = (build_space(self.problem, sizes).basis.omega[:named] for sizes in (grid, other))
        return np.allclose(first, second, rtol=0.02 if self._is_meshed else 1e-12)

    def odd_if_periodic(self, modes: float) -> int:
        return math.ceil(modes) | self._is_periodic

    def scaled(self, grid: Grid, part: Part, factor: float) -> Grid:
        if part is Part.STEPS:
            return grid.split(math.ceil(factor))
        factor = round(
            factor ** (self.axes / len(grid.modes)), 12
        )  # one number counts a polygon's modes along both axes
        if part is Part.POINTS:
            return grid._replace(points=tuple(math.ceil(factor * count) for count in grid.points))
        modes = tuple(self.odd_if_periodic(factor * count) for count in grid.modes)
        kept = (
            max(m, min(2 * j, math.ceil(m * j / old))) for m, j, old in zip(grid.points, modes, grid.modes, strict=True)
        )
        return grid._replace(modes=modes, points=tuple(kept))

    def probe(self, grid: Grid, part: Part, cheap: float) -> Grid:
        """Return a grid that is finer in that part alone; far finer where a feature could hide, if that is `cheap`."""
        if part is Part.MODES:
            return self.scaled(grid, part, 2 if self.axes == 1 else 1.5)
        if part is Part.STEPS:
            grid = grid._replace(scheme=SECOND_ORDER)
            factor, most = 2, MANY_STEPS / grid.steps * ("t" in self._variables)
        else:
            factor = 2 if self.axes == 2 or grid.points[0] > 2 * grid.modes[0] else 4
            many = KERNEL_POINTS if self.has_kernel else MANY_POINTS
            most = (
                many[self.axes]
                / max(grid.points) ** (len(grid.points) / self.axes)
                * (self.has_kernel or bool(self._variables & {"x", "y"}))
            )
        while 2 * factor <= most and self.work(self.scaled(grid, part, 2 * factor)) < cheap:
            factor *= 2
        finer = self.scaled(grid, part, factor)
        return self.with_breakpoints(finer) if part is Part.STEPS else finer
