"""The kinds of value that an experiment file holds, as pydantic types."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Annotated, Any, Union, cast

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from ...engine.formulas.algebra import plus
from ...engine.formulas.expression import Expression, call
from ...engine.formulas.operations import Curve
from ..faults import shown
from ..formulas.parameters import Parameters, is_literal, read_number
from ..formulas.parser import Function, UnknownName, parse, within_for
from .choices import as_declared

ROUND_OFF = 1e-12  # relative
BRANCH = "\0"  # marks the parts of pydantic's error locations that name a union's branch, not a key


@dataclass
class Context:
    """What validators need from elsewhere in the file, and what they note for the error messages."""

    parameters: Parameters = field(default_factory=Parameters)
    rectangle: bool = False  # or any other domain of two dimensions
    fields: tuple[str, ...] = ("u",)
    tables: tuple[str, ...] = ()
    in_degrees: bool = False
    keys_beside: dict[str, list[str]] = field(default_factory=dict)  # for each unknown key, the known ones


class Spec(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", serialize_by_alias=True)

    @model_validator(mode="before")
    @classmethod
    def _read_keys(cls, data: Any, info: ValidationInfo) -> Any:
        """Note the unknown keys, put choices in lower case, and drop nulls so that their defaults apply."""
        if not isinstance(data, dict):
            return data
        types = {about.alias or name: about.annotation for name, about in cls.model_fields.items()}
        known = list(types)
        _context(info).keys_beside |= {name: known for name in data if name not in known}
        data = {name: as_declared(value, types.get(name)) for name, value in data.items()}
        return {name: value for name, value in data.items() if value is not None or name not in known}


def as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _context(info: ValidationInfo) -> Context:
    return info.context if isinstance(info.context, Context) else Context()


def _require_known(tree: Expression, parameters: Parameters) -> None:
    if names := parameters.names_in(tree):
        first = names.partition(",")[0]
        fixing = "" if first in parameters.functions else f", or fix it with --set spde.parameters.{first}=VALUE"
        raise ValueError(f"{names} has a prior, and an unknown cannot stand here; give a number{fixing}")


def read_real(value: Any, parameters: Parameters) -> float:
    """Return a number, or the value of a formula in known parameters. Refuse one that depends on an unknown."""
    _require_known(number := read_number(value, parameters), parameters)
    return cast(float, number)


def _real(value: Any, info: ValidationInfo) -> float:
    return read_real(value, _context(info).parameters)


def quantity(sign: str = "") -> PlainValidator:
    """Return a validator that gives a number, or the formula's text if it depends on unknowns.

    `sign` is ">" or ">=", for how the value must compare with 0.
    """

    def check(value: Any, info: ValidationInfo) -> float | str:
        parameters = _context(info).parameters
        number = read_number(value, parameters)
        if not isinstance(number, float):
            if sign:
                parameters.require_not_negative(number)
            return str(value)
        if sign and (number < 0 or (sign == ">" and number == 0)):
            raise ValueError(f"must be greater than {'or equal to ' if sign == '>=' else ''}0, not {shown(value)}")
        return number

    return PlainValidator(check)


def _whole(value: Any, info: ValidationInfo) -> int:
    """Return a whole number, which may be written as a float or as a formula."""
    if isinstance(value, str) and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", value):
        raise ValueError(f"{value} may have a thousands separator; write {value.replace('.', '_')}, or no decimals")
    number = Decimal(_real(value, info))
    if isinstance(value, int) or (isinstance(value, str) and number and is_literal(value)):
        number = Decimal(value)  # a seed may have more digits than a float
    elif math.isclose(number, round(number), rel_tol=1e-14):
        number = Decimal(round(number))
    if number != number.to_integral_value():
        raise ValueError(f"{shown(value)} is not a whole number")
    return int(number)


def _reading(value: Any, info: ValidationInfo) -> float | None:
    """Return an observed value, or None for a missing one."""
    if value is None or (isinstance(value, float) and math.isnan(value)):  # as an array marks a gap
        return None
    try:
        return _real(value, info)
    except ValueError as error:
        raise ValueError(f"{error}; for a missing value write null") from None


def _tree(value: str, context: Context, names: tuple[str, ...], is_quantity: bool = False) -> Expression:
    """Parse a formula that may use the variables in `names`.

    Among the names, "u" stands for every field and "u_x" for all their derivatives. One that ends in "?" yields to a
    parameter of that name.
    """
    axes, trees = "xy" if context.rectangle else "x", context.parameters.trees
    trees = ({"lon": "x", "lat": "y"} if context.in_degrees and {"x", "x?"} & {*names} else {}) | trees
    meanings = {"u": context.fields, "u_x": [f"{field}_{axis}" for field in context.fields for axis in axes], "x": axes}
    found = [(each, name) for name in names for each in meanings.get(name.rstrip("?"), [name.rstrip("?")])]
    allowed = [each for each, name in found if not (name.endswith("?") and each in trees)]
    anywhere = Curve("", np.array([-1e308, 1e308]), np.ones(2))  # the tables are read later
    unread = Function(None, lambda *arguments: call("table", plus(*arguments), anywhere))
    tables = dict.fromkeys(context.tables, unread) | context.parameters.callable
    return parse(
        value, allowed, trees, tables, within_for([each for each, _ in found], context.fields, axes, is_quantity)
    )


def formula_in(*names: str, on_rectangle: tuple[str, ...] | None = None, known: bool = False) -> BeforeValidator:
    """Return a validator for the text of a formula in these variables. With `known` it may use no unknown."""

    def check(value: Any, info: ValidationInfo) -> str:
        context = _context(info)
        if not isinstance(value, str):
            return repr(_real(value, info))
        tree = _tree(value, context, on_rectangle if context.rectangle and on_rectangle else names)
        if known:
            _require_known(tree, context.parameters)
        return value

    return BeforeValidator(check)


def _of_fields(value: Any, info: ValidationInfo) -> str:
    """Return the text of an entry of `quantities`."""
    try:
        _tree(str(value), _context(info), ("t",), is_quantity=True)
    except UnknownName as error:
        if error.name not in (*_context(info).fields, "x", "y"):
            raise
        example = f"integral({error.name}), mean({error.name} > 1) or maximum({error.name})"
        raise ValueError(
            f"{error.name} varies over the domain, and a quantity is one number; write {example}"
        ) from None
    return str(value)


def _diffusivity(value: Any, info: ValidationInfo) -> float | str:
    """Return a constant diffusivity as a number, and any other as the text of its formula."""
    try:
        return _real(value, info)
    except ValueError:
        if not isinstance(value, str):
            raise
        is_number = isinstance(_tree(value, _context(info), ("u?", "x?", "t?")), float)
        if is_number and not any(
            name in value for name in (*_context(info).tables, *_context(info).parameters.callable)
        ):
            raise
        return value


def one_of(pick: Callable[[Any], str | None], expected: str = "", **branches: Any) -> Any:
    """Return a union whose branch is picked by looking at the value, so that only that branch's errors are shown.

    `pick` gives the name of the branch, and `expected` is the error message if it gives none.
    """

    def tag(value: Any) -> str:
        return f"{BRANCH}{pick(value.model_dump() if isinstance(value, Spec) else value)}"

    tagged = tuple(Annotated[kind, Tag(BRANCH + name)] for name, kind in branches.items())
    return Annotated[Union[tagged], Discriminator(tag, custom_error_type="branch", custom_error_message=expected)]  # noqa: UP007


def by_kind(**branches: Any) -> Any:
    """Return a union of mappings whose branch is named by the key `kind`."""

    def pick(value: Any) -> str | None:
        return str(value.get("kind")).lower() if isinstance(value, dict) else None

    return one_of(pick, f"needs a mapping with a `kind` out of {', '.join(branches)}", **branches)


def one_or_many(one: Any, many: Any) -> Any:
    """Return a union that reads a list as the type `many`, and any other value as `one`."""
    return one_of(lambda value: "many" if isinstance(value, list | tuple) else "one", one=one, many=many)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})
SOME = Field(min_length=1)
LISTED = BeforeValidator(_listed)  # a single value may stand for a list of one
Real = Annotated[float, BeforeValidator(_real), NUMBER_OR_TEXT]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_real), NUMBER_OR_TEXT]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_real), NUMBER_OR_TEXT]
StepSize = Annotated[float, Field(gt=0, le=1), BeforeValidator(_real), NUMBER_OR_TEXT]
Reading = Annotated[float | None, BeforeValidator(_reading), WithJsonSchema({"type": ["number", "string", "null"]})]
Count = Annotated[int, Field(ge=1, le=10**12), BeforeValidator(_whole), NUMBER_OR_TEXT]
Natural = Annotated[int, Field(ge=0, le=10**12), BeforeValidator(_whole), NUMBER_OR_TEXT]
Seed = Annotated[int, Field(ge=0), BeforeValidator(_whole), NUMBER_OR_TEXT]
Quantity = Annotated[float | str, quantity(), NUMBER_OR_TEXT]
PositiveQuantity = Annotated[float | str, quantity(">"), NUMBER_OR_TEXT]
NonNegativeQuantity = Annotated[float | str, quantity(">="), NUMBER_OR_TEXT]
Diffusivity = Annotated[float | str, PlainValidator(_diffusivity), NUMBER_OR_TEXT]
FormulaInX = Annotated[str, formula_in("x", known=True), NUMBER_OR_TEXT]
InitialFormula = Annotated[str, formula_in("x"), NUMBER_OR_TEXT]
Capacity = InitialFormula
FormulaInU = Annotated[str, formula_in("u", "u_x?", "x", "t"), NUMBER_OR_TEXT]
Amplitude = Annotated[str, formula_in("u", "x", "t"), NUMBER_OR_TEXT]
HeldValue = Annotated[str, formula_in("t", on_rectangle=("x", "t")), NUMBER_OR_TEXT]
InflowRate = Annotated[str, formula_in("u", "t", on_rectangle=("u", "x", "t")), NUMBER_OR_TEXT]
Activation = Annotated[str, formula_in("u", "t"), NUMBER_OR_TEXT]
Kernel = Annotated[str, formula_in("x", "z", "r", on_rectangle=("r",)), NUMBER_OR_TEXT]
FormulaOfFields = Annotated[str, BeforeValidator(_of_fields), NUMBER_OR_TEXT]
Spectrum = Annotated[str, formula_in("j", "omega"), NUMBER_OR_TEXT]
