"""Raw data to specs, with every fault in the user's own terms."""

import re
import unicodedata
from collections.abc import Iterator
from functools import partial
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from ..faults import OBSERVATION, Fault, Key, closest, shown, suggest, value_at
from ..formulas.parameters import read_parameters
from .experiment import ExperimentSpec, OutputSpec
from .functions import declared
from .grid import GridSpec
from .kinds import BRANCH, Context, Spec
from .observation import ObservationSpec
from .sampler import SamplerSpec
from .spde import SpdeSpec

_SECTIONS: dict[str, type[Spec]] = {
    "spde": SpdeSpec,
    "grid": GridSpec,
    "observation": ObservationSpec,
    "sampler": SamplerSpec,
    "output": OutputSpec,
}
_TRANSPORT = "a velocity c is `flux: c * u`, which conserves mass, or `reaction: -c * u_x`"
_EXCHANGE = (
    "an outflow or a Robin condition is an inflow in u, such as {inflow: -c * u}, or {inflow: h * (outside - u)}"
)
_ENDS = dict.fromkeys(["outflow", "open", "robin", "exchange"], _EXCHANGE)
_NOISE_FOR_EACH_FIELD = (
    'for a noise that differs by field, give observation.likelihood a formula for each, as in {u: "normal(u, 0.1)"}'
)
_ONE_OPERATOR = "needs one operator; for several, give each an entry of `observations`"
_ADVICE_BY_UNKNOWN_KEY = {
    **_ENDS,
    **dict.fromkeys(["advection", "convection", "velocity", "transport"], _TRANSPORT),
    "drift": f"a pointwise term goes into `reaction`; {_TRANSPORT}",
    "boundary": "it belongs under `spde.domain`, and is the same kind for all fields",
    **dict.fromkeys(["source", "forcing"], "add the term to `reaction`"),
    **dict.fromkeys(["priors", "unknowns"], "a prior is the value of a name in spde.parameters: D: lognormal(0, 1)"),
}
_RESCALINGS: dict[Key, str] = {
    ("grid", "horizon"): "give it the value 1, and multiply the diffusivity, the damping, the reaction, each flux and"
    " inflow, and the noise's variance by the unknown duration. Times are then shares of that.",
    ("spde", "domain", "length"): "give it the value 1, divide the diffusivity by the square of the unknown length,"
    " and divide each flux and inflow by the length. Positions are then shares of that.",
}
_OTHER_ENDS = (
    " (or give each end, as in {left: {value: 1}, right: {inflow: 2 * (1 - u)}};"
    " a disc or a ball has one, as in {value: 1})",
    " (or give {value: FORMULA} or {inflow: FORMULA})",
)


def _names(data: dict[str, Any], key: str) -> tuple[str, ...]:
    given = value_at(data, "spde", key)
    return tuple(given) if isinstance(given, dict) else ()


def _unknown_key(name: str, value: Any, known: list[str]) -> str:
    if value is None and name[:1].isdigit():
        return "a comma stands in a number; write decimals with a point (0.5) and thousands as 50_000"
    if value is None and (name.endswith(")") or ":" in name):
        return "not a key; put a space after each colon, and quotes around a formula with a comma inside { }"
    if name in _ADVICE_BY_UNKNOWN_KEY:
        return f"unknown key; {_ADVICE_BY_UNKNOWN_KEY[name]}"
    known = [*known, "experiments"] if "spde" in known else known
    homes = [section for section, spec in _SECTIONS.items() if name in spec.model_fields]
    return f"unknown key; it belongs under `{homes[0]}`" if homes else f"unknown key; {suggest(name, known)}"


