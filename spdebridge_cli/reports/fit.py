"""Reports the check of fit: how large the residuals are, and where the model and the data disagree."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..config.dates import moment_name
from ..diagnostics.misfit import Test, main_cause, tests_of
from ..engine.arrays import Floats
from ..storage.field import StoredPaths
from ..storage.observed import Sensors
from ..storage.predictive import KINDS, has_new_values, new_values, scores_of
from ..storage.result import Result, settings
from ..storage.times import clock_of
from .fit_advice import advice
from .report import MOST_NAMED, Report

FEWEST_VALUES = 10  # of a field, for their variance to mean something
MODERATE_SHARE, SEVERE_SHARE = 0.2, 0.5  # of the scatter that is misfit; a fifth of a variance is a tenth of an sd
CLOSE_EXPLAINED_SHARE = 0.95  # of the data's variance; a field that explains it is no severe misfit to them
_SCATTER = {"residual": "the scatter about the field", "innovation": "the noise that the equation needs"}
_MEANING = {
    "slight": "The rest is as the model expects.",
    "moderate": "The intervals may be too narrow, and the estimates biased.",
    "severe": "Do not rely on the estimates.",
}


def _tests(result: Result, sensors: Sensors) -> list[tuple[str, Test]]:
    found = []
    for kind in KINDS:
        if scores := scores_of(result, kind):
            tests = tests_of(scores, sensors.site, may_be_small=kind == "innovation", layout=sensors.layout)
            found += [(kind, test) for test in tests]
    return found


def _worst(tests: list[tuple[str, Test]], over: str, name: Callable[[int], str]) -> list[dict[str, Any]]:
    """Return the sensors or times that fail a test; or, if only all together do, those that come nearest."""
    relevant = [(kind, test) for kind, test in tests if test.over == over]
    margins = np.array([np.where(test.fails, test.margin, -np.inf) for _, test in relevant])
    if np.isneginf(margins).all():
        margins = np.array([test.margin for _, test in relevant])
    worst = []
    for place in np.argsort(-margins.max(axis=0), kind="stable")[:MOST_NAMED].tolist():
        if margins[:, place].max() > -np.inf:
            kind, test = relevant[margins[:, place].argmax()]
            worst.append({over: name(place), "statistic": f"{test.statistic} {kind}", "value": float(test.size[place])})
    return worst


def _listed(worst: list[dict[str, Any]], over: str) -> str:
    return "; ".join(f"{entry[over]}: {entry['statistic']} {entry['value']:.2g}" for entry in worst)


def _explained(sensors: Sensors, residual: Floats) -> float | None:
    """Return the share of the data's variance that the fitted field accounts for; of several fields, the least."""
    shares, gaps, result = [], residual * sensors.errors, sensors.result
    if sensors.has_likelihood:
        if not has_new_values(result):
            return None
        gaps = np.where(sensors.censored, 0, sensors.values - new_values(StoredPaths(result), [0.5])[0])
    for field in np.unique(sensors.field):
        chosen = ~np.isnan(residual) & (sensors.field[sensors.site] == field)
        if chosen.sum() >= FEWEST_VALUES and (variance := sensors.values[chosen].var()) > 0:
            shares.append(max(0.0, 1 - float(np.mean(gaps[chosen] ** 2) / variance)))
    return min(shares, default=None)


def _share(result: Result, sensors: Sensors, kind: str, failed: list[Test]) -> tuple[float, str | None]:
    """Return the misfit's share of all values; or of one quantity, with its name, where the others would hide it."""
    shares: dict[str | None, float] = {None: max(test.share for test in failed)}
    names, scores = np.array(sensors.quantities or ()), scores_of(result, kind)
    for name in np.unique(names).tolist() if scores and len({*names}) > 1 else ():
        assert scores is not None
        mean = np.where(names[sensors.site] == name, scores.mean, np.nan)
        if np.count_nonzero(~np.isnan(mean)) >= FEWEST_VALUES:
            tests = tests_of(scores._replace(mean=mean), sensors.site, may_be_small=True, layout=sensors.layout)
            shares[name] = max((test.share for test in tests if test.fails.any()), default=0)
    worst = max(shares, key=shares.__getitem__)
    return float(np.clip(shares[worst], 0, 1)), worst


def _grade(kind: str, pattern: str, share: float, explained: float | None) -> str:
    """Noise of the wrong size or memory does not make a fit useless, as long as the field follows the data."""
    is_close = (explained or 0) >= CLOSE_EXPLAINED_SHARE and (
        kind == "residual" or pattern in ("persistence", "spatial pattern")
    )
    return (
        "slight"
        if share < MODERATE_SHARE
        else "moderate"
        if share < SEVERE_SHARE or is_close or pattern == "too close"
        else "severe"
    )


def _family_to_blame(sensors: Sensors, pattern: str) -> str | None:
    """Return the family whose residuals are furthest from their due size, or None under `noise_sd`."""
    scores = scores_of(sensors.result, "residual")
    if scores is None or not sensors.has_likelihood:
        return None
    present = ~np.isnan(scores.mean)
    families, index = np.unique(sensors.families[present], return_inverse=True)
    excess = np.bincount(index, (scores.mean**2 + scores.sd**2 - 1)[present])
    return str(families[excess.argmin() if pattern == "too close" else excess.argmax()])


