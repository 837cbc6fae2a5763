"""The modes and steps of an experiment that leaves them out."""

import math
from collections.abc import Mapping

import numpy as np

from ..checks.stability import SAFE
from ..checks.trials import trial
from ..config.faults import Fault
from ..config.readings.timing import steps_meeting
from ..config.specs.grid import GridSpec
from ..config.specs.kinds import as_tuple
from ..discretisation.discrete import Discrete, discretise
from ..discretisation.grid import Grid
from ..discretisation.truth import with_truth
from ..engine.arrays import Floats
from ..engine.guides.guide import Approximation
from ..engine.noise import stream
from ..engine.priors import is_symbol
from ..engine.scheme import STAGES
from ..engine.target import Target
from ..problem.problem import Problem
from ..samplers.starts import NoStart, first_path
from ..samplers.warmup.search import find_optimum
from .grid import FEWEST_STEPS, Grids, Part
from .limit import modes_for_growth, modes_for_noise, why_no_limit
from .noise_free import NoiseFree, settings_of
from .posterior import Posterior
from .refine import Refiner

SHIFT, ERROR = 0.18, 0.004  # that are aimed at, in sds and of the range: a little within what is promised
MOST_STEPS = 2**15
FEWEST_MODES, MOST_MODES = {1: 12, 2: 64}, {1: 48, 2: 576}  # in a first guess, over all axes
FAR, SEARCHES = 2, 4  # a shift after which the posterior is looked for again, and how often
RARE, ROUGHLY = 0.0005, 0.02  # a share of a prior, and the error of the path without noise out there
ACCURATE = 0.02  # a stiffness at which the variance of the noise is about right


def _parts(given: GridSpec, discrete: Discrete) -> list[Part]:
    parts = [Part.STEPS] * (given.steps is None) + [Part.POINTS] * (given.modes is None)
    return parts + [Part.MODES] * (given.modes is None and not why_no_limit(discrete))


def _with_modes(given: GridSpec, grids: Grids, grid: Grid, count: int, least: int) -> Grid:
    """Return the grid with about so many modes in all, and with the same wave numbers along each axis."""
    lengths, axes = grids.problem.domain.lengths, len(grids.problem.domain.lengths)
    count = max(int(np.clip(count, FEWEST_MODES[axes], MOST_MODES[axes])), least)
    modes = tuple(grids.odd_if_periodic((count / math.prod(lengths)) ** (1 / axes) * side - 1e-9) for side in lengths)
    points = as_tuple(given.points or (0,) * axes)
    return grid._replace(modes=modes, points=tuple(max(2 * j, m) for j, m in zip(modes, points, strict=True)))


def _stable(grids: Grids, grid: Grid, wanted: float, unknowns: Mapping[str, float] | None = None) -> Grid:
    """With steps that a trial path with noise finds short enough. Beyond stability, they grow at most eightfold."""
    extra = 3
    while grid.steps < MOST_STEPS and grids.work(grid) < NoiseFree.dear:
        discrete = discretise(grids.problem, grid)
        found = trial(discrete.model.at(unknowns or settings_of(discrete)[0])).stiffness
        is_stable = found is not None and found.steps is None and found.rate < 1
        if found and is_stable and (found.rate <= wanted or not extra):
            break
        extra -= is_stable
        grid = grid._replace(steps=found.steps if found and found.steps and found.rate < 10 else 2 * grid.steps)
    return grid


