"""Parses `observation.likelihood`, and checks that each value of a table suits it."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Floats
from ...engine.distribution import VALUE
from ...engine.families import COUNT, FAMILIES, POSITIVE, SHARE, outside
from ...engine.formulas.algebra import plus
from ...engine.formulas.expression import Expression, evaluate, variables
from ...engine.priors import symbol
from ..faults import Caution, Fault, Key, listed, shown
from ..formulas.likelihood import form, parse_likelihood
from ..formulas.parameters import SENSOR
from ..formulas.parser import KEYWORDS
from ..formulas.spelling import NAME, FormulaError
from ..specs.kinds import as_tuple
from ..specs.observation import ObservationSpec, ValuesFile
from ..specs.spde import SpdeSpec, functions_in, parameters_of
from .records import Records

KEY = ("observation", "likelihood")
Blame = Callable[[int, int, str, str], Exception]  # from a row, a column, its role, and the trouble
_PROBES = (1e-3, 0.3, 2.0, 30.0, 1e3, -0.3)
_CURES = {
    COUNT: "for a rate, give the count and put the effort into the mean; for real numbers, use a family such as normal;"
    " or correct the value",
    POSITIVE: "if it was measured, keep it, since leaving it out would bias the fit upwards. For a true zero, use a"
    " family that allows one, such as tweedie, hurdle or normal; for a value below a limit of detection, write"
    " that limit, as in <0.2, under lognormal",
    SHARE: "for zeros use hurdle(p, beta(a, b)), and for a percentage divide by 100",
}


class Written(NamedTuple):
    key: Key
    family: str
    arguments: tuple[Expression, ...]
    slopes: frozenset[str] = frozenset()  # of the fields, that it reads

    @property
    def variables(self) -> frozenset[str]:
        return variables(plus(*self.arguments))


def _covariates(observation: ObservationSpec) -> list[str]:
    return [*(observation.values.covariates or ())] if isinstance(observation.values, ValuesFile) else []


def likelihoods_of(observation: ObservationSpec, spde: SpdeSpec) -> dict[str | None, Written]:
    """Return the likelihoods by the name in the table's `field` column; or one for all values, under None."""
    given, found = observation.likelihood, {}
    axes = spde.domain.coordinates if observation.operator.is_placed else ""
    slopes = {f"{u}_{axis}" for u in spde.equations for axis in axes} - {*spde.parameters, *_covariates(observation)}
    readings = [*spde.equations, *sorted(slopes)]
    texts: dict[str | None, str] = {None: given} if isinstance(given, str) else dict([*(given or {}).items()])
    for name, text in texts.items():
        key, known = KEY if name is None else (*KEY, name), [*axes, "t", *_covariates(observation)]
        try:
            parsed = parse_likelihood(text, readings, known, parameters_of(spde), functions_in(spde, text))
        except FormulaError as error:
            hint = "; a column of the table needs a name in observation.values.covariates"
            raise Fault(key, f"{error}{hint if 'this key may use' in str(error) else ''}") from None
        found[name] = Written(key, *parsed, variables(plus(*parsed[1])) & slopes)
        if found[name].slopes and observation.operator.kind != "points":
            raise Fault(key, f"reads {min(found[name].slopes)}, which needs `kind: points`; change the operator")
    if found and not any(likelihood.variables & {*readings} for likelihood in found.values()):
        raise Fault(KEY, f"does not read the field; use {' or '.join(spde.equations)} in its arguments")
    return found


def labelled_in(written: dict[str | None, Written], spde: SpdeSpec) -> dict[str, str]:
    """Return the parameters with `by` that these likelihoods use, and what each is by."""
    used = frozenset[str]().union(*(likelihood.variables for likelihood in written.values()))
    return {name: by for name, by in parameters_of(spde).by.items() if symbol(name) in used}


def label_columns(written: dict[str | None, Written], spde: SpdeSpec) -> list[str]:
    return [by for by in dict.fromkeys(labelled_in(written, spde).values()) if by != SENSOR]


def _correlation_faults(observation: ObservationSpec, spde: SpdeSpec, families: set[str]) -> Iterator[Fault]:
    key, has_sds = ("observation", "correlation"), isinstance(observation.values, ValuesFile) and observation.values.sd
    if others := sorted(family for family in families if not FAMILIES[family].standardised):
        yield Fault(key, f"goes with noise_sd, normal and lognormal, but not with {others[0]}; remove one of the two")
    if not families and not has_sds and not all(as_tuple(observation.noise_sd)):
        yield Fault(key, "needs errors; give observation.noise_sd a value above 0")
    is_profile = observation.operator.is_placed and len(spde.domain.lengths) == 1
    if observation.correlation and observation.correlation.x is not None and not is_profile:
        yield Fault((*key, "x"), "needs points or windows on an interval; use `time`, or remove this key")