def _is_softened(facts: dict[str, Any]) -> bool:
    """Return whether the grade is milder than the share alone would make it."""
    return bool(facts["grade"] == "moderate" and facts["share"] >= SEVERE_SHARE)


def _size(facts: dict[str, Any]) -> str:
    """Return the share for the table. Where that did not set the grade, it returns what did."""
    if facts["pattern"] == "too close":
        return "the noise is overstated"
    return "the field still follows the data closely" if _is_softened(facts) else f"{int(100 * facts['share'])}%"


def _warning(sensors: Sensors, facts: dict[str, Any], kind: str, quantity: str | None) -> str:
    lead, pattern, present = f"{facts['grade'].capitalize()} misfit:", facts["pattern"], ~np.isnan(sensors.values)
    at_once = max(len(np.unique(sites[chosen])) for sites, chosen in zip(sensors.site, present, strict=True))
    is_line, family = sensors.places is not None and sensors.places[0].shape[1] == 1, _family_to_blame(sensors, pattern)
    correlations = "" if settings(sensors.result)["observation"].get("correlation") else "tx"[: 1 + is_line]
    found, cure = advice(kind, pattern, family, bool(sensors.censored.any()), at_once, correlations)
    if pattern == "too close":
        return f"{lead} {found}, at {facts['rms']:.2g} of its sd. The intervals may be too wide.\n  {cure}"
    cure += "" if pattern == "outliers" else " A wrong term in the equation can cause this too."
    lead += f" for {quantity}," if quantity else ""
    found += ", but the field still follows the data closely" if _is_softened(facts) else ""
    lines = [f"{lead} {int(100 * facts['share'])}% of {_SCATTER[kind]} is {found}. {_MEANING[facts['grade']]}"]
    if facts["grade"] != "slight" or (kind, pattern) != ("residual", "outliers"):
        choices = {"sensor": sensors.count, "time": len(sensors.times)}
        lines += [f"Worst {over}s: {_listed(facts[f'worst_{over}s'], over)}." for over in choices if choices[over] > 1]
    if "largest residual" in facts["failed"]:
        lines.append("Furthest value: {sensor}, at {time}, by {value:+.2g} sd.".format(**facts["largest"]))
    is_settled = sensors.result.attrs.get("mixed") or "weights_ess" in sensors.result.attrs
    doubt = "" if is_settled else " The chains have not converged, which may be the whole cause."
    return "\n  ".join([*lines, f"{cure} `spdebridge plot` draws the {kind}s.{doubt}"])


def describe_fit(result: Result, report: Report) -> None:
    """Add the check of fit to the report. Exact data have no residuals, and format 1 kept none."""
    report.facts["fit"] = None
    if "fit/residual" not in result:
        return
    sensors, clock, residual = Sensors(result), clock_of(result), result["fit/residual"]
    tests = _tests(result, sensors)
    failed = [(kind, test) for kind, test in tests if test.fails.any()]

    def time_name(i: int) -> str:
        """Return the time that the table gives to the furthest value of this step."""
        furthest = np.nan_to_num(np.abs(residual[i]), nan=-1).argmax()
        return moment_name(clock, np.nan_to_num(sensors.given_times[i, furthest], nan=sensors.times[i]))

    time, component = np.unravel_index(np.nanargmax(np.abs(residual)), residual.shape)
    largest = {"sensor": sensors.name(sensors.site[time, component]), "time": time_name(int(time))}
    facts = report.facts["fit"] = {
        "agrees": not failed,
        "grade": "none",
        "share": 0.0,
        "pattern": None,
        "explained": _explained(sensors, residual),
        "values": int(np.count_nonzero(~np.isnan(residual))),
        "rms": float(tests[0][1].size[0]),
        "largest": largest | {"value": float(residual[time, component])},
        "failed": [f"{test.statistic} {kind} by {test.over}" for kind, test in failed if test.over != "all"],
        "worst_sensors": _worst(tests, "sensor", sensors.name) if failed else [],
        "worst_times": _worst(tests, "time", time_name) if failed else [],
    }
    facts["failed"][:0] = [f"{test.statistic} {kind}" for kind, test in failed if test.over == "all"]
    sizes = f"residual rms {facts['rms']:.2f}, largest {abs(residual[time, component]):.1f}"
    if facts["explained"] is not None:
        sizes += f"; the field explains {min(facts['explained'], 0.999):.1%} of the data's variance"
    if not failed:
        report.rows.append(("fit", f"no sign of misfit: {sizes}"))
        return
    kind, cause = failed[main_cause([test for _, test in failed])]
    share, quantity = _share(result, sensors, kind, [test for of_kind, test in failed if of_kind == kind])
    facts |= {"grade": _grade(kind, cause.pattern, share, facts["explained"]), "share": share, "pattern": cause.pattern}
    where = f"worst at {facts['worst_sensors'][0]['sensor']} and at {facts['worst_times'][0]['time']}"
    report.rows.append(("fit", f"{facts['grade']} misfit ({_size(facts)}), {where}; {sizes}"))
    report.warnings.append(_warning(sensors, facts, kind, quantity))
