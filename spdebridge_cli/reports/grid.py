"""Puts the check of the grid into words."""

import json
import math
from typing import Any

import numpy as np

from ..discretisation.grid import Grid
from ..refinement.check import GridCheck
from ..storage.result import Result, settings
from ..storage.sections import experiments_of
from .report import Report
from .sections import describe_sections

WRONG_EVIDENCE = 1.0  # an error of the log evidence


def _finding(check: GridCheck) -> str:
    if check.error == math.inf:
        return "the path without noise fails on this grid, but not on a finer one"
    if check.in_sds:
        return f"on a much finer grid, {check.worst or 'the field'} would move by {_rough(check.error)} posterior sd"
    return f"the path without noise is off by {_rough(100 * check.error)}% of its range"


def _rough(number: float) -> str:
    return "under 0.01" if number < 0.01 else f"{number:.0f}" if number >= 10 else f"{number:.2g}"


def _blame(check: GridCheck) -> str:
    worst, *others = check.to_blame
    return f"the {worst} are to blame" + (f", and less so the {' and the '.join(others)}" if others else "")


def _cure(check: GridCheck) -> str:
    grid = f"`grid: {{{check.finer or 'split: 2'}}}`"
    if check.uneven_steps:
        steps = f"the steps out, for about {check.uneven_steps:,} uneven ones,"
        grid = f"{grid} and leaving {steps}" if check.finer else f"Leaving {steps}"
    if check.would_do:
        return f"{grid} would do"
    if math.isnan(check.cost):  # an earlier release has stored the finest grid that it tried
        return f"Even {grid} falls short" if check.finer else "Finer grids cost too much to try here"
    return f"{grid} should do, at about {_rough(check.cost)} times the cost of a path, which was too much to try"


def _sd_finding(check: GridCheck) -> str:
    percent = _rough(100 * math.expm1(min(check.sd_error, math.log(2))))
    return f"the steps put the sd of the field without data off by {percent}% or more"


def _sd_cure(check: GridCheck) -> str:
    return f"`grid: {{{check.finer_for_sd or 'split: 4'}}}` should do"


def _modes_finding(check: GridCheck) -> str:
    return f"the modes carry only {check.resolved:.0%} of the variance that the noise gives the field"


def grid_warnings(check: GridCheck) -> list[str]:
    warnings = []
    if check.no_limit:
        cure = "so `grid.modes` is a part of the model. Report it, or give the noise a spectrum that falls faster."
        warnings.append(f"the equation has no limit as the modes grow: {check.no_limit}; {cure}")
    if check.is_noticeable:
        warnings.append(f"the grid is too coarse: {_finding(check)}, and {_blame(check)}. {_cure(check)}.")
    if check.has_wrong_sd:
        warnings.append(f"the grid is too coarse for the noise: {_sd_finding(check)}. {_sd_cure(check)}.")
    if check.lacks_modes:
        warnings.append(f"the grid is too coarse for the noise: {_modes_finding(check)}. Raise `grid.modes`.")
    return warnings if check.binding else []


def _summary(check: GridCheck) -> str:
    text = "no finer grid could be tried" if math.isnan(check.error) else _finding(check)
    if check.is_noticeable and not check.binding:
        text += f" ({_blame(check)}); that does no harm here, since the data were simulated on this one"
    text += f"; {_sd_finding(check)}" if check.has_wrong_sd else ""
    text += f"; {_modes_finding(check)}" if check.lacks_modes else ""
    return text + ("; the equation has no limit as the modes grow" if check.no_limit else "")


def _describe_evidence(check: GridCheck, report: Report, is_wanted: bool) -> None:
    if not math.isfinite(report.facts.get("log_evidence", math.nan)) or math.isnan(check.evidence_error):
        return
    report.facts["grid"]["log_evidence_error"] = check.evidence_error
    report.rows.append(("", f"the log evidence would change by {_rough(check.evidence_error)}"))
    if is_wanted and check.binding and check.evidence_error > WRONG_EVIDENCE:
        report.warnings.append(
            f"on a much finer grid, the log evidence would change by {_rough(check.evidence_error)}. `compare` counts"
            f" that as an error. For a grid that suits the evidence, start a run with the modes and the steps left out."
        )


def describe_grid(result: Result, report: Report) -> None:
    """Add the check of the grid, which may overrule the command's verdict. Results of earlier releases hold none."""
    keys = settings(result)["grid"]
    facts: dict[str, Any] = {name: keys[name] for name in Grid._fields if name in keys}
    report.facts["grid"] = facts = facts | {"shift": None, "adequate": None}
    report.rows.append(("grid", Grid.from_keys(keys).summary()))
    if "grid_check" not in result.attrs:
        return
    check = GridCheck(**json.loads(result.attrs["grid_check"]))
    facts |= {"shift" if check.in_sds else "error": check.error, "adequate": check.is_adequate}
    facts |= {"to_blame": list(check.to_blame), "has_limit": check.no_limit is None, "sd_error": check.sd_error}
    report.rows.append(("check of the grid", _summary(check)))
    report.warnings += grid_warnings(check)
    _describe_evidence(check, report, report.facts.get("evidence") == "full")
    if check.in_sds and check.binding and check.is_adequate is False:
        cure = _cure(check) if check.is_noticeable else _sd_cure(check)
        so_far = "this fit is approximate, and " if report.facts.get("approximate") else "the chains agree, but "
        report.distrust(f"the grid is too coarse, so these draws are not the equation's answer. {cure}.", so_far)


def describe_grids(result: Result, report: Report) -> None:
    views: dict[tuple[str, ...], Result] = {(name,): view for name, view in experiments_of(result).items()}
    describe_sections(
        views, report, describe_grid, "grid", lambda facts: np.nan_to_num(facts["shift"] or facts.get("error") or 0)
    )
    errors = [each["grid"].get("log_evidence_error") for each in report.facts.get("experiments", {}).values()]
    if any(errors):
        report.facts["grid"]["log_evidence_error"] = sum(filter(None, errors))
