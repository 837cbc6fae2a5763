"""Ranks cross-validations of the same values by the paired differences of their scores."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..diagnostics.scores import mean_with_error
from ..errors import InputError
from ..storage.predictions import rows_of
from ..storage.result import Result
from .report import Report, number_text

LEAST_LEAD_IN_ERRORS = 2.0  # a smaller difference may be chance


class ScoreComparison(NamedTuple):
    entries: list[dict[str, Any]]  # the best first
    verdict: str
    warnings: list[str]
    reminder: str = "Differences are paired, with their errors in brackets. A high log score and a low CRPS are good."

    def as_json(self) -> dict[str, Any]:
        facts = {"results": self.entries, "reminder": self.reminder}
        is_trusted = all(entry["trusted"] for entry in self.entries)
        return Report(facts, verdict=self.verdict, trusted=is_trusted, warnings=self.warnings).as_json()

    def table(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [("result", "log score", "difference", "CRPS", "difference", "run")]
        for entry in self.entries:
            cells = [entry["output"]]
            for name, gap in (("mean_log_score", "difference"), ("crps", "crps_difference")):
                paired = f"{entry[gap]:.3g} ({number_text(entry[f'{gap}_se'], '.2g')})"
                cells += [f"{entry[name]:.3g}", "" if entry is self.entries[0] else paired]
            rows.append((*cells, "trusted" if entry["trusted"] else "not trusted"))
        return rows


def _in_order(result: Result) -> Mapping[str, NDArray[Any]]:
    """Return the scored values in an order that does not depend on the layout of the table."""
    if "folds" not in result:
        raise InputError(f"{result.path}: holds no cross-validation, as another does; give finished runs of `validate`")
    rows = rows_of(result)
    order = np.lexsort([rows[name] for name in ("y", "x", "time", "value") if name in rows])
    return {name: cells[order] for name, cells in rows.items()}


def compare_validations(
    results: Sequence[tuple[Result, Report]], require_same_data: Callable[[Result, Result], None]
) -> ScoreComparison:
    tables = {result: _in_order(result) for result, _ in results}
    ranked = sorted(results, key=lambda pair: -pair[0].attrs["mean_log_score"])
    best, entries = tables[first := ranked[0][0]], []
    groups = np.unique(best["fold"], return_inverse=True)[1]
    for result, report in ranked:
        require_same_data(first, result)
        rows = tables[result]
        pairs = {*zip(rows["fold"], best["fold"], strict=False)}
        if len(rows["fold"]) != len(groups) or not len(pairs) == len({*rows["fold"]}) == groups.max() + 1:
            raise InputError(f"{result.path}: has other folds than {first.path}; give both the same sampler.validate")
        entries.append({"output": str(result.path), "trusted": report.trusted, **report.facts["scores"]})
        for gap, name in (("difference", "log_score"), ("crps_difference", "crps")):
            entries[-1][gap], entries[-1][f"{gap}_se"] = mean_with_error(rows[name] - best[name], groups)
    (one, other), lead = (entry["output"] for entry in entries[:2]), -entries[1]["difference"]
    verdict = f"{one} and {other} cannot be ranked: they differ by less than twice the error."
    if lead > LEAST_LEAD_IN_ERRORS * entries[1]["difference_se"] or lead == math.inf:
        verdict = f"{one} predicts better than {other}, by {lead:.2g} in the log score of each value."
    warnings = [f"{result.path}: {report.verdict}" for result, report in ranked if not report.trusted]
    return ScoreComparison(
        entries, f"Not reliable, since not every run is. {verdict}" if warnings else verdict, warnings
    )
