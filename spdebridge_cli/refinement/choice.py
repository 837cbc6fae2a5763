"""The modes and steps of an experiment that leaves them out."""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from ..config.faults import Fault, Key, for_each
from ..config.specs.functions import MOST_CHOSEN
from ..config.specs.grid import GridSpec
from ..config.specs.kinds import as_tuple
from ..discretisation.discrete import Discrete, discretise
from ..discretisation.grid import Grid
from ..discretisation.space import layers_for_ring
from ..discretisation.study import Study
from ..engine.arrays import Floats
from ..engine.cost import TRIAL_WORK
from ..engine.guides.guide import Approximation
from ..engine.noise import stream
from ..engine.priors import is_symbol
from ..engine.target import Target
from ..problem.problem import Problem
from ..samplers.laplace.fit import LaplaceFit
from ..samplers.starts import NoStart, Points, first_path, starts_of
from .coefficients import DRAWS, truncations
from .fields import transferred
from .grid import FEWEST_STEPS, Grids, Part
from .limit import modes_for_growth, modes_for_noise, wants_subgrid, why_no_limit
from .noise_free import NoiseFree, settings_of
from .posterior import NARROW, Posterior
from .refine import AIM, Refiner
from .spread import refined_for_sd
from .steps import choose_steps, first_times, with_steps_between_readings

SHIFT, ERROR = 0.18, 0.004  # that are aimed at, in sds and of the range: a little within what is promised
# In the log of the field's sd. With data, the shift shows most of what that error does to the answer.
SD_ERROR, SD_ERROR_WITH_DATA = 0.03, 0.07
FEWEST_MODES, MOST_MODES = {1: 12, 2: 64}, {1: 48, 2: 576}  # in a first guess, over all axes
FAR, SEARCHES = 2, 4  # a shift after which the posterior is looked for again, and how often
RARE, ROUGHLY = 0.0005, 0.02  # a share of a prior, and the error of the path without noise out there


class Purpose(Enum):
    """What a grid is chosen for."""

    PATHS = auto()
    POSTERIOR = auto()
    EVIDENCE = auto()  # and the posterior


def _parts(given: GridSpec, discrete: Discrete) -> list[Part]:
    parts = [Part.STEPS] * (given.steps is None) + [Part.POINTS] * (given.modes is None)
    return parts + [Part.MODES] * (given.modes is None and not why_no_limit(discrete))


def _with_modes(given: GridSpec, grids: Grids, grid: Grid, count: int, least: int) -> Grid:
    """Return the grid with about so many modes in all, and with the same wave numbers along each axis."""
    lengths, axes = grids.problem.domain.lengths, len(grids.problem.domain.lengths)
    count = max(int(np.clip(count, FEWEST_MODES[axes], MOST_MODES[axes])), least)
    lengths, axes = ((1.0,), 1) if grids.problem.domain.is_meshed else (lengths, axes)
    modes = tuple(grids.odd_if_periodic((count / math.prod(lengths)) ** (1 / axes) * side - 1e-9) for side in lengths)
    points = as_tuple(given.points or (0,) * axes)
    return grid._replace(modes=modes, points=tuple(max(2 * j, m) for j, m in zip(modes, points, strict=True)))


def coarsest_grid(problem: Problem, given: GridSpec, named_modes: int = 0) -> Grid:
    """Return the grid from which the choice starts. It meets the data's times, and has every mode that is named."""
    grids, grid = Grids(problem), Grid.of(given)
    grid = _with_modes(given, grids, grid, 0, max(named_modes, problem.named_modes)) if given.modes is None else grid
    if given.modes is None and given.layers is None:
        grid = grid._replace(layers=layers_for_ring(problem.domain, grid.modes[0]))
    if not given.steps and grids.work(grid._replace(steps=FEWEST_STEPS)) == math.inf:
        key = "points" if math.prod(grid.points) > 2 * math.prod(grid.modes) else "modes"
        cure = "lower it, leave it out so that the run chooses, or give grid.steps"
        raise Fault(("grid", key), f"is too large for the steps to be chosen, which takes many trial paths; {cure}")
    return grid if given.steps else grid.with_times(first_times(problem))


class Chosen(NamedTuple):
    grids: list[Grid]  # of each experiment
    optima: Points = ()  # of the unknowns, if the choice has searched for them
    coefficients: Mapping[str, int] = {}  # of the functions that need more. The choice must then begin again.


