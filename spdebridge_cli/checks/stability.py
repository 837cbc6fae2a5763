"""Whether the time step is short enough for F, which is stepped explicitly.

The *stiffness* is the worse of two figures, each from the slopes of F at a few states: dt |F'| for the terms without
derivatives; and for those with, and for coupled fields, the log of the factor by which the step inflates the variance
of a wave. Noise can excite what a path without it never shows, so the check of the grid does not cover this.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..config.specs.grid import steps_key
from ..engine.arrays import Floats, Indices
from ..engine.drift import Port, Steps, Term, stretches
from ..engine.formulas.expression import variables
from ..engine.model import Model
from ..engine.scheme import coefficients

SAFE, INACCURATE, UNSTABLE = 0.4, 0.5, 2.0  # a cure aims lower than the warning, since the paths will change
NUDGE, STEEPEST = 0.002, 1e50
TIMES, PLACES, WAVES = 6, 8, 48  # that are looked at
# Multiples keep the data on the grid.
REFINEMENTS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 50, 100, 200, 500, 1000, 2000, 5000, 10_000)


class Stiffness(NamedTuple):
    rate: float
    steps: int | None  # that would do, if the rate is too high and any would


class _Slope(NamedTuple):
    term: Term
    port: Port
    values: Floats  # (cases, M or 1)


def _slopes(model: Model, n: Steps, x: Floats, nudges: dict[str, float]) -> Iterator[_Slope]:
    """Of each term in each read: the smaller of two differences, one on either side, so that a jump has none."""
    drift, reads = model.drift, model.drift.read(x)
    for name, port in drift.reads.items():
        h = nudges[name]
        shifted = [drift.program(reads | {name: reads[name] + i * h}, drift.rows(n, 0)) for i in (-2, -1, 1, 2)]
        for term, *values in zip(drift.terms, *shifted, strict=True):
            if name in variables(term.formula):
                below, above = (values[1] - values[0]) / h, (values[3] - values[2]) / h
                smaller = np.where(np.abs(above) < np.abs(below), above, below)
                yield _Slope(term, port, np.nan_to_num(smaller).clip(-STEEPEST, STEEPEST))


def _nudge(values: Floats) -> float:
    """A share of their usual range, so that the steep foot of a square root counts for little."""
    ends = np.quantile(values, [0.2, 0.8])
    return float(max(NUDGE * np.ptp(ends), 1e-6 * np.abs(ends).max()) or 1e-6 * (np.abs(values).max() or 1))


def _nudges(model: Model, states: Floats) -> dict[str, float]:
    return {name: _nudge(values) for name, values in model.drift.read(states).items()}


def _telling_times(model: Model, states: Floats, nudges: dict[str, float]) -> Indices:
    """Some from first to last, and the one where each slope is steepest."""
    sizes = [
        [np.abs(slope.values).max(axis=(0, 2)) for slope in _slopes(model, n, states[:, n], nudges)]
        for n in stretches(model.steps, len(states) * len(model.basis.weights))
    ]
    spread = np.linspace(0, model.steps - 1, TIMES).astype(int)
    return np.union1d(spread, np.hstack(sizes).argmax(axis=1))


def _order(slope: _Slope) -> int:
    return (slope.term.port.along is not None) + (slope.port.along is not None)


def _makes_waves(model: Model, slope: _Slope) -> bool:
    """Among several fields, terms without derivatives can too."""
    is_pointwise = slope.port.pointwise and slope.term.port.pointwise and not slope.term.kernel
    if _order(slope) == 2 and model.basis.diffusivity != 1:
        return False  # the modes are no waves, and what the split leaves to F never exceeds their own decay
    return _order(slope) > 0 or (is_pointwise and len(model.space.fields) > 1)


def field_sizes(model: Model, states: Floats) -> Floats:  # (..., D) -> (fields,)
    return np.asarray(np.abs(states).reshape(-1, len(model.space.fields), model.space.block).max(axis=(0, 2)))


def _reaction_rate(model: Model, slopes: list[_Slope], Phi: Floats, units: Floats) -> float:
    """The spectral radius of Phi F', by power iteration. Two steps count, since coupled fields may take turns."""
    space, rates = model.space, []
    v = np.tile(~space.is_held * np.random.default_rng(0).standard_normal(space.size), (len(slopes[0].values), 1))
    for _ in range(9):
        v, image = v / np.linalg.norm(v, axis=1, keepdims=True), np.zeros_like(v)
        for term, port, values in slopes:
            change = values * port.read(space, v * units)
            if term.kernel:
                change = term.kernel.spread(model.drift.table(term.kernel, {}), change)
            term.port.add(space, change, image)
        v = Phi * image / units
        rates.append(np.linalg.norm(v, axis=1))
    return float(np.nanmax(np.sqrt(rates[-1] * rates[-2]), initial=0))


def _log_variance(growth: Floats, steps: int) -> Floats:
    """Of a wave that is multiplied by `growth` and gets unit noise in every step."""
    rate = 2 * np.log(growth.clip(1e-300, 1e300))
    size = np.abs(rate).clip(1e-14)
    return np.asarray(np.log(np.expm1(-steps * size) / np.expm1(-size)) + (steps - 1) * rate.clip(0))


