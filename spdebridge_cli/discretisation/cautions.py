"""Warnings about a model that no finer grid would mend, or that do not take one to see."""

from collections.abc import Container, Iterator

from ..config.faults import OBSERVATION, Caution, renamed, shown
from ..config.tables.cells import is_number, number_in
from ..engine.bases.basis import Basis
from ..engine.formulas.expression import variables
from ..engine.priors import Unknowns, is_symbol, symbol
from ..problem.equation import Equation
from .discrete import Discrete
from .grid import Grid
from .initial import initial_cautions
from .links import link_cautions
from .projections import projection_cautions


def unused_unknowns(discrete: Discrete) -> list[str]:
    """Return the unknowns that the model leaves out, so that its data can tell nothing about them."""
    model = discrete.model
    trees = [model.decay, model.noise, model.initial, model.start_sd_formula]
    trees += [shape.formula for shape in model.shapes] + [term.formula for term in model.drift.terms]
    trees += [term.formula for term in (model.amplitude.terms if model.amplitude else ())]
    trees += [term.kernel.formula for term in model.drift.terms if term.kernel]
    trees += model.linear.formulas if model.linear else []
    trees += [argument for prior in discrete.prior.priors for argument in prior.arguments]
    for data in discrete.problem.data:
        trees += [*data.noise_sd, *data.variables, data.correlation.tree if data.correlation else 0.0]
    used = frozenset().union(*map(variables, trees))
    names = {name.partition("[")[0] for name in used}
    return [name for name in discrete.prior.places if symbol(name) not in names and discrete.instruments]


def _unpaired_cosine(basis: Basis, grid: Grid) -> Iterator[Caution]:
    if basis.periodic and any(count % 2 == 0 for count in grid.modes):
        odd = [count | 1 for count in grid.modes]
        message = (
            "an even number on a periodic domain leaves the last cosine without its sine, so the result depends on"
            f" position where the equation does not; give {odd if len(odd) == 2 else odd[0]}"
        )
        yield Caution("grid.modes", message)


def _labels_alike(unknowns: Unknowns) -> Iterator[Caution]:
    """Warn of labels that differ only in letter case, in spaces, or in how a number is written."""
    for group in unknowns.groups:
        seen = dict[str | float, str]()
        for label in group.labels:
            is_short_number = is_number(label) and len(label) < 16  # which a float holds exactly
            key = number_in(label) if is_short_number else "".join(label.casefold().split())
            if (other := seen.setdefault(key, label)) != label:
                trouble = f"{shown(other)} and {shown(label)} count as two labels; if they are one, spell them alike"
                yield Caution(("spde", "parameters", group.prior.name, "by"), trouble)


def _constant_fluxes(equation: Equation) -> Iterator[Caution]:
    for key, tree in equation.flux:
        if tree != 0 and all(name == "t" or is_symbol(name) for name in variables(tree)):
            cure = f"a velocity c is `flux: c * {equation.name}`"
            yield Caution(key, f"is the same everywhere, and so carries nothing along; {cure}")


def cautions_of(discrete: Discrete, used_elsewhere: Container[str] = ()) -> list[Caution]:
    problem, basis, prior = discrete.problem, discrete.model.basis, discrete.prior
    unused = (problem.parameters.key_of(name) for name in unused_unknowns(discrete) if name not in used_elsewhere)
    cautions = [Caution(key, "has a prior, but the model does not use it; use or remove it") for key in unused]
    cautions += _unpaired_cosine(basis, discrete.grid)
    cautions += _labels_alike(prior)
    for equation in problem.equations:
        cautions += [*initial_cautions(equation, basis, problem.parameters.unknowns), *_constant_fluxes(equation)]
        cure = "give it a diffusivity, or remove this condition"
        trouble = f"is not used: {equation.name} neither diffuses nor drifts, and so has no boundary condition"
        cautions += [Caution(key, f"{trouble}; {cure}") for key in equation.dropped]
    for data, _, observation in discrete.instruments:
        with renamed(OBSERVATION, data.key, cautions):
            cautions += (
                caution for formula in data.operator.formulas for caution in projection_cautions(formula, basis)
            )
            cautions += link_cautions(discrete.model, observation, prior.typical)
    return cautions
