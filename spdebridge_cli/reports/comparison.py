"""Ranks results for the same data by their evidence."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Floats
from ..engine.families import FAMILIES
from ..errors import InputError
from ..storage.evidence import log_evidence_of
from ..storage.observed import Sensors
from ..storage.result import Result
from ..storage.sections import instruments_of
from .evidence import FULL_EVIDENCE_FLAGS
from .report import Report, number_text
from .score_comparison import LEAST_LEAD_IN_ERRORS, ScoreComparison, compare_validations

DECISIVE_LOG_ODDS = 3.0  # which are odds of 20 to 1
PRIORS = (
    "The evidence depends on the priors: one that is ten times wider than it need be costs about 2.3."
    " Try others before you conclude."
)


@dataclass
class Entry:
    output: str
    command: str
    log_evidence: float
    log_evidence_se: float | None
    difference: float  # from the best
    difference_se: float | None
    trusted: bool
    verdict: str | None


class Comparison(NamedTuple):
    entries: list[Entry]  # the best first
    verdict: str
    warnings: list[str]
    reminder: str = PRIORS

    def as_json(self) -> dict[str, Any]:
        ranked = {"results": [*map(asdict, self.entries)], "trusted": all(entry.trusted for entry in self.entries)}
        return ranked | {"verdict": self.verdict, "reminder": PRIORS, "warnings": self.warnings}

    def table(self) -> list[tuple[str, ...]]:
        def cells(entry: Entry) -> tuple[str, ...]:
            errors = [
                "unknown" if error is None else f"{error:.2f}" for error in (entry.log_evidence_se, entry.difference_se)
            ]
            difference = ("", "") if entry is self.entries[0] else (f"{entry.difference:.2f}", errors[1])
            verdict = "trusted" if entry.trusted else "not trusted"
            return entry.output, f"{entry.log_evidence:.2f}", errors[0], *difference, verdict

        return [("result", "log evidence", "error", "difference", "error", "run"), *map(cells, self.entries)]


def _data(each: Sequence[Sensors], with_places: bool, with_names: bool) -> tuple[Floats, NDArray[np.str_]]:
    """Return a column for each value, and its family, in an order that depends on neither the tables' nor the grid."""
    tables, families, names = [], [], []
    for sensors in each:
        present = ~np.isnan(sensors.values)
        places = sensors.places[0][sensors.site[present]].T if with_places and sensors.places else []
        tables.append([*places, sensors.given_times[present], sensors.values[present], sensors.censored[present]])
        families.append(sensors.families[present])
        names += [np.array(sensors.quantities)[sensors.site[present]]] if with_names else []
    table, family = np.hstack(tables), np.concatenate(families)
    # Equal values at one time and place are matched by their quantity, or else so that they agree if they can.
    order = np.lexsort([np.concatenate(names) if with_names else _has_mass(family, table[-2]), *table])
    return table[:, order], family[order]


def _has_mass(families: NDArray[np.str_], values: Floats) -> NDArray[np.bool_]:
    """Return whether each value enters the evidence with a probability, and not with a density."""
    return np.asarray(np.any([(families == name) & FAMILIES[name].has_mass(values) for name in {*families}], axis=0))


def _require_same_measure(
    first: Result, other: Result, one: NDArray[np.str_], two: NDArray[np.str_], values: Floats
) -> None:
    """A density has a unit and a probability has none, so their ratio could be made anything."""
    if (differs := _has_mass(one, values) != _has_mass(two, values)).any():
        i = int(differs.argmax())
        kinds = ["a probability" if _has_mass(families, values)[i] else "a density" for families in (one, two)]
        raise InputError(
            f"{other.path}: observation.likelihood: gives {kinds[1]} ({two[i]}) to values that have {kinds[0]}"
            f" ({one[i]}) in {first.path}, and the two cannot be ranked. This holds for {differs.sum():,} of"
            f" {len(differs):,} values; give each a family for counts in both models, or one for real numbers in both"
        )


