"""The whole file."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Annotated, Self, TypeVar

import numpy as np
from pydantic import Field

from ...engine.formulas.expression import variables
from ...errors import InputError
from ..faults import OBSERVATION, Caution, Fault, Key, Origins, renamed, suggest
from ..formulas.parameters import EXPERIMENT, Labelled
from ..formulas.spelling import NAME
from ..readings.likelihood import labelled_in, likelihoods_of
from ..readings.resolve import resolve_observation
from .curves import resolve_curve
from .data_file import Name
from .grid import SECOND_ORDER, GridSpec, check_dimensions, resolve_grid
from .kinds import ROUND_OFF, SOME, FormulaOfFields, Natural, Positive, Seed, Spec, one_of
from .observation import ObservationSpec
from .sampler import SamplerSpec, sampler_faults
from .shapes import RegionalQuantity, resolve_domain
from .spde import SpdeSpec, parameters_of, resolve_spde

_Part = TypeVar("_Part")


if TYPE_CHECKING:
    AnyQuantity = str | RegionalQuantity
else:
    AnyQuantity = one_of(
        lambda value: "regions" if isinstance(value, dict) else "one", one=FormulaOfFields, regions=RegionalQuantity
    )


class OutputSpec(Spec):
    paths: Natural = Field(default=100, description="Whole paths stored for each chain")
    checkpoint_seconds: Positive = 30


class ExperimentSpec(Spec):
    """An spdebridge experiment"""

    seed: Seed | None = Field(default=None, description="Default: drawn, printed and stored")
    spde: SpdeSpec
    grid: GridSpec
    observation: ObservationSpec | None = None
    observations: Annotated[dict[Name, ObservationSpec], SOME] | None = Field(
        default=None, description="Instead of `observation`: several instruments, by name"
    )
    quantities: dict[Name, AnyQuantity] | None = Field(
        default=None, description="Numbers to report for each time, as in {total: integral(u)}"
    )
    sampler: SamplerSpec = SamplerSpec()
    output: OutputSpec = OutputSpec()

    @property
    def instruments(self) -> dict[Key, ObservationSpec]:
        """Return each observation, by its key."""
        named: dict[Key, ObservationSpec] = {
            ("observations", n): given for n, given in (self.observations or {}).items()
        }
        return {OBSERVATION: self.observation} if self.observation else named

    def with_instruments(self, instruments: Sequence[ObservationSpec]) -> Self:
        if self.observations:
            return self.model_copy(update={"observations": dict(zip(self.observations, instruments, strict=True))})
        return self.model_copy(update={"observation": instruments[0]}) if instruments else self


def _truth_faults(observation: ObservationSpec, spde: SpdeSpec) -> Iterator[Fault]:
    if observation.truth and observation.values != "simulate":
        yield Caution("observation.truth", "is not used, since the values are not simulated; remove it")
        return
    parameters, unknowns = spde.parameters, parameters_of(spde).unknowns
    priors = unknowns.names
    for name, value in (observation.truth or {}).items():
        key, plain = ("observation", "truth", name), unicodedata.normalize("NFKC", name)
        if plain in (spde.functions or ()):
            yield Fault(key, "is a function, whose truth is drawn from its prior; remove it, and vary observation.seed")
        elif plain not in parameters:
            yield Fault(key, f"is not in spde.parameters; {suggest(name, priors) if priors else 'remove it'}")
        elif isinstance(value, tuple) and not isinstance(parameters[plain], Labelled):
            yield Fault(key, f"needs one number, since {name} has no `by`")
        elif plain not in priors and parameters[plain] != value:
            yield Caution(key, f"is not used, since {name} has no prior: the truth has {parameters[plain]}; remove it")
        elif plain in priors and not any(map(variables, unknowns.priors[priors.index(plain)].arguments)):
            low, high = unknowns.bounds[:, priors.index(plain)]
            if not np.allclose(np.clip(value, low, high), value, rtol=ROUND_OFF, atol=0):
                yield Caution(key, f"lies outside its prior, {parameters[plain]}, so no fit can find it; change one")


def _joint_faults(spec: ExperimentSpec) -> Iterator[Fault]:
    """Yield the faults that only all instruments together show, and those of the quantities' names."""
    instruments = spec.instruments
    if spec.observation and spec.observations:
        yield Fault("observations", "cannot stand beside `observation`; move that one here, under a name")
    for name in spec.quantities or ():
        if not re.fullmatch(NAME, name) or name in ("chain", "draw", "time"):
            yield Fault(("quantities", name), "this name is taken or not possible; use letters, digits and _")
    if len({given.values == "simulate" for given in instruments.values()}) > 1:
        key = next(key for key, given in instruments.items() if given.values == "simulate")
        yield Fault((*key, "values"), "would be simulated, but others are measured; give the values, or simulate all")
    with suppress(Fault):  # which the instrument has reported
        used = {
            name for given in instruments.values() for name in labelled_in(likelihoods_of(given, spec.spde), spec.spde)
        }
        for name, by in parameters_of(spec.spde).by.items() if instruments else ():
            cure = "put it there, as in `likelihood: normal(u + offset, 0.1)`, or remove it"
            cure = "for one in each experiment, add `experiments`" if by == EXPERIMENT else cure
            if name not in used:
                yield Fault(
                    ("spde", "parameters", name), f"has `by`, but observation.likelihood does not use it; {cure}"
                )


