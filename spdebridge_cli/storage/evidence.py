"""Writes and reads the evidence of a posterior in a result."""

import math
from typing import Any

from ..samplers.evidence.estimate import Evidence
from .netcdf import Group
from .result import Result

_DETAILS = Evidence._fields[2:]


def write_evidence(file: Any, evidence: Evidence | None) -> None:
    """Write the evidence, which is None if it was not tried."""
    file.attrs["log_evidence"], file.attrs["log_evidence_se"] = (evidence or Evidence())[:2]
    if evidence:
        group = Group(file, "evidence")
        for name in _DETAILS:
            group.add(name, "", getattr(evidence, name))


def log_evidence_of(result: Result) -> tuple[float, float]:
    """Return the log evidence and its standard error, which are NaN if the result has none."""
    return result.attrs.get("log_evidence", math.nan), result.attrs.get("log_evidence_se", math.nan)


def evidence_of(result: Result) -> Evidence | None:
    if "evidence" not in result:
        return None
    return Evidence._make([*log_evidence_of(result), *(result[f"evidence/{name}"].item() for name in _DETAILS)])
