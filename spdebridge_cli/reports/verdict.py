"""Writes the part of the report that all commands with Markov chains share: diagnostics, the verdict, and advice."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks.stability import INACCURATE
from ..config.dates import time_text
from ..diagnostics.convergence import ESS, FEWEST_DRAWS, MOST_DIVERGED, RHAT
from ..engine.arrays import Floats
from ..storage.chain_recorder import monitored_values
from ..storage.coordinates import place_text
from ..storage.result import Result, variables
from ..storage.sections import experiments_of, instruments_of
from ..storage.times import clock_of
from .report import Report, meaningful_digits, number_text

HARMLESS_DIVERGED_SHARE = 0.001  # of the proposals; the report only counts so few
UNVISITED = (
    "warm-up found about {mass:.0%} of the posterior at {unknown} {side} {value:.3g}, where the chains hardly went."
    " If you know that to be impossible, narrow the prior."
)


@dataclass
class Cures:
    """Holds what a command knows about chains that have not converged."""

    draws_key: str
    better_method: str | None = None
    for_patterns: str | None = None
    not_longer: str | None = None  # replaces the advice to run longer
    most_draws: int = 0  # what `draws_key` allows now, which a run under `until` may not have used
    until: Mapping[str, float] | None = None


def _over_known(statistic: Callable[[Floats], Any], values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(statistic(known)) if known.size else math.nan


def _disagreement(result: Result, rhat: Floats) -> str:
    worst = monitored_values(result)[int(np.nanargmax(rhat))]
    draws = worst.read(result)
    digits = meaningful_digits(float(draws.mean()), float(draws.std()))
    means, sds = (", ".join(f"{v:.{n}g}" for v in of(draws, axis=1)) for of, n in ((np.mean, digits), (np.std, 2)))
    return (
        f"The chains disagree on {np.count_nonzero(rhat > RHAT)} of {len(rhat)} monitored values, most on"
        f" {worst.name}: R-hat {np.nanmax(rhat):.3f}, chain means {means}, and sds {sds}."
    )


def _of_field(result: Result) -> tuple[float, float]:
    """Return the worst R-hat and ESS over all points of the field."""
    views = [view for view in experiments_of(result).values() if "field_diagnostics" in view]
    rhat, ess = (np.hstack([[], *(v[f"field_diagnostics/{name}"].ravel() for v in views)]) for name in ("rhat", "ess"))
    return _over_known(np.max, rhat), _over_known(np.min, ess)


def _worst_point(whole: Result, worst_by: str) -> str:
    views = experiments_of(whole)
    badness = [rhat if worst_by == "rhat" else -ess for rhat, ess in map(_of_field, views.values())]
    experiment, result = [*views.items()][int(np.nanargmax(badness))]
    rhat, ess = result["field_diagnostics/rhat"], result["field_diagnostics/ess"]
    place = np.unravel_index(np.nanargmax(rhat if worst_by == "rhat" else -ess), rhat.shape)
    axes = variables(result, "field_diagnostics")["rhat"]
    at = {axis: result[f"field_diagnostics/{axis}"][i] for axis, i in zip(axes, place, strict=True)}
    name, time = at.pop("field", b"u").decode(), time_text(clock_of(result), at.pop("time"))
    where = ", ".join(f"{axis}={place_text(value)}" for axis, value in at.items())
    within = f" in {experiment}" if experiment else ""
    return (
        f"The field mixes worst at {name}(t={time}, {where}){within}: R-hat {rhat[place]:.3f}, ESS {ess[place]:,.0f}."
    )


def _going_on(cures: Cures, draws: int) -> str:
    """Return the flags that let a run go on to so many draws. A lenient `until` would stop it again at once."""
    changes: dict[str, float] = {cures.draws_key: draws} if draws > cures.most_draws else {}
    until, key = cures.until or {}, f"{cures.draws_key.rpartition('.')[0]}.until"
    tighter: dict[str, float] = {f"{key}.ess": ESS} if until.get("ess", ESS) < ESS else {}
    tighter |= {f"{key}.rhat": RHAT} if until.get("rhat", RHAT) > RHAT else {}
    flags = "".join(f" --set {name}={value}" for name, value in (tighter | changes).items())
    return f"{f'{key} asks for less than that. ' if tighter else ''}To go on from here: --resume{flags}"


def _advice(result: Result, cures: Cures, rhat: Floats, least_ess: float) -> list[str]:
    stuck, draws = result["diagnostics/stuck"], result.attrs["draws"]
    if draws < FEWEST_DRAWS:
        return [f"Too few draws to judge. Raise {cures.draws_key}, and add --resume."]
    advice = []
    if len(stuck) == 1:
        advice.append("A single chain cannot show convergence. Set sampler.chains to 4.")
    if stuck.any():
        cure = "Lower a fixed step, or leave it out and allow a longer warm-up."
        return [*advice, f"Chain(s) {', '.join(map(str, np.flatnonzero(stuck)))} never moved. {cure}"]
    if len(stuck) > 1 and (np.isnan(rhat) & (result["diagnostics/pinned"] == 0)).any():
        advice.append("Some monitored values are not finite or hardly change, so they cannot be judged.")
    worst_rhat = float(np.nanmax(rhat, initial=1))
    if worst_rhat > RHAT:
        advice.append(_disagreement(result, rhat))
    field_rhat, field_ess = _of_field(result)
    if field_rhat > max(RHAT, worst_rhat) or field_ess < min(ESS, least_ess):
        advice.append(_worst_point(result, "rhat" if field_rhat > max(RHAT, worst_rhat) else "ess"))
    worst_rhat, least_ess = float(np.fmax(worst_rhat, field_rhat)), float(np.fmin(least_ess, field_ess))
    if cures.better_method:
        advice.append(cures.better_method)
    elif worst_rhat > 1.1 and result.attrs["stiffness"] > INACCURATE:
        return [*advice, "The step is too long where a chain is, which can make a false solution. Shorten it first."]
    elif worst_rhat > 1.1 and draws >= 1000:
        advice.append("They may sit in different patterns; the mean and sd then weigh those patterns by chance.")
        advice += [cures.for_patterns] if cures.for_patterns else []
    factor = max(2, 1.5 * ESS / least_ess, 1.5 * (worst_rhat - 1) / (RHAT - 1))
    if cures.not_longer:
        advice.append(cures.not_longer)
    elif math.isfinite(factor):
        longer = int(float(f"{draws * min(factor, 20):.1e}"))
        advice.append(_going_on(cures, longer))
    return advice


def _tuning(result: Result) -> str:
    """Return each setting's range over the chains that have begun."""
    parts = []
    for name in ("step_size", "steps", "centring", "beta", "rho"):
        if f"tuning/{name}" in result:
            ends = (f"{end(result[f'tuning/{name}']):.2g}" for end in (np.nanmin, np.nanmax))
            parts.append(f"{name.replace('_', ' ')} {' to '.join(dict.fromkeys(ends))}")
    return ", ".join(parts) or "not begun"


