"""What a result says about itself: figures, a verdict, and what to try."""

import json
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import yaml

from ..config.files.yaml_tree import LOADER
from ..engine.arrays import Floats
from ..result import Result
from .diagnostics import ESS, FEWEST_DRAWS, PARETO_K, RHAT, WEIGHT_ESS
from .stability import UNSTABLE, step_warning


@dataclass
class Report:
    facts: dict[str, Any]  # for --json
    rows: list[tuple[str, str]] = field(default_factory=list)  # the same, for people
    verdict: str = ""
    trusted: bool = True
    warnings: list[str] = field(default_factory=list)

    def as_json(self) -> dict[str, Any]:
        facts = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in self.facts.items()}
        return facts | {"verdict": self.verdict or None, "warnings": self.warnings}


def settings(result: Result) -> dict[str, Any]:
    config: dict[str, Any] = yaml.load(result.attrs["config"], LOADER)
    return config


def monitored_names(result: Result) -> list[str]:
    """Names for the entries of /diagnostics."""
    if result.attrs["command"] == "cpm":
        return [*(f"y[{i}]" for i in result["posterior/component"]), "the log weight"]
    axes = {name: result[f"posterior/probe_{name}"] for name in "xy" if f"posterior/probe_{name}" in result}
    places = [", ".join(f"{name}={x[i]:.3g}" for name, x in axes.items()) for i in range(len(axes["x"]))]
    return [*(f"u(t={t:.3g}, {place})" for t in result["posterior/time"] for place in places), "the log weight"]


def monitored_series(result: Result, index: int) -> Floats:  # (chain, draw)
    every = slice(None), slice(None)
    if index == len(result["diagnostics/rhat"]) - 1:
        return result["sample_stats/log_weight"]
    if result.attrs["command"] == "cpm":
        return result.read("posterior/y", (*every, index))
    return result.read("posterior/field", (*every, *divmod(index, len(result["posterior/probe"]))))


def _advice(result: Result, rhat: Floats, least_ess: float) -> list[str]:
    command, sampler = result.attrs["command"], settings(result)["sampler"]
    chains, draws = sampler["chains"], result.attrs["draws"]
    if draws < FEWEST_DRAWS:
        return [f"Too few draws to judge. Raise sampler.{command}.draws, and add --resume."]
    advice = []
    if chains == 1:
        advice.append("A single chain cannot show convergence. Set sampler.chains to 4.")
    if (stuck := np.flatnonzero(result["diagnostics/stuck"])).size:
        cure = "Lower a fixed step, or leave it out and allow a longer warm-up."
        return [*advice, f"Chain(s) {', '.join(map(str, stuck))} never moved. {cure}"]
    if chains > 1 and (np.isnan(rhat) & (result["diagnostics/pinned"] == 0)).any():
        advice.append("Some monitored values are not finite or hardly change, so they cannot be judged.")
    if (apart := np.flatnonzero(rhat > RHAT)).size:
        worst = int(np.nanargmax(rhat))
        means = ", ".join(f"{mean:.3g}" for mean in monitored_series(result, worst).mean(axis=1))
        advice.append(
            f"The chains disagree on {apart.size} of {len(rhat)} monitored values, most on"
            f" {monitored_names(result)[worst]}: R-hat {rhat[worst]:.3f}, chain means {means}."
        )
    worst_rhat = float(np.nanmax(rhat, initial=1))
    if command == "bridge" and sampler["bridge"]["method"] == "pcn":
        advice.append("HMC mixes far faster, with fewer draws: --force --set sampler.bridge.method=hmc")
    elif worst_rhat > 1.1 and draws >= 1000:
        advice.append(
            "They may sit in different patterns; the mean and sd then weigh those patterns by chance. Run much"
            " longer, or pin the pattern down with more observations or a definite initial state."
        )
    if command == "bridge" and "until" in sampler["bridge"] and draws < sampler["bridge"]["draws"]:
        advice.append("sampler.bridge.until asks for less than that. Tighten it, and run again with --force.")
    elif math.isfinite(factor := max(2, 1.5 * ESS / least_ess, 1.5 * (worst_rhat - 1) / (RHAT - 1))):
        longer = int(float(f"{draws * min(factor, 20):.1e}"))
        advice.append(f"To go on from here: --resume --set sampler.{command}.draws={longer}")
    return advice


