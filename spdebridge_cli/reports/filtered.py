"""Puts a filter's result into words: its evidence, how its particles fared, and how well it predicted."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..config.dates import moment_name
from ..config.faults import listed
from ..storage.evidence import log_evidence_of
from ..storage.result import Result
from ..storage.times import clock_of
from .evidence import evidence_text
from .report import Report

FEWEST_ANCESTORS = 10
MOST_LOG_EVIDENCE_ERROR = 1.0  # the estimate also falls short by about half the square of its error
MOST_MEAN_SQUARE = 2.0  # of the residuals, where it should be 1
AMPLE_VALUES = 20  # with fewer, that limit is raised in proportion, since chance moves their mean square more


def _describe_predictions(result: Result, report: Report) -> None:
    residuals, scores = (
        table[np.isfinite(table)] for table in (result["predictive/residual"], result["predictive/log_score"])
    )
    if not residuals.size or not scores.size:
        return
    covered, square = float(np.mean(np.abs(residuals) < 1.645)), float(np.mean(residuals**2))
    report.facts |= {"coverage": covered, "mean_log_score": float(scores.mean())}
    text = f"{covered:.0%} of {len(residuals):,} values in their 90% band; mean log score {scores.mean():.3g}"
    report.rows.append(("one step ahead", text))
    if square > MOST_MEAN_SQUARE * max(1, AMPLE_VALUES / len(residuals)):
        report.warnings.append(
            f"the values are {math.sqrt(square):.2g} times as far from their predictions as the model expects, so the"
            " bands are too narrow. Look at the predictions in `spdebridge plot`, and check both noise levels."
        )


def describe_filter(result: Result, report: Report, section: Mapping[str, Any]) -> None:
    """Add the filter's rows and its verdict to the report. `section` holds its settings."""
    (log_evidence, error), times = log_evidence_of(result), result["filtering/time"]
    fitted = section.get("unknowns")
    report.facts |= {"log_evidence": log_evidence, "log_evidence_se": error, "times": len(times), "fitted": fitted}
    report.facts |= {"blown_up": result.attrs["blown_up"], "reliable": False}
    report.rows.append(("particles", f"{section['particles']:,}, over {len(times):,} observed time(s)"))
    if fitted:
        report.rows.append(("unknowns", "fixed at " + listed((f"{name} = {x:.4g}" for name, x in fitted.items()), 8)))
    if not len(times):
        return
    stages, ancestors, ess = (result[f"filtering/{name}"] for name in ("stages", "ancestors", "ess"))
    tempered = int(np.count_nonzero(stages > 1))
    report.facts |= {"ess": float(np.median(ess)), "tempered_times": tempered, "ancestors": float(ancestors.min())}
    report.rows += [
        ("log evidence", evidence_text(log_evidence, error)),
        ("ESS of the weights", f"median {np.median(ess):,.0f}, least {ess.min():,.0f}, before tempering"),
        ("tempering", f"at {tempered:,} time(s), in up to {stages.max():.0f} stages" if tempered else "none needed"),
    ]
    _describe_predictions(result, report)
    if blown_up := result.attrs["blown_up"]:
        report.warnings.append(
            f"{blown_up:,} forecast(s) of a particle blew up or left a formula's domain, and are left out."
            " Raise grid.steps or grid.split, or check spde.reaction."
        )
    if error > MOST_LOG_EVIDENCE_ERROR:
        report.warnings.append("the log evidence is rough, and likely too low; raise sampler.filter.particles.")
    failed = ancestors < FEWEST_ANCESTORS
    report.trusted = not failed.any()
    if report.trusted:
        report.verdict = (
            f"The filter is reliable: its particles always had {FEWEST_ANCESTORS} effective ancestors or more."
        )
    else:
        report.verdict = (
            f"The filter is not reliable: the particles collapsed at {failed.sum():,} time(s), first at"
            f" {moment_name(clock_of(result), times[failed.argmax()])}.\nRaise sampler.filter.particles or"
            " sampler.filter.lag, and look at the values of that time."
        )