def coarsest_grid(problem: Problem, given: GridSpec, named_modes: int = 0) -> Grid:
    """Return the grid from which the choice starts. It meets the data's times, and has every mode that is named."""
    grids, unit = Grids(problem), steps_meeting(problem.data.measurements.times, problem) if problem.data else 1
    steps = given.steps or unit * -(-FEWEST_STEPS // unit)
    grid = Grid(as_tuple(given.modes), as_tuple(given.points), steps, given.scheme)
    grid = _with_modes(given, grids, grid, 0, max(named_modes, problem.named_modes)) if given.modes is None else grid
    if not given.steps and grids.work(grid._replace(steps=FEWEST_STEPS)) == math.inf:
        key = "points" if math.prod(grid.points) > 2 * math.prod(grid.modes) else "modes"
        cure = "lower it, leave it out so that the run chooses, or give grid.steps"
        raise Fault(("grid", key), f"is too large for the steps to be chosen, which takes many trial paths; {cure}")
    return grid


def first_guess(problem: Problem, given: GridSpec, coarsest: Grid, noise_counts: bool = True) -> Grid:
    """Refine the coarsest grid for the number of sensors, the noise and stability."""
    grids, grid = Grids(problem), coarsest
    if given.modes is None:
        sites, discrete = len(problem.data.measurements.sites.sensor) if problem.data else 0, discretise(problem, grid)
        count = max(sites, modes_for_noise(discrete), modes_for_growth(discrete))
        grid = max(grid, _with_modes(given, grids, grid, count, 0))
    is_noisy = noise_counts and any(own.noise.tree != 0 for own in grids.equations)
    accurate = ACCURATE if STAGES[grid.scheme] == 2 else 2 * math.sqrt(ACCURATE / 2)
    return grid if given.steps else _stable(grids, grid, accurate if is_noisy else math.inf)


def _for_prior(given: GridSpec, grids: Grids, grid: Grid, backend: str) -> Grid:
    """A feature that an unknown can make narrower than the grid would give the posterior false modes."""
    for part in (Part.POINTS, Part.STEPS):
        is_open = (given.steps if part is Part.STEPS else given.modes) is None
        if not is_open or not any(map(is_symbol, shaping := grids.shaping(part))):
            continue
        discrete = discretise(grids.problem, grid)
        model, unknowns, typical = discrete.model, discrete.prior, settings_of(discrete)[0]
        ends = np.quantile(unknowns.values(unknowns.sample), [RARE, 1 - RARE], axis=0)
        each = ((name, value) for own in ends for name, value in unknowns.by_symbol(own).items() if name in shaping)
        measure = NoiseFree(model, [typical | {name: value} for name, value in each], backend)
        measure.dear = measure.cheap / 3
        found = Refiner(grids, measure, [part]).refine(grid, ROUGHLY)
        grid = found.grid if found.change else grid
    return grid


def _centre(discrete: Discrete, target: Target, start: Floats | None) -> tuple[Approximation, Floats]:
    """Of the posterior, with a path. It is the same for every seed, so that runs with other seeds have one model."""
    if not target.prior:
        first_path(engine := target.engine(target.guide()), stream(0))
        return Approximation(), engine.path()
    optimum = find_optimum(target, stream(0), start, discrete)
    return optimum.approximation, optimum.realisation.path


def _for_posterior(given: GridSpec, grids: Grids, grid: Grid, backend: str) -> Grid:
    start = None
    for _ in range(SEARCHES):
        discrete = with_truth(discretise(grids.problem, grid))
        target = discrete.target("auto", backend)
        try:
            near, path = _centre(discrete, target, start)
            measure = Posterior(target, near, path, grids.shaping())
        except (NoStart, np.linalg.LinAlgError):  # the run will meet that again, and explain it
            break
        found = Refiner(Grids(discrete.problem, True), measure, _parts(given, discrete)).refine(grid, SHIFT)
        is_same, grid, start = found.grid == grid, found.grid, near.z
        if is_same or found.error < FAR or not target.prior:
            break
    if start is None or not len(start) or given.steps:
        return grid
    return _stable(grids, grid, SAFE, target.prior.at(start))


def choose_grid(problem: Problem, given: GridSpec, coarsest: Grid, is_bridge: bool, backend: str) -> Grid:
    """Where every command can take the same simulated data, they all get the same grid, and so the same truth."""
    is_shared = problem.data is None or (problem.is_simulated and not problem.parameters.unknowns)
    by_posterior = is_bridge and not is_shared
    grids, grid = Grids(problem, keeps_scheme=True), first_guess(problem, given, coarsest, not by_posterior)
    if by_posterior:
        grid = _for_posterior(given, grids, _for_prior(given, grids, grid, backend), backend)
    else:
        discrete = discretise(problem, grid)
        measure = NoiseFree(discrete.model, settings_of(discrete), backend)
        grid = Refiner(grids, measure, _parts(given, discrete)).refine(grid, ERROR).grid
    return grid if given.steps else _stable(grids, grid, math.inf)
