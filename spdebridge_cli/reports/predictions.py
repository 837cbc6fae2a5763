"""Reports predictions, and how well they match the values that were held against them."""

import json
import math
from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..config.dates import moment_name
from ..config.faults import listed
from ..diagnostics.convergence import MOST_DIVERGED
from ..diagnostics.scores import COVERED, Accuracy, mean_with_error
from ..diagnostics.sensitivity import CERTAIN
from ..storage.predictions import rows_of
from ..storage.result import Result, texts
from ..storage.sections import title_of
from ..storage.times import clock_of
from .export import statistics
from .report import Report, number_text
from .unknowns import estimate_cells

MOST_LISTED_ROWS = 12
HEADINGS = "values", "rms error", "CRPS", f"in {COVERED:.0%}", "log score"
SCORES = "rms_error", "crps", "coverage", "mean_log_score"


def score_facts(rows: Mapping[str, NDArray[Any]], chosen: Any = slice(None)) -> dict[str, float]:
    """Return the mean of each score over some rows, and its standard error."""
    groups = np.unique(rows["fold"][chosen], return_inverse=True)[1] if "fold" in rows else None
    error, *others = (rows[name][chosen] for name in Accuracy._fields)
    (square, square_error), *means = (mean_with_error(scores, groups) for scores in (error**2, *others))
    facts: dict[str, float] = {"values": int(np.count_nonzero(~np.isnan(others[-1])))}
    rms = math.sqrt(square), square_error / (2 * math.sqrt(square) or math.nan)
    for name, (mean, error_of_mean) in zip(SCORES, (rms, *means), strict=True):
        facts |= {name: mean, f"{name}_se": error_of_mean}
    # A few values that are all covered do not show that all would be.
    facts["coverage_se"] = float(
        np.fmax(facts["coverage_se"], math.sqrt(COVERED * (1 - COVERED) / max(facts["values"], 1)))
    )
    return facts


def score_cells(facts: Mapping[str, float]) -> list[str]:
    cells = [f"{facts['values']:,}"]
    for name in SCORES:
        forms = {"coverage": (".0%", ".0%"), "mean_log_score": (".2f", ".2f")}.get(name, (".3g", ".1g"))
        mean, error = map(number_text, (facts[name], facts[f"{name}_se"]), forms)
        cells.append(mean if math.isnan(facts[f"{name}_se"]) else f"{mean} ({error})")
    return cells


def describe_scores(rows: Mapping[str, NDArray[Any]], report: Report) -> None:
    report.facts["scores"] = facts = score_facts(rows)
    report.scores = [("score (error)", *HEADINGS), ("all", *score_cells(facts))]
    if facts["coverage"] < COVERED - CERTAIN * facts["coverage_se"]:
        report.warnings.append(
            f"only {facts['coverage']:.0%} of the values lie in their {COVERED:.0%} intervals, so the predictions claim"
            " too much. Give the equation more noise, or make unknown what differs between the places or the times."
        )


def row_name(result: Result, rows: Mapping[str, NDArray[Any]], i: int) -> str:
    names = [str(rows[kind][i]) for kind in ("experiment", "observation", "field") if kind in rows]
    names += [moment_name(clock_of(result), rows["time"][i])] if "time" in rows else []
    places = (axis for axis in ("x", "y", "sensor") if axis in rows and not np.isnan(rows[axis][i]))
    return title_of([*names, *(f"{axis} = {rows[axis][i]:.6g}" for axis in places)])


def describe_predictions(result: Result, report: Report) -> None:
    asked, fit, rows = json.loads(result.attrs["question"]), json.loads(result.attrs["fit"]), rows_of(result)
    count, draws = len(rows["time"]), len(result["predictions/chain"]) * result.attrs["draws"]
    report.facts |= {
        "fit": fit["output"],
        "rows": count,
        "changes": asked["changes"],
        "blown_up": result.attrs["blown_up"],
    }
    report.rows += [("fit", f"{fit['output']}, {draws:,} stored paths"), ("rows", f"{count:,}, from {asked['rows']}")]
    report.rows += [("changed", listed(asked["changes"]))] if asked["changes"] else []
    report.rows += [("drawn from the prior", listed(asked["new_labels"], 6))] if asked["new_labels"] else []
    if count <= MOST_LISTED_ROWS:
        report.estimates = [("prediction", "expected", "sd", "90% interval", "and for a new value")]
        expected, new = (statistics(result[f"predictions/{kind}"], [0.05, 0.95]) for kind in ("expected", "y"))
        for i in range(count):
            cells = [
                estimate_cells(dict(zip(("mean", "sd", "q5", "q95"), np.array(of)[:, i], strict=True)))
                for of in (expected, new)
            ]
            report.estimates.append((row_name(result, rows, i), *cells[0], cells[1][-1]))
    with report.checking("The predictions"):
        if "value" in rows:
            describe_scores(rows, report)
        if failed := result.attrs["blown_up"]:
            cure = "Check the inputs, or fit again with shorter steps."
            report.warnings.append(f"{failed:,} of {draws:,} paths blew up, and are left out. {cure}")
        if not fit["trusted"]:
            report.verdict = f"Not reliable, since the fit is not; `spdebridge summary {fit['output']}` says why."
            report.trusted = False
        if failed > MOST_DIVERGED * draws:
            report.distrust("too many paths blew up.")


def describe_validation(result: Result, report: Report) -> None:
    if "folds" not in result:
        return
    rows, names, by = rows_of(result), texts(result, "folds/fold"), result.attrs["validated_by"]
    is_trusted = result["folds/trusted"].astype(bool)
    with report.checking("Cross-validation"):
        describe_scores(rows, report)
        report.facts["mean_log_score"], report.facts["folds"] = result.attrs["mean_log_score"], {}
        for name, trusted in zip(names, is_trusted.tolist(), strict=True):
            facts = report.facts["folds"][name] = score_facts(rows, rows["fold"] == name) | {"trusted": trusted}
            report.scores.append((name, *score_cells(facts)))
        report.rows.append(("validation", f"{len(names)} fold(s) by {by}, of which {is_trusted.sum()} can be trusted"))
        if not is_trusted.all():
            cure = "Run it without --quick." if report.facts.get("approximate") else "Raise sampler.bridge.draws."
            failed = listed(compress(names, ~is_trusted), 4)
            report.distrust(f"the fits of some folds fell short ({failed}), so their scores may be off. {cure}")
