"""The discrete model of an experiment."""

import math
from collections.abc import Sequence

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
from ..engine.spacing import marks
from ..problem.equation import Equation
from ..problem.formula import Formula
from ..problem.problem import Problem
from .diffusion import implicit_diffusivities, placeholder, truncated_priors
from .functions import finite
from .grid import Grid
from .initial import initial_mean
from .ranges import all_over, check_ranges
from .space import build_space
from .terms import Terms
from .wind import exact_shift


def decay_of(equation: Equation, implicit: Expression) -> Formula:
    """a_j, with this constant diffusivity."""
    key = equation.rest_of_decay.key if implicit == 0 else equation.diffusivity.key
    return Formula(key, plus(times(implicit, power("omega", 2.0)), equation.rest_of_decay.tree))


def _by_mode(space: Space, trees: Sequence[Expression], count: int) -> Expression:
    """Each field's formula on its first so many functions, and 0 elsewhere in the state."""
    mode = np.minimum(np.arange(space.size) % space.block, count - 1)
    own = [Given(space.placed(field, np.ones(count))) for field in range(len(trees))]
    tree = trees[0] if space.size == count else plus(*map(where, own, trees, [0.0] * len(trees)))
    return bind(tree, **{name: values[mode] for name, values in space.basis.spectrum.items()})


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
    for formula in equation.held.values():
        check_ranges(formula, {"t": times}, parameters)
        finite(evaluate(formula.tree, t=times, **parameters.unknowns.typical), formula.key, "at some grid time")
    if isinstance(equation.initial, Formula):
        check_ranges(equation.initial, all_over(basis), parameters)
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
        cure = f"check the signs in a_j, or give more than {math.floor(fastest * model.dt * model.steps):.6g} steps"
        raise Fault("grid", f"mode {mode} grows at rate {fastest:g}, too fast for this dt; {cure}")


def build_model(problem: Problem, grid: Grid) -> tuple[Model, Unknowns]:
    """Return the discrete model, and the prior of its unknowns without any mass on a negative diffusivity."""
    equations, parameters, (start, horizon), steps = problem.equations, problem.parameters, problem.span, grid.steps
    space, times = build_space(problem, grid), marks(start, horizon, steps, range(steps + 1))
    for equation in equations:
        _check_formulas(problem, equation, space.basis, times, grid.scheme)
    terms, noisy = Terms(space, times, STAGES[grid.scheme], equations), space.basis.noisy_modes
    means, shapes = zip(
        *(initial_mean(terms, *pair, parameters.unknowns) for pair in enumerate(equations)), strict=True
    )
    spreads = [own.initial_noise.tree if own.initial_noise else 0.0 for own in equations]
    prior = truncated_priors(parameters, equations, space.basis, times)
    shift = exact_shift(space, equations, terms.dt) if terms.stages == 2 else None

    def with_diffusivities(implicit: Sequence[Expression]) -> Model:
        return Model(
            drift=shift or terms.drift(implicit),
            decay=_by_mode(
                space, [decay_of(*pair).tree for pair in zip(equations, implicit, strict=True)], space.block
            ),
            noise=_by_mode(space, [own.noise.tree for own in equations], noisy),
            initial=bind(plus(*means)),
            initial_noise=_by_mode(space, spreads, noisy) if any(own.initial_noise for own in equations) else None,
            start=start,
            horizon=horizon,
            steps=steps,
            scheme=grid.scheme,
            shapes=tuple(shape for own in shapes for shape in own),
            amplitude=terms.amplitude(),
        )

    implicit = [placeholder(own) if own.diffusion_varies else own.diffusivity.tree for own in equations]
    if any(own.diffusion_varies for own in equations):
        implicit = implicit_diffusivities(with_diffusivities(implicit), prior, problem)
    for pair in zip(equations, implicit, strict=True):
        _check_spectrum(decay_of(*pair), space.basis, parameters, is_variance=False)
    model = with_diffusivities(implicit)
    _check_model(model.at(prior.typical), equations)
    return model, prior