def _add_chains(report: Report, result: Result) -> None:
    rhat, bulk, tail = (result[f"diagnostics/{name}"] for name in ("rhat", "ess_bulk", "ess_tail"))
    accepted, diverging = result["sample_stats/accepted"], result["sample_stats/diverging"]

    def over_known(statistic: Any, values: Floats) -> float:
        known = values[~np.isnan(values)]
        return float(statistic(known)) if known.size else math.nan

    facts = report.facts
    facts |= {
        "method": settings(result)["sampler"]["bridge"]["method"] if facts["command"] == "bridge" else "cpm",
        "chains": len(accepted),
        "acceptance": over_known(np.mean, accepted.astype(float)),
        "divergences": int(diverging.sum()),
        "warmup_divergences": result.attrs["warmup_divergences"],
        "rhat_max": over_known(np.max, rhat),
        "ess_bulk_min": over_known(np.min, bulk),
        "ess_bulk_median": over_known(np.median, bulk),
        "ess_tail_min": over_known(np.min, tail),
        "mcse_mean_max": over_known(np.max, result["diagnostics/mcse_mean"][:-1]),
        "converged": bool(result.attrs["converged"]),
    }
    report.rows += [
        ("draws", f"{facts['chains']} chain(s) of {facts['draws']:,}, by {facts['method']}"),
        ("tuning", _tuning(result)),
        ("acceptance", f"{facts['acceptance']:.1%}"),
        ("diverged", f"{facts['divergences']:,} (in warm-up {facts['warmup_divergences']:,})"),
        ("worst R-hat", f"{facts['rhat_max']:.3f}"),
        ("bulk ESS", f"least {facts['ess_bulk_min']:,.0f}, median {facts['ess_bulk_median']:,.0f}"),
        ("tail ESS", f"least {facts['ess_tail_min']:,.0f}"),
        ("error of a mean", f"at most {facts['mcse_mean_max']:.2g}"),
    ]
    report.trusted = facts["converged"]
    if report.trusted and np.isnan(rhat).all():
        report.verdict = "Converged: no monitored value is random, since the model and the data fix them all."
    elif report.trusted:
        report.verdict = f"Converged: R-hat is at most {RHAT} and ESS at least {ESS} for every monitored value."
    else:
        least = over_known(np.min, np.minimum(bulk, tail))
        report.verdict = "\n".join(
            [f"Not converged: that needs R-hat at most {RHAT} and ESS at least {ESS}.", *_advice(result, rhat, least)]
        )
    if facts["divergences"]:
        report.warnings.append(
            f"{facts['divergences']:,} proposal(s) diverged, blew up or left a formula's domain, and were rejected."
            " A few in a thousand are harmless; for more, raise grid.steps or the warm-up."
        )


def _tuning(result: Result) -> str:
    """Each setting's range over the chains that have begun."""
    parts = []
    for name in ("step_size", "steps", "centring", "beta", "rho"):
        if f"tuning/{name}" in result:
            ends = (f"{end(result[f'tuning/{name}']):.2g}" for end in (np.nanmin, np.nanmax))
            parts.append(f"{name.replace('_', ' ')} {' to '.join(dict.fromkeys(ends))}")
    return ", ".join(parts)


def _add_weights(report: Report, result: Result) -> None:
    ess, k = float(result["diagnostics/ess"]), float(result["diagnostics/pareto_k"])
    evidence, error = result.attrs["log_evidence"], result.attrs["log_evidence_se"]
    report.trusted = k <= PARETO_K and ess >= WEIGHT_ESS
    report.facts |= {"log_evidence": evidence, "log_evidence_se": error, "ess": ess, "pareto_k": k}
    report.facts["reliable"] = report.trusted
    report.rows += [
        ("log density of the data", f"{evidence:.4f}, standard error {error:.2g}"),
        ("ESS of the weights", f"{ess:,.1f}"),
        ("Pareto k", "none: the largest weights are equal" if k == -math.inf else f"{k:.2f}"),
    ]
    rule = f"Pareto k at most {PARETO_K} and an ESS of at least {WEIGHT_ESS}"
    report.verdict = (
        f"The weights are reliable: they have {rule}."
        if report.trusted
        else f"The weights are not reliable: that needs {rule}.\nDo not trust the density, its standard error, or the"
        " weighted mean and sd. Raise sampler.guide.draws, or use `spdebridge bridge` for the paths."
    )


def _add_kept(report: Report, result: Result) -> None:
    report.facts |= {name: result.attrs[name] for name in ("kept", "nearest")}
    report.rows.append(("kept", f"{result.attrs['kept']:,}"))
    if not result.attrs["kept"]:
        report.trusted = False
        report.verdict = (
            f"No path came within the tolerance; the nearest missed by {result.attrs['nearest']:.3g}. Raise"
            " sampler.reject.tolerance or draws, name fewer sampler.reject.modes, or use `spdebridge bridge`."
        )


def report_of(result: Result) -> Report:
    attrs = result.attrs
    facts = {name: attrs[name] for name in ("command", "status", "seed", "draws", "sweeps", "seconds", "stiffness")}
    report = Report({"output": str(result.path), **facts}, warnings=json.loads(attrs.get("warnings", "[]")))
    if "truth/modes" in result:
        report.rows.append(("data", "simulated from the model"))
    if attrs["command"] in ("bridge", "cpm"):
        _add_chains(report, result)
    else:
        report.rows.append(("draws", f"{attrs['draws']:,}"))
        report.facts["blown_up"] = attrs["blown_up"]
        if attrs["blown_up"]:
            report.warnings.append(
                f"{attrs['blown_up']:,} path(s) blew up or left a formula's domain, and count with weight zero."
                " Raise grid.steps, or check spde.reaction."
            )
        if attrs["command"] == "guide":
            _add_weights(report, result)
        if attrs["command"] == "reject-sample":
            _add_kept(report, result)
    if warning := step_warning(attrs["stiffness"]):
        report.warnings.append(warning)
    if attrs["stiffness"] > UNSTABLE and report.trusted:
        report.verdict, report.trusted = "Not reliable: the time step is unstable. Raise grid.steps.", False
    if attrs["status"] != "complete":
        report.verdict, report.trusted = "Interrupted. Run the same command with --resume to go on.", False
    report.rows += [("seed", attrs["seed"]), ("work", f"{attrs['sweeps']:,} sweeps in {attrs['seconds']:.1f} s")]
    return report
