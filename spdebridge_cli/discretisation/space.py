"""The basis of an experiment: plain modes where they suit its ends and coefficients, and else an enriched one."""

from collections.abc import Sequence

import numpy as np

from ..config.specs.domain import Domain
from ..engine.bases.enriched import Enriched
from ..engine.bases.enriched_axis import EnrichedAxis
from ..engine.bases.fourier import fourier_basis
from ..engine.bases.trigonometric import Axis
from ..engine.formulas.expression import Call, Expression, evaluate, parts, substitute, variables
from ..engine.formulas.shares import STEP_FUNCTIONS
from ..engine.priors import is_symbol
from ..engine.scheme import STAGES
from ..engine.space import Space
from ..problem.equation import Equation
from ..problem.problem import Problem
from .grid import Grid

SAMPLES, MOST_JUMPS, PRIOR_DRAWS = 2**15, 32, 50


def suits_plain_modes(domain: Domain, equations: Sequence[Equation], scheme: str) -> bool:
    if len(domain.lengths) == 2 or domain.kind == "periodic":
        return True
    if domain.is_radial or "-" in domain.kind:
        return False
    if any(own.held or own.dropped or own.has_slopes or (own.moves and own.inflow) for own in equations):
        return False
    if domain.kind == "neumann" or all(own.moves for own in equations):
        return True
    # Where nothing moves, `dirichlet` may be meant as the basis of the noise. Earlier releases took it so.
    is_noisy = any(own.noise.tree != 0 for own in equations)
    return is_noisy and STAGES[scheme] == 1 and not any(own.moves for own in equations)


def _jumps(equations: Sequence[Equation], axis: Axis) -> tuple[float, ...]:
    """The fixed places where a formula of F switches. A great many are left to the quadrature."""
    trees = (formula.tree for own in equations for formula in own.pointwise())
    switches = [n for n in parts(*trees) if isinstance(n, Call) and n.name in STEP_FUNCTIONS and n.variables == {"x"}]
    x, found = np.linspace(axis.origin, axis.end, SAMPLES), [np.zeros(0)]
    for switch in switches:
        values = evaluate(switch, x=x)
        (before,) = np.nonzero(np.abs(np.diff(values)) > 0)
        low, high = x[before], x[before + 1]
        for _ in range(45):
            middle = (low + high) / 2
            is_before = evaluate(switch, x=middle) == values[before]
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        found.append(high)
    places, least = np.sort(np.concatenate(found)), 1e-7 * axis.length
    places = places[(np.diff(places, prepend=axis.origin) > least) & (places < axis.end - least)]
    return tuple(places.tolist()) if len(places) <= MOST_JUMPS else ()


def _names_modes(problem: Problem) -> bool:
    spectra = [formula.tree for e in problem.equations for formula in (e.noise, e.initial_noise) if formula]
    return bool(problem.named_modes) or any(variables(tree) & {"j", "omega"} for tree in spectra)


@np.errstate(all="ignore")
def _diffusivity_profile(problem: Problem, axis: Axis) -> Expression:
    """The modes can follow a diffusivity that varies with x alone, if nothing refers to those of the Laplacian. With
    unknowns that is the one at their medians, provided that it is nearer to most others than a constant is.
    """
    moving, unknowns = [own for own in problem.equations if own.moves], problem.parameters.unknowns
    if len(moving) != 1 or _names_modes(problem):
        return 1.0
    tree, x = moving[0].diffusivity.tree, np.linspace(axis.origin, axis.end, 201)
    if {name for name in variables(tree) if not is_symbol(name)} != {"x"}:
        return 1.0
    profile = substitute(tree, {**unknowns.typical})
    typical = evaluate(profile, x=x)
    draws = unknowns.values(unknowns.sample[: PRIOR_DRAWS if unknowns else 1])
    others = np.array([evaluate(tree, x=x, **unknowns.by_symbol(values)) for values in draws])
    spread, left = (np.median(np.ptp(np.log(table), axis=1)) for table in (others, others / typical))
    return profile if np.isfinite(np.log(typical)).all() and left < spread else 1.0


def build_space(problem: Problem, grid: Grid) -> Space:
    domain, equations = problem.domain, problem.equations
    closed = domain.kind == "dirichlet" and any(equation.flux or equation.diffusion_varies for equation in equations)
    points = [count + 2 if closed else count for count in grid.points]
    sizes = zip(domain.lengths, grid.modes, points, domain.origins, strict=True)
    axes = [Axis(domain.kind, *size, closed=closed) for size in sizes]
    if suits_plain_modes(domain, equations, grid.scheme):
        return Space(fourier_basis(axes), problem.fields, problem.named_fields)
    free = tuple(field for field, equation in enumerate(equations) if not equation.moves)
    is_held = {"left": domain.kind.startswith("dirichlet"), "right": domain.kind.endswith("dirichlet")}
    lifted = (end for end in is_held if is_held[end] and (free or any(end in e.held for e in equations)))
    axis = EnrichedAxis(
        plain=axes[0],
        dimension=domain.dimension,
        smooth_ends=any(equation.moves or not equation.inflow for equation in equations),
        jumps=_jumps(equations, axes[0]),
        lifted=tuple(lifted),
        diffusivity=_diffusivity_profile(problem, axes[0]),
    )
    return Space(Enriched(axis), problem.fields, problem.named_fields, free)
