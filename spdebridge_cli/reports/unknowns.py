"""Reports estimates of the unknown parameters, and what the data have and have not done to their priors."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from ..diagnostics.convergence import FEWEST_DRAWS
from ..diagnostics.mixing import mixing_statistics
from ..engine.arrays import Floats
from ..engine.priors import is_coefficient
from ..storage.chain_recorder import monitored_values
from ..storage.result import Result, has_chains
from ..storage.unknowns import OR, Unknown, axis_of, by_parameter, derived_names, draws_of, truth_of, unknowns_of
from .report import Report, meaningful_digits, number_text

MOST_UNMOVED_CDF_GAP = 0.1  # between prior and posterior; within it the data have said next to nothing
PILED_DISTANCE_RATIO = 0.06  # of the 5% to the 95% quantile of the distance to a bound; an even spread has 0.053
FAR_TAIL_PROBABILITY = 0.002  # of the prior beyond the posterior median, which is about three sds out
FEWEST_DRAWS_FOR_REMARK = 100  # the remarks rest on quantiles in the tails
MOST_LISTED_LABELS = 6  # more would crowd the other unknowns out of the table


def _remark(unknown: Unknown, draws: Floats) -> str | None:  # (chain, draw)
    low, middles, high = np.quantile(draws, [0.01, 0.5, 0.99], axis=1)
    if low.max() > high.min():
        return (
            f"the chains stay apart, at {middles.min():.3g} and {middles.max():.3g}, so its posterior may have"
            " several modes; if a symmetry makes them, rule out all but one by the prior"
        )
    shares = np.sort(np.interp(draws.ravel(), unknown.quantiles, unknown.levels, left=0, right=1))
    if np.abs(shares - np.linspace(0, 1, len(shares))).max() < MOST_UNMOVED_CDF_GAP:
        return "the data leave it at its prior"
    middle, scale = float(np.median(shares)), np.log if unknown.logarithmic else np.asarray
    for bound, is_near, side in zip(unknown.bounds, (middle < 0.25, middle > 0.75), ("lower", "upper"), strict=True):
        if np.isfinite(bound) and is_near:
            nearest, furthest = np.quantile(np.abs(scale(draws) - scale(bound)), [0.05, 0.95])
            if nearest < PILED_DISTANCE_RATIO * furthest:
                return f"the data pile it against the prior's {side} bound, {bound:g}"
        elif is_near and min(middle, 1 - middle) < FAR_TAIL_PROBABILITY:
            return f"the data put it far out in the prior's {side} tail"
    return None


@np.errstate(all="ignore")  # a formula in unknowns may be undefined
def _estimates(draws: Floats) -> dict[str, Any]:
    values = draws.ravel() if draws.size else np.full(1, np.nan)
    q5, q95 = np.quantile(values, [0.05, 0.95]).tolist()
    return {"mean": float(values.mean()), "sd": float(values.std()), "q5": q5, "q95": q95}


def estimate_cells(facts: dict[str, Any]) -> list[str]:
    digits = meaningful_digits(facts["mean"], facts["sd"])
    mean, low, high = (number_text(facts[name], f".{digits}g") for name in ("mean", "q5", "q95"))
    cells = [mean, number_text(facts["sd"], ".2g"), f"{low} to {high}"]
    cells += [number_text(facts["rhat"], ".3f"), number_text(facts["ess"], ",.0f")] if "rhat" in facts else []
    return cells + ([f"{facts['truth']:.{digits}g}"] if "truth" in facts else [])


def estimate_headings(facts: Container[str]) -> list[str]:
    return ["mean", "sd", "90% interval", *["R-hat", "ESS"] * ("rhat" in facts), *["truth"] * ("truth" in facts)]


def is_judged(result: Result, report: Report) -> bool:
    """Return whether the draws come from Markov chains, for which R-hat and ESS mean something."""
    return has_chains(result) and not report.facts.get("approximate")


def _describe_derived(result: Result, report: Report) -> None:
    for name in derived_names(result):
        draws = draws_of(result, name)
        facts = report.facts["derived"][name] = _estimates(draws)
        if is_judged(result, report):
            can_judge = draws.shape[1] >= FEWEST_DRAWS and np.isfinite(draws).all() and np.ptp(draws) > 0
            rhat, ess = mixing_statistics(draws[None])[:2, 0].tolist() if can_judge else (np.nan, np.nan)
            facts |= {"rhat": rhat, "ess": ess}
        if (truth := truth_of(result, name)) is not None:
            facts["truth"] = truth
        report.estimates.append((f"{name} (derived)", *estimate_cells(facts)))


def cells_of_many(facts: Mapping[str, Floats]) -> list[str]:
    """Return one line for many estimates: the range of their means, their median sd, and their worst diagnostics."""
    sd = float(np.median(facts["sd"]))
    form = f".{meaningful_digits(float(np.abs(facts['mean']).max()), sd)}g"
    means, *truths = (
        " to ".join(dict.fromkeys(number_text(end(facts[key]), form) for end in (np.min, np.max)))
        for key in ("mean", "truth")
        if key in facts
    )
    mixing = (
        [number_text(facts["rhat"].max(), ".3f"), number_text(facts["ess"].min(), ",.0f")] if "rhat" in facts else []
    )
    return [means, number_text(sd, ".2g"), "", *mixing, *truths]


def _describe_labelled(result: Result, report: Report, name: str, members: dict[str, dict[str, Any]]) -> None:
    """Add a parameter with labels. A few labels get a line each, and many share one."""
    report.facts["labelled"][name] = members
    if len(members) <= MOST_LISTED_LABELS:
        report.estimates += [(f"{name}[{label}]", *estimate_cells(facts)) for label, facts in members.items()]
        return

    columns = {key: np.array([facts[key] for facts in members.values()]) for key in next(iter(members.values()))}
    report.estimates.append((f"{name} ({len(members):,} by {axis_of(result, name)})", *cells_of_many(columns)))


def describe_unknowns(result: Result, report: Report) -> None:
    unknowns, is_posterior = unknowns_of(result), has_chains(result)
    report.facts |= {"parameters": {}, "derived": {}, "labelled": {}}
    if not unknowns:
        return
    places = {value[1:]: i for i, value in enumerate(monitored_values(result))} if is_posterior else {}
    rhat, ess = (result[f"diagnostics/{name}"] if is_posterior else np.zeros(0) for name in ("rhat", "ess_bulk"))
    found = {}
    for unknown in (unknown for unknown in unknowns if not is_coefficient(unknown.parameter)):
        draws = unknown.draws(result)
        facts = found[unknown.name] = _estimates(draws)
        if is_posterior:
            i = places[f"posterior/{unknown.parameter}", unknown.place]
            facts |= {"rhat": float(rhat[i]), "ess": float(ess[i])} if is_judged(result, report) else {}
            facts["remark"] = (
                _remark(unknown, draws) if draws.size >= FEWEST_DRAWS_FOR_REMARK and OR not in unknown.prior else None
            )
        if unknown.truth is not None:
            facts["truth"] = unknown.truth
        if unknown.label is None:
            report.facts["parameters"][unknown.name] = facts
            report.estimates.append((unknown.name, *estimate_cells(facts)))
            report.remarks += [f"{unknown.name}: {facts['remark']}."] if facts.get("remark") else []
    for name, members in by_parameter(unknowns).items():
        _describe_labelled(result, report, name, {str(member.label): found[member.name] for member in members})
    _describe_derived(result, report)
    headings = (
        "unknown" if is_posterior else "drawn from its prior",
        *estimate_headings([*["rhat"] * is_judged(result, report), *["truth"] * ("truth" in result)]),
    )
    report.estimates = [headings, *report.estimates] if result.attrs["draws"] else []
