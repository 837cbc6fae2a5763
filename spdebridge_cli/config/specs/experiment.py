"""The whole file."""

from collections.abc import Callable
from typing import Any

from pydantic import Field

from ...errors import InputError
from ..faults import Fault, Origins
from .curves import resolve_curve
from .grid import GridSpec, resolve_grid
from .kinds import Natural, Positive, Seed, Spec
from .observation import ObservationSpec, operator_faults, resolve_observation
from .sampler import SamplerSpec, sampler_faults
from .spde import SpdeSpec, resolve_spde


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


def resolve(spec: ExperimentSpec, origins: Origins, faults: list[Fault]) -> ExperimentSpec:
    """Checks between keys, and the defaults that depend on other keys. A resolved spec refers to no file."""
    faults.extend(sampler_faults(spec.sampler, spec.grid, spec.observation))
    if spec.observation:
        faults.extend(operator_faults(spec.observation, spec.spde.domain, spec.grid))
    update: dict[str, Any] = {"grid": spec.grid.model_copy(update={"steps": None})}

    def attempt(section: str, table_key: str, build: Callable[[], Any]) -> None:
        try:
            update[section] = build()
        except Fault as fault:
            faults.append(fault)
        except InputError as error:
            faults.append(Fault(table_key, str(error)))

    attempt("spde", "spde.initial", lambda: resolve_spde(spec.spde, spec.grid.mode_count, origins, faults))
    attempt("grid", "grid", lambda: resolve_grid(spec.grid, spec.spde.domain, faults))
    tables = {}
    for name, curve in spec.spde.tables.items():
        try:
            tables[name] = resolve_curve(curve, ("spde", "tables", name), spec.grid, origins, faults)
        except Fault as fault:
            faults.append(fault)
    update["spde"] = update.get("spde", spec.spde).model_copy(update={"tables": tables})
    if observation := spec.observation:
        attempt("observation", "observation.values", lambda: resolve_observation(observation, update["grid"], origins))
    return spec.model_copy(update=update)
