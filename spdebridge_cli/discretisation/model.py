"""The discrete model of a problem on a grid."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ..config.faults import Fault
from ..config.formulas.parameters import Parameters
from ..config.formulas.spelling import FormulaError
from ..engine.arrays import Floats
from ..engine.bases.basis import Basis
from ..engine.formulas.algebra import plus, power, times, where
from ..engine.formulas.expression import Expression, Given, bind, evaluate
from ..engine.model import Model
from ..engine.priors import Unknowns
from ..engine.scheme import STAGES
from ..engine.space import Space
from ..problem.equation import Equation
from ..problem.formula import Formula
from ..problem.problem import Problem
from .diffusion import implicit_diffusivities, placeholder, truncated_priors
from .grid import Grid
from .initial import initial_mean
from .linear import LARGEST_BLOCK, exact_step_pays, with_decay_on_the_diagonal, with_exact_linear_part
from .projections import finite
from .ranges import check_ranges
from .space import build_space
from .subgrid import Process, missing_modes
from .terms import Terms, held_values


def decay_of(equation: Equation, implicit: Expression) -> Formula:
    """Return the formula for a_j with this constant diffusivity."""
    key = equation.rest_of_decay.key if implicit == 0 else equation.diffusivity.key
    return Formula(key, plus(times(implicit, power("omega", 2.0)), equation.rest_of_decay.tree))


def _by_mode(space: Space, trees: Sequence[Expression], count: int) -> Expression:
    """Return each field's formula on its first so many functions, and 0 elsewhere in the state."""
    mode = np.minimum(np.arange(space.size) % space.block, count - 1)
    masks = [Given(space.placed(field, np.ones(count))) for field in range(len(trees))]
    tree = trees[0] if space.size == count else plus(*map(where, masks, trees, [0.0] * len(trees)))
    return bind(tree, **{name: values[mode] for name, values in space.basis.spectrum.items()})


def _by_entry(space: Space, fields: Sequence[Process], duration: float) -> Process:
    """Return the formulas for all entries of the state, from those of each field in j and omega."""
    counts = space.basis.modes, space.basis.noisy_modes, space.basis.noisy_modes
    found = [_by_mode(space, trees, count) for trees, count in zip(zip(*fields, strict=True), counts, strict=True)]
    for field, modes in enumerate(fields if space.sensors else ()):
        mask = Given(space.placed(field, (np.arange(space.block) >= space.basis.modes).astype(float)))
        missing = missing_modes(space, modes, duration)
        found = [bind(plus(tree, where(mask, more, 0.0))) for tree, more in zip(found, missing, strict=True)]
    return Process(*found)


def _check_spectrum(formula: Formula, basis: Basis, parameters: Parameters, is_variance: bool) -> None:
    count = basis.noisy_modes if is_variance else basis.modes
    modes = {name: values[:count] for name, values in basis.spectrum.items()}
    check_ranges(formula, modes, parameters)
    tree = bind(formula.tree, **modes)
    values = np.full(count, evaluate(tree, **parameters.unknowns.typical))
    finite(values, formula.key, f"for mode {np.argmin(np.isfinite(values)) + 1}")
    if is_variance and parameters.names_in(tree):
        try:
            parameters.require_not_negative(tree, "a variance")
        except FormulaError as error:
            raise Fault(formula.key, str(error)) from None
    if is_variance and (values < 0).any():
        raise Fault(formula.key, f"the variance of mode {np.argmax(values < 0) + 1} is negative; it must be 0 or more")


def _check_formulas(problem: Problem, equation: Equation, basis: Basis, times: Floats, scheme: str) -> None:
    parameters, stepped = problem.parameters, times if STAGES[scheme] == 2 else times[:-1]
    places = {name: grid[None] for name, grid in basis.nodes.items()}
    for formula in equation.pointwise():
        check_ranges(formula, {"t": stepped[:, None], **places}, parameters)
    for _, formula in held_values(equation, basis):
        check_ranges(formula, {"t": times}, parameters)
        finite(evaluate(formula.tree, t=times, **parameters.unknowns.typical), formula.key, "at some grid time")
    if isinstance(equation.initial, Formula):
        check_ranges(equation.initial, basis.all_over(), parameters)
    if equation.coupling:
        check_ranges(equation.coupling[0], basis.pairs().variables, parameters)
    for formula in filter(None, [equation.noise, equation.initial_noise]):
        _check_spectrum(formula, basis, parameters, is_variance=True)


