"""The sizes of a grid, and the finer ones that it is held against."""

import math
from enum import Enum
from functools import cached_property

import numpy as np

from ..config.specs.grid import SECOND_ORDER
from ..discretisation.grid import Grid
from ..discretisation.space import build_space
from ..engine.cost import sweep_work
from ..engine.formulas.expression import Call, Expression, parts, variables
from ..engine.formulas.operations import ARITHMETIC
from ..engine.scheme import STAGES
from ..problem.problem import Problem

# A formula in t, or in x, may have a feature that twice the steps or points would miss too. So it gets up to these.
MANY_STEPS, MANY_POINTS, KERNEL_POINTS = 4096, {1: 4096, 2: 256}, {1: 1024, 2: 128}
FEWEST_STEPS = 20  # of the second-order scheme, which over a long step mistakes a fast decay for a slow one
MOST_CELLS = 2e7  # steps times nodes


class Part(Enum):
    STEPS = "steps"
    POINTS = "points"
    MODES = "modes"


class Grids:
    """The grids of one problem."""

    def __init__(self, problem: Problem, keeps_scheme: bool = False) -> None:
        self.problem, self.equations, self.keeps_scheme = problem, problem.equations, keeps_scheme
        self._is_periodic, self._axes = problem.domain.kind == "periodic", len(problem.domain.coordinates)

    @cached_property
    def _trees(self) -> list[Expression]:
        return [formula.tree for own in self.equations for formula in (*own.pointwise(), *own.held.values())]

    @cached_property
    def _variables(self) -> frozenset[str]:
        return frozenset().union(*map(variables, self._trees))

    def shaping(self, part: Part | None = None) -> set[str]:
        """The variables of the functions of time, or of place. An unknown among them moves a feature, or narrows it."""
        along = {None: {"t", "x", "y"}, Part.STEPS: {"t"}}.get(part, {"x", "y"})
        nodes = (node for node in parts(*self._trees) if isinstance(node, Call) and node.name not in ARITHMETIC)
        return {name for node in nodes if node.variables & along and node.name != "where" for name in node.variables}

    @property
    def has_kernel(self) -> bool:
        return any(own.coupling for own in self.equations)

    @property
    def uses_points(self) -> bool:
        return self.has_kernel or any(own.reaction.tree != 0 or own.has_slopes for own in self.equations)

    def work(self, grid: Grid) -> float:
        """Roughly, the multiplications of a sweep; infinite if it would take too much memory."""
        nodes, rows = math.prod(grid.points), len(self.equations) * grid.steps * STAGES[grid.scheme]
        across = sum(grid.modes) * self.uses_points + (nodes if self._axes == 1 else sum(grid.points)) * self.has_kernel
        return sweep_work(rows, nodes, across) if rows * nodes < MOST_CELLS else math.inf

    def number_alike(self, grid: Grid, other: Grid) -> bool:
        """Whether the mode numbers that the experiment names mean the same on both. On a rectangle they may not."""
        if not (named := self.problem.named_modes):
            return True
        first, second = (build_space(self.problem, sizes).basis.omega[:named] for sizes in (grid, other))
        return np.allclose(first, second, rtol=1e-12)

    def odd_if_periodic(self, modes: float) -> int:
        return math.ceil(modes) | self._is_periodic

    def scaled(self, grid: Grid, part: Part, factor: float) -> Grid:
        if part is Part.STEPS:
            return grid._replace(steps=round(factor) * grid.steps)
        if part is Part.POINTS:
            return grid._replace(points=tuple(math.ceil(factor * count) for count in grid.points))
        modes = tuple(self.odd_if_periodic(factor * count) for count in grid.modes)
        kept = (
            max(m, min(2 * j, math.ceil(m * j / old))) for m, j, old in zip(grid.points, modes, grid.modes, strict=True)
        )
        return grid._replace(modes=modes, points=tuple(kept))

    def probe(self, grid: Grid, part: Part, cheap: float) -> Grid:
        """Finer in that part alone. Far finer where a narrow feature could hide, as long as that is `cheap`."""
        if part is Part.MODES:
            return self.scaled(grid, part, 2 if self._axes == 1 else 1.5)
        if part is Part.STEPS:
            grid = grid._replace(scheme=SECOND_ORDER)
            factor, most = 2, MANY_STEPS / grid.steps * ("t" in self._variables)
        else:
            factor = 2 if self._axes == 2 or grid.points[0] > 2 * grid.modes[0] else 4
            many = KERNEL_POINTS if self.has_kernel else MANY_POINTS
            most = many[self._axes] / max(grid.points) * (self.has_kernel or bool(self._variables & {"x", "y"}))
        while 2 * factor <= most and self.work(self.scaled(grid, part, 2 * factor)) < cheap:
            factor *= 2
        return self.scaled(grid, part, factor)
