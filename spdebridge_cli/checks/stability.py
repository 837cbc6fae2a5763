"""Whether the time step is short enough for F, which is stepped explicitly.

The *stiffness* is the worst of three figures, each from slopes at a few states: dt |F'| for the terms without
derivatives; for those with, and for coupled fields, the log of the factor by which the step inflates the variance of a
wave; and for noise with an amplitude g, a multiple of g'^2 times the variance of a step. Noise can excite what a path
without it never shows, so the check of the grid does not cover this.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..discretisation.grid import Grid
from ..engine.arrays import Floats, Indices, some_of
from ..engine.drift import Port, Steps, Term, stretches
from ..engine.formulas.expression import variables
from ..engine.model import Model
from ..engine.scheme import coefficients

SAFE, INACCURATE, UNSTABLE = 0.4, 0.5, 2.0  # a cure aims lower than the warning, since the paths will change
AMPLITUDE = 18  # at a safe stiffness, noise in proportion to the field then needs 6.7 sds to change its sign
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
    """Return each term's slope in each read. It is the smaller of two one-sided differences, so a jump has none."""
    drift, reads = model.drift, model.drift.read(x)
    for name, port in drift.reads.items():
        h = nudges[name]
        shifted = [drift.program(reads | {name: reads[name] + i * h}, drift.rows(n, 0)) for i in (-2, -1, 1, 2)]
        for term, *values in zip(drift.terms, *shifted, strict=True):
            if name in variables(term.formula) and (term.port.pointwise or not port.pointwise):
                below, above = (values[1] - values[0]) / h, (values[3] - values[2]) / h
                smaller = np.where(np.abs(above) < np.abs(below), above, below)
                yield _Slope(term, port, np.nan_to_num(smaller).clip(-STEEPEST, STEEPEST))


def _nudge(values: Floats) -> float:
    """Return a share of the values' usual range, so that the steep foot of a square root counts for little."""
    ends = np.quantile(values, [0.2, 0.8])
    return float(max(NUDGE * np.ptp(ends), 1e-6 * np.abs(ends).max()) or 1e-6 * (np.abs(values).max() or 1))


def _nudges(model: Model, states: Floats) -> dict[str, float]:
    return {name: _nudge(values) for name, values in model.drift.read(states).items()}


def _telling_times(model: Model, states: Floats, nudges: dict[str, float]) -> Indices:
    """Some from first to last, and the one where each slope is steepest for the step's length."""
    sizes = [
        [np.abs(slope.values).max(axis=(0, 2)) for slope in _slopes(model, n, states[:, n], nudges)]
        for n in stretches(model.steps, len(states) * len(model.basis.weights))
    ]
    return np.union1d(some_of(model.steps, TIMES), (np.hstack(sizes) * np.diff(model.times)).argmax(axis=1))


def _order(slope: _Slope) -> int:
    return (slope.term.port.along is not None) + (slope.port.along is not None)


def _makes_waves(model: Model, slope: _Slope) -> bool:
    """Among several fields, terms without derivatives can too."""
    is_pointwise = slope.port.pointwise and slope.term.port.pointwise and not slope.term.kernel
    if _order(slope) == 2 and model.basis.diffusivity != 1:
        return False  # the modes are no waves, and what the split leaves to F never exceeds their own decay
    return is_pointwise and (_order(slope) > 0 or len(model.space.fields) > 1)


def field_sizes(model: Model, states: Floats) -> Floats:  # (..., D) -> (fields,)
    return np.asarray(np.abs(states).reshape(-1, len(model.space.fields), model.space.block).max(axis=(0, 2)))


