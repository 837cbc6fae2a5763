"""Warnings where the grid cannot show what the formulas say."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...engine import rulers
from ...engine.arrays import Floats
from ...engine.basis import Basis
from ...engine.coarseness import Probe, enough, probes, too_coarse
from ...engine.expression import Expression, call, variables
from ...engine.model import Model
from ...engine.terms import replaced
from ..faults import Caution
from ..specs.experiment import ExperimentSpec
from ..specs.initial import InitialProfile
from ..specs.operator import Averages
from ..specs.spde import SpdeSpec
from .functions import formula_of, projection_cautions
from .profile import profile_cautions

MOST_STEPS = 200_000  # that a cure may name
MOST_POINTS = {1: 100_000, 2: 5000}  # along an axis of an interval, and of a rectangle


class OnGrid(NamedTuple):
    """A formula that is evaluated only where these rulers say."""

    key: str
    expression: Expression
    rulers: list[rulers.Ruler]


def _kernel(key: str, kernel: Expression, basis: Basis) -> OnGrid:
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
    return OnGrid(key, replaced(kernel, {"r": distance}), along)


def _on_grid(spde: SpdeSpec, basis: Basis, times: Floats) -> Iterator[OnGrid]:
    space = [rulers.in_space("xy"[i], axis, i) for i, axis in enumerate(basis.axes)]
    time = [rulers.in_time(times)]
    yield OnGrid("spde.reaction", formula_of(spde, spde.reaction, "u", "x", "y", "t"), space + time)
    if spde.coupling:
        yield _kernel("spde.coupling.kernel", formula_of(spde, spde.coupling.kernel, "x", "z", "r"), basis)
        yield OnGrid("spde.coupling.activation", formula_of(spde, spde.coupling.activation, "u", "t"), time)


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
    if isinstance(spde.initial, str):
        cautions += projection_cautions(spde, basis, spde.initial, "spde.initial")
    if isinstance(spde.initial, InitialProfile):
        cautions += profile_cautions(spde.initial, basis, "spde.initial")
    if spec.observation and isinstance(spec.observation.operator, Averages):
        for i, text in enumerate(spec.observation.operator.weights):
            cautions += projection_cautions(spde, basis, text, ("observation", "operator", "weights", i))
    return [*cautions, *grid_cautions(list(_on_grid(spde, basis, model.times)), basis, model.steps)]