class Chooser:
    """The choice of one experiment's grid, which begins at the `coarsest`."""

    def __init__(self, problem: Problem, given: GridSpec, coarsest: Grid, backend: str) -> None:
        self.problem, self.given, self.backend, self.is_open = problem, given, backend, given.is_open
        fixed = {name for name in ("layers", "subgrid") if getattr(given, name) is not None}
        self.grids, self.first = Grids(problem, fixed | {"scheme"}), first_times(problem)
        self.grid = self.searched = coarsest if self.is_open else Grid.of(given)
        self.settings = [problem.parameters.unknowns.typical]

    def first_modes(self, grid: Grid) -> Grid:
        """Return the grid with modes for the number of sensors, for the noise and for what grows."""
        if self.given.modes is not None:
            return grid
        sites, discrete = (
            sum(len(data.measurements.sites.sensor) for data in self.problem.data),
            discretise(self.problem, grid),
        )
        count = max(sites, modes_for_noise(discrete), modes_for_growth(discrete))
        grid = max(grid, _with_modes(self.given, self.grids, grid, count, 0), key=lambda each: each.modes)
        is_rough = self.given.subgrid is None and wants_subgrid(discretise(self.problem, grid))
        return grid._replace(subgrid=True) if is_rough else grid

    def steps(self, grid: Grid, settings: Sequence[Mapping[str, float]], start: Floats | None = None) -> Grid:
        """Return the grid with steps for these unknowns, which divide those of `start` or the first ones."""
        if self.given.steps:
            return grid
        return choose_steps(self.grids, grid, settings, self.backend, self.first if start is None else start)

    def for_noise(self, grid: Grid, unknowns: Mapping[str, float], tolerance: float) -> Grid:
        """Divide the steps until the field's sd is right, within the budget."""
        if self.given.steps:
            return grid
        finer = refined_for_sd(discretise(self.problem, grid), unknowns, self.backend, tolerance)
        most = min(finer.steps, self.grids.most_steps(grid, TRIAL_WORK))
        return grid.split(2 ** int(math.log2(max(most / grid.steps, 1))))

    def for_prior(self, grid: Grid) -> Grid:
        """Resolve each feature that an unknown can make narrower, since it would give the posterior false modes."""
        for part in (Part.POINTS, Part.STEPS):
            is_open = (self.given.steps if part is Part.STEPS else self.given.modes) is None
            if not is_open or not any(map(is_symbol, shaping := self.grids.shaping(part))):
                continue
            discrete = discretise(self.problem, grid)
            prior, typical = discrete.prior, settings_of(discrete)[0]
            ends = np.quantile(prior.values(prior.sample), [RARE, 1 - RARE], axis=0)
            each = ((name, value) for end in ends for name, value in prior.by_symbol(end).items() if name in shaping)
            measure = NoiseFree(discrete, [typical | {name: value} for name, value in each], self.backend)
            measure.most_work = measure.cheap / 3
            found = Refiner(self.grids, measure, [part]).refine(grid, ROUGHLY)
            grid = found.grid if found.change else grid
            self.first = grid.edges(self.problem.span) if part is Part.STEPS else self.first
        return grid

    def for_paths(self, grid: Grid, settings: Sequence[Mapping[str, float]]) -> Grid:
        discrete = discretise(self.problem, grid)
        refiner = Refiner(self.grids, NoiseFree(discrete, settings, self.backend), _parts(self.given, discrete))
        if refiner.answer(finer := refiner.refine(grid, ERROR).grid) is None:  # the run will fail too, and explain it
            return grid
        return self.for_noise(self._kept_stable(grid, finer, settings), settings[0], SD_ERROR)

    def _kept_stable(self, old: Grid, new: Grid, settings: Sequence[Mapping[str, float]]) -> Grid:
        """More modes may need shorter steps."""
        is_same = (new.modes, new.layers) == (old.modes, old.layers)
        return new if is_same else self.steps(new, settings, new.edges(self.problem.span))

    def begin(self, by_paths: bool) -> None:
        """Choose all that needs no posterior, which is everything if the choice goes `by_paths`."""
        if self.is_open:
            settings = settings_of(discretise(self.problem, grid := self.first_modes(self.grid)))
            grid = self.steps(grid, settings)
            self.grid = self.for_paths(grid, settings) if by_paths else self.for_prior(grid)

    def for_posterior(
        self, discrete: Discrete, part: Target, near: Approximation, path: Floats, *, is_first: bool, for_evidence: bool
    ) -> bool:
        """Refine the grid about a Laplace fit, and tell whether that fit would move far on the new grid."""
        self.searched, self.settings = (grid := self.grid), [discrete.prior.at(near.z)]
        if not self.is_open:
            return False
        if discrete.prior and is_first:  # so far the steps have been for the prior
            self.grid = grid = self.steps(grid, self.settings)
            old, discrete = discrete.model, discretise(discrete.problem, grid)
            path = transferred(path, old, discrete.model)
        try:
            measure = Posterior(discrete, self.backend, near, path, None, for_evidence, part.prior.shares)
        except np.linalg.LinAlgError:  # the run will meet that again, and explain it
            return False
        refiner = Refiner(Grids(discrete.problem, self.grids.fixed), measure, _parts(self.given, discrete))
        # A fit that is far off may ask for a much finer grid than the true one does, so it only gets a rough grid.
        if discrete.prior and is_first and (rough := refiner.refine(grid, FAR).grid) != grid:
            self.grid = rough
            return True
        found = refiner.refine(grid, SHIFT)
        self.grid = found.grid
        return found.grid != grid and not found.error < FAR and bool(discrete.prior)

    def end(self, discrete: Discrete) -> None:
        """Add the steps that the noise needs. `discrete` has the values, also if they are simulated."""
        if not self.given.steps:
            grid = self._kept_stable(self.searched, self.grid, self.settings)
            grid = self.for_noise(grid, self.settings[0], SD_ERROR_WITH_DATA)
            finer = with_steps_between_readings(discretise(discrete.problem, grid), Posterior.cheap)
            self.grid = finer._replace(linear=grid.linear)