def _reaction_rates(model: Model, slopes: list[_Slope], Phi: Floats, units: Floats) -> Floats:  # (cases, ...)
    """Return the spectral radius of Phi F', by power iteration. Two steps count, as coupled fields may take turns."""
    space, rates = model.space, []
    first = ~space.is_held * np.random.default_rng(0).standard_normal(space.size)
    v = np.broadcast_to(first, (*slopes[0].values.shape[:-1], space.size))
    for _ in range(9):
        v, image = v / np.linalg.norm(v, axis=-1, keepdims=True), np.zeros(v.shape)
        for term, port, values in slopes:
            change = values * port.read(space, v * units)
            if term.kernel:
                change = term.kernel.spread(model.drift.table(term.kernel, {}), change)
            term.port.add(space, change, image)
        v = Phi * image / units
        rates.append(np.linalg.norm(v, axis=-1))
    return np.asarray(np.nan_to_num(np.sqrt(rates[-1] * rates[-2]), posinf=STEEPEST))


def _log_variance(growth: Floats, steps: float) -> Floats:
    """Return that of a wave that is multiplied by `growth` and gets unit noise in every step."""
    rate = 2 * np.log(growth.clip(1e-300, 1e300))
    size = np.abs(rate).clip(1e-14)
    return np.asarray(np.log(np.expm1(-steps * size) / np.expm1(-size)) + (steps - 1) * rate.clip(0))


def _transport_rate(model: Model, slopes: list[_Slope], dt: float, steps: float) -> float:
    """Measure transport by von Neumann's analysis, with the slopes frozen where they are most extreme."""
    (modes, vectors), fields = model.basis.wave_vectors(WAVES), len(model.space.fields)
    tables = [(slope.values / model.basis.weights).ravel() for slope in slopes]
    spread = some_of(len(tables[0]), PLACES)
    places = np.unique([*spread, *(end(table) for table in tables for end in (np.argmin, np.argmax))])
    symbols = np.zeros((3, len(places), len(modes), fields, fields), dtype=complex)  # by the order of the derivative
    for slope, table in zip(slopes, tables, strict=True):
        out, into = (1 if port.along is None else 1j * vectors[:, port.along] for port in (slope.term.port, slope.port))
        product = np.outer(table[places], np.conj(out) * into)
        symbols[_order(slope), :, :, slope.term.port.field, slope.port.field] += product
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


