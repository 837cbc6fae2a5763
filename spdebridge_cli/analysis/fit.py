"""The check of fit in a report: how large the residuals are, and where the model and the data disagree."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..result import Result
from .labels import clock_of, moment_name
from .misfit import Scores, Test, tests_of
from .report import Report
from .sensors import Sensors

NAMED = 3  # sensors, and times
KINDS = ("residual", "innovation")
_SYMPTOMS = {
    ("residual", "rms"): "values lie further from the field than their noise allows",
    ("residual", "mean"): "readings lie to one side of the field",
    ("residual", "largest"): "single values lie far from the field",
    ("residual", "autocorrelation"): "residuals persist from one time to the next",
    ("innovation", "rms"): "the field needs more noise to follow the data than the equation has",
    ("innovation", "mean"): "the equation's noise has to push the field one way to follow the data",
    ("innovation", "largest"): "the field has to jump to reach single values",
    ("innovation", "autocorrelation"): "the equation's noise has to keep its direction to follow the data",
}
_TOO_CLOSE = "the data lie closer to the field than their noise would let them"
_CURE = (
    "Check the order and the units of the columns, observation.noise_sd and the equation."
    " `spdebridge plot` draws the residuals."
)


def scores_of(result: Result, kind: str) -> Scores | None:
    if f"fit/{kind}" not in result:
        return None
    return Scores(*(result[f"fit/{kind}{part}"] for part in ("", "_sd", "_autocorrelation", "_of_last_draw")))


def _tests(result: Result, sensors: Sensors) -> list[tuple[str, Test]]:
    found = []
    for kind in KINDS:
        if scores := scores_of(result, kind):
            found += [(kind, test) for test in tests_of(scores, sensors.site, may_be_small=kind == "innovation")]
    return found


def _worst(tests: list[tuple[str, Test]], over: str, name: Callable[[int], str]) -> list[dict[str, Any]]:
    """The sensors or times that fail a test; or, if only all together do, those that come nearest."""
    own = [(kind, test) for kind, test in tests if test.over == over]
    margins = np.array([np.where(test.fails, test.margin, -np.inf) for _, test in own])
    if np.isneginf(margins).all():
        margins = np.array([test.margin for _, test in own])
    worst = []
    for place in np.argsort(-margins.max(axis=0), kind="stable")[:NAMED].tolist():
        if margins[:, place].max() > -np.inf:
            kind, test = own[margins[:, place].argmax()]
            worst.append({over: name(place), "statistic": f"{test.statistic} {kind}", "value": float(test.size[place])})
    return worst


def _listed(worst: list[dict[str, Any]], over: str) -> str:
    return "; ".join(f"{entry[over]}: {entry['statistic']} {entry['value']:.2g}" for entry in worst)


def _symptom(failed: list[tuple[str, Test]]) -> str:
    kind, test = max(failed, key=lambda entry: entry[1].margin[entry[1].fails].max())
    is_small = (test.over, test.statistic) == ("all", "rms") and test.size[0] < 1
    return _TOO_CLOSE if is_small else _SYMPTOMS[kind, test.statistic]


def _warning(result: Result, facts: dict[str, Any], symptom: str) -> str:
    lines = [f"The model and the data disagree: {symptom}."]
    if symptom != _TOO_CLOSE:
        lines += [f"  Worst {over}s: {_listed(facts[f'worst_{over}s'], over)}." for over in ("sensor", "time")]
    if "largest residual" in facts["failed"]:
        lines.append("  Furthest value: {sensor}, at {time}, by {value:+.2g} sd.".format(**facts["largest"]))
    doubt = "" if result.attrs.get("mixed") else " Chains that have not converged can cause this too."
    return "\n".join([*lines, f"  {_CURE}{doubt}"])


def describe_fit(result: Result, report: Report) -> None:
    """Exact data have no residuals, and format 1 kept none."""
    report.facts["fit"] = None
    if "fit/residual" not in result:
        return
    sensors, clock, residual = Sensors(result), clock_of(result), result["fit/residual"]
    tests = _tests(result, sensors)
    failed = [(kind, test) for kind, test in tests if test.fails.any()]

    def time_name(i: int) -> str:
        return moment_name(clock, sensors.times[i])

    time, component = np.unravel_index(np.nanargmax(np.abs(residual)), residual.shape)
    largest = {"sensor": sensors.name(sensors.site[time, component]), "time": time_name(int(time))}
    facts = report.facts["fit"] = {
        "agrees": not failed,
        "values": int(np.count_nonzero(~np.isnan(residual))),
        "rms": float(tests[0][1].size[0]),
        "largest": largest | {"value": float(residual[time, component])},
        "failed": [f"{test.statistic} {kind} by {test.over}" for kind, test in failed if test.over != "all"],
        "worst_sensors": _worst(tests, "sensor", sensors.name) if failed else [],
        "worst_times": _worst(tests, "time", time_name) if failed else [],
    }
    facts["failed"][:0] = [f"{test.statistic} {kind}" for kind, test in failed if test.over == "all"]
    sizes = f"residual rms {facts['rms']:.2f}, largest {abs(residual[time, component]):.1f}"
    if not failed:
        report.rows.append(("fit", f"no sign of misfit: {sizes}"))
        return
    where = f"worst at {facts['worst_sensors'][0]['sensor']} and at {facts['worst_times'][0]['time']}"
    report.rows.append(("fit", f"the model and the data DISAGREE, {where}; {sizes}"))
    report.warnings.append(_warning(result, facts, _symptom(failed)))
