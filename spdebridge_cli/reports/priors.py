"""Says which estimates depend on their priors, and which unknowns the data cannot tell apart."""

import re
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..diagnostics.sensitivity import power_scaling, tight_combinations
from ..engine.arrays import Floats
from ..storage.result import Result
from ..storage.unknowns import OR, Unknown, unknowns_of
from .report import DOUBTFUL, PASSED, Check, Report
from .unknowns import FEWEST_DRAWS_FOR_REMARK

CURE = "Give the reasons for those priors where you publish, and try others to see whether your conclusion holds."
MOST_REMARKS = 6  # of each kind; --json has them all


def _normal_score(unknown: Unknown, draws: Floats) -> Floats:
    """Return the draws on the scale on which their prior is standard normal. Its far tails go on in straight lines."""
    scale = np.log if unknown.logarithmic else np.asarray
    x, knots, scores = scale(draws), scale(unknown.quantiles), ndtri(unknown.levels)
    slopes = np.nan_to_num((scores[[3, -1]] - scores[[0, -4]]) / (knots[[3, -1]] - knots[[0, -4]]), posinf=0)
    beyond = slopes[0] * np.minimum(x - knots[0], 0) + slopes[1] * np.maximum(x - knots[-1], 0)
    return np.asarray(np.interp(x, knots, scores) + beyond * ~np.isfinite(unknown.bounds).all())


def _sensitivities(unknowns: list[Unknown], draws: Floats, ess: float, report: Report) -> list[str]:
    """Only priors without unknown arguments are scaled: the others are a part of the model."""
    names = {unknown.parameter for unknown in unknowns} | report.facts["derived"].keys()
    scaled = [
        i
        for i, unknown in enumerate(unknowns)
        if OR not in unknown.prior and names.isdisjoint(re.findall(r"\w+", unknown.prior.partition("(")[2]))
    ]
    scores = np.column_stack([*map(_normal_score, unknowns, draws.T)])
    if not scaled or not (np.isfinite(scores).all() and np.ptp(scores, axis=0).all()):
        return []
    shifts, narrowings, matter = power_scaling(scores, -(scores[:, scaled] ** 2) / 2, ess)
    remarks = []
    for unknown, shift, narrowing, matters in zip(unknowns, shifts, narrowings, matter, strict=True):
        j = int((matters + np.abs(shift) + np.abs(narrowing)).argmax())
        source, facts = unknowns[scaled[j]], report.facts["parameters"][unknown.name]
        effect = {"prior": source.name, "shift": float(shift[j]), "narrowing": float(narrowing[j])}
        facts["sensitivity"] = effect | {"matters": bool(matters[j])}
        if matters[j] and not facts.get("remark"):
            whose = "its prior" if source is unknown else f"the prior of {source.name}"
            width = f"{'narrow' if narrowing[j] > 0 else 'widen'} its interval by {abs(narrowing[j]):.0%}"
            move = f"move it by {abs(shift[j]):.1f} sd and " if round(shift[j], 1) else ""
            remarks.append(f"{unknown.name}: depends on {whose}. With twice the weight, that would {move}{width}.")
    return remarks


def _combination(names: list[str], coefficients: Floats, in_logs: bool) -> str:
    text = names[0]
    for name, coefficient in zip(names[1:], coefficients[1:], strict=True):
        size = f"{abs(coefficient):.2g}"
        term = name if size == "1" else f"{name}^{size}" if in_logs else f"{size} * {name}"
        text += f" {('/*' if in_logs else '-+')[int(coefficient > 0)]} {term}"
    return text


def _ties(unknowns: list[Unknown], draws: Floats, report: Report) -> list[str]:
    """Products of powers come first, since rates and scales mostly combine so."""
    found: dict[frozenset[str], dict[str, Any]] = {}
    for in_logs in (True, False):
        among = np.flatnonzero((draws > 0).all(axis=0) | (not in_logs))
        table = np.log(draws[:, among]) if in_logs else draws
        for places, coefficients in tight_combinations(table) if len(among) > 1 else ():
            names = [unknowns[among[i]].name for i in places]
            sds = float((table[:, places] @ coefficients).std()), float(table[:, places[0]].std())
            tie: dict[str, Any] = {"unknowns": names, "combination": _combination(names, coefficients, in_logs)}
            if not any(earlier <= {*names} for earlier in found):
                found[frozenset(names)] = tie | {"relative": in_logs, "sd": sds[0], "sd_of_first": sds[1]}
    report.facts["tied"], remarks = [*found.values()], []
    for tie in found.values():
        *names, last = tie["unknowns"]
        sds = float(tie["sd"]), float(tie["sd_of_first"])
        joint, alone = (f"{100 * sd:.2g}%" if tie["relative"] and sd < 1 else f"{sd:.2g}" for sd in sds)
        alone = f"a factor of {np.exp(sds[1]):.2g}" if tie["relative"] and sds[1] >= 1 else alone
        remarks.append(
            f"The data hardly tell {', '.join(names)} and {last} apart: they fix {tie['combination']} to within"
            f" {joint}, but {names[0]} alone only to within {alone}."
        )
    return remarks


@np.errstate(all="ignore")
def describe_priors(result: Result, report: Report) -> None:
    """Add remarks on the unknowns without labels. `describe_unknowns` must have run."""
    unknowns = [unknown for unknown in unknowns_of(result) if unknown.label is None]
    if not unknowns or result.attrs["draws"] * len(result["posterior/chain"]) < FEWEST_DRAWS_FOR_REMARK:
        return
    draws = np.column_stack([unknown.draws(result).ravel() for unknown in unknowns])
    if report.trusted and np.ptp(draws, axis=0).all():  # chains that stay apart would pass for a tie
        ess = min(facts.get("ess") or report.facts["ess"] for facts in report.facts["parameters"].values())
        found = _sensitivities(unknowns, draws, ess, report), _ties(unknowns, draws, report)
        report.remarks += [remark for remarks in found for remark in remarks[:MOST_REMARKS]]
    if report.trusted or report.remarks:
        rows = [] if report.remarks else [("power scaling", "no estimate depends much on a prior")]
        advice = [*report.remarks, CURE] if report.remarks else []
        report.checks.append(Check("The priors", DOUBTFUL if advice else PASSED, rows, advice))
