"""`spde`: the equation."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, SkipValidation, WithJsonSchema

from ...engine.priors import FAMILIES
from ..faults import Fault, Key, Origins, suggest
from ..formulas.parameters import Labelled, Parameters, read_parameters
from ..formulas.parser import KEYWORDS, LATER_FUNCTIONS, OVER_DOMAIN, Function, is_function
from ..formulas.spelling import NAME
from .curves import Curve
from .data_file import DataFile
from .domain import Domain, HeldEnd, OpenEnd
from .functions import FunctionSpec, declared
from .initial import Initial, InitialModes, read_profile
from .kinds import Activation, Capacity, Diffusivity, FormulaInU, Kernel, Quantity, Spec, Spectrum, one_or_many
from .noise import Noise, WhiteNoise

if TYPE_CHECKING:
    Flux = str | tuple[str, str]
else:
    Flux = one_or_many(FormulaInU, tuple[FormulaInU, FormulaInU])

_PARAMETER = WithJsonSchema({"type": ["number", "string", "object"], "properties": {"prior": {}, "by": {}}})


class CouplingSpec(Spec):
    """Adds the integral of kernel(x, z) * activation(u(z)) dz"""

    kernel: Kernel = Field(description="In x, z or their distance r; on a rectangle in r only")
    activation: Activation | None = Field(default=None, description="In u and t; default: the field itself")


class FieldSpec(Spec):
    """The equation of one field"""

    diffusivity: Diffusivity | None = Field(default=None, description="Adds div(D grad u); in x, (y,) t and u")
    capacity: Capacity | None = Field(default=None, description="Multiplies du; a number, or a formula in x (and y)")
    damping: Quantity | None = Field(default=None, description="Adds -damping * u")
    decay: Spectrum | None = Field(default=None, description="a_j as a formula, instead of diffusivity and damping")
    reaction: FormulaInU | None = Field(default=None, description="A pointwise term in u, u_x, (u_y,) x, (y,) and t")
    flux: Flux | None = Field(default=None, description="Adds -div(flux); [gx, gy] on a rectangle")
    coupling: CouplingSpec | None = None
    noise: Noise | None = None
    initial: Initial | None = Field(default=None, description="Default: 0")
    initial_noise: Noise | None = Field(default=None, description="The variances of the initial modes")


class _Setting(Spec):
    parameters: dict[str, Annotated[float | str | Labelled, SkipValidation, _PARAMETER]] = Field(
        default={}, description="Names that formulas may use; a prior, such as lognormal(0, 1), makes one unknown"
    )
    tables: dict[str, Curve] = Field(default={}, description="Measured functions that formulas may call")
    functions: dict[str, FunctionSpec] | None = Field(default=None, description="Unknown functions that they may call")
    domain: Domain


class SpdeSpec(FieldSpec, _Setting):
    """dX = (A X + F(t, X)) dt + Q^(1/2) dW, with A e_j = -a_j e_j and Q e_j = q_j e_j"""

    fields: dict[str, FieldSpec] | None = Field(default=None, description="Several fields, each with its equation")

    @property
    def equations(self) -> dict[str, FieldSpec]:
        return self.fields or {"u": self}

    def key_of(self, field: str) -> Key:
        return ("spde", "fields", field) if self.fields else ("spde",)


@lru_cache(maxsize=16)
def _parameters(
    given: tuple[tuple[str, float | str | Labelled], ...], functions: tuple[tuple[str, FunctionSpec], ...]
) -> Parameters:
    return read_parameters(dict(given), [], declared({name: spec.model_dump() for name, spec in functions}, []))[0]


def parameters_of(spde: SpdeSpec) -> Parameters:
    return _parameters(tuple(spde.parameters.items()), tuple((spde.functions or {}).items()))


def functions_in(spde: SpdeSpec, text: str) -> dict[str, Function]:
    """Return the tables and the unknown functions that a formula may call."""
    tables = {name: table.function(name) for name, table in spde.tables.items() if name in text}
    return tables | parameters_of(spde).callable


def _field_faults(field: FieldSpec, key: Key, domain: Domain, modes: float) -> Iterator[Fault]:
    if field.decay is not None and (field.diffusivity, field.damping) != (None, None):
        yield Fault((*key, "decay"), "replaces `diffusivity` and `damping`; remove those, or this")
    if field.flux is not None and isinstance(field.flux, tuple) != (len(domain.lengths) == 2):
        yield Fault((*key, "flux"), "needs one formula on an interval, and a pair, [gx, gy], on a rectangle")
    if field.initial_noise and field.initial_noise.amplitude is not None:
        yield Fault(
            (*key, "initial_noise", "amplitude"), "is for `noise` alone, since the start is Gaussian; remove it"
        )
    if isinstance(field.initial, InitialModes) and len(field.initial.modes) > modes:
        yield Fault((*key, "initial", "modes"), f"has more entries than the grid's {modes} modes; drop some")


def _name_faults(spde: SpdeSpec) -> Iterator[Fault]:
    taken = {*KEYWORDS, "pi", "π", "x", "y", "t", *spde.parameters}
    derivatives = {f"{field}_{axis}" for field in spde.equations for axis in "xy"}
    for section, names, rivals in (
        ("fields", spde.fields or {}, derivatives),
        ("tables", spde.tables, spde.equations),
        ("functions", spde.functions or {}, {*spde.equations, *spde.tables, *FAMILIES, *OVER_DOMAIN}),
    ):
        for name in names:
            if (
                not re.fullmatch(NAME, name)
                or name in {*taken, *rivals}
                or (is_function(name) and name not in LATER_FUNCTIONS)
            ):
                cure = "use letters, digits and _, and no name of a parameter, a function or a variable"
                yield Fault(("spde", section, name), f"this name is taken or not possible; {cure}")


def _boundary_faults(spde: SpdeSpec) -> Iterator[Fault]:
    for end, condition in spde.domain.conditions.items():
        if isinstance(condition, HeldEnd | OpenEnd):
            ((kind, formulas),) = condition
            for name in formulas.keys() - spde.equations if isinstance(formulas, dict) else ():
                yield Fault((*spde.domain.key_of(end), kind, name), f"is not a field; {suggest(name, spde.equations)}")


def _shape_faults(spde: SpdeSpec) -> Iterator[Fault]:
    if spde.fields:
        for name in FieldSpec.model_fields:
            if getattr(spde, name) is not None:
                yield Fault(("spde", name), f"describes one field; move it under spde.fields.{next(iter(spde.fields))}")
        return
    if (spde.decay, spde.diffusivity, spde.damping) == (None, None, None):
        yield Fault("spde", "needs `diffusivity`, `damping` or `decay`; add one (it may be 0)")


def _defaults(spde: SpdeSpec, name: str, field: FieldSpec) -> dict[str, Any]:
    defaults: dict[str, Any] = {"reaction": "0", "initial": "0", "noise": WhiteNoise(kind="white", sigma=0.0)}
    if field.decay is None:
        defaults |= {"diffusivity": 0.0, "damping": 0.0}
    update = {key: value for key, value in defaults.items() if getattr(field, key) is None}
    if field.coupling and field.coupling.activation is None and name not in spde.parameters:
        update["coupling"] = field.coupling.model_copy(update={"activation": name})
    return update


def resolve_spde(spde: SpdeSpec, modes: float, origins: Origins, faults: list[Fault]) -> SpdeSpec:
    faults += [*_shape_faults(spde), *_name_faults(spde), *_boundary_faults(spde)]
    updates = {}
    for name, field in spde.equations.items():
        key, updates[name] = spde.key_of(name), _defaults(spde, name, field)
        faults += _field_faults(field, key, spde.domain, modes)
        if isinstance(field.initial, DataFile):
            updates[name]["initial"] = read_profile(field.initial, (*key, "initial"), spde.domain, origins, faults)
    if not spde.fields:
        return spde.model_copy(update=updates["u"] | {"fields": None})
    fields = {name: field.model_copy(update=updates[name]) for name, field in spde.fields.items()}
    return spde.model_copy(update={"fields": fields})
