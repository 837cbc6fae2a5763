"""Reports which guide a run took, and why."""

import json

from ..storage.result import Result, settings
from .report import Report


def describe_guide(result: Result, report: Report) -> None:
    kind = report.facts["guiding"] = result.attrs.get("guiding", settings(result)["sampler"]["guiding"])
    spreads: dict[str, float] = json.loads(result.attrs.get("guide_spreads", "{}"))
    reason = {"zero": "as F = 0", "affine": "as F is affine"}.get(result.attrs.get("drift", ""))
    if spreads == {kind: 0} and reason:
        kind += f", {reason}" if "unknowns" in result else f", which is exact, {reason}"
    elif spreads:
        kind += f" (sd of the log weight: {', '.join(f'{name} {sd:.2g}' for name, sd in spreads.items())})"
    report.rows.append(("guide", kind))
