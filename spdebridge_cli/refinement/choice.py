"""The modes and steps of an experiment that leaves them out."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ..checks.stability import SAFE
from ..checks.trials import trial
from ..config.faults import Fault
from ..config.problem.build import build_problem
from ..config.problem.functions import parameters_of
from ..config.problem.model import build_model
from ..config.readings.timing import steps_meeting
from ..config.specs.experiment import ExperimentSpec, least_modes
from ..config.specs.kinds import as_tuple
from ..engine.arrays import Floats
from ..engine.guides.guide import Approximation
from ..engine.model import Model
from ..engine.noise import stream
from ..engine.priors import is_symbol
from ..engine.scheme import STAGES
from ..samplers.target import NoStart, Target, first_path
from ..samplers.warmup.search import find_optimum
from .grid import FEWEST_STEPS, Grid, Grids, Part
from .limit import modes_for_growth, modes_for_noise, why_no_limit
from .noise_free import NoiseFree, settings_of
from .posterior import Posterior, with_short_steps
from .refine import Refiner

SHIFT, ERROR = 0.18, 0.004  # that are aimed at, in sds and of the range: a little within what is promised
MOST_STEPS = 2**15
FEWEST_MODES, MOST_MODES = {1: 12, 2: 64}, {1: 48, 2: 576}  # in a first guess, over all axes
FAR, SEARCHES = 2, 4  # a shift after which the posterior is looked for again, and how often
RARE, ROUGHLY = 0.0005, 0.02  # a share of a prior, and the error of the path without noise out there
ACCURATE = 0.02  # a stiffness at which the variance of the noise is about right

Vet = Callable[[ExperimentSpec], None]  # may refuse the experiment, on the coarsest grid, before any work


def _parts(spec: ExperimentSpec, grids: Grids, model: Model) -> list[Part]:
    parts = [Part.STEPS] * (spec.grid.steps is None) + [Part.POINTS] * (spec.grid.modes is None)
    return parts + [Part.MODES] * (spec.grid.modes is None and not why_no_limit(grids.equations, model))


def _with_modes(spec: ExperimentSpec, grids: Grids, grid: Grid, count: int) -> Grid:
    """About so many in all, with the same wave numbers along each axis."""
    lengths, axes = spec.spde.domain.lengths, len(spec.spde.domain.lengths)
    count = max(int(np.clip(count, FEWEST_MODES[axes], MOST_MODES[axes])), least_modes(spec))
    modes = tuple(grids.odd_if_periodic((count / math.prod(lengths)) ** (1 / axes) * own - 1e-9) for own in lengths)
    given = as_tuple(spec.grid.points or (0,) * axes)
    return grid._replace(modes=modes, points=tuple(max(2 * j, m) for j, m in zip(modes, given, strict=True)))


def _stable(grids: Grids, grid: Grid, wanted: float, unknowns: Mapping[str, float] | None = None) -> Grid:
    """With steps that a trial path with noise finds short enough. Beyond stability, they grow at most eightfold."""
    extra = 3
    while grid.steps < MOST_STEPS and grids.work(grid) < NoiseFree.dear:
        spec = grids.spec(grid)
        model = build_model(spec)
        found = trial(model.at(unknowns or settings_of(spec, model)[0])).stiffness
        is_stable = found is not None and found.steps is None and found.rate < 1
        if found and is_stable and (found.rate <= wanted or not extra):
            break
        extra -= is_stable
        grid = grid._replace(steps=found.steps if found and found.steps and found.rate < 10 else 2 * grid.steps)
    return grid


def first_guess(spec: ExperimentSpec, vet: Vet, noise_counts: bool = True) -> Grid:
    """From the data's times and places, the noise, and stability."""
    grids, given = Grids(spec), spec.grid
    unit = steps_meeting(spec.observation.distinct_times, given) if spec.observation else 1
    grid = Grid(
        as_tuple(given.modes), as_tuple(given.points), given.steps or unit * -(-FEWEST_STEPS // unit), given.scheme
    )
    grid = _with_modes(spec, grids, grid, 0) if given.modes is None else grid
    if not given.steps and grids.work(grid._replace(steps=FEWEST_STEPS)) == math.inf:
        key = "points" if math.prod(grid.points) > 2 * math.prod(grid.modes) else "modes"
        cure = "lower it, leave it out so that the run chooses, or give grid.steps"
        raise Fault(("grid", key), f"is too large for the steps to be chosen, which takes many trial paths; {cure}")
    vet(placed := grids.spec(grid))
    if given.modes is None:
        sites = len(placed.observation.readings.sites.sensor) if placed.observation else 0
        equations, model = grids.equations, build_model(placed)
        count = max(sites, modes_for_noise(equations, model), modes_for_growth(equations, model))
        grid = _with_modes(spec, grids, grid, count)
    is_noisy = noise_counts and any(own.noise.tree != 0 for own in grids.equations)
    accurate = ACCURATE if STAGES[grid.scheme] == 2 else 2 * math.sqrt(ACCURATE / 2)
    return grid if given.steps else _stable(grids, grid, accurate if is_noisy else math.inf)


def _for_prior(spec: ExperimentSpec, grids: Grids, grid: Grid, backend: str) -> Grid:
    """A feature that an unknown can make narrower than the grid would give the posterior false modes."""
    for part in (Part.POINTS, Part.STEPS):
        is_open = (spec.grid.steps if part is Part.STEPS else spec.grid.modes) is None
        if not is_open or not any(map(is_symbol, shaping := grids.shaping(part))):
            continue
        model = build_model(grids.spec(grid))
        unknowns, typical = model.unknowns, settings_of(spec, model)[0]
        ends = np.quantile(unknowns.values(unknowns.sample), [RARE, 1 - RARE], axis=0)
        each = ((name, value) for own in ends for name, value in unknowns.by_symbol(own).items() if name in shaping)
        measure = NoiseFree(model, [typical | {name: value} for name, value in each], backend)
        measure.dear = measure.cheap / 3
        found = Refiner(grids, measure, [part]).refine(grid, ROUGHLY)
        grid = found.grid if found.change else grid
    return grid


def _centre(spec: ExperimentSpec, target: Target, start: Floats | None) -> tuple[Approximation, Floats]:
    """Of the posterior, with a path. It is the same for every seed, so that runs with other seeds have one model."""
    if not target.model.unknowns:
        first_path(engine := target.engine(target.guide()), stream(0))
        return Approximation(), engine.path()
    optimum = find_optimum(target, stream(0), start, partial(with_short_steps, spec))
    return optimum.approximation, optimum.realisation.path


def _for_posterior(spec: ExperimentSpec, grids: Grids, grid: Grid, backend: str) -> Grid:
    start = None
    for _ in range(SEARCHES):
        problem = build_problem(placed := grids.spec(grid))
        model = problem.model
        target = Target(model, problem.observation, "auto", backend)
        try:
            near, path = _centre(placed, target, start)
            measure = Posterior(target, near, path, grids.shaping())
        except (NoStart, np.linalg.LinAlgError):  # the run will meet that again, and explain it
            break
        found = Refiner(grids, measure, _parts(spec, grids, model)).refine(grid, SHIFT)
        is_same, grid, start = found.grid == grid, found.grid, near.z
        if is_same or found.error < FAR or not model.unknowns:
            break
    if start is None or not len(start) or spec.grid.steps:
        return grid
    return _stable(grids, grid, SAFE, model.unknowns.at(start))


def choose_grid(spec: ExperimentSpec, is_bridge: bool, backend: str, vet: Vet) -> Grid:
    """Where every command can take the same simulated data, they all get the same grid, and so the same truth."""
    is_shared = spec.observation is None or (
        spec.observation.values == "simulate" and not parameters_of(spec.spde).unknowns
    )
    by_posterior = is_bridge and not is_shared
    grids, grid = Grids(spec, keeps_scheme=True), first_guess(spec, vet, noise_counts=not by_posterior)
    if by_posterior:
        grid = _for_posterior(spec, grids, _for_prior(spec, grids, grid, backend), backend)
    else:
        model = build_model(placed := grids.spec(grid))
        measure = NoiseFree(model, settings_of(placed, model), backend)
        grid = Refiner(grids, measure, _parts(spec, grids, model)).refine(grid, ERROR).grid
    return grid if spec.grid.steps else _stable(grids, grid, math.inf)