def _transport_rate(model: Model, slopes: list[_Slope], steps: int) -> float:
    """By von Neumann's analysis, with the slopes frozen where they are most extreme."""
    (modes, vectors), fields, dt = (
        model.basis.wave_vectors(WAVES),
        len(model.space.fields),
        (model.horizon - model.start) / steps,
    )
    tables = [(slope.values / model.basis.weights).ravel() for slope in slopes]
    spread = np.linspace(0, len(tables[0]) - 1, PLACES).astype(int)
    places = np.unique([*spread, *(end(table) for table in tables for end in (np.argmin, np.argmax))])
    symbols = np.zeros((3, len(places), len(modes), fields, fields), dtype=complex)  # by the order of the derivative
    for slope, table in zip(slopes, tables, strict=True):
        out, into = (1 if port.along is None else 1j * vectors[:, port.along] for port in (slope.term.port, slope.port))
        own = np.outer(table[places], np.conj(out) * into)
        symbols[_order(slope), :, :, slope.term.port.field, slope.port.field] += own
    a = model.by_mode(model.decay).reshape(fields, -1)[:, modes].T
    E, Phi, _, late = (values[..., None] for values in coefficients(model.scheme, a, 0 * a, dt))

    def eigenvalues(matrices: Floats) -> Floats:
        return np.linalg.eigvals(np.nan_to_num(matrices)) if fields > 1 else matrices[..., 0]  # type: ignore[return-value]

    def growth(symbol: Floats) -> Floats:
        predicted = E * np.eye(fields) + Phi * symbol
        return np.asarray(np.abs(eigenvalues(predicted + Phi * late * (symbol @ predicted - symbol))).max(axis=-1))

    true = np.exp(dt * eigenvalues(symbols.sum(axis=0) - a[..., None] * np.eye(fields)).real.max(axis=-1))
    allowed = np.maximum(true, growth(symbols[2]).clip(0, 1))  # a split diffusivity damps too little, but is stable
    return float(
        np.nanmax(_log_variance(growth(symbols.sum(axis=0)), steps) - _log_variance(allowed, steps), initial=0)
    )


@np.errstate(all="ignore")
def stiffness(model: Model, states: Floats, unit: int | None = None) -> Stiffness:  # (cases, N + 1, D)
    """Of a model without unknowns. The steps that would do are a multiple of `unit`, by default of its own."""
    if not model.drift.reads or model.drift.is_shift or not np.isfinite(states).all():
        return Stiffness(0.0, None)
    nudges = _nudges(model, states[:, :: max(1, model.steps // (2 * TIMES))])
    by_time = [
        [slope for slope in _slopes(model, n, states[:, n], nudges) if slope.values.any()]
        for n in _telling_times(model, states, nudges)
    ]
    local = [[slope for slope in slopes if not _order(slope)] for slopes in by_time]
    moving = [[slope for slope in slopes if _makes_waves(model, slope)] for slopes in by_time]
    a, sizes = model.by_mode(model.decay), field_sizes(model, states)
    units = np.where(sizes > 0, sizes, 1).repeat(model.space.block)

    def as_first_order(rate: float) -> float:
        """The second-order step has the same limit of stability, but is more accurate below it."""
        return rate if model.drift.stages == 1 else rate * min(1, rate / UNSTABLE)

    def rate(steps: int) -> float:
        Phi = coefficients(model.scheme, a, 0 * a, (model.horizon - model.start) / steps).Phi
        rates = itertools.chain(
            (as_first_order(_reaction_rate(model, slopes, Phi, units)) for slopes in local if slopes),
            (_transport_rate(model, slopes, steps) for slopes in moving if slopes),
        )
        return max(rates, default=0.0)

    now = rate(model.steps)
    counts = (factor * (unit or model.steps) for factor in REFINEMENTS if now > INACCURATE)
    return Stiffness(now, next((steps for steps in counts if steps > model.steps and rate(steps) <= SAFE), None))


def typical_states(model: Model, mean: Floats, sd: Floats) -> Floats:  # (N + 1, fields * M) -> (2, N + 1, D)
    """One sd either side of the mean."""
    fields = (mean + np.multiply.outer([-1, 1], sd)).reshape(-1, model.basis.points)
    return model.basis.analyse(fields).reshape(2, -1, model.space.size)


def step_warning(rate: float, steps: int | None, scheme: str) -> str | None:
    if rate <= INACCURATE:
        return None
    growth = " The paths may be blowing up." if rate > UNSTABLE else ""
    cure = f"{steps_key(steps, scheme)} would do." if steps else "Raise grid.steps."
    return (
        f"the step is too long for the reaction, coupling, transport, inflow or varying diffusivity, which are stepped"
        f" explicitly: their stiffness reaches {max(rate, INACCURATE + 0.01):.2g}; above {INACCURATE} is inaccurate,"
        f" and above {UNSTABLE:g} unstable.{growth} {cure}"
    )