def resolve(spec: ExperimentSpec, origins: Origins, faults: list[Fault]) -> ExperimentSpec:
    """Check between keys, and fill in the defaults that depend on others. A resolved spec refers to no file."""
    spde, grid = spec.spde, spec.grid

    def attempt(build: Callable[[], _Part], fallback: _Part, table_key: Key | str = ()) -> _Part:
        try:
            return build()
        except Fault as fault:
            faults.append(fault)
        except InputError as error:
            faults.append(Fault(table_key, str(error)))
        return fallback

    try:
        domain = resolve_domain(spde.domain, origins, faults)
        check_dimensions(grid, domain)
        clock, _ = grid.clock, grid.span
    except Fault as fault:  # all positions or all times depend on it
        faults.append(fault)
        return spec
    has_capacity = any(field.capacity is not None for field in spde.equations.values())
    grid = attempt(
        partial(resolve_grid, grid, domain, faults, has_capacity),
        grid.model_copy(update={"steps": None, "times": None}),
    )
    if spec.sampler.guiding == "continuous" and grid.scheme == SECOND_ORDER:  # the paper's guide has a diagonal step
        grid = grid.model_copy(update={"linear": grid.linear or "diagonal"})
    tables = {}
    for name, curve in spde.tables.items():
        key: Key = ("spde", "tables", name)
        tables[name] = attempt(partial(resolve_curve, curve, key, clock, domain, origins, faults), curve, key)
    spde = spde.model_copy(update={"tables": tables, "domain": domain})
    spde = attempt(partial(resolve_spde, spde, grid.mode_count, origins, faults), spde, "spde.initial")
    quantities = spec.quantities and {
        name: given
        if isinstance(given, str)
        else attempt(partial(given.resolved, ("quantities", name), domain, origins), given)
        for name, given in spec.quantities.items()
    }
    spec, instruments = spec.model_copy(update={"spde": spde, "grid": grid, "quantities": quantities}), []
    lacks_table = any(fault.key[:2] == ("spde", "tables") for fault in faults if not isinstance(fault, Caution))
    if lacks_table and any(given.likelihood for given in spec.instruments.values()):
        return spec  # a likelihood may call the table that could not be read
    faults.extend(_joint_faults(spec))
    for key, given in spec.instruments.items():
        with renamed(OBSERVATION, key, faults):
            read = partial(
                resolve_observation,
                given,
                spde,
                grid,
                origins.within(OBSERVATION, key),
                faults,
                spec.sampler.validation.column,
            )
            instruments.append(attempt(read, given, "observation.values"))
            faults.extend(_truth_faults(given, spde))
    spec = spec if spec.observation and spec.observations else spec.with_instruments(instruments)
    faults.extend(sampler_faults(spec.sampler, grid, spec.observation))
    return spec


def on_grid(spec: ExperimentSpec, keys: Mapping[str, object]) -> ExperimentSpec:
    """Return a resolved experiment with these keys of its grid filled in, and its data placed on that grid."""
    update = {name: tuple(value) if isinstance(value, list) else value for name, value in keys.items()}
    grid, instruments = spec.grid.model_copy(update=update), [given.model_copy() for given in spec.instruments.values()]
    for given in instruments:
        given._readings = given.measurements.on(grid, grid.edges)
    return spec.model_copy(update={"grid": grid}).with_instruments(instruments)