class Slopes:
    """The slopes of a model without unknowns at some of its paths, from which the stiffness of any step follows."""

    @np.errstate(all="ignore")
    def __init__(self, model: Model, states: Floats) -> None:  # (cases, N + 1, D)
        self.model, self.states, self.lengths = model, states, np.diff(model.times)
        self._nudges = _nudges(model, states[:, :: max(1, model.steps // (2 * TIMES))])
        sizes = field_sizes(model, states)
        self._units = np.where(sizes > 0, sizes, 1).repeat(model.space.block)
        telling = _telling_times(model, states, self._nudges).tolist() if model.drift.reads else []
        self._telling = {n: self._at(n) for n in telling}
        self._amplitude_rate = self._amplitude() if model.amplitude else 0.0

    def _at(self, n: Steps) -> list[_Slope]:
        return [slope for slope in _slopes(self.model, n, self.states[:, n], self._nudges) if slope.values.any()]

    def _amplitude(self) -> float:
        """Return the amplitude's usual stiffness in a unit of time, from how the noise follows the field's size."""
        amplitude, times, found = self.model.noise_amplitude, self.model.times, []
        assert amplitude is not None
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, self.model.space.size))
        for n in np.searchsorted(times, np.linspace(times[0], times[-2], 2 * TIMES)).tolist():
            x, noise = self.states[-1, n], signs * self.model.step.s[self.model.kinds.of_step[n]]
            change = (amplitude.value(n, (1 + NUDGE) * x, noise) - amplitude.value(n, x, noise)) / NUDGE
            squares = np.mean(self.model.space.by_field(change) ** 2, axis=(0, 2))
            found.append(np.nan_to_num(squares / np.mean(self.model.space.by_field(x) ** 2, axis=1)) / self.lengths[n])
        return float(AMPLITUDE * np.median(found, axis=0).max())

    def _of_reaction(self, n: Steps, slopes: list[_Slope], parts: float) -> Floats:
        model, lengths = self.model, self.lengths[n, None] / parts
        if not (local := [slope for slope in slopes if not _order(slope)]):
            return np.zeros(lengths.shape[:-1])
        Phi = coefficients(model.scheme, a := model.by_mode(model.decay), 0 * a, lengths).Phi
        rates = _reaction_rates(model, local, Phi, self._units).max(axis=0)
        # The second-order step has the same limit of stability, but is more accurate below it.
        return np.asarray(rates if model.drift.stages == 1 else rates * np.minimum(1, rates / UNSTABLE))

    def _of_transport(self, n: int, parts: float) -> float:
        moving = [slope for slope in self._telling[n] if _makes_waves(self.model, slope)]
        return _transport_rate(self.model, moving, self.lengths[n] / parts, parts * self.model.steps) if moving else 0.0

    def _of_amplitude(self, parts: float) -> Floats:
        """Such noise makes a long step wrong, but does not make it unstable."""
        return np.minimum(self._amplitude_rate * self.lengths / parts, 0.95 * UNSTABLE)

    @np.errstate(all="ignore")
    def worst(self, parts: float = 1) -> float:
        """Return the largest stiffness, if each step is divided into so many."""
        rates = (
            max(float(self._of_reaction(n, slopes, parts)), self._of_transport(n, parts))
            for n, slopes in self._telling.items()
        )
        return max([*rates, float(self._of_amplitude(parts).max())])

    @np.errstate(all="ignore")
    def by_step(self) -> Floats:  # (N,)
        """Return the stiffness of each step. That of transport is interpolated."""
        model, telling = self.model, [*self._telling]
        if not telling:
            return self._of_amplitude(1)
        runs = stretches(model.steps, len(self.states) * len(model.basis.weights))
        reaction = np.concatenate([self._of_reaction(n, self._at(n), 1) for n in runs])
        transport = np.array([self._of_transport(n, 1) for n in telling]) / self.lengths[telling]
        transport = self.lengths * np.interp(model.times[:-1], model.times[telling], transport)
        return np.asarray(np.maximum.reduce([reaction, transport, self._of_amplitude(1)]))


def stiffness(model: Model, states: Floats, unit: int | None = None) -> Stiffness:  # (cases, N + 1, D)
    """Judge a model without unknowns. The steps that would do are a multiple of `unit`, by default of its own."""
    if not np.isfinite(states).all():
        return Stiffness(0.0, None)
    slopes = Slopes(model, states)
    now = slopes.worst()
    counts = (factor * (unit or model.steps) for factor in REFINEMENTS if now > INACCURATE)
    enough = (steps for steps in counts if steps > model.steps and slopes.worst(steps / model.steps) <= SAFE)
    return Stiffness(now, next(enough, None))


def typical_states(model: Model, mean: Floats, sd: Floats) -> Floats:  # (N + 1, fields * M) -> (2, N + 1, D)
    """Return the states one sd either side of the mean."""
    fields = (mean + np.multiply.outer([-1, 1], sd)).reshape(-1, model.basis.points)
    return np.pad(model.basis.analyse(fields), ((0, 0), (0, model.space.sensors))).reshape(2, -1, model.space.size)


def step_warning(rate: float, steps: int | None, grid: Grid) -> str | None:
    if rate <= INACCURATE:
        return None
    growth = " The paths may be blowing up." if rate > UNSTABLE else ""
    cure = f"{grid.key_for(steps)} would do." if steps else "Raise grid.steps or grid.split."
    return (
        "the step is too long for the reaction, coupling, transport, inflow, varying diffusivity or amplitude, as far"
        f" as they are stepped explicitly: their stiffness reaches {max(rate, INACCURATE + 0.01):.2g}; above"
        f" {INACCURATE} is inaccurate, and above {UNSTABLE:g} unstable.{growth} {cure}"
    )
