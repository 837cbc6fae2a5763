"""From resolved specs to the engine's arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine.arrays import Floats
from ..engine.basis import Axis, Basis
from ..engine.expression import Expression, evaluate, variables
from ..engine.guide import no_guide
from ..engine.model import Coupling, Model, Pointwise
from ..engine.noise import TRUTH, stream
from ..engine.observation import Observation, conflicting_rows
from ..engine.reference import Engine
from ..errors import RunError
from .faults import Fault, Key
from .formula import parse
from .resolve import ROUND_OFF, as_tuple
from .specs import (
    Averages,
    ExperimentSpec,
    InitialModes,
    InitialProfile,
    MaternNoise,
    ObservationSpec,
    Points,
    Projection,
    SpdeSpec,
    WhiteNoise,
    Windows,
)


@dataclass(frozen=True)
class Problem:
    model: Model
    observation: Observation | None
    truth: Floats | None  # (N + 1, J), where the values were simulated


def _formula(spde: SpdeSpec, text: str, *names: str) -> Expression:
    return parse(text, [name for name in names if name not in spde.parameters], spde.parameters)


def _finite(values: Floats, key: Key | str, trouble: str) -> Floats:
    if not np.isfinite(values).all():
        raise Fault(key, f"is infinite or undefined {trouble}; change it so that it is finite there")
    return values


def _by_mode(values: Floats, key: str) -> Floats:
    first = int(np.argmin(np.isfinite(values))) + 1
    return np.array(_finite(values, key, f"for mode {first}"))


@np.errstate(all="ignore")
def spectra(spde: SpdeSpec, omega: Floats) -> tuple[Floats, Floats]:
    """a_j and q_j for the modes with these wave numbers."""

    def formula(text: str) -> Floats:
        return evaluate(_formula(spde, text, "j", "omega"), j=np.arange(1.0, len(omega) + 1), omega=omega)

    a = (spde.diffusivity or 0) * omega**2 + (spde.damping or 0) if spde.decay is None else formula(spde.decay)
    match spde.noise:
        case MaternNoise(sigma0=sigma0, rho=rho, nu=nu):
            power = len(spde.domain.lengths) / 2 + nu
            return a, np.exp(2 * (np.log(sigma0) - power * np.log(np.hypot(1 / rho, 2 * np.pi * omega))))
        case WhiteNoise(sigma=sigma):
            return a, np.full(len(omega), sigma) ** 2
    return a, formula(spde.noise.variance)


def _projected(spde: SpdeSpec, basis: Basis, text: str, key: Key | str) -> Floats:
    expression = _formula(spde, text, "x", "y")
    if expression == 0:
        return np.zeros(basis.modes)
    with np.errstate(all="ignore"):
        modes = basis.project(lambda *at: evaluate(expression, **dict(zip("xy", at, strict=False))))
    return _finite(modes, key, "in a part of the domain")


def _interpolated(profile: InitialProfile, basis: Basis) -> Floats:
    from scipy.interpolate import RegularGridInterpolator

    columns = [np.array(column) for column in (profile.x, profile.y) if column is not None]
    if len(columns) != len(basis.axes) or any(len(column) != len(profile.u) for column in columns):
        raise Fault("spde.initial", f"needs the lists {', '.join('xy'[: len(basis.axes)])} and u, equally long")
    nodes = [np.unique(column) for column in columns]
    if not math.prod(map(len, nodes)) == len(set(zip(*columns, strict=True))) == len(profile.u):
        raise Fault("spde.initial", "the profile needs one value for each x, or for each point of a full (x, y) grid")
    for name, x, axis in zip("xy", nodes, basis.axes, strict=False):
        # Values at cell centres or inner nodes stop one spacing short of the boundary; more is likely a wrong unit.
        if len(x) < 2 or max(x[0], axis.length - x[-1]) > np.diff(x).max() + ROUND_OFF * axis.length:
            raise Fault("spde.initial", f"the profile's {name} must span the domain [0, {axis.length:g}]; extend it")
        if max(-x[0], x[-1] - axis.length) > np.diff(x).max():
            raise Fault("spde.initial", f"the profile's {name} runs beyond the domain [0, {axis.length:g}]; trim it")
    table = np.array(profile.u)[np.lexsort(columns[::-1])].reshape([len(x) for x in nodes])
    linear: Callable[..., Floats] = RegularGridInterpolator(nodes, table)
    return basis.project(lambda *at: linear(tuple(x.clip(n[0], n[-1]) for x, n in zip(at, nodes, strict=True))), nodes)


def _initial(spde: SpdeSpec, basis: Basis) -> Floats:
    if isinstance(spde.initial, InitialModes):
        return np.pad(spde.initial.modes, (0, basis.modes - len(spde.initial.modes)))
    if isinstance(spde.initial, InitialProfile):
        return _interpolated(spde.initial, basis)
    return _projected(spde, basis, str(spde.initial), "spde.initial")


def _pointwise(value: Expression, with_slope: bool) -> Pointwise:
    if not with_slope:
        return Pointwise(value, None)
    from .derivative import slope  # importing sympy takes a while

    return Pointwise(value, slope(value) if "u" in variables(value) else 0.0)


def _check_steps(model: Model) -> None:
    if (negative := np.flatnonzero(model.noise < 0)).size:
        raise Fault("spde.noise", f"the variance of mode {negative[0] + 1} is negative; it must be 0 or more")
    fastest = -model.decay.min()
    with np.errstate(all="ignore"):
        sound = (model.step.E >= 0).all() and np.isfinite(model.step).all()
    if not sound:
        cure = f"check the signs in a_j, or give more than {math.floor(fastest * model.horizon):.6g} steps"
        raise Fault("grid", f"mode {model.decay.argmin() + 1} grows at rate {fastest:g}, too fast for this dt; {cure}")


def build_model(spec: ExperimentSpec, with_slopes: bool = False) -> Model:
    spde, grid = spec.spde, spec.grid
    sizes = zip(spde.domain.lengths, as_tuple(grid.modes), as_tuple(grid.points), strict=True)
    basis = Basis(tuple(Axis(spde.domain.boundary, *size) for size in sizes))
    a, q = spectra(spde, basis.omega)
    a, q = _by_mode(a, "spde.decay" if spde.decay else "spde.diffusivity"), _by_mode(q, "spde.noise")
    reaction, coupling = _pointwise(_formula(spde, spde.reaction, "u", "x", "y", "t"), with_slopes), None
    if spde.coupling:
        activation = _pointwise(_formula(spde, spde.coupling.activation, "u", "t"), with_slopes)
        coupling = Coupling.on(basis, _formula(spde, spde.coupling.kernel, "x", "z", "r"), activation)
        _finite(coupling.kernel, "spde.coupling.kernel", "for some pair of grid points (r = 0 occurs)")
    model = Model(basis, a, q, _initial(spde, basis), reaction, coupling, grid.horizon, grid.steps or 1, grid.scheme)
    _check_steps(model)
    return model


def mode_rows(numbers: Any, modes: int) -> Floats:
    """The rows that pick the modes with these numbers, counted from 1."""
    return np.asarray(np.equal.outer(numbers, np.arange(1, modes + 1)), dtype=float)


def _typical_size(spde: SpdeSpec, basis: Basis, text: str) -> float:
    spread = np.arange(1, 4097)[:, None] * [0.7548776662, 0.5698402910] % 1  # even, and in step with no wave
    at = {name: axis.length * column for name, axis, column in zip("xy", basis.axes, spread.T, strict=False)}
    return float(np.abs(evaluate(_formula(spde, text, "x", "y"), **at)).mean())


def _rows(spde: SpdeSpec, observation: ObservationSpec, basis: Basis) -> Floats:
    volume = math.prod(axis.length for axis in basis.axes)
    mass = np.ones(1)  # the integral of each component's |weight|
    match observation.operator:
        case Projection(modes=modes):
            return mode_rows(range(1, modes + 1) if isinstance(modes, int) else modes, basis.modes)
        case Averages(weights=weights):
            key = ("observation", "operator", "weights")
            rows = np.array([_projected(spde, basis, text, (*key, i)) for i, text in enumerate(weights)])
            mass = volume * np.array([_typical_size(spde, basis, text) for text in weights])
        case Windows(over=over):
            rows = np.array([basis.mean_over(np.reshape(box, (-1, 2)).tolist()) for box in over])
        case Points(at=at):
            rows = np.array([basis.at(as_tuple(point)) for point in at])
    # A mode that a sensor cannot see must get 0, not round-off, or an exact value would be met by a huge amplitude.
    return np.where(np.abs(rows) > 1e-11 * mass[:, None] / math.sqrt(volume), rows, 0.0)


def check_exact_observations(model: Model, observation: Observation, all_present: bool = False) -> None:
    exact = (all_present | ~np.isnan(observation.values)) & (observation.noise_sd == 0)
    for i in np.unique(exact, axis=0, return_index=True)[1]:
        components = np.flatnonzero(exact[i])
        if components.size and (bad := components[conflicting_rows(observation.rows[components], model.step.s)]).size:
            noisy_modes = np.count_nonzero(model.noise)
            if not (observation.rows[bad] * model.step.s).any():
                cause = "no noise reaches them (a mode without noise or beyond the grid, or a point on the boundary)"
            elif len(components) > noisy_modes:
                cause = f"there are {len(components)} exact values but only {noisy_modes} modes with noise"
            else:
                cause = "they repeat or determine each other"
            names, time = ", ".join(map(str, bad[:20] + 1)), model.times[observation.steps[i]]
            raise Fault(
                "observation.operator",
                f"component(s) {names} cannot be observed exactly at time {time:g}: {cause};"
                " give them an observation.noise_sd above 0, or remove them",
            )


def blow_up_message(model: Model, path: Floats) -> str:
    with np.errstate(all="ignore"):
        broken = np.flatnonzero(~np.isfinite(np.vecdot(path, path)))
    step = broken[0] if broken.size else model.steps
    return (
        f"blew up, or left the domain of a formula, at t = {model.times[step]:g} (step {step} of {model.steps});"
        " raise grid.steps, or keep spde.reaction defined for every u, as in sqrt(max(u, 0))"
    )


def _simulated(model: Model, observation: Observation, seed: int) -> Problem:
    # Always on the numpy engine, so that the data do not depend on the back end.
    rng, engine = stream(seed, TRUTH), Engine(model, no_guide(model))
    if engine.sweep(rng.standard_normal(model.shape)) == -math.inf:
        raise RunError(f"the simulated truth {blow_up_message(model, engine.path())}")
    truth = engine.path()
    values = observation.of(truth) + observation.noise_sd * rng.standard_normal(observation.values.shape)
    return Problem(model, replace(observation, values=values), truth)


def build_observation(spec: ExperimentSpec, given: ObservationSpec, model: Model) -> Observation:
    """With zeros in place of values that are still to be simulated."""
    rows = _rows(spec.spde, given, model.basis)
    steps = np.rint(np.array(given.times) / model.dt).astype(np.int64)
    values = np.zeros((len(steps), len(rows))) if given.values == "simulate" else np.array(given.values, dtype=float)
    return Observation(rows, steps, np.full(len(rows), given.noise_sd, dtype=float), values)


def build_problem(spec: ExperimentSpec, with_slopes: bool = False) -> Problem:
    model = build_model(spec, with_slopes)
    if spec.observation is None:
        return Problem(model, None, None)
    observation = build_observation(spec, spec.observation, model)
    if spec.observation.values != "simulate":
        return Problem(model, observation, None)
    seed = spec.seed if spec.observation.seed is None else spec.observation.seed
    assert seed is not None, "the driver draws a seed first"
    return _simulated(model, observation, seed)
