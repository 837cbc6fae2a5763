"""The terms of F: every key of the equations in the engine's one form."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..config.faults import Fault
from ..engine.amplitude import doubled, noise_name
from ..engine.arrays import Floats, Indices
from ..engine.bases.basis import Basis
from ..engine.coupling import CouplingKernel
from ..engine.drift import Drift, Port, Term
from ..engine.formulas.algebra import minus, over, plus, times, where
from ..engine.formulas.expression import Call, Expression, Given, bind, call, evaluate, rewrite, substitute, variables
from ..engine.formulas.shares import by_share, in_series
from ..engine.formulas.terms import Product, linear_parts, products
from ..engine.kinds import kinds_of
from ..engine.priors import is_symbol
from ..engine.quantities import split_mean
from ..engine.space import Space
from ..problem.equation import Equation
from ..problem.formula import Formula, means_in
from .linear import LinearTerm
from .projections import projected

EDGE_WIDTH = 4  # of a moving jump in a diffusivity, in lengths over modes


def held_values(equation: Equation, basis: Basis) -> Iterator[tuple[str, Formula]]:
    """Yield each lift that the equation gives a value, with that value as a formula in the time."""
    for lift in basis.lifted:
        if value := equation.held.get(lift.partition(":")[0]):
            yield lift, value._replace(tree=substitute(value.tree, {**basis.anchors.get(lift, {})}))


def fixed_sources(tree: Expression) -> tuple[list[Product], Expression]:
    """Return the terms of a formula that have a fixed shape in space and read no field, and the rest of it."""
    fields = {name for name in variables(tree) if not is_symbol(name)} - {"x", "y", "t"}
    offset, slopes, rest = linear_parts(tree, fields)
    terms = products(
        offset, lambda node: bool(variables(node) & {"x", "y"}), lambda node: variables(node) <= {"x", "y"}
    )
    if offset == 0 or means_in(offset) or not all(variables(shape) <= {"x", "y"} for _, shape in terms):
        return [], tree
    return terms, plus(*(times(slope, name) for name, slope in slopes.items()), rest)


class Terms:
    """`times` are all the grid's. A step evaluates the formulas at its start and, with two stages, at its end."""

    def __init__(self, space: Space, times: Floats, stages: int, equations: Sequence[Equation]) -> None:
        self.space, self.basis, self.times, self.stages, self.equations = space, space.basis, times, stages, equations
        self.axes, (lengths, kind) = list(space.basis.coordinates), kinds_of(times)
        self._lengths = lengths[kind]
        self._step_of_row = np.arange(len(times) - 1).repeat(stages)[:, None]
        self._time_of_row = self._step_of_row + np.arange(len(self._step_of_row))[:, None] % stages
        self._written: dict[tuple[bool, int], Floats] = {}
        self._names: dict[Call, str] = {}  # a variable stands for each mean while its formula is put on the grid
        self._means: dict[str, Expression] = {}

    def _read(self, field: int, along: int | None = None) -> Port:
        return Port(field, along, matrix=self.basis.matrix(along))

    def _write(self, field: int, along: int | None = None) -> Port:
        return self._projecting(self._read(field, along))

    def _projecting(self, port: Port) -> Port:
        """Return the port that writes the projection of what this one's transpose gives."""
        if port.matrix is None:
            return port
        if (kind := (port.field in self.space.free, id(port.matrix))) not in self._written:
            self._written[kind] = self.space.coefficients(port.field, port.matrix)
        return replace(port, matrix=self._written[kind])

    def _by_vector(self, field: int, vector: Floats) -> Port:
        return Port(field, vector=self.space.placed(field, vector))

    @cached_property
    def ports(self) -> dict[str, Port]:
        ports: dict[str, Port] = {}
        for i, name in enumerate(self.space.fields):
            ports[name] = self._read(i)
            if any(equation.has_slopes or equation.has_means for equation in self.equations):
                ports |= {f"{name}_{axis}": self._read(i, along) for along, axis in enumerate(self.axes)}
            for side, end in self.basis.ends.items():
                ports[f"{name} {side}"] = Port(i, matrix=end.values) if end.nodes else self._by_vector(i, end.values)
        return ports

    def _mean(self, integrand: Expression) -> Expression:
        """Return the mean of a formula. Where that is linear in the fields, a port reads it, and so it stays linear."""
        (linear, rest), terms = split_mean(integrand, self.space, {*self.axes, *self.ports}), []
        for factor, field, vector in linear:
            self.ports[port := f"mean {len(self.ports)}"] = self._by_vector(field, vector)
            terms.append(times(self.on_grid(factor), port))
        if rest != 0:
            values = times(Given(self.basis.weights[None] / self.basis.weights.sum()), self.on_grid(rest))
            reads_nodes = any(self.ports[name].pointwise for name in variables(values) & self.ports.keys())
            terms.append(bind(call("integral" if reads_nodes else "sum", values)))
        return plus(*terms)

    def _named(self, node: Expression) -> Expression:
        if not (isinstance(node, Call) and node.name == "mean"):
            return node
        if (name := self._names.setdefault(node, f"part {len(self._names)}")) not in self._means:
            self._means[name] = self._mean(*node.arguments)
        return name

    def on_grid(self, tree: Expression, end: str | None = None) -> Expression:
        """Return the formula with its times and nodes in place. At an `end`, it reads the fields there."""
        tree = rewrite(tree, self._named)
        tree = substitute(tree, {name: f"{name} {end}" for name in self.space.fields}) if end else tree
        cells = {name: (low[None], high[None]) for name, (low, high) in self.basis.cells.items() if not end}
        cells["t"] = self.times[self._step_of_row], self.times[self._step_of_row + 1]
        places = {name: nodes[None] for name, nodes in (self.basis.ends[end] if end else self.basis).nodes.items()}
        tree = bind(by_share(tree, cells, always=self.stages == 2), t=self.times[self._time_of_row], **places)
        return substitute(tree, self._means)

    def held_value(self, value: Formula, n: Indices | int) -> Expression:
        """Return the value of a held end at the grid's n-th time. A switch counts within half a step either side."""
        lengths = np.pad(self._lengths, 1, mode="edge")
        t, half = self.times[n], np.minimum(lengths[n], lengths[n + 1]) / 2
        cell = np.maximum(t - half, self.times[0]), np.minimum(t + half, self.times[-1])
        return bind(by_share(value.tree, {"t": cell}, always=self.stages == 2), t=t)

    @cached_property
    def _uniform_weight(self) -> float | None:
        """Return the weight of the nodes at which the modes do not all vanish, if those have the same."""
        weights = self.basis.weights[self.basis.interior]
        return None if np.ptp(weights) else float(weights[0])

    def _weighted(self, tree: Expression, vanishes_on_boundary: bool = False) -> Expression:
        weights, formula = self.basis.weights[None], self.on_grid(tree)
        if not np.ptp(weights):
            return times(float(weights.max()), formula)
        if vanishes_on_boundary and (weight := self._uniform_weight):  # a formula may be undefined there
            return where(Given(self.basis.interior[None].astype(float)), times(weight, formula), 0.0)
        return times(Given(weights), formula)

    def _coupling(self, field: int, kernel: Formula, activation: Formula) -> Term:
        values, spread = self._weighted(activation.tree), CouplingKernel.on(self.basis, kernel.tree)
        if weight := self._uniform_weight:
            return Term(times(weight, values), self._write(field), spread)
        weighted = bind(times(Given(self.basis.weights[:, None]), spread.formula))
        return Term(values, self._write(field), replace(spread, formula=weighted))

    def _fluxes(self, equation: Equation, implicit: Expression) -> Iterator[Expression]:
        implicit, cells = times(implicit, self.basis.diffusivity), {}
        for name, nodes in self.basis.nodes.items():
            half = EDGE_WIDTH / 2 * self.basis.resolution[name]
            cells[name] = nodes[None] - half, nodes[None] + half
        diffusivity = in_series(equation.diffusivity.tree, cells)
        for i, axis in enumerate(self.axes):
            flux = equation.flux[i].tree if equation.flux else 0.0
            if equation.diffusion_varies and implicit != equation.diffusivity.tree:
                flux = plus(flux, times(minus(implicit, diffusivity), f"{equation.name}_{axis}"))
            yield flux

    def _held(self, field: int, end: str, value: Formula, implicit: Expression, linear: str) -> Iterator[Term]:
        """Yield the terms by which the end takes its next value, and the modes make up for the lift meanwhile."""
        space, basis, damping = self.space, self.basis, self.equations[field].rest_of_decay
        if "j" in variables(damping.tree):
            raise Fault(damping.key, "uses j, which says nothing of how a held end's line decays; write it in omega")
        rate, lift = bind(damping.tree, omega=0.0), space.lift(end)
        if isinstance(rate, float) and not math.isfinite(rate):
            raise Fault(damping.key, "is infinite or undefined at omega = 0, where a held end needs it; change it")
        before, after = (self.held_value(value, self._step_of_row + i) for i in (0, 1))
        now = self.held_value(value, self._time_of_row) if self.stages == 2 else after
        rise = over(
            minus(after, before),
            bind("dt", dt=self._lengths[self._step_of_row] if np.ptp(self._lengths) else self._lengths[0]),
        )
        loss = plus(rise, times(rate, times(0.5, plus(before, after)) if linear == "explicit" else now))
        unit = np.eye(basis.modes)[lift]
        yield Term(bind(rise) if linear == "exact" else after, self._by_vector(field, unit), linear=True)
        yield Term(bind(loss), self._by_vector(field, space.coefficients(field, -basis.gram()[lift])), linear=True)
        if (stiffness := basis.lift_stiffness(lift)) is not None:
            yield Term(
                bind(times(implicit, now)), self._by_vector(field, -space.coefficients(field, stiffness)), linear=True
            )

    def _source(self, field: int, number: Expression, integrals: Floats) -> Term:
        return Term(self.on_grid(number), self._by_vector(field, self.space.coefficients(field, integrals)))

    def _inflow(self, field: int, name: str, tree: Expression) -> Iterator[Term]:
        values, surface, nodes = self.basis.ends[name]
        if not nodes:
            yield self._source(field, 0.0, surface * values)._replace(formula=self.on_grid(tree, name))
            return
        sources, rest = fixed_sources(tree)
        yield from (
            self._source(field, number, values @ (surface * evaluate(shape, True, **nodes)))
            for number, shape in sources
        )
        yield Term(
            times(Given(np.atleast_2d(surface)), self.on_grid(rest, name)), self._projecting(Port(field, matrix=values))
        )

    def _of_field(self, field: int, implicit: Expression, linear: str) -> Iterator[Term]:
        equation = self.equations[field]
        sources, reaction = (
            fixed_sources(equation.reaction.tree) if self.basis.projects_sources else ([], equation.reaction.tree)
        )
        yield Term(self._weighted(reaction, vanishes_on_boundary=True), self._write(field))
        for number, shape in sources:
            yield self._source(field, number, projected(equation.reaction._replace(tree=shape), self.basis))
        if equation.coupling:
            yield self._coupling(field, *equation.coupling)
        for along, flux in enumerate(self._fluxes(equation, implicit)):
            if flux != 0:
                yield Term(self._weighted(flux), self._write(field, along))
        for end, inflow in equation.inflow.items():
            yield from self._inflow(field, end, inflow.tree)
        for end, value in held_values(equation, self.basis):
            yield from self._held(field, end, value, implicit, linear)

    def amplitude(self) -> Drift | None:
        """Return the amplitude of the noise at the start of each step, or None for additive noise."""
        if all(equation.amplitude.tree == 1 for equation in self.equations):
            return None
        both = Terms(doubled(self.space), self.times, 1, self.equations)
        formulas = (times(equation.amplitude.tree, noise_name(equation.name)) for equation in self.equations)
        terms = (Term(both._weighted(formula, True), both._write(field)) for field, formula in enumerate(formulas))
        return Drift(both.space, both.ports, tuple(terms))

    def capacities(self) -> list[LinearTerm]:
        """Return what the capacities that vary add to the identity in the mass matrix."""
        excess = (minus(equation.capacity.tree, 1.0) for equation in self.equations)
        return [LinearTerm(self._weighted(c), self._read(i), self._write(i)) for i, c in enumerate(excess) if c != 0]

    def drift(self, implicit: Sequence[Expression], linear: str) -> Drift:
        """Return F, which has what is left of each field's diffusivity beyond the `implicit` one on the diagonal.

        `linear` is the grid's key. An exact step wants the rate at which a held end changes, and the others its value.
        """
        terms = (term for field, constant in enumerate(implicit) for term in self._of_field(field, constant, linear))
        return Drift(self.space, self.ports, tuple(term for term in terms if term.formula != 0), self.stages)
