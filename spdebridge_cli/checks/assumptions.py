"""The assumptions of the paper's theorems, tested numerically on one model.

These concern the equation as the modes and the time step are refined without end. The discrete model is sampled
exactly whether they hold or not.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..config.faults import dotted
from ..discretisation.discrete import Discrete
from ..discretisation.spectra import far_spectra, final_variances, tail_power
from ..engine.arrays import Floats, some_of
from ..engine.formulas.expression import Expression, evaluate, substitute, variables
from ..engine.model import Model
from ..engine.observation import Observation
from ..engine.scheme import coefficients
from ..problem.equation import Equation
from ..problem.formula import without_means

HOLDS, FAILS, UNDECIDED = "holds", "fails", "undecided"
_severity = (HOLDS, UNDECIDED, FAILS).index
SPECTRUM_MODES = 2**20  # the decay and the noise are followed this far, to see how their tails fall
LARGEST_PROBED_U = 1e30  # a function that still grows towards this |u| counts as unbounded
_PROBED_U = np.concatenate(
    [
        -np.geomspace(LARGEST_PROBED_U, 1 / LARGEST_PROBED_U, 6001),
        [0],
        np.geomspace(1 / LARGEST_PROBED_U, LARGEST_PROBED_U, 6001),
    ]
)


class Finding(NamedTuple):
    assumption: str
    status: str
    reason: str


@np.errstate(all="ignore")
def _trace_class(a: Floats, q: Floats, model: Model, of_field: str) -> tuple[str, str]:
    """Judge whether the variances of the modes have a finite sum, and return the status with its reason.

    The decay rates `a` and the noise variances `q` run far beyond the grid's modes. `of_field` names their field.
    """
    terms = final_variances(a, q, model)
    power, earlier_power = tail_power(terms), tail_power(terms[: len(terms) // 4])
    if not np.isfinite(terms).all():
        return FAILS, f"beyond the grid, a_j or q_j{of_field} is undefined or the variance overflows"
    how = "vanish" if power == math.inf else f"go like j^{-power:.2f}"
    reason = f"far beyond the grid, the terms{of_field} {how}"
    if power > 1.1:
        return HOLDS, reason
    settled = abs(power - earlier_power) < 0.02
    return FAILS if power < 1.02 and settled else UNDECIDED, reason


@np.errstate(all="ignore")
def _guide_rate(model: Model, observation: Observation, point_values: bool) -> Finding:
    """Judge whether the guide's precision grows no faster than 1 / t, at a time t before the last exact values."""
    name = "t |R_t^-1| is bounded"
    exact = (observation.noise_sd[-1] == 0) & ~np.isnan(observation.values[-1])
    rows = observation.rows[observation.site[-1, exact]]
    if not len(rows):
        return Finding(name, HOLDS, "not needed: with noise on every component the guide stays bounded")
    rates = []
    for t in np.geomspace(1e-6 * model.kinds.lengths[0], model.duration, 40):
        root = rows * coefficients("exponential", model.by_mode(model.decay), model.by_mode(model.noise), t).s
        rates.append(t / np.linalg.svd(root, compute_uv=False)[-1] ** 2 if np.isfinite(root).all() else np.nan)
    reason = f"it ranges from {np.nanmin(rates):.3g} to {np.nanmax(rates):.3g} on this grid"
    if point_values:
        return Finding(name, UNDECIDED, f"{reason}, but a point value is not a bounded operator on L^2")
    return Finding(name, HOLDS, reason)


def _size(u: Floats, values: Floats) -> Floats:
    """Return the largest absolute value at each u."""
    return np.asarray(np.abs(values).max(axis=0))


def _steepness(u: Floats, values: Floats) -> Floats:
    """Return the largest absolute slope between each u and the next."""
    change = np.abs(np.diff(values))
    change[change < 1e-11 * np.abs(values[:, 1:])] = 0  # round-off
    return np.append(change.max(axis=0) / np.diff(u), 0)


