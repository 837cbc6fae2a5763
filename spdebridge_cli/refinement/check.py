"""The check of a run's grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..discretisation.discrete import Discrete
from ..engine.arrays import Floats
from ..engine.guides.guide import Approximation
from .grid import Grids, Part
from .limit import why_no_limit
from .noise_free import NoiseFree, settings_of
from .posterior import Posterior
from .refine import Measure, Refiner

NOTICEABLE, LARGE = 0.25, 1.0  # shifts, in posterior sds
VISIBLE = 0.01  # an error of the path without noise, as a share of its range


@dataclass
class GridCheck:
    """As a result stores it."""

    in_sds: bool  # the error is a shift of the posterior; or else that of the path without noise
    binding: bool  # it warns; or else it only informs, since the data come from this very grid
    error: float = math.nan  # NaN if no finer grid could be tried
    worst: str | None = None  # the unknown that moves most; None for the field
    to_blame: tuple[str, ...] = ()
    finer: str | None = None  # the keys of the finest grid that was tried
    would_do: bool = False
    no_limit: str | None = None

    @property
    def is_noticeable(self) -> bool:
        return self.error > (NOTICEABLE if self.in_sds else VISIBLE)

    @property
    def is_adequate(self) -> bool | None:
        return None if math.isnan(self.error) else self.error <= (LARGE if self.in_sds else VISIBLE)


def _checked(discrete: Discrete, build: Callable[[], Measure], check: GridCheck) -> GridCheck:
    grids, grid = Grids(discrete.problem), discrete.grid
    check.no_limit = why_no_limit(discrete)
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
        check.finer = found.grid.shown(beside=grid) or None
    if isinstance(measure, Posterior) and found.change is not None:
        check.worst = [*discrete.prior.names, None][measure.sizes(*found.change).argmax()]
    return check


def check_noise_free(discrete: Discrete, backend: str, binding: bool) -> GridCheck:
    build = partial(NoiseFree, discrete.model, settings_of(discrete), backend)
    return _checked(discrete, build, GridCheck(in_sds=False, binding=binding))


def check_posterior(discrete: Discrete, backend: str, near: Approximation, path: Floats, sd: Floats) -> GridCheck:
    """`path` is one draw, and `sd` the field's."""
    build = partial(Posterior, discrete.target("auto", backend), near, path, Grids(discrete.problem).shaping(), sd)
    return _checked(discrete, build, GridCheck(in_sds=True, binding=not discrete.problem.is_simulated))
