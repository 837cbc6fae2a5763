"""Warnings about a model that no finer grid would mend, or that do not take one to see."""

from collections.abc import Iterator

from ...engine.bases.basis import Basis
from ...engine.formulas.expression import variables
from ...engine.model import Model
from ...engine.priors import Unknowns, is_symbol
from ..faults import Caution, shown
from ..specs.experiment import ExperimentSpec
from ..specs.operator import Averages
from ..tables.cells import is_number
from .equation import Equation, equations_of
from .functions import projection_cautions
from .initial import initial_cautions
from .observation import weight_formulas


def _unpaired_cosine(basis: Basis) -> Iterator[Caution]:
    if any(axis.boundary == "periodic" and axis.modes % 2 == 0 for axis in basis.axes):
        odd = [axis.modes | 1 for axis in basis.axes]
        message = (
            "an even number on a periodic domain leaves the last cosine without its sine, so the result depends on"
            f" position where the equation does not; give {odd if len(odd) == 2 else odd[0]}"
        )
        yield Caution("grid.modes", message)


def _labels_alike(unknowns: Unknowns) -> Iterator[Caution]:
    for group in unknowns.groups:
        seen = dict[str | float, str]()
        for label in group.labels:
            is_short_number = is_number(label) and len(label) < 16  # which a float holds exactly
            key = float(label.replace(",", ".")) if is_short_number else "".join(label.casefold().split())
            if (other := seen.setdefault(key, label)) != label:
                trouble = f"{shown(other)} and {shown(label)} count as two labels; if they are one, spell them alike"
                yield Caution(("spde", "parameters", group.prior.name, "by"), trouble)


def _constant_fluxes(equation: Equation) -> Iterator[Caution]:
    for key, tree in equation.flux:
        if tree != 0 and all(name == "t" or is_symbol(name) for name in variables(tree)):
            cure = f"a velocity c is `flux: c * {equation.name}`"
            yield Caution(key, f"is the same everywhere, and so carries nothing along; {cure}")


def model_cautions(spec: ExperimentSpec, model: Model) -> list[Caution]:
    spde, basis = spec.spde, model.basis
    cautions = [*_unpaired_cosine(basis), *_labels_alike(model.unknowns)]
    equations = equations_of(spde)
    for equation in equations:
        cautions += [*initial_cautions(equation, basis, model.unknowns), *_constant_fluxes(equation)]
        cure = "give it a diffusivity, or remove this condition"
        trouble = f"is not used: {equation.name} neither diffuses nor drifts, and so has no boundary condition"
        cautions += [Caution(key, f"{trouble}; {cure}") for key in equation.dropped]
    if spec.observation and isinstance(spec.observation.operator, Averages):
        for formula in weight_formulas(spde, spec.observation.operator):
            cautions += projection_cautions(formula, basis)
    return cautions