def _along(function: Expression, typical: Mapping[str, float]) -> list[Expression]:
    """Return the function as several functions of one number u.

    In the first, all the fields and derivatives that it reads are u. In the others one of them is, and the rest are 1.
    """
    function = substitute(without_means(function), typical)
    reads = sorted(variables(function) - {"x", "y", "t"})
    choices: list[dict[str, Expression]] = [
        {read: "u" if name in (read, None) else 1.0 for read in reads} for name in [None, *reads]
    ]
    return list(dict.fromkeys(substitute(function, choice) for choice in choices))


@np.errstate(all="ignore")
def _supremum(
    function: Expression, model: Model, measure: Callable[[Floats, Floats], Floats]
) -> tuple[str, str, float]:
    """Judge whether `measure` of the function stays bounded in u, far out and on zooming in where it is largest.

    Return the status, its reason, and the largest value that was found.
    """
    points = some_of(model.basis.points, 9)
    at = {name: np.tile(grid[points], 5)[:, None] for name, grid in model.basis.coordinates.items()}
    at["t"] = np.repeat(np.linspace(model.times[0], model.times[-1], 5), len(points))[:, None]

    def on(u: Floats) -> Floats:
        return measure(u, evaluate(function, u=u, **at))

    sizes = on(_PROBED_U)
    near = np.nanmax(sizes[np.abs(_PROBED_U) < math.sqrt(LARGEST_PROBED_U)], initial=0)
    if np.nanmax(sizes, initial=0) > 1.5 * near:
        return FAILS, "grows without bound", math.inf
    if not np.isfinite(sizes).all():
        return (
            (FAILS, "is infinite for some u", near) if near == np.inf else (UNDECIDED, "is undefined for some u", near)
        )
    u, peaks = _PROBED_U, [near]
    for _ in range(3):
        i = int(sizes.argmax())
        u = np.linspace(u[max(i - 1, 0)], u[min(i + 2, len(u) - 1)], 301)
        peaks.append((sizes := np.nan_to_num(on(u), posinf=np.inf)).max())
    if peaks[-1] > 1.2 * max(peaks[:-1]) or peaks[-1] == np.inf:
        return FAILS, f"is unbounded near u = {u[150]:.3g}", peaks[-1]
    return HOLDS, f"is at most {max(peaks):.3g} for |u| up to {LARGEST_PROBED_U:g}", max(peaks)


def _worst(name: str, found: Sequence[tuple[str, str]], otherwise: str) -> Finding:
    """Return the worst of several statuses, with the reasons that were given for it, or `otherwise` if none was."""
    status = max((candidate for candidate, _ in found), key=_severity, default=HOLDS)
    return Finding(
        name,
        status,
        "; ".join(dict.fromkeys(reason for candidate, reason in found if candidate == status)) or otherwise,
    )


def _of(equation: Equation, model: Model) -> str:
    """Return the words that name an equation's field in a reason, or "" if the fields have no names."""
    return f" of {equation.name}" if model.space.named else ""


def _local_parts(equation: Equation) -> dict[str, Expression]:
    """Return the formulas of F that act point by point: the reaction, and the coupling's activation."""
    parts = {"reaction": equation.reaction.tree} if equation.reaction.tree != 0 else {}
    return parts | ({"activation": equation.coupling[1].tree} if equation.coupling else {})


def _of_drift(name: str, what: str, discrete: Discrete, measure: Callable[[Floats, Floats], Floats]) -> Finding:
    """Judge whether `measure` is bounded for every pointwise formula of F."""
    found, model = [], discrete.model
    for equation in discrete.problem.equations:
        for part, tree in _local_parts(equation).items():
            probes = [_supremum(function, model, measure) for function in _along(tree, discrete.prior.typical)]
            status, reason, _ = max(probes, key=lambda probe: (_severity(probe[0]), probe[2]))
            found.append((status, f"{what}the {part}{_of(equation, model)} {reason}"))
    return _worst(name, found, "there is no reaction or coupling")


