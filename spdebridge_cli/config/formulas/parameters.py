"""`spde.parameters`: numbers, priors, and formulas in them."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...engine.arrays import Floats
from ...engine.formulas.algebra import plus
from ...engine.formulas.expression import Expression, Program, variables
from ...engine.functions import UnknownFunction
from ...engine.priors import COEFFICIENTS, FAMILIES, PROBES, Prior, Unknowns, is_coefficient, symbol
from ..faults import Fault, Key, closest, shown
from .parser import KEYWORDS, NUMBER, OVER_DOMAIN, Function, UnknownName, is_function, parse, parse_arguments
from .spelling import NAME, FormulaError, normalised

KEY = ("spde", "parameters")
_NOT_NUMBERS = {"true", "false", "yes", "no", "on", "off", "nan", "na", "inf", "infinity"}
# An unknown becomes an array of the result, so it cannot take the name of one of these arrays and axes.
RESULT_NAMES = {"chain", "draw", "time", "field", "probe", "probe_x", "probe_y", "y", "component", "mode", "modes"}
SENSOR = "sensor"  # the value of `by` that names no column, but asks for one unknown for each sensor
EXPERIMENT = "experiment"  # likewise, in a file that has several


@dataclass(frozen=True)
class Labelled:
    """One unknown for each sensor, or for each label in a column of the table"""

    prior: str
    by: str

    def __str__(self) -> str:
        return self.prior


@dataclass
class Parameters:
    """The parameters as trees, and the unknowns among them.

    A parameter with `by` counts as a single unknown here, since only the table tells its labels.
    """

    trees: dict[str, Expression] = field(default_factory=dict)  # a number, if the parameter is known
    unknowns: Unknowns = field(default_factory=Unknowns)
    by: dict[str, str] = field(default_factory=dict)
    functions: dict[str, UnknownFunction] = field(default_factory=dict)
    callable: dict[str, Function] = field(default_factory=dict)  # those, as the parser takes them

    @property
    def derived(self) -> dict[str, Expression]:
        """Return the parameters that are formulas in unknowns, as far as a result can hold them under their names."""
        taken = {*self.unknowns.names, *RESULT_NAMES}
        return {
            name: tree
            for name, tree in self.trees.items()
            if variables(tree) and name not in taken and not self.labelled_in(tree)
        }

    def labelled_in(self, expression: Expression) -> str:
        """Return the names of the parameters with `by` that the expression uses, joined by commas."""
        return ", ".join(name for name in self.by if symbol(name) in variables(expression))

    def names_in(self, expression: Expression) -> str:
        """Return the names of the unknowns that the expression uses, joined by commas."""
        used = (name for name in self.unknowns.names if symbol(name) in variables(expression))
        return ", ".join(dict.fromkeys(name.partition(COEFFICIENTS)[0] for name in used))

    def key_of(self, name: str) -> Key:
        """Return the key that declares an unknown, or the function whose coefficient it is."""
        return ("spde", "functions", name.partition(COEFFICIENTS)[0]) if is_coefficient(name) else (*KEY, name)

    def probes(self, count: int = PROBES, far: bool = False) -> dict[str, Floats]:
        """Return draws of the unknowns from their priors, as a column for each symbol.

        With `far`, add values from far out in the tails, up to the ends of the priors' support.
        """
        unknowns = self.unknowns
        z = unknowns.sample[:count]
        if far:
            z = np.vstack([z, 10 * z, *(unknowns.median + end * np.eye(len(unknowns)) for end in (-1e6, -40, 40, 1e6))])
        return dict(zip(unknowns.formulas, unknowns.values(z).T[..., None], strict=True))

    def require_not_negative(self, expression: Expression, what: str = "it") -> None:
        if self.unknowns.is_never_negative(expression):
            return
        (values,) = Program([expression])(self.probes(far=True))
        if (values < 0).any():
            raise FormulaError(
                f"the prior of {self.names_in(expression)} allows {what} to be negative; use a prior on positive"
                " numbers, such as lognormal, halfnormal or gamma"
            )


def is_literal(text: str) -> bool:
    return re.fullmatch(rf"[-+]?{NUMBER}", text.strip()) is not None


def read_number(value: Any, known: Parameters) -> Expression:
    """Return a value of the file as a number, or as a tree if it depends on unknowns."""
    if isinstance(value, str) and (value in known.trees or value.lower().strip("+-. ") not in _NOT_NUMBERS):
        value = float(value) if is_literal(value) else parse(value, (), known.trees, known.callable)
        if not isinstance(value, float):
            return value  # type: ignore[no-any-return]
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= 1.7e308:
        raise ValueError(f"{shown(value)} is not a finite number; give a number, or a formula in the parameters")
    return float(value)


def _form(family: str) -> str:
    return f"{family}({', '.join(FAMILIES[family].arguments)})"


def _check_arguments(prior: Prior, known: Parameters) -> None:
    family, form = FAMILIES[prior.family], _form(prior.family)
    if len(prior.arguments) != len(family.arguments):
        raise FormulaError(f"has {len(prior.arguments)} argument(s); write {form}, with decimal points")
    by_name = dict(zip(family.arguments, prior.arguments, strict=True))
    if names := known.labelled_in(plus(*prior.arguments)):
        raise FormulaError(f"{names} has `by`, and so cannot stand in a prior; add the two in observation.likelihood")
    if any(map(variables, prior.shapes)):
        raise FormulaError(f"a shape in {form} cannot be unknown; give it a number")
    for name in family.positive:
        if isinstance(value := by_name[name], float) and not value > 0:
            raise FormulaError(f"the {name} in {form} must be above 0, not {value:g}")
        if variables(value):
            known.require_not_negative(value, f"the {name} in {form}")
    if prior.family in ("uniform", "loguniform"):
        low, high = Program(prior.arguments)(known.probes())
        if not (low < high).all():
            raise FormulaError(f"{form} needs a below b; give the lower end first")


def read_prior(name: str, value: Any, known: Parameters) -> Prior | None:
    """Return the checked prior that the value spells, or None if it is a number or an ordinary formula."""
    match = re.fullmatch(rf"\s*({NAME})\s*\((.*)", normalised(value), re.DOTALL) if isinstance(value, str) else None
    if (
        not match
        or is_function(match[1])
        or match[1] in (*OVER_DOMAIN, *known.callable)
        or (match[1] in known.trees and match[1] not in FAMILIES)
    ):
        return None
    if (family := match[1].lower()) not in FAMILIES:
        near = closest(family.replace("lnorm", "lognormal"), FAMILIES)
        advice = f"did you mean {_form(near)}?" if near else f"the priors are {', '.join(map(_form, FAMILIES))}"
        raise FormulaError(f"unknown function or prior {match[1]!r}; {advice}")
    if name in RESULT_NAMES:
        raise FormulaError(f"results have an array or axis named {name!r} already; give this unknown another name")
    prior = Prior(name, family, tuple(parse_arguments(value, known.trees, (), known.callable)))
    _check_arguments(prior, known)
    median = Unknowns((*known.unknowns.priors, prior))
    if not math.isfinite(median.values(median.median)[-1]):
        raise FormulaError(f"its values are too large for floating point; in {_form(family)}, check the arguments")
    return prior


def is_prior(value: Any) -> bool:
    """Tell whether a valid value of a parameter makes it an unknown."""
    match = re.match(rf"\s*({NAME})\s*\(", normalised(value)) if isinstance(value, str) else None
    return isinstance(value, dict) or (match is not None and match[1].lower() in FAMILIES)


def _labelled(value: Any) -> Any:
    """Return a mapping with `prior` and `by` as a `Labelled`, and any other value as it is."""
    if not isinstance(value, dict) or not value.keys() & {"prior", "by"}:
        return value
    example = '{prior: "normal(0, 1)", by: sensor}'
    if str(value.get("prior")).count("(") > str(value.get("prior")).count(")"):
        raise FormulaError(f"inside {{ }} a comma ends the value; put quotes around the prior, as in {example}")
    if value.keys() == {"prior"}:
        raise FormulaError(f"write the prior by itself, without `prior:` and {{ }}, or add `by`, as in {example}")
    if value.keys() != {"prior", "by"} or not isinstance(value["prior"], str) or type(value["by"]) not in (str, int):
        raise FormulaError(f"a mapping needs just `prior`, and in `by` the word sensor or a column, as in {example}")
    return Labelled(value["prior"], str(value["by"]))


def _with_form(message: str, value: Any) -> str:
    """Add to an error message how a prior is written, if the value seems to be one in another notation."""
    letters = re.sub("[-_~ ]", "", str(value).lower())
    meant = re.search(rf"(?:^|')({'|'.join(FAMILIES)})(?:[(\[']|$)", letters)
    if meant is None or any(words in message for words in ["{ }", "stands alone", *map(_form, FAMILIES)]):
        return message
    return f"{message}. A prior is written as {_form(meant[1])}, with numbers or formulas in place of the words"


def _named(given: Mapping[str, Any], faults: list[Fault]) -> dict[str, tuple[str, Any]]:
    """Return each parameter's name as written and its value, by its normalised name.

    Inside { }, YAML splits an unquoted `normal(0, 1)` at the comma. The pieces are joined again here, so that the fault
    can show the cure.
    """
    named: dict[str, tuple[str, Any]] = {}
    for name, value in given.items():
        try:
            plain = normalised(name)
        except FormulaError:
            plain = ""
        is_open = {key: str(text).count("(") > str(text).count(")") for key, (_, text) in named.items()}
        if value is None and any(is_open.values()):
            cut, (written, text) = next((key, named[key]) for key in named if is_open[key])
            named[cut] = written, f"{text}, {name}"
            if name.endswith(")") and named[cut][1].count("(") == named[cut][1].count(")"):
                cure = f'write {written}: "{named[cut][1]}" with quotes, or give each parameter a line of its own'
                faults.append(Fault((*KEY, written), f"inside {{ }} a comma ends the value; {cure}"))
        elif not re.fullmatch(NAME, plain) or plain in {*KEYWORDS, "pi", "π", *named}:
            cure = "write decimals with a point" if name.isdigit() else "use letters, digits and _, a letter first"
            faults.append(Fault((*KEY, name), f"this name is taken or not possible; {cure}"))
        else:
            named[plain] = name, value
    return named


class Declared(NamedTuple):
    """An unknown function that is still to be read."""

    text: str  # which has the names of all that it uses
    read: Callable[[Parameters], UnknownFunction | None]  # None if it is at fault


def _add_function(found: Parameters, name: str, function: UnknownFunction | None) -> None:
    found.callable[name] = Function(None, lambda *_: 1.0)  # so that the formulas that use it can still be checked
    if function:
        found.functions[name], found.callable[name] = function, Function(len(function.over), function)
        found.unknowns = Unknowns((*found.unknowns.priors, *function.priors))


def read_parameters(
    given: Mapping[str, Any], faults: list[Fault], functions: Mapping[str, Declared] = {}
) -> tuple[Parameters, dict[str, Any]]:
    """Read the parameters and the unknown functions, which may use each other in any order.

    Return them, and also a mapping that has each as a number or, if it is not known, as it was written.
    """
    named, found = _named(given, faults), Parameters()
    pending, unread = dict(named), dict(functions)
    while pending or unread:
        waiting = len(pending) + len(unread)
        for name, declared in list(unread.items()):
            if {*pending, *unread}.isdisjoint(re.findall(rf"\b{NAME}", declared.text)):
                _add_function(found, name, unread.pop(name).read(found))
        for plain, (name, value) in list(pending.items()):
            if unread.keys() & re.findall(rf"\b({NAME})\s*\(", str(value)):
                continue
            try:
                if isinstance(written := _labelled(value), Labelled):
                    named[plain], value = (name, written), written.prior
                if isinstance(value, str) and "e" in pending and "e" in re.findall(rf"\b{NAME}", value):
                    continue  # the parameter, not Euler's number
                prior = read_prior(plain, value, found)
                if isinstance(written, Labelled):
                    if not prior:
                        raise FormulaError(f"`by` needs a prior, such as normal(0, 1), not {shown(value)}")
                    found.by[plain] = written.by
                found.trees[plain] = symbol(plain) if prior else read_number(value, found)
                if prior:
                    found.unknowns = Unknowns((*found.unknowns.priors, prior))
            except ValueError as error:
                if isinstance(error, UnknownName) and error.name in pending:
                    continue
                faults.append(Fault((*KEY, name), _with_form(str(error), value)))
                found.trees[plain] = 1.0  # so that the formulas that use it can still be checked
            del pending[plain]
        if len(pending) + len(unread) == waiting:
            trouble = "are defined in a circle; give one" if waiting > 1 else "is defined by itself; give it"
            faults.append(Fault(KEY, f"{', '.join([*pending, *unread])} {trouble} a number"))
            for name in unread:
                _add_function(found, name, None)
            found.trees |= dict.fromkeys(pending, 1.0)
            break
    return found, {name: tree if isinstance(tree, float) else named[name][1] for name, tree in found.trees.items()}
