"""The discrete model: x_{n+1} = E x_n + Phi F + s w_n, in the modes of a basis."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .amplitude import Amplitude
from .arrays import Floats
from .bases.basis import Basis, Rule
from .drift import Drift
from .formulas.algebra import plus, times, where
from .formulas.expression import Expression, Given, bind, call, evaluate
from .scheme import Coefficients, Stages, scheme_formulas
from .space import Space
from .spacing import marks


class Shape(NamedTuple):
    """A part of the initial state whose shape depends on unknowns, and so is projected anew in every sweep."""

    field: int
    formula: Expression  # on the nodes of the rule
    rule: Rule

    def project(self, space: Space, values: Floats) -> Floats:  # (D,)
        return space.placed(self.field, space.coefficients(self.field, self.rule.integrals(values)))

    def transpose(self, space: Space, x: Floats) -> Floats:
        return self.rule.transpose(space.coefficients(self.field, x[space.part(self.field)]))


@dataclass(frozen=True)
class Model:
    """Its formulas hold known arrays and the symbols of the unknowns. The properties that are arrays need a model
    without unknowns, such as `at` gives.
    """

    drift: Drift
    decay: Expression  # a_j, for each entry of the state
    noise: Expression  # q_j
    initial: Expression  # the mean of x_0, apart from `shapes`
    initial_noise: Expression | None  # the variances of x_0
    start: float
    horizon: float
    steps: int
    scheme: str
    shapes: tuple[Shape, ...] = ()
    amplitude: Drift | None = None  # of the noise, unless that is additive; see `Amplitude`

    @property
    def space(self) -> Space:
        return self.drift.space

    @property
    def basis(self) -> Basis:
        return self.space.basis

    @property
    def dt(self) -> float:
        return (self.horizon - self.start) / self.steps

    @cached_property
    def times(self) -> Floats:  # (N + 1,)
        return marks(self.start, self.horizon, self.steps, range(self.steps + 1))

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The shape of one path's innovations. An uncertain start is one more step, before the first."""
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
        )

    @cached_property
    def step_formulas(self) -> Coefficients[Expression]:
        k = scheme_formulas(self.scheme, self.decay, self.noise, self.dt)
        if self.drift.is_shift:
            return k._replace(Phi=times(self.dt, k.E))
        if not self.basis.lifted:
            return k
        is_held = Given(self.space.is_held.astype(float))  # F gives a held end its next value
        return k._replace(E=where(is_held, 0.0, k.E), Phi=where(is_held, 1.0, k.Phi))

    @property
    def unit_sd_formula(self) -> Expression:
        """Of a step, at q = 1."""
        return scheme_formulas(self.scheme, self.decay, 1.0, self.dt).s

    @property
    def start_sd_formula(self) -> Expression:
        return 0.0 if self.initial_noise is None else call("sqrt", self.initial_noise)

    def by_mode(self, formula: Expression) -> Floats:  # (D,)
        return np.full(self.space.size, evaluate(formula))

    @cached_property
    def step(self) -> Coefficients[Floats]:
        return Coefficients(*map(self.by_mode, self.step_formulas))

    @cached_property
    def x0(self) -> Floats:
        return self.by_mode(self.initial)

    @property
    def stages(self) -> Stages:
        return Stages(self.drift, self.step)

    def step_means(self, path: Floats) -> Floats:  # (N + 1, D) both
        """What the model expects of each state, given the one before."""
        return np.vstack(
            [self.x0, self.step.E * path[:-1] + self.step.Phi * self.stages.value(slice(None), path[:-1])[0]]
        )

    def pushes(self, path: Floats) -> Floats:  # (N + 1, D) both
        """The noise that gives this path, before any amplitude acts on it."""
        pushes, s = path - self.step_means(path), self.step.s
        if self.amplitude:
            amplitude = Amplitude(self.amplitude, self.by_mode(self.unit_sd_formula))
            pushes[1:] = s * amplitude.innovations(path[:-1], pushes[1:], s, 0 * pushes[1:])
        return pushes

    @np.errstate(all="ignore")
    def path_without_noise(self) -> Floats:  # (N + 1, D)
        path, stages = [self.x0], self.stages
        for n in range(self.steps):
            path.append(self.step.E * path[-1] + self.step.Phi * stages.value(n, path[-1])[0])
        return np.array(path)

    def local_values(self, n: int, x: Floats) -> dict[str, Floats]:
        """What a formula reads on the nodes at step n: the time, the position, the fields and their slopes."""
        basis = self.basis
        found = {"t": np.full(len(basis.weights), self.times[n]), **basis.nodes}
        for name, block in zip(self.space.fields, x.reshape(-1, basis.modes), strict=True):
            found[name] = basis.on_nodes(block)
            found |= {f"{name}_{axis}": basis.on_nodes(block, along) for along, axis in enumerate(basis.nodes)}
        return found

    @cached_property
    def start_sd(self) -> Floats:
        return self.by_mode(self.start_sd_formula)
