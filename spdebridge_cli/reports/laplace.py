"""Reports what rests on the Laplace fit: the estimate of an interrupted run, and the verdict of `--quick`."""

import json
import math

import numpy as np

from ..diagnostics.weights import pareto_limit
from ..engine.priors import is_coefficient
from ..samplers.quick import WANTED_ESS
from ..storage.laplace import StoredFit, laplace_of
from ..storage.result import Result
from .report import MOST_NAMED, Report, meaningful_digits, number_text
from .unknowns import FEWEST_DRAWS_FOR_REMARK

MISSED = "about {mass:.0%} of the posterior lies at {unknown} {side} {value:.3g}, where the draws hardly go"


def _other_optimum(fit: StoredFit, i: int) -> str:
    gaps = np.abs(fit.values[i] - fit.values[0]) / np.ptp(fit.interval, axis=1).clip(1e-300)
    named = sorted(j for j in np.argsort(-gaps)[:MOST_NAMED] if gaps[j] >= min(1, gaps.max()))
    place = ", ".join(f"{fit.names[j]} = {fit.values[i, j]:.3g}" for j in named)
    height = f"{abs(fit.log_density[i]):.1f} {'lower' if fit.log_density[i] <= 0 else 'higher'}"
    return f"The search saw another optimum, at {place}, whose log posterior is {height}."


def describe_laplace(result: Result, report: Report) -> None:
    """Add the optima. They stand in for the estimates of a run that was stopped before it had enough draws."""
    if (fit := laplace_of(result)) is None:
        return
    report.facts["optima"] = [
        {"values": dict(zip(fit.names, values, strict=True)), "log_density": height}
        for values, height in zip(fit.values.tolist(), fit.log_density.tolist(), strict=True)
    ]
    if result.attrs["status"] != "complete" and result.attrs["draws"] < FEWEST_DRAWS_FOR_REMARK:
        report.estimates = [("unknown", "most likely", "90% interval, by Laplace's method")]
        rows = zip(fit.names, fit.values[0], fit.interval, strict=True)
        for name, value, (low, high) in (row for row in rows if not is_coefficient(row[0])):
            form = f".{meaningful_digits(value, (high - low) / 3)}g"
            report.estimates.append(
                (name, number_text(value, form), " to ".join(number_text(v, form) for v in (low, high)))
            )


def describe_quick(result: Result, report: Report) -> None:
    attrs, fit = result.attrs, laplace_of(result)
    ess, k, count = (attrs.get(f"weights_{name}", math.nan) for name in ("ess", "pareto_k", "draws"))
    chains = len(result["sample_stats/chain"])
    report.facts |= {
        "method": "quick",
        "approximate": True,
        "converged": False,
        "chains": chains,
        "ess": ess,
        "pareto_k": k,
    }
    resampled = f"{chains * attrs['draws']:,}, resampled from {number_text(count, ',.0f')} of a Laplace fit"
    tail = "no tail" if k == -math.inf else f"Pareto k {number_text(k, '.2f')}"
    report.rows += [("draws", resampled), ("importance weights", f"ESS {number_text(ess, ',.0f')}, {tail}")]
    faults = [MISSED.format_map(region) for region in json.loads(attrs.get("unvisited", "[]"))[:1]]
    if not ess >= WANTED_ESS:
        faults.append(f"its importance weights have an ESS of {number_text(ess, '.0f')}, and {WANTED_ESS} is needed")
    if k > pareto_limit(count) or (math.isnan(k) and not faults):
        faults.append(f"its importance weights have too heavy a tail, with a Pareto k above {pareto_limit(count):.1f}")
    report.trusted = not faults
    if faults:
        report.verdict = f"Approximate, and not to be trusted: {'; '.join(faults)}. Run it without --quick."
    else:
        report.verdict = "Approximate, and borne out by its importance weights. To publish, run it without --quick."
    others = range(1, min(len(fit.values), 1 + MOST_NAMED)) if fit else ()
    report.verdict = "\n".join([report.verdict, *(_other_optimum(fit, i) for i in others if fit)])
