"""The kinds of value that an experiment file holds, as pydantic types."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Annotated, Any, Union

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from ..faults import shown
from ..formulas.parser import NUMBER, parse
from .choices import as_declared

ROUND_OFF = 1e-12  # relative
BRANCH = "\0"  # marks the parts of pydantic's error locations that name a union's branch, not a key
_NOT_NUMBERS = {"true", "false", "yes", "no", "on", "off", "nan", "na", "inf", "infinity"}


@dataclass
class Context:
    """What validators need from elsewhere in the file, and what they note for the error messages."""

    parameters: dict[str, float] = field(default_factory=dict)
    rectangle: bool = False
    keys_beside: dict[str, list[str]] = field(default_factory=dict)  # for each unknown key, the known ones


class Spec(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _read_keys(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, dict):
            return data
        known = list(cls.model_fields)
        _context(info).keys_beside |= {name: known for name in data if name not in known}
        types = {name: about.annotation for name, about in cls.model_fields.items()}
        data = {name: as_declared(value, types.get(name)) for name, value in data.items()}
        return {name: value for name, value in data.items() if value is not None or name not in known}


def as_tuple(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _context(info: ValidationInfo) -> Context:
    return info.context if isinstance(info.context, Context) else Context()


def is_literal(text: str) -> bool:
    return re.fullmatch(rf"[-+]?{NUMBER}", text.strip()) is not None


def read_real(value: Any, parameters: dict[str, float]) -> float:
    if isinstance(value, str) and (value in parameters or value.lower().strip("+-. ") not in _NOT_NUMBERS):
        value = float(value) if is_literal(value) else parse(value, (), parameters)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= 1.7e308:
        raise ValueError(f"{shown(value)} is not a finite number; give a number, or a formula in the parameters")
    return float(value)


def _real(value: Any, info: ValidationInfo) -> float:
    return read_real(value, _context(info).parameters)


def _whole(value: Any, info: ValidationInfo) -> int:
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
    if value is None or (isinstance(value, float) and math.isnan(value)):  # as an array marks a gap
        return None
    try:
        return _real(value, info)
    except ValueError as error:
        raise ValueError(f"{error}; for a missing value write null") from None


def formula_in(*names: str, on_rectangle: tuple[str, ...] | None = None) -> BeforeValidator:
    def check(value: Any, info: ValidationInfo) -> str:
        context = _context(info)
        if not isinstance(value, str):
            return repr(_real(value, info))
        parse(value, on_rectangle if context.rectangle and on_rectangle else names, context.parameters)
        return value

    return BeforeValidator(check)


def one_of(pick: Callable[[Any], str | None], expected: str = "", **branches: Any) -> Any:
    """A union whose branch is picked by looking at the value, so that only that branch's errors are shown."""

    def tag(value: Any) -> str:
        return f"{BRANCH}{pick(value.model_dump() if isinstance(value, Spec) else value)}"

    tagged = tuple(Annotated[kind, Tag(BRANCH + name)] for name, kind in branches.items())
    return Annotated[Union[tagged], Discriminator(tag, custom_error_type="branch", custom_error_message=expected)]  # noqa: UP007


def by_kind(**branches: Any) -> Any:
    def pick(value: Any) -> str | None:
        return str(value.get("kind")).lower() if isinstance(value, dict) else None

    return one_of(pick, f"needs a mapping with a `kind` out of {', '.join(branches)}", **branches)


def one_or_many(one: Any, many: Any) -> Any:
    return one_of(lambda value: "many" if isinstance(value, list | tuple) else "one", one=one, many=many)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})
SOME = Field(min_length=1)
LISTED = BeforeValidator(_listed)  # a single value may stand for a list of one
Real = Annotated[float, BeforeValidator(_real), NUMBER_OR_TEXT]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_real), NUMBER_OR_TEXT]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_real), NUMBER_OR_TEXT]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_real), NUMBER_OR_TEXT]
StepSize = Annotated[float, Field(gt=0, le=1), BeforeValidator(_real), NUMBER_OR_TEXT]
Reading = Annotated[float | None, BeforeValidator(_reading), WithJsonSchema({"type": ["number", "string", "null"]})]
Count = Annotated[int, Field(ge=1, le=10**12), BeforeValidator(_whole), NUMBER_OR_TEXT]
Natural = Annotated[int, Field(ge=0, le=10**12), BeforeValidator(_whole), NUMBER_OR_TEXT]
Seed = Annotated[int, Field(ge=0), BeforeValidator(_whole), NUMBER_OR_TEXT]
FormulaInX = Annotated[str, formula_in("x", on_rectangle=("x", "y")), NUMBER_OR_TEXT]
FormulaInU = Annotated[str, formula_in("u", "x", "t", on_rectangle=("u", "x", "y", "t")), NUMBER_OR_TEXT]
Activation = Annotated[str, formula_in("u", "t"), NUMBER_OR_TEXT]
Kernel = Annotated[str, formula_in("x", "z", "r", on_rectangle=("r",)), NUMBER_OR_TEXT]
Spectrum = Annotated[str, formula_in("j", "omega"), NUMBER_OR_TEXT]