@np.errstate(all="ignore")
def _whitened(field: int, equation: Equation, model: Model, q: Floats) -> tuple[str, str]:
    """Judge whether Q^(-1/2) F is bounded, given that F is. `q` runs far beyond the grid's modes."""
    of_field = _of(equation, model)
    if q.min() > 0 and tail_power(q) < 1e-4:
        return HOLDS, f"F is bounded, and q_j{of_field} stays away from 0"
    if variables(equation.reaction.tree) & {*model.space.fields}:
        return FAILS, f"q_j{of_field} tends to 0, and a pointwise term reaches all modes"
    kernels = [term.kernel for term in model.drift.terms if term.kernel and term.port.field == field]
    has_noise_in_all = model.basis.noisy_modes == model.basis.modes >= 16
    if (
        kernels
        and kernels[0].is_matrix
        and equation.reaction.tree == 0
        and has_noise_in_all
        and model.basis.diffusivity == 1
    ):
        terms = (model.basis.integrals(kernels[0].table({}).T) ** 2).sum(axis=0)
        terms = np.where(terms > 1e-24 * terms.max(), terms / q[: len(terms)], 0)
        if np.isfinite(terms).all() and (power := tail_power(terms)) > 1.5:
            how = "vanish" if power == math.inf else f"go like j^{-power:.1f}"
            return HOLDS, f"the kernel{of_field} smooths: the terms of |Q^(-1/2) K|^2 {how} on this grid"
    return UNDECIDED, f"q_j{of_field} tends to 0, and this grid does not show that F is smooth enough"


def _beyond_the_paper(equations: Sequence[Equation], model: Model) -> Iterator[Finding]:
    """Yield findings on the terms that the theorem does not cover, whatever their formulas."""
    unbounded, held = [], []
    for equation in equations:
        slopes = variables(equation.reaction.tree) & {
            f"{field}_{axis}" for field in model.space.fields for axis in "xy"
        }
        if slopes:
            unbounded.append(f"{dotted(equation.reaction.key)} reads {min(slopes)}")
        if equation.diffusion_varies:
            unbounded.append(f"{dotted(equation.diffusivity.key)} varies, so F holds second derivatives")
        unbounded += [f"{dotted(flux.key)} is differentiated" for flux in equation.flux if flux.tree != 0]
        unbounded += [f"{dotted(inflow.key)} acts at a point" for inflow in equation.inflow.values()]
        held += [f"{dotted(value.key)} is lifted off, and acts as a force" for value in equation.held.values()]
    if unbounded:
        yield Finding("F maps L^2 to itself", FAILS, "; ".join(dict.fromkeys(unbounded)))
    if held:
        yield Finding("the boundary is homogeneous", UNDECIDED, "; ".join(dict.fromkeys(held)))


def findings_of(discrete: Discrete) -> list[Finding]:
    """Test each assumption, with any unknowns at the medians of their priors."""
    equations, typical, observation = discrete.problem.equations, discrete.prior.typical, discrete.observation
    model, widths = discrete.model.at(typical), (data.measurements.sites.widths for data in discrete.problem.data)
    point_values = any(each is not None and not each.any() for each in widths)
    spectra = [far_spectra(equation, discrete, SPECTRUM_MODES) for equation in equations]
    found = [
        _trace_class(a, q, model, _of(equation, model)) for equation, (a, q) in zip(equations, spectra, strict=True)
    ]
    findings = [_worst("sum of q_j / a_j is finite", found, "")]
    if observation:
        findings.append(_guide_rate(model, observation.at(typical), point_values))
    if keys := [dotted(equation.amplitude.key) for equation in equations if equation.amplitude.tree != 1]:
        findings.append(Finding("the noise is additive", FAILS, f"it has an amplitude, in {', '.join(keys)}"))
    bounded = _of_drift("F is bounded", "", discrete, _size)
    whitened = [
        _whitened(i, equation, model, spectra[i][1]) for i, equation in enumerate(equations) if _local_parts(equation)
    ]
    if bounded.status != HOLDS:
        whitened = [(bounded.status, "that needs a bounded F")]
    return [
        *findings,
        bounded,
        _of_drift("F is Lipschitz", "the slope of ", discrete, _steepness),
        _worst("Q^(-1/2) F is bounded", whitened, "there is no reaction or coupling"),
        *_beyond_the_paper(equations, model),
    ]


def worst_findings(each: Sequence[Sequence[Finding]]) -> list[Finding]:
    """Return for each assumption the first of the experiments' findings that has the worst status."""
    by_name = defaultdict(list)
    for finding in chain(*each):
        by_name[finding.assumption].append(finding)
    return [max(found, key=lambda finding: _severity(finding.status)) for found in by_name.values()]
