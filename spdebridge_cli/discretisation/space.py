"""The basis of an experiment: plain modes where they suit its ends and coefficients, and else an enriched one."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..config.faults import Fault
from ..config.specs.domain import Domain
from ..config.specs.grid import MOST_LAYERS
from ..engine.bases.enriched import Enriched
from ..engine.bases.enriched_axis import LAYER_RATIO, EnrichedAxis
from ..engine.bases.fourier import fourier_basis
from ..engine.bases.trigonometric import Axis
from ..engine.formulas.expression import Expression, evaluate, substitute, variables
from ..engine.formulas.shares import switches
from ..engine.priors import PROBES, is_symbol
from ..engine.scheme import STAGES
from ..engine.space import Space
from ..problem.equation import Equation
from ..problem.problem import Problem
from .grid import Grid
from .subgrid import MOST_PLACES, sensor_places

MOST_JUMPS = 32  # that get functions of their own; more are left to the quadrature


def suits_plain_modes(domain: Domain, equations: Sequence[Equation], scheme: str) -> bool:
    if len(domain.lengths) == 2 or domain.kind == "periodic":
        return True
    if domain.is_radial or "-" in domain.kind or any(equation.capacity.tree != 1 for equation in equations):
        return False
    if any(e.held or e.dropped or e.has_slopes or (e.moves and e.inflow) for e in equations):
        return False
    if domain.kind == "neumann" or all(e.moves for e in equations):
        return True
    # Where nothing moves, `dirichlet` may be meant as the basis of the noise. Earlier releases took it so.
    is_noisy = any(e.noise.tree != 0 for e in equations)
    return is_noisy and STAGES[scheme] == 1 and not any(e.moves for e in equations)


def suits_layers(problem: Problem, grid: Grid) -> bool:
    """Tell whether the field can have a thin layer at an end, and the basis has no fast transform to lose."""
    is_plain = not grid.layers and suits_plain_modes(problem.domain, problem.equations, grid.scheme)
    return not is_plain and any(equation.moves for equation in problem.equations)


def layers_for_ring(domain: Domain, modes: int) -> int:
    """Return the layers that reach down to the inner radius, near which a field varies with the log of the radius."""
    if not domain.is_radial or not domain.origins[0]:
        return 0
    return int(np.clip(math.log(domain.lengths[0] / domain.origins[0] / modes, LAYER_RATIO) + 1, 0, MOST_LAYERS))


def _jumps(equations: Sequence[Equation], axis: Axis) -> tuple[float, ...]:
    """Return the fixed places where a formula of F switches."""
    trees = [formula.tree for equation in equations for formula in equation.pointwise()]
    places, least = switches(trees, "x", axis.origin, axis.end), 1e-7 * axis.length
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
    moving, unknowns = [e for e in problem.equations if e.moves], problem.parameters.unknowns
    if len(moving) != 1 or _names_modes(problem):
        return 1.0
    tree, x = moving[0].diffusivity.tree, np.linspace(axis.origin, axis.end, 201)
    if {name for name in variables(tree) if not is_symbol(name)} != {"x"}:
        return 1.0
    profile = substitute(tree, {**unknowns.typical})
    typical = evaluate(profile, x=x)
    draws = unknowns.values(unknowns.sample[: PROBES // 4 if unknowns else 1])
    others = np.array([evaluate(tree, x=x, **unknowns.by_symbol(values)) for values in draws])
    spread, left = (np.median(np.ptp(np.log(table), axis=1)) for table in (others, others / typical))
    return profile if np.isfinite(np.log(typical)).all() and left < spread else 1.0


@lru_cache(maxsize=16)
def _enriched(axis: EnrichedAxis) -> Enriched:
    """Return the basis of an equal axis, if that has been built, as for the same modes on other steps."""
    return Enriched(axis)


def build_space(problem: Problem, grid: Grid) -> Space:
    domain, equations = problem.domain, problem.equations
    closed = domain.kind == "dirichlet" and any(e.flux or e.diffusion_varies or e.has_means for e in equations)
    places = sensor_places(problem) if grid.subgrid else ()
    if places is None:
        raise Fault(
            "grid.subgrid",
            f"needs one observation of point values, at no more than {MOST_PLACES:,} places; remove this key",
        )
    sensors, free = len(places), tuple(field for field, equation in enumerate(equations) if not equation.moves)
    if domain.is_meshed:
        from .polygon import polygon_basis  # imports shapely and scikit-fem

        return Space(polygon_basis(problem, grid), problem.fields, problem.named_fields, free, sensors)
    points = [count + 2 if closed else count for count in grid.points]
    sizes = zip(domain.lengths, grid.modes, points, domain.origins, strict=True)
    axes = [Axis(domain.kind, *size, closed=closed) for size in sizes]
    if not grid.layers and suits_plain_modes(domain, equations, grid.scheme):
        return Space(fourier_basis(axes), problem.fields, problem.named_fields, sensors=sensors)
    is_held = {"left": domain.kind.startswith("dirichlet"), "right": domain.kind.endswith("dirichlet")}
    lifted = (end for end in is_held if is_held[end] and (free or any(end in e.held for e in equations)))
    axis = EnrichedAxis(
        plain=axes[0],
        dimension=domain.dimension,
        smooth_ends=any(equation.moves or not equation.inflow for equation in equations),
        jumps=_jumps(equations, axes[0]),
        lifted=tuple(lifted),
        diffusivity=_diffusivity_profile(problem, axes[0]),
        layers=grid.layers,
    )
    return Space(_enriched(axis), problem.fields, problem.named_fields, free, sensors)
