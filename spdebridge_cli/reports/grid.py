"""Puts the check of the grid into words."""

import json
import math
from typing import Any

from ..discretisation.grid import Grid
from ..refinement.check import GridCheck
from ..storage.result import Result, settings
from .report import Report


def _finding(check: GridCheck) -> str:
    if check.error == math.inf:
        return "the path without noise fails on this grid, but not on a finer one"
    if check.in_sds:
        return f"on a much finer grid, {check.worst or 'the field'} would move by {_rough(check.error)} posterior sd"
    return f"the path without noise is off by {_rough(100 * check.error)}% of its range"


def _rough(number: float) -> str:
    return "under 0.01" if number < 0.01 else f"{number:.0f}" if number >= 10 else f"{number:.2g}"


def _blame(check: GridCheck) -> str:
    return f"the {' and the '.join(check.to_blame)} are to blame"


def _cure(check: GridCheck) -> str:
    if check.would_do and check.finer:
        return f"`grid: {{{check.finer}}}` would do"
    tried = f"Even `grid: {{{check.finer}}}` falls short" if check.finer else "Finer grids cost too much to try here"
    return f"{tried}. Refine further, or smooth what is abrupt in the formulas"


def grid_warnings(check: GridCheck) -> list[str]:
    warnings = []
    if check.no_limit:
        cure = "so `grid.modes` is a part of the model. Report it, or give the noise a spectrum that falls faster."
        warnings.append(f"the equation has no limit as the modes grow: {check.no_limit}; {cure}")
    if check.is_noticeable:
        warnings.append(f"the grid is too coarse: {_finding(check)}, and {_blame(check)}. {_cure(check)}.")
    return warnings if check.binding else []


def _summary(check: GridCheck) -> str:
    text = "no finer grid could be tried" if math.isnan(check.error) else _finding(check)
    if check.is_noticeable and not check.binding:
        text += f" ({_blame(check)}), but the data were simulated on this one"
    return text + ("; the equation has no limit as the modes grow" if check.no_limit else "")


def describe_grid(result: Result, report: Report) -> None:
    """Adds the check of the grid, which may overrule the command's verdict. Results of earlier releases hold none."""
    keys = settings(result)["grid"]
    facts: dict[str, Any] = {name: keys[name] for name in Grid._fields} | {"shift": None, "adequate": None}
    report.facts["grid"] = facts
    report.rows.append(("grid", ", ".join(f"{name}: {keys[name]}" for name in Grid._fields)))
    if "grid_check" not in result.attrs:
        return
    check = GridCheck(**json.loads(result.attrs["grid_check"]))
    facts |= {"shift" if check.in_sds else "error": check.error, "adequate": check.is_adequate}
    facts |= {"to_blame": list(check.to_blame), "has_limit": check.no_limit is None}
    report.rows.append(("check of the grid", _summary(check)))
    report.warnings += grid_warnings(check)
    if check.in_sds and check.binding and check.is_adequate is False:
        verdict = f"the grid is too coarse, so these draws are not the equation's answer. {_cure(check)}."
        report.verdict = (
            f"Not reliable: the chains agree, but {verdict}" if report.trusted else f"{report.verdict}\nAlso, {verdict}"
        )
        report.trusted = False
