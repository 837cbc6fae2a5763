"""The discrete model of an experiment."""

import math

import numpy as np

from ...engine.arrays import Floats
from ...engine.basis import Axis, Basis
from ...engine.expression import Expression, evaluate, variables
from ...engine.model import Coupling, Model, Pointwise
from ..faults import Fault
from ..specs.experiment import ExperimentSpec
from ..specs.initial import InitialModes, InitialProfile
from ..specs.kinds import as_tuple
from ..specs.spde import MaternNoise, SpdeSpec, WhiteNoise
from .functions import finite, formula_of, projected
from .profile import projected_profile


def _by_mode(values: Floats, key: str) -> Floats:
    first = int(np.argmin(np.isfinite(values))) + 1
    return np.array(finite(values, key, f"for mode {first}"))


@np.errstate(all="ignore")
def spectra(spde: SpdeSpec, omega: Floats) -> tuple[Floats, Floats]:
    """a_j and q_j for the modes with these wave numbers."""

    def formula(text: str) -> Floats:
        return evaluate(formula_of(spde, text, "j", "omega"), j=np.arange(1.0, len(omega) + 1), omega=omega)

    a = (spde.diffusivity or 0) * omega**2 + (spde.damping or 0) if spde.decay is None else formula(spde.decay)
    match spde.noise:
        case MaternNoise(sigma0=sigma0, rho=rho, nu=nu):
            power = len(spde.domain.lengths) / 2 + nu
            return a, np.exp(2 * (np.log(sigma0) - power * np.log(np.hypot(1 / rho, 2 * np.pi * omega))))
        case WhiteNoise(sigma=sigma):
            return a, np.full(len(omega), sigma) ** 2
    return a, formula(spde.noise.variance)


def _initial(spde: SpdeSpec, basis: Basis) -> Floats:
    if isinstance(spde.initial, InitialModes):
        return np.pad(spde.initial.modes, (0, basis.modes - len(spde.initial.modes)))
    if isinstance(spde.initial, InitialProfile):
        return projected_profile(spde.initial, basis)
    return projected(spde, basis, str(spde.initial), "spde.initial")


def _pointwise(value: Expression, with_slope: bool) -> Pointwise:
    if not with_slope:
        return Pointwise(value, None)
    from ..formulas.derivative import slope  # importing sympy takes a while

    return Pointwise(value, slope(value) if "u" in variables(value) else 0.0)


def _check_steps(model: Model) -> None:
    if (negative := np.flatnonzero(model.noise < 0)).size:
        raise Fault("spde.noise", f"the variance of mode {negative[0] + 1} is negative; it must be 0 or more")
    fastest = -model.decay.min()
    with np.errstate(all="ignore"):
        sound = (model.step.E >= 0).all() and np.isfinite(model.step).all()
    if not sound:
        cure = f"check the signs in a_j, or give more than {math.floor(fastest * model.dt * model.steps):.6g} steps"
        raise Fault("grid", f"mode {model.decay.argmin() + 1} grows at rate {fastest:g}, too fast for this dt; {cure}")


def build_model(spec: ExperimentSpec, with_slopes: bool = False) -> Model:
    spde, grid = spec.spde, spec.grid
    sizes = zip(spde.domain.lengths, as_tuple(grid.modes), as_tuple(grid.points), spde.domain.origins, strict=True)
    basis = Basis(tuple(Axis(spde.domain.boundary, *size) for size in sizes))
    a, q = spectra(spde, basis.omega)
    a, q = _by_mode(a, "spde.decay" if spde.decay else "spde.diffusivity"), _by_mode(q, "spde.noise")
    reaction, coupling = _pointwise(formula_of(spde, spde.reaction, "u", "x", "y", "t"), with_slopes), None
    if spde.coupling:
        activation = _pointwise(formula_of(spde, spde.coupling.activation, "u", "t"), with_slopes)
        coupling = Coupling.on(basis, formula_of(spde, spde.coupling.kernel, "x", "z", "r"), activation)
        finite(coupling.kernel, "spde.coupling.kernel", "for some pair of grid points (r = 0 occurs)")
    start, horizon = grid.span
    model = Model(basis, a, q, _initial(spde, basis), reaction, coupling, horizon, grid.steps or 1, grid.scheme, start)
    _check_steps(model)
    return model


def blow_up_message(model: Model, path: Floats) -> str:
    with np.errstate(all="ignore"):
        broken = np.flatnonzero(~np.isfinite(np.vecdot(path, path)))
    step = broken[0] if broken.size else model.steps
    return (
        f"blew up, or left the domain of a formula, at t = {model.times[step]:g} (step {step} of {model.steps});"
        " raise grid.steps, or keep spde.reaction defined for every u, as in sqrt(max(u, 0))"
    )
