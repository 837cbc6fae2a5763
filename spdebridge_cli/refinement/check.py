"""The check of a run's grid."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..config.faults import Fault
from ..config.specs.grid import SECOND_ORDER
from ..discretisation.discrete import Discrete
from ..discretisation.grid import Grid
from ..engine.arrays import Floats
from ..engine.guides.guide import Approximation
from .grid import Grids, Part
from .limit import resolved_share, why_no_limit
from .noise_free import NoiseFree, settings_of
from .posterior import Posterior
from .refine import Measure, Refiner
from .spread import refined_for_sd, sd_error

NOTICEABLE, LARGE = 0.25, 1.0  # shifts, in posterior sds
VISIBLE = 0.01  # an error of the path without noise, as a share of its range
WRONG_SD, VERY_WRONG_SD = 0.1, 0.5  # errors in the log of the field's sd


@dataclass
class GridCheck:
    """The findings, as a result stores them. A figure that could not be found is NaN."""

    in_sds: bool  # the error is a shift of the posterior; or else that of the path without noise
    binding: bool  # it warns; or else it only informs, since the data come from this very grid
    error: float = math.nan
    worst: str | None = None  # the unknown that moves most; None for the field
    to_blame: tuple[str, ...] = ()
    finer: str | None = None  # the keys of the grid that is advised
    would_do: bool = False  # that grid was tried, and does
    no_limit: str | None = None
    uneven_steps: int = 0  # of that grid, if they are none of those keys: the file should then leave its steps out
    cost: float = math.nan  # of a sweep on that grid, relative to the run's
    sd_error: float = math.nan  # of the log of the field's sd without data
    finer_for_sd: str | None = None  # the keys that should mend that
    evidence_error: float = math.nan  # of the log evidence
    resolved: float = 1.0  # the share of the noise's variance in the modes, where no shift shows what the rest would do

    @property
    def is_noticeable(self) -> bool:
        return self.error > (NOTICEABLE if self.in_sds else VISIBLE)

    @property
    def has_wrong_sd(self) -> bool:
        return self.sd_error > WRONG_SD

    @property
    def lacks_modes(self) -> bool:
        return self.resolved < math.exp(-2 * WRONG_SD)

    @property
    def is_adequate(self) -> bool | None:
        if self.lacks_modes or self.sd_error > (VERY_WRONG_SD if self.in_sds else WRONG_SD):
            return False
        return None if math.isnan(self.error) else self.error <= (LARGE if self.in_sds else VISIBLE)


def _advise(check: GridCheck, grids: Grids, grid: Grid, advised: Grid) -> None:
    check.cost = grids.multiplications(advised) / grids.multiplications(grid)
    if advised.times and not advised.divides(grid):
        check.uneven_steps = advised.steps
        advised = advised._replace(steps=grid.steps, times=grid.times, scheme=grid.scheme)
    check.finer = advised.shown(beside=grid) or None


def _check_sd(check: GridCheck, discrete: Discrete, unknowns: Mapping[str, float], backend: str) -> None:
    with suppress(Fault):  # a finer grid may read a table beyond its rows
        check.sd_error = sd_error(discrete, unknowns, backend)
        if check.has_wrong_sd and check.binding:
            start = discrete.on(discrete.grid._replace(scheme=SECOND_ORDER))
            finer = refined_for_sd(start, unknowns, backend, WRONG_SD / 2)
            check.finer_for_sd = finer._replace(linear=discrete.grid.linear).shown(beside=discrete.grid)


def _checked(
    check: GridCheck, discrete: Discrete, build: Callable[[], Measure], unknowns: Mapping[str, float], backend: str
) -> GridCheck:
    grids, grid = Grids(discrete.problem), discrete.grid
    check.no_limit = why_no_limit(discrete)
    if not (check.in_sds or check.no_limit or grid.subgrid):
        check.resolved = resolved_share(discrete)
    _check_sd(check, discrete, unknowns, backend)
    try:
        measure = build()
    except np.linalg.LinAlgError:
        return check
    refiner = Refiner(grids, measure, [part for part in Part if part is not Part.MODES or not check.no_limit])
    tolerance = NOTICEABLE if check.in_sds else VISIBLE
    found = refiner.refine(grid, tolerance, goes_on=check.binding and measure.is_quick)
    check.error, check.would_do = found.error, found.would_do
    if check.is_noticeable:
        least = min(tolerance, max(found.by_part.values(), default=0) / 3)
        by_size = sorted(found.by_part, key=lambda part: -found.by_part[part])
        check.to_blame = tuple(part.value for part in by_size if found.by_part[part] >= least) or (Part.STEPS.value,)
        _advise(check, grids, grid, found.grid if found.would_do or not found.guess else found.guess)
    if isinstance(measure, Posterior) and found.change is not None:
        check.worst = [*measure.names, None][measure.sizes(*found.change).argmax()]
        check.evidence_error = measure.evidence_error(found.change[0])
    return check


def check_noise_free(
    discrete: Discrete, backend: str, binding: bool, unknowns: dict[str, float] | None = None
) -> GridCheck:
    check, settings = GridCheck(in_sds=False, binding=binding), [unknowns] if unknowns else settings_of(discrete)
    return _checked(check, discrete, partial(NoiseFree, discrete, settings, backend), settings[0], backend)


def check_posterior(
    discrete: Discrete, backend: str, near: Approximation, path: Floats, sd: Floats, shares: Floats
) -> GridCheck:
    """Check the grid of a posterior, from one draw's path and the field's sd."""
    check = GridCheck(in_sds=True, binding=not discrete.problem.simulation)
    build = partial(Posterior, discrete, backend, near, path, sd, shares=shares)
    return _checked(check, discrete, build, discrete.prior.at(near.z), backend)
