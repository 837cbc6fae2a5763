"""What an experiment says about the world, apart from how it is to be computed."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..config.faults import OBSERVATION, Fault, Key, renamed, shown, suggest
from ..config.formulas.parameters import Parameters
from ..config.readings.likelihood import Written, likelihoods_of
from ..config.readings.measurements import Measurements
from ..config.specs.clock import Clock
from ..config.specs.domain import Domain
from ..config.specs.experiment import ExperimentSpec
from ..config.specs.kinds import as_tuple
from ..config.specs.observation import ObservationSpec
from ..config.specs.spde import SpdeSpec, parameters_of
from ..engine.arrays import Floats
from ..engine.formulas.expression import Expression
from ..engine.quantities import Quantity
from .equation import Equation, InitialModes, domain_of, equations_of
from .formula import Formula, formula_of
from .operators import OPERATORS, Operator


@dataclass(frozen=True)
class Simulation:
    """How the values are to be simulated."""

    seed: int
    truth: Mapping[str, float | tuple[float, ...]]  # by the names that the user wrote; the others are drawn

    def of(self, name: str) -> tuple[str, float | tuple[float, ...]] | None:
        """Return the true value of a parameter, with its name as it was written, if it is given."""
        return next((pair for pair in self.truth.items() if unicodedata.normalize("NFKC", pair[0]) == name), None)


@dataclass(frozen=True)
class Data:
    """What one instrument has measured."""

    key: Key
    operator: Operator
    measurements: Measurements
    site_fields: tuple[int, ...]  # the field that each site reads, or one for all sites
    noise_sd: tuple[Expression, ...]  # one for all sensors, or one for each
    likelihoods: dict[str | None, Written]  # instead of that; see `likelihoods_of`
    correlation: Formula | None  # its time, or its length; the last part of its key says which
    is_simulated: bool
    has_values: bool  # False until they have been simulated

    @property
    def variables(self) -> frozenset[str]:
        return frozenset[str]().union(*(written.variables for written in self.likelihoods.values()))

    @property
    def reads_slopes(self) -> bool:
        return any(written.slopes for written in self.likelihoods.values())


@dataclass(frozen=True)
class Problem:
    domain: Domain
    equations: tuple[Equation, ...]
    named_fields: bool  # results then get an axis of fields
    parameters: Parameters  # with the priors
    span: tuple[float, float]  # the first and the last time
    clock: Clock
    data: tuple[Data, ...]
    simulation: Simulation | None  # None for measured values
    quantities: Mapping[str, Quantity]
    where: Mapping[str, Expression]  # the condition that selects each part of the boundary
    fitted_span: tuple[float, float]  # stays as it is when a forecast has another `span`

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(equation.name for equation in self.equations)

    @property
    def trees(self) -> list[Expression]:
        """Return the formulas that may depend on the time, the position or the fields."""
        formulas = (
            f for e in self.equations for f in (*e.pointwise(), *e.held.values(), e.initial, *(e.coupling or ()))
        )
        laws = (written for data in self.data for written in data.likelihoods.values())
        return [
            *(f.tree for f in formulas if isinstance(f, Formula)),
            *(a for written in laws for a in written.arguments),
        ]

    @property
    def observed_times(self) -> Floats:
        return np.unique(np.concatenate([np.zeros(0), *(data.measurements.times for data in self.data)]))

    @property
    def named_modes(self) -> int:
        """Return the highest mode number that the initial state or the operator names, or 0."""
        starts = (equation.initial for equation in self.equations)
        counts = [len(start.parts[0][1]) for start in starts if isinstance(start, InitialModes)]
        return max([0, *counts, *(number for data in self.data for number in data.operator.mode_numbers)])


def fields_read(fields: Sequence[str], written: Mapping[str | None, Written]) -> dict[str | None, int]:
    """Return the field that a site reads, by its name. One that names a likelihood reads the first in its formula."""
    reads = {
        name: [i for i, u in enumerate(fields) if law.variables & {u, f"{u}_x", f"{u}_y"}]
        for name, law in written.items()
    }
    return {name: (read or [0])[0] for name, read in reads.items()} | {u: i for i, u in enumerate(fields)}


def _site_fields(given: ObservationSpec, fields: list[str], written: Mapping[str | None, Written]) -> list[int]:
    """Under a likelihood a site may have another name than a field's, or none."""
    names, first = given.measurements.sites.fields, fields_read(fields, written)
    if written and given.operator.field in (None, *fields, *written):
        return [first.get(name, first.get(None, 0)) for name in names or [None]]
    if names is None and len(fields) > 1:
        raise Fault("observation.operator", f"needs `field`, to say which of {', '.join(fields)} it reads; add it")
    for name in sorted(set(names or ()) - set(fields)):
        key = "observation.values.field" if given.operator.field is None else "observation.operator.field"
        raise Fault(key, f"{shown(name)} is not a field; {suggest(name, fields)}")
    return [fields.index(name) for name in names] if names else [0]


def _data(key: Key, given: ObservationSpec, spde: SpdeSpec) -> Data:
    with renamed(OBSERVATION, key):
        written, reach = likelihoods_of(given, spde), given.correlation and given.correlation.reach
        return Data(
            key=key,
            operator=OPERATORS[given.operator.kind](given.operator, spde),
            measurements=given.measurements,
            site_fields=tuple(_site_fields(given, list(spde.equations), written)),
            noise_sd=tuple(formula_of(spde, ("observation", "noise_sd"), sd).tree for sd in as_tuple(given.noise_sd)),
            likelihoods=written,
            correlation=formula_of(spde, ("observation", "correlation", reach[0]), reach[1]) if reach else None,
            is_simulated=given.values == "simulate",
            has_values=given.values != "simulate",
        )


def _simulation(spec: ExperimentSpec) -> Simulation | None:
    simulated = [given for given in spec.instruments.values() if given.values == "simulate"]
    seed = next((given.seed for given in simulated if given.seed is not None), spec.seed or 0)
    truth = {name: value for given in simulated for name, value in (given.truth or {}).items()}
    return Simulation(seed, truth) if simulated else None


def _quantities(spec: ExperimentSpec) -> Iterator[tuple[str, Quantity]]:
    """Yield each with its name. One over regions is there for each of those."""
    spde = spec.spde
    for name, given in (spec.quantities or {}).items():
        if isinstance(given, str):
            yield name, Quantity(formula_of(spde, ("quantities", name), given, "t").tree)
            continue
        text = given.formula or f"mean({given.field or next(iter(spde.equations))})"
        for label, region in given.within(spde.domain).items():
            tree = formula_of(spde, ("quantities", name, "formula"), text, "t", region=region).tree
            yield f"{name}[{label.replace('/', '_')}]", Quantity(tree, region)


def problem_of(spec: ExperimentSpec) -> Problem:
    spde, grid = spec.spde, spec.grid
    equations, data = tuple(equations_of(spde)), tuple(_data(*pair, spde) for pair in spec.instruments.items())
    return Problem(
        domain_of(spde),
        equations,
        bool(spde.fields),
        parameters_of(spde),
        grid.span,
        grid.clock,
        data,
        _simulation(spec),
        dict(_quantities(spec)),
        {
            name: formula_of(spde, (*spde.domain.key_of(name), "where"), part.where, "x", "y").tree
            for name, part in spde.domain.parts.items()
        },
        grid.span,
    )
