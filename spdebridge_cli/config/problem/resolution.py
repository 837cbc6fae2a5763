"""Warnings where the grid cannot show what the formulas say."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...engine.basis import Basis
from ...engine.formulas.expression import Expression, call, substitute, variables
from ...engine.integrals import rulers
from ...engine.integrals.coarseness import Probe, enough, probes, too_coarse
from ...engine.model import Model
from ..faults import Caution, Key
from ..specs.experiment import ExperimentSpec
from ..specs.operator import Averages
from .equation import Equation, equations_of
from .functions import projection_cautions
from .initial import initial_cautions
from .observation import weight_formulas

MOST_STEPS = 200_000  # that a cure may name
MOST_POINTS = {1: 100_000, 2: 5000}  # along an axis of an interval, and of a rectangle


class OnGrid(NamedTuple):
    """A formula that is evaluated only where these rulers say."""

    key: Key
    expression: Expression
    rulers: list[rulers.Ruler]


def _kernel(key: Key, kernel: Expression, basis: Basis) -> OnGrid:
    first = basis.axes[0]
    if len(basis.axes) == 2:
        along = [rulers.of_offsets(f"the offset in {'xy'[i]}", axis, i) for i, axis in enumerate(basis.axes)]
        distance = call("sqrt", call("add", *(call("power", ruler.name, 2.0) for ruler in along)))
    elif variables(kernel) == {"r"}:
        along = [rulers.of_offsets("x - z", first, 0)]
        distance = call("abs", "x - z")
    else:
        along = [rulers.in_space(name, first, 0) for name in "zx"]
        distance = call("abs", call("subtract", "x", "z"))
        if first.boundary == "periodic":
            distance = call("min", distance, call("subtract", first.length, distance))
    return OnGrid(key, substitute(kernel, {"r": distance}), along)


def _on_grid(equation: Equation, model: Model) -> Iterator[OnGrid]:
    """With the unknowns at the medians of their priors."""
    space = [rulers.in_space("xy"[i], axis, i) for i, axis in enumerate(model.basis.axes)]
    time, typical = [rulers.in_time(model.times)], model.unknowns.typical
    for key, tree in [*equation.pointwise(), *equation.held.values()]:
        yield OnGrid(key, substitute(tree, typical), space + time)
    if equation.coupling:
        key, kernel = equation.coupling[0]
        yield _kernel(key, substitute(kernel, typical), model.basis)


def _finding(probe: Probe) -> str:
    ruler = probe.ruler
    comparisons = sorted(probe.compare(ruler.size), key=lambda comparison: comparison.score)
    line = comparisons[3 * len(comparisons) // 4]  # a bad one, but no freak
    at = ", ".join(f"{name} = {value:.6g}" for name, value in (probe.states | line.at).items())
    where = f"along {ruler.name} (at {at})" if at else f"along {ruler.name}"
    grid = f"the {ruler.size} {'steps' if ruler.axis is None else 'points'}"
    true, found = f"{line.integral:.3g}", f"{line.grid_integral:.3g}"
    if line.integral_score > min(1, line.variation_score) and true != found:
        return f"{where} a term has the integral {true}, but {grid} give it {found}"
    return f"{where} {grid} see only {max(line.variation_seen, 0):.0%} of a term's rise and fall"


def _finer_grid(parts: Sequence[Sequence[Probe]], basis: Basis, steps: int, in_time: bool) -> str | None:
    def along(axis: int | None) -> list[Probe]:
        return [probe for part in parts for probe in part if probe.ruler.axis == axis]

    if in_time:
        # A multiple keeps the times of the observations on the grid.
        count = enough(along(None), steps, unit=steps, most=max(MOST_STEPS, 2 * steps))
        return None if count is None else f"grid.steps: {count}"
    most = MOST_POINTS[len(basis.axes)]
    counts = [enough(along(i), axis.points, unit=1, most=most) for i, axis in enumerate(basis.axes)]
    return None if None in counts else f"grid.points: {counts if len(counts) == 2 else counts[0]}"


def grid_cautions(formulas: Sequence[OnGrid], basis: Basis, steps: int) -> Iterator[Caution]:
    found = [probes(formula.expression, formula.rulers) for formula in formulas]
    every_part = [part for parts in found for part in parts]
    for formula, parts in zip(formulas, found, strict=True):
        for in_time in (False, True):
            probe = too_coarse(parts, in_time)
            if probe is None:
                continue
            # Following the advice should not bring a warning about another formula.
            finer = _finer_grid(every_part, basis, steps, in_time) or _finer_grid(parts, basis, steps, in_time)
            if finer:
                cure = f"`{finer}` would do"
            else:
                key = "grid.steps" if in_time else "grid.points"
                cure = f"no value of {key} was found that would do, so widen the feature, keeping its integral"
            yield Caution(formula.key, f"changes too fast for the grid: {_finding(probe)}; {cure}")


def _unpaired_cosine(basis: Basis) -> Iterator[Caution]:
    if any(axis.boundary == "periodic" and axis.modes % 2 == 0 for axis in basis.axes):
        odd = [axis.modes | 1 for axis in basis.axes]
        message = (
            "an even number on a periodic domain leaves the last cosine without its sine, so the result depends on"
            f" position where the equation does not; give {odd if len(odd) == 2 else odd[0]}"
        )
        yield Caution("grid.modes", message)


def resolution_cautions(spec: ExperimentSpec, model: Model) -> list[Caution]:
    spde, basis = spec.spde, model.basis
    cautions = list(_unpaired_cosine(basis))
    equations = equations_of(spde)
    for equation in equations:
        cautions += initial_cautions(equation, basis, model.unknowns)
    if spec.observation and isinstance(spec.observation.operator, Averages):
        for formula in weight_formulas(spde, spec.observation.operator):
            cautions += projection_cautions(formula, basis)
    on_grid = [formula for equation in equations for formula in _on_grid(equation, model)]
    return [*cautions, *grid_cautions(on_grid, basis, model.steps)]