def key_faults(observation: ObservationSpec, spde: SpdeSpec, written: dict[str | None, Written]) -> Iterator[Fault]:
    source = observation.values if isinstance(observation.values, ValuesFile) else None
    used = frozenset[str]().union(*(likelihood.variables for likelihood in written.values()))
    if written and observation.noise_sd != 0:
        yield Fault("observation.noise_sd", "cannot stand beside `likelihood`, which gives the noise; remove one")
    if written and source and source.sd:
        cure = f"write `covariates: {{sd: {source.sd[0]}}}`, and use sd in the likelihood"
        yield Fault("observation.values.sd", f"cannot stand beside `likelihood`; {cure}")
    if written and None not in written and not (source and source.field) and not observation.operator.field:
        cure = "name the column that holds them in observation.values.field" if source else "give one formula"
        yield Fault(KEY, f"maps names to formulas, but nothing says which name a value has; {cure}")
    for name in _covariates(observation):
        key = ("observation", "values", "covariates", name)
        if not re.fullmatch(NAME, name) or name in {*KEYWORDS, *"xyt", *spde.parameters, *spde.equations, *spde.tables}:
            cure = "use letters, digits and _, and no name of a parameter, a field, a table or a variable"
            yield Fault(key, f"this name is taken or not possible; {cure}")
        elif name not in used:
            yield Caution(key, "is not used; put it into observation.likelihood, or remove it")
    if observation.correlation:
        yield from _correlation_faults(observation, spde, {likelihood.family for likelihood in written.values()})
    for name, by in labelled_in(written, spde).items():
        if by != SENSOR and source is None:
            trouble = f"{shown(by)} would be a column, but the values come from no table"
            yield Fault(("spde", "parameters", name, "by"), f"{trouble}; write `sensor`, or give a table")


def chosen_by(
    written: dict[str | None, Written], fields: NDArray[np.object_], present: NDArray[np.bool_]
) -> Iterator[tuple[Written, NDArray[np.bool_]]]:
    """Yield each likelihood, and the values that it holds for. `fields` has their names."""
    if None not in written and (others := {*np.broadcast_to(fields, present.shape)[present]} - written.keys()):
        raise Fault(KEY, f"has no formula for {listed(sorted(others))}, which the table names; add one for each")
    for name, likelihood in written.items():
        if (chosen := present & (name is None or fields == name)).any():
            yield likelihood, chosen


def _refuse(wrong: NDArray[np.bool_], blame: Blame, role: str, trouble: str, *shown_at: Floats) -> None:
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        numbers = (np.broadcast_to(table, wrong.shape)[row, column] for table in shown_at)
        raise blame(int(row), int(column), role, trouble.format(*numbers))


@np.errstate(all="ignore")
def _is_possible(likelihood: Written, y: Floats, covariates: dict[str, Floats]) -> NDArray[np.bool_]:
    """Return whether each value can occur for some values of the fields and the unknowns."""
    density, others = (
        FAMILIES[likelihood.family].log_density(VALUE, *likelihood.arguments),
        likelihood.variables - covariates.keys(),
    )
    probes = (evaluate(density, **dict.fromkeys(others, probe), **covariates, **{VALUE: y}) for probe in _PROBES)
    return np.asarray(np.isfinite([*probes]).any(axis=0))


def _check_part(likelihood: Written, chosen: NDArray[np.bool_], records: Records, spde: SpdeSpec, blame: Blame) -> None:
    family, y, covariates = FAMILIES[likelihood.family], records.values, records.covariates
    for name in sorted(likelihood.variables & covariates.keys()):
        _refuse(
            chosen & np.isnan(covariates[name]),
            blame,
            f"covariates.{name}",
            "the covariate is missing; fill or remove the row",
        )
    for name, by in parameters_of(spde).by.items():
        if by != SENSOR and symbol(name) in likelihood.variables:
            _refuse(
                chosen & (records.labels[by] == ""), blame, f"by {by}", "the label is missing; fill or remove the row"
            )
    if records.censored is not None and family.standardised is None:
        names = listed(name for name, other in FAMILIES.items() if other.standardised)
        cure = f"use one of {names}, since leaving them out would bias the fit"
        trouble = f"{likelihood.family} takes no censored values; {cure}"
        _refuse(chosen & (records.censored != 0), blame, "value", trouble)
    cure = _CURES.get(family.values, "correct it, or write NA for a gap")
    wanted = f"{COUNT}, 0 or more" if family.values == COUNT else family.values
    trouble = f"{{:.15g}} is not possible under {likelihood.family}, where a value is {wanted}; {cure}"
    _refuse(chosen & outside(y, family.values), blame, "value", trouble, y)
    for argument, (name, allowed) in zip(likelihood.arguments, family.arguments.items(), strict=True):
        if variables(argument) <= covariates.keys():
            found, role = (
                evaluate(argument, **covariates),
                min((f"covariates.{name}" for name in variables(argument)), default="value"),
            )
            trouble = f"the {name} in {form(likelihood.family)} must be {allowed}, not {{:.15g}}; correct the row"
            _refuse(chosen & outside(found, allowed), blame, role, trouble, found)
            trouble = "{:.15g} successes are more than the {:.15g} trials; correct the row, or n in the likelihood"
            _refuse(chosen & (y > found) & (allowed == COUNT), blame, "value", trouble, y, found)
    for name in sorted(likelihood.variables & covariates.keys()):
        if (is_zero := chosen & (covariates[name] == 0)).any():
            is_cause = ~_is_possible(likelihood, y, covariates) & _is_possible(
                likelihood, y, covariates | {name: 1 + covariates[name]}
            )
            trouble = f"with {name} = 0, the value {{:.15g}} is impossible under {likelihood.family}"
            _refuse(is_zero & is_cause, blame, f"covariates.{name}", f"{trouble}; correct or remove the row", y)


def check_values(
    written: dict[str | None, Written], records: Records, field: str | None, spde: SpdeSpec, blame: Blame
) -> None:
    """Refuse the first value that its likelihood cannot give. `field` is the operator's."""
    fields = np.array([[field]], dtype=object) if records.fields is None else records.fields[:, None]
    for likelihood, chosen in chosen_by(written, fields, ~np.isnan(records.values)) if written else ():
        _check_part(likelihood, chosen, records, spde, blame)
