"""Judges whether chains have converged, with guards against the cases that R-hat and ESS let pass."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Floats
from ..engine.moments import Moments
from .mixing import mixing_statistics

RHAT, ESS = 1.01, 400
MOST_DIVERGED = 0.01  # of the proposals
FEWEST_DRAWS = 8
MOST_UNTHINNED_VALUES = 4_000_000  # ranking more could outlast the run
LOG_WEIGHT_ROUND_OFF = 1e-7  # a log weight that varies by less is pinned, as under an exact guide


@dataclass(frozen=True)
class FieldDiagnostics:
    """Holds R-hat and ESS for every point of the field at every time. A pinned point has NaN."""

    rhat: Floats
    ess: Floats


@dataclass(frozen=True)
class Diagnostics:
    """Holds one entry for each monitored value, the log weight last. A pinned value has NaN throughout."""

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
        """Return roughly the factor by which the chains must grow."""
        more = self.field or FieldDiagnostics(np.ones(1), np.full(1, np.inf))
        worst = np.nanmax(np.append(self.rhat, more.rhat), initial=1)
        least = np.nanmin(np.append([self.ess_bulk, self.ess_tail], more.ess), initial=np.inf)
        return float(max(ess / least, (worst - 1) / (rhat - 1)))


def thinning(chains: int, draws: int, values: int, wanted_ess: float = ESS) -> int:
    """Return the stride by which long chains are thinned, since ranking them could outlast the run.

    That can only understate the ESS.
    """
    affordable = math.ceil(chains * draws * values / MOST_UNTHINNED_VALUES)
    fewest = max(2500, math.ceil(4 * wanted_ess / chains))
    return max(1, min(affordable, draws // fewest))


def round_off(values: Floats) -> Floats:  # (..., values) -> (..., 1)
    """Return the difference within which values count as the same.

    The last axis must hold one quantity, in one unit.
    """
    return np.asarray(1e-11 * np.abs(values).max(axis=-1, where=np.isfinite(values), initial=0, keepdims=True))


def diagnose(groups: Sequence[Floats], log_weight: Floats, moved: NDArray[np.bool_], every: int = 1) -> Diagnostics:
    """Return the diagnostics of all monitored values.

    A group is (chain, draw, value), and has one scale. `every` is the thinning that they have had.
    """
    series = np.array([*(values for group in groups for values in np.moveaxis(group, 2, 0)), log_weight])
    count, chains, draws = series.shape
    table, pinned = np.full((5, count), np.nan), np.zeros(count, dtype=bool)
    if draws >= FEWEST_DRAWS:
        tolerances = np.repeat([round_off(group.ravel()) for group in groups], [group.shape[2] for group in groups])
        finite = np.isfinite(series).all(axis=(1, 2))
        series[~finite] = 0
        varies = np.ptp(series, axis=(1, 2)) > np.append(tolerances, LOG_WEIGHT_ROUND_OFF)
        pinned = finite & ~varies
        table[:, varies] = mixing_statistics(series[varies])
        still = (np.ptp(series, axis=2) == 0).any(axis=1)  # ESS would credit a constant chain with all its draws
        table[1:3, still] = np.minimum(table[1:3, still], chains)
    rhat, bulk, tail, mcse_mean, mcse_sd = table
    return Diagnostics(rhat, bulk, tail, mcse_mean, mcse_sd, pinned, ~moved, every)


class ChainSummary(NamedTuple):
    """Holds one chain's moments of the field, each as (time, field, point)."""

    mean: Floats
    variance: Floats
    batch_total: Floats | float  # a weighted sum of estimates of draws * var(mean)
    batch_weight: int


@np.errstate(all="ignore")
def diagnose_field(chains: Iterable[ChainSummary], draws: int) -> FieldDiagnostics:
    """Return R-hat from the chains' moments, and ESS by replicated batch means.

    Chains are taken in one by one, since a large field leaves no room for all.
    """
    means, count, weight = None, 0, 0
    within: Floats | float = 0.0
    total: Floats | float = 0.0
    for chain in chains:
        means = means or Moments.empty(*chain.mean.shape)
        means.add(0.0, chain.mean)
        within, total = within + chain.variance, total + chain.batch_total
        count, weight = count + 1, weight + chain.batch_weight
    assert means is not None
    within, between = within / count, means.variance * count / (count - 1)
    variance = within + means.variance
    rhat = np.sqrt((1 - 1 / draws) * (1 + between / within))
    # The differences between the chains are further estimates, which count like the longest batches.
    extra = (count - 1) * draws / 10
    ess = count * draws * variance * (weight + extra) / (total + extra * draws * between)
    if 2 * weight < count * draws:  # a run that an older release began has batches only from there on
        ess[:] = np.nan
    sd = np.sqrt(variance)
    pinned = sd <= round_off(np.abs(means.mean) + sd) + 1e-150  # the square of less loses its digits
    rhat[pinned] = ess[pinned] = np.nan
    return FieldDiagnostics(rhat, ess)
