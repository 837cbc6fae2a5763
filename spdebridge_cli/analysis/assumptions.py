"""The assumptions of the paper's theorems, tested numerically on one model.

These concern the equation as the modes and the time step are refined without end. The discrete model is sampled
exactly whether they hold or not.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats
from ..engine.expression import Expression, evaluate, variables
from ..engine.model import Model, coefficients
from ..engine.observation import Observation

HOLDS, FAILS, UNDECIDED = "holds", "fails", "undecided"
FAR = 1e30  # the largest |u| that is probed
_U = np.concatenate([-np.geomspace(FAR, 1 / FAR, 6001), [0], np.geomspace(1 / FAR, FAR, 6001)])


class Finding(NamedTuple):
    assumption: str
    status: str
    reason: str


def _tail_power(terms: Floats) -> float:
    """p such that the terms fall like j^-p, from the sums over the last two octaves."""
    n = len(terms)
    earlier, later = terms[n // 4 : n // 2].sum(), terms[n // 2 :].sum()
    return math.inf if later == 0 else 1 + float(np.log2(earlier / later))


@np.errstate(all="ignore")
def trace_class(a: Floats, q: Floats, horizon: float) -> Finding:
    """`a` and `q` run far beyond the grid's modes."""
    name = "sum of q_j / a_j is finite"
    # The variance at the horizon: like q_j / 2 a_j for large a_j, and meaningful for a_j <= 0 too.
    terms = coefficients("exponential", a, q, horizon).s ** 2
    power, earlier_power = _tail_power(terms), _tail_power(terms[: len(terms) // 4])
    if not np.isfinite(terms).all():
        return Finding(name, FAILS, "beyond the grid, a_j or q_j is undefined or the variance overflows")
    how = "vanish" if power == math.inf else f"go like j^{-power:.2f}"
    reason = f"the terms {how} near mode {len(a):,}"
    if power > 1.1:
        return Finding(name, HOLDS, reason)
    settled = abs(power - earlier_power) < 0.02
    return Finding(name, FAILS if power < 1.02 and settled else UNDECIDED, reason)


@np.errstate(all="ignore")
def guide_rate(model: Model, observation: Observation, point_values: bool) -> Finding:
    name = "t |R_t^-1| is bounded"
    exact = (observation.noise_sd[-1] == 0) & ~np.isnan(observation.values[-1])
    rows = observation.rows[observation.site[-1, exact]]
    if not len(rows):
        return Finding(name, HOLDS, "not needed: with noise on every component the guide stays bounded")
    rates = []
    for t in np.geomspace(1e-6 * model.dt, model.horizon - model.start, 40):
        root = rows * coefficients("exponential", model.decay, model.noise, t).s
        rates.append(t / np.linalg.svd(root, compute_uv=False)[-1] ** 2 if np.isfinite(root).all() else np.nan)
    reason = f"it ranges from {np.nanmin(rates):.3g} to {np.nanmax(rates):.3g} on this grid"
    if point_values:
        return Finding(name, UNDECIDED, f"{reason}, but a point value is not a bounded operator on L^2")
    return Finding(name, HOLDS, reason)


def _size(u: Floats, values: Floats) -> Floats:
    return np.asarray(np.abs(values).max(axis=0))


def _steepness(u: Floats, values: Floats) -> Floats:
    change = np.abs(np.diff(values))
    change[change < 1e-11 * np.abs(values[:, 1:])] = 0  # round-off
    return np.append(change.max(axis=0) / np.diff(u), 0)


@np.errstate(all="ignore")
def _supremum(function: Expression, model: Model, measure: Callable[[Floats, Floats], Floats]) -> tuple[str, str]:
    """Whether `measure` of the function stays bounded in u: far out, and on zooming in where it is largest."""
    points = np.unique(np.linspace(0, model.basis.points - 1, 9).astype(int))
    at = {name: np.tile(grid[points], 5)[:, None] for name, grid in model.basis.coordinates.items()}
    at["t"] = np.repeat(np.linspace(model.start, model.horizon, 5), len(points))[:, None]

    def on(u: Floats) -> Floats:
        return measure(u, evaluate(function, u=u, **at))

    sizes = on(_U)
    near = np.nanmax(sizes[np.abs(_U) < math.sqrt(FAR)], initial=0)
    if np.nanmax(sizes, initial=0) > 1.5 * near:
        return FAILS, "grows without bound in u"
    if not np.isfinite(sizes).all():
        return (FAILS, "is infinite for some u") if near == np.inf else (UNDECIDED, "is undefined for some u")
    u, peaks = _U, [near]
    for _ in range(3):
        i = int(sizes.argmax())
        u = np.linspace(u[max(i - 1, 0)], u[min(i + 2, len(u) - 1)], 301)
        peaks.append((sizes := np.nan_to_num(on(u), posinf=np.inf)).max())
    if peaks[-1] > 1.2 * max(peaks[:-1]) or peaks[-1] == np.inf:
        return FAILS, f"is unbounded near u = {u[150]:.3g}"
    return HOLDS, f"is at most {max(peaks):.3g} for |u| up to {FAR:g}"


def _of_drift(name: str, what: str, model: Model, measure: Callable[[Floats, Floats], Floats]) -> Finding:
    parts = {"reaction": model.reaction.value} if model.reaction.value != 0 else {}
    if model.coupling:
        parts["activation"] = model.coupling.activation.value
    found = {part: _supremum(function, model, measure) for part, function in parts.items()}
    status = next((s for s in (FAILS, UNDECIDED) if s in [status for status, _ in found.values()]), HOLDS)
    reasons = [f"the {part}{what} {reason}" for part, (own, reason) in found.items() if own == status]
    return Finding(name, status, "; ".join(reasons) or "F is 0")


def bounded_drift(model: Model) -> Finding:
    return _of_drift("F is bounded", "", model, _size)


def lipschitz_drift(model: Model) -> Finding:
    return _of_drift("F is Lipschitz", "'s slope", model, _steepness)


@np.errstate(all="ignore")
def whitened_drift(model: Model, q: Floats, bounded: Finding) -> Finding:
    """`q` runs far beyond the grid's modes."""
    name = "Q^(-1/2) F is bounded"
    if model.reaction.value == 0 and not model.coupling:
        return Finding(name, HOLDS, "F is 0")
    if bounded.status != HOLDS:
        return Finding(name, bounded.status, "that needs a bounded F")
    if q.min() > 0 and _tail_power(q) < 1e-4:
        return Finding(name, HOLDS, "F is bounded, and q_j stays away from 0")
    if "u" in variables(model.reaction.value):
        return Finding(name, FAILS, "q_j tends to 0, and a pointwise term reaches all modes")
    if model.coupling and model.reaction.value == 0 and len(model.basis.axes) == 1 and model.basis.modes >= 16:
        terms = (model.basis.analyse(model.coupling.kernel.T) ** 2).sum(axis=0)
        terms = np.where(terms > 1e-24 * terms.max(), terms / model.noise, 0)
        if np.isfinite(terms).all() and (power := _tail_power(terms)) > 1.5:
            how = "vanish" if power == math.inf else f"go like j^{-power:.1f}"
            return Finding(name, HOLDS, f"the kernel smooths: the terms of |Q^(-1/2) K|^2 {how} on this grid")
    return Finding(name, UNDECIDED, "q_j tends to 0, and this grid does not show that F is smooth enough")