def _require_same_data(first: Result, other: Result) -> None:
    both = [[*map(Sensors, instruments_of(result).values())] for result in (first, other)]
    with_places = len({sensors.places[0].shape[1] if sensors.places else 0 for sensors in chain(*both)}) == 1
    names = [{name for sensors in each for name in sensors.quantities or ()} for each in both]
    with_names = all(sensors.quantities for sensors in chain(*both)) and names[0] == names[1]
    (one, first_families), (two, other_families) = (_data(each, with_places, with_names) for each in both)
    if one.shape != two.shape:
        trouble = f"has {two.shape[1]:,} values, and {first.path} has {one.shape[1]:,}"
    elif (differs := np.abs(one - two) > 1e-9 * np.abs(one).max(axis=1, keepdims=True)).any():
        what = "values" if differs[-2:].any() else "times" if differs[-3].any() else "positions"
        trouble = f"has other {what} than {first.path}"
    else:
        _require_same_measure(first, other, first_families, other_families, one[-2])
        return
    cure = "run each model on the same table"
    if "truth" in first or "truth" in other:
        cure += ", since `values: simulate` draws new data from each model"
    raise InputError(f"{other.path}: {trouble}, and evidence ranks models only for the same data; {cure}")


def _require_evidence(result: Result) -> None:
    if result.attrs["status"] != "complete":
        raise InputError(f"{result.path}: was interrupted; finish it with --resume")
    if not math.isfinite(log_evidence_of(result)[0]):
        cure = (
            f"run it again with {FULL_EVIDENCE_FLAGS}"
            if "posterior/field" in result
            else "give results of bridge, filter or guide"
        )
        cure = "run it again without --quick" if "weights_ess" in result.attrs else cure
        raise InputError(f"{result.path}: holds no evidence; {cure}")


def _evidence(result: Result, report: Report) -> tuple[float, float]:
    """Return the log evidence and its error, which includes that of the grid where that is known."""
    value, error = log_evidence_of(result)
    return value, math.hypot(error, report.facts["grid"].get("log_evidence_error") or 0)


def _verdict(entries: Sequence[Entry]) -> str:
    best, second = entries[:2]
    lead, error = -second.difference, math.inf if second.difference_se is None else second.difference_se
    if lead <= LEAST_LEAD_IN_ERRORS * error:
        text = f"{best.output} and {second.output} cannot be ranked: they differ by less than twice the error."
    elif lead < DECISIVE_LOG_ODDS:
        text = f"The data hardly tell {best.output} from {second.output}: the odds are {math.exp(lead):.1f} to 1."
    else:
        odds = number_text(math.exp(lead), ".2g") if lead < 13 else f"10^{lead / math.log(10):.0f}"
        text = f"The data prefer {best.output} to {second.output}, by odds of {odds} to 1."
    return text if all(entry.trusted for entry in entries) else f"Not reliable, since not every run is. {text}"


def compare(results: Sequence[tuple[Result, Report]]) -> Comparison | ScoreComparison:
    if len(results) < 2:
        raise InputError("compare needs two results or more; `spdebridge summary` shows the evidence of one")
    if any("folds" in result for result, _ in results):
        return compare_validations(results, _require_same_data)
    for result, _ in results:
        _require_evidence(result)
        _require_same_data(results[0][0], result)
    ranked = sorted(results, key=lambda pair: -log_evidence_of(pair[0])[0])
    top, top_error = _evidence(*ranked[0])
    entries, warnings = list[Entry](), []
    for result, report in ranked:
        value, error = _evidence(result, report)
        errors = error, math.hypot(error, top_error) if entries else 0.0
        single, joint = (number if math.isfinite(number) else None for number in errors)
        names = str(result.path), result.attrs["command"]
        entries.append(Entry(*names, value, single, value - top, joint, report.trusted, report.verdict or None))
        if not report.trusted:
            warnings.append(f"{result.path}: {report.verdict}")
        if (report.facts.get("fit") or {}).get("grade") == "severe":
            warnings.append(f"{result.path}: has a severe misfit, which `spdebridge summary` describes")
        if report.facts.get("fitted"):
            warnings.append(
                f"{result.path}: its unknowns are fixed at a fit, which flatters it on the data of that fit"
            )
    verdict = _verdict(entries)
    if len({bool(report.facts.get("fitted")) for _, report in ranked[:2]}) > 1:
        verdict = f"Not a fair comparison, since one run has its unknowns fixed at a fit. {verdict}"
    return Comparison(entries, verdict, warnings)
