"""Whether chains have converged, with guards against the cases that R-hat and ESS let pass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Floats
from .mixing import ess_of_mean, mixing_statistics

RHAT, ESS = 1.01, 400
FEWEST_DRAWS = 8
BUDGET = 4_000_000  # values that are diagnosed without thinning
WEIGHT_ROUND_OFF = 1e-7


@dataclass(frozen=True)
class FieldDiagnostics:
    """For every point of the field at some times, from batch means. A pinned point has NaN."""

    rhat: Floats
    ess: Floats


@dataclass(frozen=True)
class Diagnostics:
    """One entry for each monitored value, the log weight last. A pinned value has NaN throughout."""

    rhat: Floats
    ess_bulk: Floats
    ess_tail: Floats
    mcse_mean: Floats
    mcse_sd: Floats
    pinned: NDArray[np.bool_]
    stuck: NDArray[np.bool_]  # for each chain
    thinning: int
    field: FieldDiagnostics | None = None

    def reaches(self, rhat: float = RHAT, ess: float = ESS) -> bool:
        good = (self.rhat <= rhat) & (self.ess_bulk >= ess) & (self.ess_tail >= ess)  # NaN fails
        if self.field and ((self.field.rhat > rhat) | (self.field.ess < ess)).any():
            return False
        return bool((good | self.pinned).all() and len(self.stuck) > 1 and not self.stuck.any())

    def shortfall(self, rhat: float = RHAT, ess: float = ESS) -> float:
        """Roughly the factor by which the chains must grow."""
        more = self.field or FieldDiagnostics(np.ones(1), np.full(1, np.inf))
        worst = np.nanmax([*self.rhat, *more.rhat.ravel()], initial=1)
        least = np.nanmin([*self.ess_bulk, *self.ess_tail, *more.ess.ravel()], initial=np.inf)
        return float(max(ess / least, (worst - 1) / (rhat - 1)))


def thinning(chains: int, draws: int, values: int, wanted_ess: float = ESS) -> int:
    """Long chains are thinned, since ranking them could outlast the run. That can only understate the ESS."""
    affordable = math.ceil(chains * draws * values / BUDGET)
    fewest = max(2500, math.ceil(4 * wanted_ess / chains))
    return max(1, min(affordable, draws // fewest))


def round_off(group: Floats) -> float:
    """Values of a group that differ by no more than this are the same."""
    return 1e-11 * float(np.abs(group).max(where=np.isfinite(group), initial=0))


def diagnose(groups: Sequence[Floats], log_weight: Floats, moved: NDArray[np.bool_], every: int = 1) -> Diagnostics:
    """A group is (chain, draw, value), and has one scale. `every` is the thinning that they have had."""
    series = np.array([*(values for group in groups for values in np.moveaxis(group, 2, 0)), log_weight])
    count, chains, draws = series.shape
    table, pinned = np.full((5, count), np.nan), np.zeros(count, dtype=bool)
    if draws >= FEWEST_DRAWS:
        tolerances = np.repeat([round_off(group) for group in groups], [group.shape[2] for group in groups])
        finite = np.isfinite(series).all(axis=(1, 2))
        series[~finite] = 0
        varies = np.ptp(series, axis=(1, 2)) > np.append(tolerances, WEIGHT_ROUND_OFF)
        pinned = finite & ~varies
        table[:, varies] = mixing_statistics(series[varies])
        still = (np.ptp(series, axis=2) == 0).any(axis=1)  # ESS would credit a constant chain with all its draws
        table[1:3, still] = np.minimum(table[1:3, still], chains)
    rhat, bulk, tail, mcse_mean, mcse_sd = table
    return Diagnostics(rhat, bulk, tail, mcse_mean, mcse_sd, pinned, ~moved, every)


@np.errstate(all="ignore")
def diagnose_field(means: Floats, draws: int, mean: Floats, variance: Floats) -> FieldDiagnostics:
    """`means` is (chain, batch, time, point), over about `draws` draws; `mean` and `variance` are over all of them."""
    series = np.moveaxis(means.reshape(*means.shape[:2], -1), -1, 0)
    sd = np.sqrt(variance)
    varies = (sd > [[round_off(row)] for row in np.abs(mean) + sd]).ravel()
    series, total, half = series[varies], variance.ravel()[varies], series.shape[2] // 2
    halves = np.hstack([series[..., :half].mean(axis=2), series[..., -half:].mean(axis=2)])
    within = (total - halves.var(axis=1)).clip(0) * draws / (draws - 2)
    rhat, ess = np.full((2, varies.size), np.nan)
    rhat[varies] = np.sqrt(1 - 2 / draws + halves.var(axis=1, ddof=1) / within)
    ess[varies] = ess_of_mean(series) * total / series.var(axis=(1, 2))
    return FieldDiagnostics(rhat.reshape(mean.shape), ess.reshape(mean.shape))
