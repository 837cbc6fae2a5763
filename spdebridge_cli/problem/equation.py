"""Each field's equation as trees, in the user's own variables and the symbols of the unknowns."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..config.faults import Fault, Key
from ..config.specs import initial
from ..config.specs.domain import Domain, Ends, HeldEnd, OpenEnd
from ..config.specs.kinds import as_tuple
from ..config.specs.noise import MaternNoise, Noise, WhiteNoise
from ..config.specs.spde import SpdeSpec, parameters_of
from ..engine.arrays import Floats
from ..engine.families import log_gamma
from ..engine.formulas.algebra import minus, over, plus, power, times
from ..engine.formulas.expression import Expression, call, evaluate, substitute, variables
from ..engine.formulas.terms import factors, is_affine
from ..engine.priors import is_symbol, varies
from .formula import Formula, formula_of, means_in, without_means

BIOT_NUMBER = 1e6  # of an exchange that stands for a held end, which it misses by the inverse of this
Parts = tuple[tuple[Expression, Floats], ...]  # a list whose entries may hold unknowns, as a sum of number * list


class InitialModes(NamedTuple):
    key: Key
    parts: Parts


class InitialProfile(NamedTuple):
    key: Key
    positions: tuple[Floats, ...]  # of each entry, along each coordinate
    parts: Parts


@dataclass(frozen=True)
class Equation:
    name: str
    key: Key
    diffusivity: Formula
    rest_of_decay: Formula  # a_j, but for the diffusion; in j and omega
    reaction: Formula
    flux: tuple[Formula, ...]  # none, or one for each axis
    coupling: tuple[Formula, Formula] | None  # the kernel and the activation
    held: Mapping[str, Formula]  # by end, where the value is not 0
    inflow: Mapping[str, Formula]
    noise: Formula  # q_j, in j and omega
    initial: Formula | InitialModes | InitialProfile
    initial_noise: Formula | None
    amplitude: Formula  # of the noise; 1 if that is additive
    capacity: Formula  # relative to its typical mean, by which all other terms are divided; 1 unless it varies
    dropped: tuple[Key, ...] = ()  # conditions at the ends that it cannot obey, since it does not move

    @property
    def diffusion_varies(self) -> bool:
        return varies(self.diffusivity.tree)

    @property
    def _slopes(self) -> set[str]:
        """Return the slopes that its reaction reads."""
        return {name for name in variables(self.reaction.tree) if name.endswith(("_x", "_y")) and not is_symbol(name)}

    @property
    def has_slopes(self) -> bool:
        """Tell whether its terms in F hold derivatives."""
        return bool(self._slopes) or self.diffusion_varies or any(flux.tree != 0 for flux in self.flux)

    @property
    def moves(self) -> bool:
        """Tell whether the field spreads or drifts. Otherwise it has no boundary condition."""
        spreads = self.diffusivity.tree != 0 or bool(variables(self.rest_of_decay.tree) & {"j", "omega"})
        drifts = any(flux.tree != 0 for flux in self.flux) or bool(self._slopes & {f"{self.name}_{a}" for a in "xy"})
        return spreads or drifts

    @property
    def has_means(self) -> bool:
        return bool(means_in(*(formula.tree for formula in self.pointwise())))

    def pointwise(self) -> Iterator[Formula]:
        """Yield the formulas that are evaluated at the grid's points and times."""
        yield from (self.reaction, self.diffusivity, *self.flux, *self.inflow.values(), self.amplitude, self.capacity)
        if self.coupling:
            yield self.coupling[1]


def reads_of(equations: Iterable[Equation]) -> set[str]:
    """Return the variables that stand for the fields and for their slopes."""
    return {name for e in equations for name in (e.name, f"{e.name}_x", f"{e.name}_y")}


def _variances(spde: SpdeSpec, key: Key, noise: Noise) -> Formula:
    def number(name: str) -> Expression:
        return formula_of(spde, (*key, name), getattr(noise, name)).tree

    if isinstance(noise, WhiteNoise):
        return Formula(key, power(number("sigma"), 2.0))
    if not isinstance(noise, MaternNoise):
        return Formula(key, formula_of(spde, (*key, "variance"), noise.variance, "j", "omega").tree)
    if noise.sd is not None:
        # sd^2 (4 pi)^(d/2) Gamma(nu + d/2) / Gamma(nu) kappa^(2 nu) / (kappa^2 + omega^2)^(nu + d/2)
        half, nu = spde.domain.dimension / 2, number("nu")
        squared = over(times(8.0, nu), power(number("range"), 2.0))
        ratio = minus(log_gamma(plus(nu, half)), log_gamma(nu))
        falling = times(plus(nu, half), call("log1p", over(power("omega", 2.0), squared)))
        level = times(power(number("sd"), 2.0), power(over(4 * math.pi, squared), half))
        return Formula(key, times(level, call("exp", minus(ratio, falling))))
    squares = plus(power(over(1.0, number("rho")), 2.0), power(times(2 * math.pi, "omega"), 2.0))
    falling = times(plus(spde.domain.dimension / 2, number("nu")), call("log", squares))
    return Formula(key, call("exp", minus(times(2.0, call("log", number("sigma0"))), falling)))


