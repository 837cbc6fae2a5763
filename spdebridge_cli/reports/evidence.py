"""Puts the evidence of a posterior into words."""

import math

from ..storage.evidence import evidence_of, log_evidence_of
from ..storage.result import Result
from .report import Report, number_text

FULL_EVIDENCE_FLAGS = "--resume --set sampler.bridge.evidence=full"


def evidence_text(log_evidence: float, error: float) -> str:
    return f"{log_evidence:.2f}, standard error {'under 0.001' if error < 0.001 else number_text(error, '.2g')}"


def describe_evidence(result: Result, report: Report, effort: str) -> None:
    (log_evidence, error), found = log_evidence_of(result), evidence_of(result)
    report.facts |= {"log_evidence": log_evidence, "log_evidence_se": error, "evidence": effort}
    if not math.isnan(log_evidence):
        cost = f"; {found.sweeps:,} more sweeps" if found else ""
        report.rows.append(("log evidence", evidence_text(log_evidence, error) + cost))
    elif effort == "auto" and found:
        report.rows.append(
            ("log evidence", f"not cheap to estimate here; for that, run again with {FULL_EVIDENCE_FLAGS}")
        )
    elif effort == "full" and result.attrs["status"] == "complete":
        report.rows.append(("log evidence", "unknown"))
        cause = (
            "the chains are too short" if found is None else f"after {found.sweeps:,} sweeps its weights were uneven"
        )
        if found and found.disagrees:
            cause = "its weighted paths and the chains disagree, so one of them misses a part of the posterior"
        cure = "Raise sampler.bridge.draws, which also raises its budget"
        report.warnings.append(f"the evidence could not be estimated to within 0.1: {cause}. {cure}.")