def _check_model(model: Model, equations: Sequence[Equation]) -> None:
    """Check a model without unknowns for values that are not finite."""
    for term in model.drift.terms:
        if term.kernel:
            key = (*equations[term.port.field].key, "coupling", "kernel")
            finite(term.kernel.table({}), key, "for some pair of grid points (r = 0 occurs)")
    for field, equation in enumerate(equations):
        finite(model.x0[model.space.part(field)], (*equation.key, "initial"), "at the medians of the priors")
    if not np.isfinite(model.step).all():
        decay = model.by_mode(model.decay)
        fastest, mode = -decay.min(), decay.argmin() % model.space.block + 1
        cure = f"check the signs in a_j, or give more than {math.floor(fastest * model.duration):.6g} steps"
        raise Fault("grid", f"mode {mode} grows at rate {fastest:g}, too fast for this dt; {cure}")


def _with_linear(
    build: Callable[[str], Model], terms: Terms, wanted: str | None, typical: Mapping[str, float]
) -> tuple[Model, str]:
    """Return the model that `grid.linear` asks for, or else the cheaper one, with the name of its kind."""
    capacities, fallback = terms.capacities(), "explicit" if wanted == "explicit" or terms.stages == 1 else "diagonal"
    may_be_exact = terms.stages == 2 and wanted in (None, "exact")
    exact = with_exact_linear_part(build("exact"), capacities, typical) if may_be_exact else None
    needs = [(e.capacity.key, "varies with the position") for e in terms.equations if e.capacity.tree != 1]
    needs += [(f.key, "follows the field") for e in terms.equations for f in e.inflow.values() if "value" in f.key[-2:]]
    if needs and not exact:
        cure = f"lower grid.modes to {LARGEST_BLOCK:,} over all fields"
        if not may_be_exact:
            cure = "give `scheme: second-order` and `linear: exact` under grid, and sampler.guiding: discrete"
        raise Fault(needs[0][0], f"{needs[0][1]}, which takes an exact step of the linear terms; {cure}")
    if exact and (needs or wanted == "exact"):
        return exact, "exact"
    model = build(fallback)
    return (exact, "exact") if exact and exact_step_pays(model, exact, typical) else (model, fallback)


def build_model(problem: Problem, grid: Grid) -> tuple[Model, Unknowns, str]:
    """Return the model, the prior without any mass on a negative diffusivity, and the model's `grid.linear`."""
    equations, parameters, stages = problem.equations, problem.parameters, STAGES[grid.scheme]
    space, times, typical = build_space(problem, grid), grid.edges(problem.span), parameters.unknowns.typical
    for equation in equations:
        _check_formulas(problem, equation, space.basis, times, grid.scheme)
    if stages == 2 and grid.linear != "explicit":
        equations = with_decay_on_the_diagonal(equations, typical)
    terms = Terms(space, times, stages, equations)
    means, shapes = zip(
        *(initial_mean(terms, *pair, parameters.unknowns) for pair in enumerate(equations)), strict=True
    )
    prior, amplitude = truncated_priors(parameters, equations, space.basis, times), terms.amplitude()

    def build(implicit: Sequence[Expression], linear: str) -> Model:
        fields = [
            Process(decay_of(e, constant).tree, e.noise.tree, e.initial_noise.tree if e.initial_noise else 0.0)
            for e, constant in zip(equations, implicit, strict=True)
        ]
        decay, noise, initial_noise = _by_entry(space, fields, float(times[-1] - times[0]))
        return Model(
            drift=terms.drift(implicit, linear),
            decay=decay,
            noise=noise,
            initial=bind(plus(*means)),
            initial_noise=initial_noise if any(equation.initial_noise for equation in equations) else None,
            times=times,
            scheme=grid.scheme,
            shapes=tuple(shape for of_field in shapes for shape in of_field),
            amplitude=amplitude,
        )

    implicit = [placeholder(e) if e.diffusion_varies else e.diffusivity.tree for e in equations]
    if any(equation.diffusion_varies for equation in equations):
        implicit = implicit_diffusivities(build(implicit, "explicit"), prior, problem)
    for pair in zip(equations, implicit, strict=True):
        _check_spectrum(decay_of(*pair), space.basis, parameters, is_variance=False)
    model, linear = _with_linear(partial(build, implicit), terms, grid.linear, typical)
    _check_model(model.at(typical), equations)
    return model, prior, linear
