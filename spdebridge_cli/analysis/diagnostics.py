"""Convergence diagnostics from arviz-stats, guarded against the cases that it lets pass."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Floats

RHAT, ESS, PARETO_K = 1.01, 400, 0.7
FEWEST_DRAWS, WEIGHT_ESS = 8, 100
BUDGET = 1_000_000  # values that are diagnosed without thinning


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

    def reaches(self, rhat: float = RHAT, ess: float = ESS) -> bool:
        good = (self.rhat <= rhat) & (self.ess_bulk >= ess) & (self.ess_tail >= ess)  # NaN fails
        return bool((good | self.pinned).all() and len(self.stuck) > 1 and not self.stuck.any())


def thinning(chains: int, draws: int, values: int, wanted_ess: float = ESS) -> int:
    """Long chains are thinned, since ranking them could outlast the run. That can only understate the ESS."""
    enough = max(2500, BUDGET // (chains * values), math.ceil(4 * wanted_ess / chains))
    return max(1, draws // enough)


def diagnose(groups: Sequence[Floats], log_weight: Floats, moved: NDArray[np.bool_], every: int = 1) -> Diagnostics:
    """A group is (chain, draw, value), and round-off is judged against its largest value. `every` is the thinning."""
    from arviz_stats.base import array_stats

    (chains, draws), widths = log_weight.shape, [group.shape[2] for group in groups]
    table, pinned = np.full((5, sum(widths) + 1), np.nan), np.zeros(sum(widths) + 1, dtype=bool)
    stuck = ~moved
    if draws >= FEWEST_DRAWS:
        round_off = np.append(np.repeat([1e-11 * np.abs(group).max() for group in groups], widths), 1e-9)
        for i, series in enumerate([*np.moveaxis(np.concatenate(groups, axis=2), -1, 0), log_weight]):
            if not np.isfinite(series).all():
                continue
            if (spread := np.ptp(series)) <= round_off[i]:
                pinned[i] = True
                continue
            z = (series - series.mean()) / spread  # for the errors, where the library has absolute tolerances
            with np.errstate(all="ignore"):
                table[:, i] = (
                    array_stats.rhat(series),
                    array_stats.ess(series, method="bulk"),
                    array_stats.ess(series, method="tail", prob=(0.05, 0.95)),
                    array_stats.mcse(z, method="mean") * spread,
                    array_stats.mcse(z, method="sd") * spread,
                )
            if (np.ptp(series, axis=1) == 0).any():  # the library credits a constant with full ESS
                table[1:3, i] = np.minimum(table[1:3, i], chains)
    rhat, bulk, tail, mcse_mean, mcse_sd = table
    return Diagnostics(rhat, bulk, tail, mcse_mean, mcse_sd, pinned, stuck, every)


@dataclass(frozen=True)
class WeightDiagnostics:
    log_mean: float
    standard_error: float  # of log_mean
    ess: float
    pareto_k: float  # -inf if the largest weights are all equal, NaN if there are too few to tell


def diagnose_weights(log_weight: Floats) -> WeightDiagnostics:
    from arviz_stats.base import array_stats

    if not np.isfinite(log_weight).any():
        return WeightDiagnostics(math.nan, math.nan, 0.0, math.nan)
    weight = np.exp(log_weight - log_weight.max())
    ess, count = weight.sum() ** 2 / (weight @ weight), len(weight)
    error = weight.std(ddof=1) / weight.mean() / math.sqrt(count) if count > 1 else math.nan
    if count < 25:
        k = math.nan
    elif weight.min() > 1 - 1e-9:
        k = -math.inf
    else:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                k = float(array_stats.pareto_khat(weight.copy()[None], r_eff=1, tail="right"))
            except ValueError:  # the largest weights are all equal
                k = -math.inf
        k = math.inf if math.isnan(k) or ess < 1 + 1e-6 else k  # one weight dwarfs the rest, and the fit fails
    return WeightDiagnostics(float(log_weight.max() + np.log(weight.mean())), float(error), float(ess), k)