def _centre(target: Target, starts: Points) -> tuple[Approximation, Floats, Points]:
    """Return the Laplace fit, a likely path and the optima. They are the same for every seed, and so is the grid."""
    if not (prior := target.prior):
        first_path(engine := target.engine(target.guide()), stream(0))
        return Approximation(), engine.path(), ()
    fit = LaplaceFit(target, starts_of(starts, prior), stream(0))
    estimate = fit.estimate()
    optima = [dict(zip(prior.names, values, strict=True)) for values in prior.values(estimate.z).tolist()]
    return Approximation(None, estimate.z[0], estimate.root), fit.best.realisation.path, optima


def _more_coefficients(study: Study, near: Approximation, may_grow: Container[str]) -> dict[str, int]:
    """Aim a little further than needed, since the fit will move."""
    if not study.functions:
        return {}
    prior, steps = study.prior, stream(0).standard_normal((DRAWS, len(near.z))) @ near.root.T
    # Under an unknown scale the coefficients follow a bent ridge, which a straight step of the fit would leave.
    tangent = (middle := prior.values(near.z)) + (prior.values(near.z + NARROW * steps) - middle) / NARROW
    values = np.where(prior.is_coefficient, tangent, prior.values(near.z + steps))
    found: dict[str, int] = {}
    for name, (shift, needed) in truncations(study, values, AIM * SHIFT):
        function = study.functions[name][0]
        if function.name in may_grow and shift > SHIFT and function.count < MOST_CHOSEN:
            found[function.name] = max(found.get(function.name, 0), min(needed, 3 * function.count, MOST_CHOSEN))
    return found


def choose_grids(
    choosers: Mapping[Key, Chooser],
    purpose: Purpose,
    shared: frozenset[str] = frozenset(),
    optima: Points = (),
    tell: Callable[[Points], None] = lambda _: None,
    open_functions: Container[str] = (),
) -> Chosen:
    """Choose what the file leaves open. A search for the unknowns begins at any `optima`, and `tell` hears new ones.

    Where every command can take the same simulated data, they all get the same grid, and so the same truth.
    """
    problems, backend = [chooser.problem for chooser in choosers.values()], next(iter(choosers.values())).backend
    is_known = all(problem.simulation and not problem.parameters.unknowns for problem in problems)
    by_paths = purpose is Purpose.PATHS or is_known or not all(problem.data for problem in problems)
    for_each(choosers, partial(Chooser.begin, by_paths=by_paths))
    for turn in range(0 if by_paths else SEARCHES):
        members = for_each(choosers, lambda chooser: discretise(chooser.problem, chooser.grid))
        study = Study(dict(zip(choosers, members, strict=True)), shared).with_truths()
        try:
            near, path, optima = _centre(target := study.target("auto", backend), optima)
        except (NoStart, np.linalg.LinAlgError):  # the run will meet that again, and explain it
            break
        if optima:
            tell(optima)
        if more := _more_coefficients(study, near, () if any(p.simulation for p in problems) else open_functions):
            return Chosen([], optima, more)
        refine = partial(Chooser.for_posterior, is_first=not turn, for_evidence=purpose is Purpose.EVIDENCE)
        if not any(
            for_each(choosers, refine, study.members.values(), target.each, target.near_each(near), target.paths(path))
        ):
            break
    if not by_paths:
        for_each(choosers, Chooser.end, study.members.values())
    return Chosen([chooser.grid.split(chooser.given.split or 1) for chooser in choosers.values()], optima)