def _at_ends(spde: SpdeSpec, field: str, kind: type[HeldEnd | OpenEnd], *names: str) -> dict[str, Formula]:
    found = {}
    for end, condition in spde.domain.conditions.items():
        if isinstance(condition, kind):
            ((name, text),) = condition
            key: Key = (*spde.domain.key_of(end), name)
            key, text = ((*key, field), text.get(field)) if isinstance(text, dict) else (key, text)
            found[end] = formula_of(spde, key, text, *names, *"xy" * spde.domain.is_meshed)
    return {end: formula for end, formula in found.items() if formula.tree != 0}


def _following_ends(spde: SpdeSpec) -> set[str]:
    """Return the held ends whose value depends on the field, as that of a small bath does."""
    held = (pair for name in spde.equations for pair in _at_ends(spde, name, HeldEnd, "t").items())
    following = {end: value.key for end, value in held if means_in(value.tree)}
    for key in following.values() if spde.domain.is_meshed else ():
        cure = "write it as an inflow, h * (value - u), with a large h"
        raise Fault(key, f"cannot follow the field in two dimensions; {cure}")
    return {*following}


def domain_of(spde: SpdeSpec) -> Domain:
    """Return the domain with those ends open. A fast exchange holds them, which an exact step can follow."""
    domain, opened = spde.domain, dict.fromkeys(_following_ends(spde), OpenEnd(inflow="0"))
    if not opened:
        return domain
    boundary = domain.boundary.model_copy(update=opened) if isinstance(domain.boundary, Ends) else opened["right"]
    return domain.model_copy(update={"boundary": boundary})


def _exchanging(equation: Equation, spde: SpdeSpec) -> Equation:
    held, inflow = dict(equation.held), dict(equation.inflow)
    for end in sorted(_following_ends(spde)) if equation.moves else ():
        key, value = held.pop(end, Formula((*spde.domain.key_of(end), "value"), 0.0))
        place = (spde.domain.origins if end == "left" else spde.domain.ends)[0]
        diffusivity = substitute(equation.diffusivity.tree, {"x": place})
        if diffusivity == 0 or varies(diffusivity) or not is_affine(without_means(value), {*spde.equations}):
            trouble = "follows the field, which needs a value that is linear in it and a diffusivity in x alone"
            raise Fault(key, f"{trouble}; write it as an inflow, h * (value - {equation.name}), with a large h")
        rate = times(BIOT_NUMBER / spde.domain.lengths[0], diffusivity)
        inflow[end] = Formula(key, times(rate, minus(value, equation.name)))
    return replace(equation, held=held, inflow=inflow)


def _coupling(spde: SpdeSpec, name: str) -> tuple[Formula, Formula] | None:
    if (given := spde.equations[name].coupling) is None:
        return None
    key = (*spde.key_of(name), "coupling")
    kernel = formula_of(spde, (*key, "kernel"), given.kernel, "x", "z", "r")
    if spde.domain.is_radial and "r" in variables(kernel.tree):
        cure = "write the kernel's mean over the two spheres, in their radii x and z"
        raise Fault(kernel.key, f"uses r, but on a {spde.domain.shape} two radii are no one distance apart; {cure}")
    if given.activation is None:  # the field itself, which a parameter of its name hides from formulas
        return kernel, Formula((*key, "activation"), name)
    return kernel, formula_of(spde, (*key, "activation"), given.activation, *spde.equations, "t")


def _parts(spde: SpdeSpec, key: Key, entries: tuple[float | str, ...]) -> Parts:
    """Return the known entries together, and each of the others alone."""
    known = np.array([0.0 if isinstance(entry, str) else entry for entry in entries])
    formulas = ((i, entry) for i, entry in enumerate(entries) if isinstance(entry, str))
    return (1.0, known), *((formula_of(spde, key, text).tree, np.eye(1, len(known), i)[0]) for i, text in formulas)


def _initial(spde: SpdeSpec, key: Key, given: object) -> Formula | InitialModes | InitialProfile:
    if isinstance(given, initial.InitialModes):
        return InitialModes(key, _parts(spde, key, given.modes))
    if isinstance(given, initial.InitialProfile):
        positions = tuple(np.array(column) for column in (given.x, given.y) if column is not None)
        return InitialProfile(key, positions, _parts(spde, key, given.u))
    assert isinstance(given, str), "the spec is not resolved"
    return formula_of(spde, key, given, *spde.domain.coordinates)


