"""The whole file."""

import unicodedata
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TypeVar

import numpy as np
from pydantic import Field

from ...engine.formulas.expression import variables
from ...errors import InputError
from ..faults import Caution, Fault, Key, Origins, suggest
from ..formulas.parameters import Labelled, read_parameters
from ..readings.resolve import resolve_observation
from .curves import resolve_curve
from .grid import SECOND_ORDER, GridSpec, check_dimensions, resolve_grid
from .kinds import ROUND_OFF, Natural, Positive, Seed, Spec
from .observation import ObservationSpec
from .sampler import SamplerSpec, sampler_faults
from .spde import SpdeSpec, resolve_spde

_Part = TypeVar("_Part")


class OutputSpec(Spec):
    paths: Natural = Field(default=100, description="Whole paths stored for each chain")
    checkpoint_seconds: Positive = 30


class ExperimentSpec(Spec):
    """An spdebridge experiment"""

    seed: Seed | None = Field(default=None, description="Default: drawn, printed and stored")
    spde: SpdeSpec
    grid: GridSpec
    observation: ObservationSpec | None = None
    sampler: SamplerSpec = SamplerSpec()
    output: OutputSpec = OutputSpec()


def _truth_faults(observation: ObservationSpec, parameters: Mapping[str, object]) -> Iterator[Fault]:
    if observation.truth and observation.values != "simulate":
        yield Caution("observation.truth", "is not used, since the values are not simulated; remove it")
        return
    unknowns = read_parameters(parameters, [])[0].unknowns
    priors = unknowns.names
    for name, value in (observation.truth or {}).items():
        key, plain = ("observation", "truth", name), unicodedata.normalize("NFKC", name)
        if plain not in parameters:
            yield Fault(key, f"is not in spde.parameters; {suggest(name, priors) if priors else 'remove it'}")
        elif isinstance(value, tuple) and not isinstance(parameters[plain], Labelled):
            yield Fault(key, f"needs one number, since {name} has no `by`")
        elif plain not in priors and parameters[plain] != value:
            yield Caution(key, f"is not used, since {name} has no prior: the truth has {parameters[plain]}; remove it")
        elif plain in priors and not any(map(variables, unknowns.priors[priors.index(plain)].arguments)):
            low, high = unknowns.bounds[:, priors.index(plain)]
            if not np.allclose(np.clip(value, low, high), value, rtol=ROUND_OFF, atol=0):
                yield Caution(key, f"lies outside its prior, {parameters[plain]}, so no fit can find it; change one")


def resolve(spec: ExperimentSpec, origins: Origins, faults: list[Fault]) -> ExperimentSpec:
    """Checks between keys, and the defaults that depend on other keys. A resolved spec refers to no file."""
    spde, grid, domain = spec.spde, spec.grid, spec.spde.domain

    def attempt(build: Callable[[], _Part], fallback: _Part, table_key: Key | str = ()) -> _Part:
        try:
            return build()
        except Fault as fault:
            faults.append(fault)
        except InputError as error:
            faults.append(Fault(table_key, str(error)))
        return fallback

    try:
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
        key = ("spde", "tables", name)
        tables[name] = attempt(partial(resolve_curve, curve, key, clock, domain, origins, faults), curve, key)
    spde = spde.model_copy(update={"tables": tables})
    spde = attempt(partial(resolve_spde, spde, grid.mode_count, origins, faults), spde, "spde.initial")
    observation = spec.observation
    if (
        observation
        and observation.likelihood
        and any(fault.key[:2] == ("spde", "tables") for fault in faults if not isinstance(fault, Caution))
    ):
        return spec  # the likelihood may call a table that could not be read
    if observation:
        read = partial(resolve_observation, observation, spde, grid, origins, faults)
        observation = attempt(read, observation, "observation.values")
        faults.extend(_truth_faults(observation, spde.parameters))
    faults.extend(sampler_faults(spec.sampler, grid, observation))
    return spec.model_copy(update={"spde": spde, "grid": grid, "observation": observation})


def on_grid(spec: ExperimentSpec, keys: Mapping[str, object]) -> ExperimentSpec:
    """Return a resolved experiment with these keys of its grid filled in, and its data placed on that grid."""
    update = {name: tuple(value) if isinstance(value, list) else value for name, value in keys.items()}
    grid, observation = spec.grid.model_copy(update=update), spec.observation
    if observation:
        observation = observation.model_copy()
        observation._readings = observation.measurements.on(grid, grid.edges)
    return spec.model_copy(update={"grid": grid, "observation": observation})
