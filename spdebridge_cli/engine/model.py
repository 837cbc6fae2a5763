"""The discrete model: x_{n+1} = E x_n + Phi F + s w_n, in the modes of a basis."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .amplitude import Amplitude
from .arrays import Floats, Indices
from .bases.basis import Basis, Rule
from .drift import Drift, stretches
from .flow import Flow
from .formulas.algebra import plus, where
from .formulas.expression import Expression, Given, bind, call, evaluate
from .kinds import Kinds, kinds_of
from .linear_part import LinearPart
from .scheme import Coefficients, Stages, scheme_formulas
from .space import Space


class Shape(NamedTuple):
    """A part of the initial state whose shape depends on unknowns, and so is projected anew in every sweep."""

    field: int
    formula: Expression  # on the nodes of the rule
    rule: Rule

    def project(self, space: Space, values: Floats) -> Floats:  # (D,)
        return space.placed(self.field, space.coefficients(self.field, self.rule.integrals(values)))

    def transpose(self, space: Space, x: Floats) -> Floats:
        return self.rule.transpose(space.coefficients(self.field, x[space.modes(self.field)]))


@dataclass(frozen=True, eq=False)
class Model:
    """Its formulas hold known arrays and the symbols of the unknowns. The properties that are arrays need a model
    without unknowns, such as `at` gives.
    """

    drift: Drift
    decay: Expression  # a_j, for each entry of the state
    noise: Expression  # q_j
    initial: Expression  # the mean of x_0, apart from `shapes`
    initial_noise: Expression | None  # the variances of x_0
    times: Floats  # (N + 1,)
    scheme: str
    shapes: tuple[Shape, ...] = ()
    amplitude: Drift | None = None  # of the noise, unless that is additive; see `Amplitude`
    linear: LinearPart | None = None  # stepped exactly, with `decay`, which then serves only for the noise

    @property
    def space(self) -> Space:
        return self.drift.space

    @property
    def basis(self) -> Basis:
        return self.space.basis

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @cached_property
    def kinds(self) -> Kinds:
        return kinds_of(self.times)

    @cached_property
    def kind_before(self) -> Indices:  # (N + 1,)
        """Return the kind of the step that leads to each state, counted from 1. The start is a step of the kind 0."""
        return np.append(0, 1 + self.kinds.of_step)

    @cached_property
    def dt(self) -> Expression:
        """Return the length of a step, as a formula with a row for each kind."""
        lengths = self.kinds.lengths
        return float(lengths[0]) if len(lengths) == 1 else Given(lengths[:, None])

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Return the shape of one path's innovations. An uncertain start is one more step, before the first."""
        return self.steps + (self.initial_noise is not None), self.space.size

    def at(self, values: Mapping[str, float]) -> "Model":
        """Return the model with these values for all its unknowns, by symbol."""
        if not values:
            return self
        shapes = (Given(shape.project(self.space, evaluate(shape.formula, **values))) for shape in self.shapes)
        return replace(
            self,
            drift=self.drift.at(values),
            decay=bind(self.decay, **values),
            noise=bind(self.noise, **values),
            initial=bind(plus(self.initial, *shapes), **values),
            initial_noise=None if self.initial_noise is None else bind(self.initial_noise, **values),
            shapes=(),
            amplitude=self.amplitude and self.amplitude.at(values),
            linear=self.linear and self.linear.substituted(values),
        )

    @cached_property
    def step_formulas(self) -> Coefficients[Expression]:
        k = scheme_formulas(self.scheme, self.decay, self.noise, self.dt)
        if self.linear:
            return Coefficients(0.0, 1.0, k.s, 0.0)
        if not self.basis.lifted:
            return k
        is_held = Given(self.space.is_held.astype(float))  # F gives a held end its next value
        return k._replace(E=where(is_held, 0.0, k.E), Phi=where(is_held, 1.0, k.Phi))

    @property
    def unit_sd_formula(self) -> Expression:
        """Return the sd of a step at q = 1."""
        return scheme_formulas(self.scheme, self.decay, 1.0, self.dt).s

    @property
    def start_sd_formula(self) -> Expression:
        return 0.0 if self.initial_noise is None else call("sqrt", self.initial_noise)

    def by_mode(self, formula: Expression) -> Floats:  # (D,)
        return np.full(self.space.size, evaluate(formula))

    def by_kind(self, formula: Expression, values: Mapping[str, float] = {}) -> Floats:  # (kinds, D)
        return np.full((len(self.kinds.lengths), self.space.size), evaluate(formula, **values))

    @cached_property
    def step(self) -> Coefficients[Floats]:  # each (kinds, D)
        return Coefficients(*map(self.by_kind, self.step_formulas))

    @property
    def noise_sd(self) -> Floats:  # (N + 1, D)
        """Return the sd of the start, and of the noise in each step."""
        return np.vstack([self.start_sd, self.step.s])[self.kind_before]

    @cached_property
    def x0(self) -> Floats:
        return self.by_mode(self.initial)

    @cached_property
    def stages(self) -> Stages:
        flows = (Flow(self.linear, self.kinds),) if self.linear else ()
        return Stages(self.drift, self.step, self.kinds.of_step, {}, flows)

    @property
    def noise_amplitude(self) -> Amplitude | None:
        if self.amplitude is None:
            return None
        return Amplitude(self.amplitude, self.by_kind(self.unit_sd_formula), self.kinds.of_step)

    def step_means(self, path: Floats) -> Floats:  # (N + 1, D) both
        """Return what the model expects of each state, given the one before."""
        runs = stretches(self.steps, len(self.basis.weights))
        return np.vstack([self.x0, *(self.stages.mean(n, path[n]) for n in runs)])

    def pushes(self, path: Floats) -> Floats:  # (N + 1, D) both
        """Return the noise that gives this path, before any amplitude acts on it."""
        pushes = path - self.step_means(path)
        if amplitude := self.noise_amplitude:
            s = self.noise_sd[1:]
            pushes[1:] = s * amplitude.innovations(path[:-1], pushes[1:], s, 0 * pushes[1:])
        return pushes

    @np.errstate(all="ignore")
    def path_without_noise(self) -> Floats:  # (N + 1, D)
        path = [self.x0]
        for n in range(self.steps):
            path.append(self.stages.mean(n, path[-1]))
        return np.array(path)

    def local_values(self, n: int, x: Floats) -> dict[str, Floats]:
        """Return what a formula reads on the nodes at step n: the time, the position, the fields and their slopes."""
        basis = self.basis
        found = {"t": np.full(len(basis.weights), self.times[n]), **basis.nodes}
        for name, block in zip(self.space.fields, self.space.by_field(x), strict=True):
            found[name] = basis.on_nodes(block)
            found |= {f"{name}_{axis}": basis.on_nodes(block, along) for along, axis in enumerate(basis.nodes)}
        return found

    @cached_property
    def start_sd(self) -> Floats:
        return self.by_mode(self.start_sd_formula)