def _message(error: ErrorDetails, key: Key, context: Context) -> str:
    kind, value, detail = error["type"], error["input"], error.get("ctx", {})
    key = (*OBSERVATION, *key[2:]) if key[0] == "observations" and key[2:] else key
    match kind:
        case "extra_forbidden":
            return _unknown_key(str(key[-1]), value, context.keys_beside[str(key[-1])])
        case "missing":
            return "needs a pair, [a, b]" if isinstance(key[-1], int) else "is required; add it"
        case "value_error" if key == ("observation", "noise_sd") and isinstance(value, dict):
            return f"needs a number or a list; {_NOISE_FOR_EACH_FIELD}"
        case "value_error" if key[:3] in _RESCALINGS and "has a prior" in str(detail["error"]):
            return f"cannot be unknown, but a rescaling serves: {_RESCALINGS[key[:3]]}"
        case "value_error":
            return str(detail["error"])
        case "greater_than" if key == ("spde", "domain", "length", 0):
            return (
                "must be above 0; a list gives the sides of a rectangle, and an interval needs `origin` and one length"
            )
        case "literal_error" if key == ("sampler", "reject", "modes"):
            return "needs `extreme`, or a list of mode numbers such as [1]"
        case "literal_error" if key[:3] == ("spde", "domain", "boundary") and str(value).lower() in _ENDS:
            return f"{shown(value)} is not known; {_EXCHANGE}"
        case "literal_error" if key[:3] == ("spde", "domain", "boundary"):
            options = re.findall("'(.+?)'", detail["expected"])
            return f"{shown(value)} is not known; {suggest(str(value), options)}{_OTHER_ENDS[len(key) > 3]}"
        case "literal_error":
            options = re.findall("'(.+?)'", detail["expected"])
            return f"{shown(value)} is not known; {suggest(str(value), options)}"
        case "branch" if isinstance(given := value_at(value, "kind"), str) and " out of " in error["msg"]:
            return f"unknown kind {shown(given)}; {suggest(given, error['msg'].split(' out of ')[1].split(', '))}"
        case "branch" if key == ("observation", "operator") and isinstance(value, list):
            return _ONE_OPERATOR
        case "branch" if key[-1] == "noise" and not isinstance(value, dict):
            return f"{error['msg']}; for no noise write {{kind: white, sigma: 0}}"
        case "model_type" | "dict_type":
            return f"needs a mapping of keys to values, not {shown(value)}"
        case "tuple_type":
            return f"needs a list, not {shown(value)}"
        case "too_short":
            return "needs at least one entry"
        case "too_long":
            return f"needs a pair, [a, b], not {detail['actual_length']} entries"
    return f"{error['msg'].replace('Input should', 'must')}, not {shown(value)}" if kind != "branch" else error["msg"]


def _faults(errors: list[ErrorDetails], context: Context) -> Iterator[Fault]:
    keys = [tuple(part for part in error["loc"] if not str(part).startswith(BRANCH)) for error in errors]
    misspelt = {
        (*key[:-1], closest(str(key[-1]), context.keys_beside[str(key[-1])]))
        for key, error in zip(keys, errors, strict=True)
        if error["type"] == "extra_forbidden"
    }
    above = {key[:n] for key in keys for n in range(len(key))}
    for key, error in zip(keys, errors, strict=True):
        # A misspelt key is not also missing, and a list with a bad entry is not also too short.
        if not (key in misspelt and error["type"] == "missing") and not (key in above and error["type"] == "too_short"):
            yield Fault(key, _message(error, key, context))


def _spelling_faults(section: str, names: tuple[str, ...]) -> Iterator[Fault]:
    for name in names:
        if (plain := unicodedata.normalize("NFKC", name)) != name:
            yield Fault(("spde", section, name), f"formulas would read this name as {plain!r}; write that here too")


def _about_tables(fault: Fault, tables: tuple[str, ...]) -> Fault:
    """A key that takes a number knows no tables."""
    called = re.search(r"unknown function (?:or prior )?'(\w+)'", str(fault))
    if called is None or called[1] not in tables:
        return fault
    return Fault(fault.key, f"takes a number, and cannot read the table {called[1]}; give the value itself")


def validate(data: dict[str, Any], faults: list[Fault]) -> ExperimentSpec | None:
    """Return the specs, or None with the reasons added to `faults`."""
    given = value_at(data, "spde", "parameters")
    parameters, plain = read_parameters(
        given if isinstance(given, dict) else {}, faults, declared(value_at(data, "spde", "functions"), faults)
    )
    domain = partial(value_at, data, "spde", "domain")
    rectangle = isinstance(domain("length"), list) or domain("outline") is not None
    context = Context(
        parameters, rectangle, _names(data, "fields") or ("u",), _names(data, "tables"), bool(domain("coordinates"))
    )
    faults += [*_spelling_faults("fields", context.fields), *_spelling_faults("tables", context.tables)]
    faults += _spelling_faults("functions", _names(data, "functions"))
    if isinstance(given, dict):
        data = data | {"spde": data["spde"] | {"parameters": plain}}
    try:
        spec = ExperimentSpec.model_validate(data, context=context)
    except ValidationError as error:
        faults.extend(_faults(error.errors(), context))
        spec = None
    faults[:] = [_about_tables(fault, context.tables) for fault in faults]
    return None if faults else spec