def describe_chains(result: Result, report: Report, method: str, cures: Cures) -> None:
    rhat, bulk, tail = (result[f"diagnostics/{name}"] for name in ("rhat", "ess_bulk", "ess_tail"))
    accepted, diverging = result["sample_stats/accepted"], result["sample_stats/diverging"]
    facts, diverges = report.facts, bool(diverging.sum() > MOST_DIVERGED * diverging.size)
    facts |= {
        "method": method,
        "chains": len(accepted),
        "acceptance": _over_known(np.mean, accepted.astype(float)),
        "divergences": int(diverging.sum()),
        "warmup_divergences": result.attrs["warmup_divergences"],
        "rhat_max": _over_known(np.max, rhat),
        "ess_bulk_min": _over_known(np.min, bulk),
        "ess_bulk_median": _over_known(np.median, bulk),
        "ess_tail_min": _over_known(np.min, tail),
        "mcse_mean_max": _over_known(
            np.max,
            result["diagnostics/mcse_mean"][
                [m.array in ("posterior/field", "posterior/y") for m in monitored_values(result)]
            ],
        ),
        "converged": bool(result.attrs.get("mixed", result.attrs["converged"])) and not diverges,
    }
    report.rows += [
        ("draws", f"{facts['chains']} chain(s) of {facts['draws']:,}, by {method}"),
        ("tuning", _tuning(result)),
        ("acceptance", number_text(facts["acceptance"], ".1%")),
        ("diverged", f"{facts['divergences']:,} (in warm-up {facts['warmup_divergences']:,})"),
        ("worst R-hat", number_text(facts["rhat_max"], ".3f")),
    ]
    if not np.isnan(bulk).all():
        report.rows += [
            ("bulk ESS", f"least {facts['ess_bulk_min']:,.0f}, median {facts['ess_bulk_median']:,.0f}"),
            ("tail ESS", f"least {facts['ess_tail_min']:,.0f}"),
            ("error of a mean", f"at most {number_text(facts['mcse_mean_max'], '.2g')}"),
        ]
    if "field_diagnostics" in next(iter(experiments_of(result).values())):
        rhat_max, ess_min = facts["field_rhat_max"], facts["field_ess_min"] = _of_field(result)
        report.rows.append(
            ("every point", f"worst R-hat {number_text(rhat_max, '.3f')}, least ESS {number_text(ess_min, ',.0f')}")
        )
    report.trusted = facts["converged"]
    if report.trusted and np.isnan(rhat).all():
        report.verdict = "Converged: no monitored value is random, since the model and the data fix them all."
    elif report.trusted:
        report.verdict = f"Converged: R-hat is at most {RHAT} and ESS at least {ESS} for every monitored value."
    else:
        reasons = []
        if diverges:
            reasons.append(f"{diverging.mean():.1%} of the proposals diverged, and at most {MOST_DIVERGED:.0%} may.")
            cures.not_longer = "More draws will not help: the chains may never go where the proposals diverge."
        if missed := json.loads(result.attrs.get("unvisited", "[]")):
            reasons.append(UNVISITED.format_map(max(missed, key=lambda region: region["mass"])))
        why = " Also, ".join(reasons) or f"that needs R-hat at most {RHAT} and ESS at least {ESS}."
        advice = _advice(result, cures, rhat, _over_known(np.min, np.minimum(bulk, tail)))
        report.verdict = "\n".join([f"Not converged: {why}", *advice])
    if facts["divergences"] > HARMLESS_DIVERGED_SHARE * diverging.size:
        links = (view.attrs.get("link_advice") for view in instruments_of(result).values())
        report.warnings.append(
            f"{facts['divergences']:,} of {diverging.size:,} proposals diverged, blew up or left a formula's domain,"
            " and were rejected. A few in a thousand are harmless. For more, raise grid.steps, grid.split or the"
            " warm-up, and keep each formula defined wherever the field can go, as in sqrt(max(u, 0))."
            + "".join([f" Most likely {advice}." for advice in links if advice][:1])
        )