def _equation(spde: SpdeSpec, name: str) -> Equation:
    given, key, fields = spde.equations[name], spde.key_of(name), list(spde.equations)
    axes = spde.domain.coordinates
    local = *fields, *(f"{field}_{axis}" for field in fields for axis in axes), *axes, "t"
    assert given.noise, "the spec is not resolved"
    rest = ("damping", given.damping) if given.decay is None else ("decay", given.decay, "j", "omega")
    flux_keys = [(*key, "flux", i) for i in range(2)] if len(axes) == 2 else [(*key, "flux")]
    amplitude = formula_of(spde, (*key, "noise", "amplitude"), given.noise.amplitude or 1.0, *fields, *axes, "t")
    # The factors of the amplitude that are one number go into q, whose changes a guide can follow.
    level, shape = factors(amplitude.tree, varies)
    noise = _variances(spde, (*key, "noise"), given.noise)
    return Equation(
        name=name,
        key=key,
        diffusivity=formula_of(spde, (*key, "diffusivity"), given.diffusivity, *fields, *axes, "t"),
        rest_of_decay=formula_of(spde, (*key, rest[0]), rest[1], *map(str, rest[2:])),
        reaction=formula_of(spde, (*key, "reaction"), given.reaction, *local),
        flux=tuple(
            formula_of(spde, *pair, *local) for pair in zip(flux_keys, as_tuple(given.flux or ()), strict=False)
        ),
        coupling=_coupling(spde, name),
        held=_at_ends(spde, name, HeldEnd, "t"),
        inflow=_at_ends(spde, name, OpenEnd, *fields, "t"),
        noise=noise._replace(tree=times(level, level, noise.tree)),
        amplitude=amplitude._replace(tree=shape),
        capacity=formula_of(spde, (*key, "capacity"), given.capacity or 1.0, *axes),
        initial=_initial(spde, (*key, "initial"), given.initial),
        initial_noise=_variances(spde, (*key, "initial_noise"), given.initial_noise) if given.initial_noise else None,
    )


def _per_capacity(equation: Equation, spde: SpdeSpec) -> Equation:
    """Divide the equation by its capacity, or by the mean of one that varies. The noise is divided by all of it."""
    (key, capacity), parameters, domain = equation.capacity, parameters_of(spde), spde.domain
    if capacity == 1:
        return equation
    level, shape = factors(capacity, varies)
    along = (np.linspace(low, high, 65)[1::2] for low, high in zip(domain.origins, domain.ends, strict=True))
    places = {name: grid.ravel() for name, grid in zip(domain.coordinates, np.meshgrid(*along), strict=True)}
    if domain.is_meshed:
        places = {name: nodes[:: 1 + len(nodes) // 1000] for name, nodes in domain.quadrature()[0].items()}
    if not (evaluate(capacity, **places, **parameters.probes()) > 0).all():
        names = parameters.names_in(capacity)
        raise Fault(
            key, f"must be above 0 everywhere; {f'give {names} a prior such as lognormal' if names else 'correct it'}"
        )
    mean = float(evaluate(shape, **places, **parameters.unknowns.typical).mean())
    level, shape = times(mean, level), over(shape, mean)

    def divided(formula: Formula, by: Expression = level) -> Formula:
        return formula._replace(tree=over(formula.tree, by))

    return replace(
        equation,
        diffusivity=divided(equation.diffusivity),
        rest_of_decay=divided(equation.rest_of_decay),
        reaction=divided(equation.reaction),
        flux=tuple(map(divided, equation.flux)),
        coupling=equation.coupling and (equation.coupling[0], divided(equation.coupling[1])),
        inflow={end: divided(inflow) for end, inflow in equation.inflow.items()},
        noise=divided(equation.noise, times(level, level)),
        amplitude=divided(equation.amplitude, shape if equation.noise.tree != 0 else 1.0),
        capacity=Formula(key, shape),
    )


def _unbounded(equation: Equation, others_move: bool) -> Equation:
    """An inflow that is meant for this field stays, as a source at the end: with one mode, that is a stirred tank."""
    inflow = {end: flow for end, flow in equation.inflow.items() if flow.key[-1] == equation.name or not others_move}
    dropped = (held.key for held in equation.held.values() if held.key[-1] == equation.name or not others_move)
    return replace(equation, held={}, inflow=inflow, dropped=tuple(dropped))


def equations_of(spde: SpdeSpec) -> list[Equation]:
    equations = [_per_capacity(_exchanging(_equation(spde, name), spde), spde) for name in spde.equations]
    return [e if e.moves else _unbounded(e, any(other.moves for other in equations)) for e in equations]
