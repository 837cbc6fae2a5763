"""Gathers what a result says about itself: figures, a verdict, and what to try."""

import contextlib
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..checks.stability import UNSTABLE, step_warning
from ..discretisation.grid import Grid
from ..storage.result import Result, settings
from ..storage.sections import experiments_of


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return [*map(_finite, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value


PASSED, DOUBTFUL, FAILED = "passed", "doubtful", "failed"
MOST_NAMED = 3  # of a list in a sentence, so that it fits a line


class Check(NamedTuple):
    topic: str
    status: str
    rows: list[tuple[str, str]]  # what was found
    advice: list[str]


@dataclass
class Report:
    facts: dict[str, Any]  # for --json
    rows: list[tuple[str, str]] = field(default_factory=list)  # the same, for people
    estimates: list[tuple[str, ...]] = field(default_factory=list)  # of the unknowns, under a row of headings
    quantities: list[tuple[str, ...]] = field(default_factory=list)  # likewise
    scores: list[tuple[str, ...]] = field(default_factory=list)  # of predictions, likewise
    checks: list[Check] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    verdict: str = ""
    trusted: bool = True
    warnings: list[str] = field(default_factory=list)

    @property
    def tables(self) -> list[list[tuple[str, ...]]]:
        return [table for table in (self.estimates, self.quantities, self.scores) if table]

    def distrust(self, trouble: str, despite: str = "") -> None:
        """Turn the verdict against the run, or add to one that is against it already."""
        self.verdict = f"Not reliable: {despite}{trouble}" if self.trusted else f"{self.verdict}\nAlso, {trouble}"
        self.trusted = False

    @contextlib.contextmanager
    def checking(self, topic: str, is_always_shown: bool = False) -> Iterator[None]:
        """Note what is added meanwhile as one check, which has failed if it turns the verdict against the run."""
        rows, warnings, verdict = len(self.rows), len(self.warnings), self.verdict
        yield
        has_failed, advice = self.verdict != verdict and not self.trusted, self.warnings[warnings:]
        advice = [self.verdict.removeprefix(f"{verdict}\nAlso, "), *advice] if has_failed else advice
        if advice or self.rows[rows:] or is_always_shown:
            status = FAILED if has_failed else DOUBTFUL if advice else PASSED
            self.checks.append(Check(topic, status, self.rows[rows:], advice))

    def as_json(self) -> dict[str, Any]:
        facts: dict[str, Any] = _finite(self.facts)
        return facts | {"trusted": self.trusted, "verdict": self.verdict or None, "warnings": self.warnings}


def number_text(value: float, form: str) -> str:
    if math.isnan(value):
        return "unknown"
    text = format(value, form)
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e6 else text  # 1010 reads better than 1.01e+03


@np.errstate(all="ignore")
def meaningful_digits(mean: float, sd: float) -> int:
    return 3 + int(np.nan_to_num(np.log10(np.abs(mean) / np.float64(sd))).clip(0, 7))


def describe_paths(result: Result, report: Report) -> None:
    """Add the part of the report that all commands with independent paths share."""
    blown_up = report.facts["blown_up"] = result.attrs["blown_up"]
    report.rows.append(("draws", f"{result.attrs['draws']:,}"))
    if blown_up:
        report.warnings.append(
            f"{blown_up:,} path(s) blew up or left a formula's domain, and count with weight zero."
            " Raise grid.steps or grid.split, or check spde.reaction."
        )


def build_report(result: Result, describe: Callable[[Result, Report], None]) -> Report:
    """Return the report of a result, to which `describe` adds the command's part."""
    attrs = result.attrs
    facts = {name: attrs[name] for name in ("command", "status", "seed", "draws", "sweeps", "seconds", "stiffness")}
    report = Report({"output": str(result.path), **facts})
    with report.checking("The experiment file"):
        report.warnings += json.loads(attrs.get("warnings", "[]"))
    if "truth" in result:
        report.rows.append(("data", "simulated from the model"))
    describe(result, report)
    with report.checking("Stability of the time step", is_always_shown=bool(attrs["sweeps"])):
        for name, view in experiments_of(result).items():
            grid = Grid.from_keys(settings(view)["grid"])
            if warning := step_warning(view.attrs["stiffness"], view.attrs.get("steps_needed"), grid):
                report.warnings.append(f"{name}: {warning}" if name else warning)
        if attrs["stiffness"] > UNSTABLE:
            report.distrust("the time step is unstable. Raise grid.steps or grid.split.")
    with report.checking("The run"):
        if attrs["status"] != "complete":
            report.verdict, report.trusted = "Interrupted. Run the same command with --resume to go on.", False
    for name in report.facts.keys() & {"converged", "reliable"}:
        report.facts[name] = report.trusted and not report.facts.get("approximate")
    report.rows += [
        ("seed", attrs["seed"]),
        ("work", f"{attrs['sweeps']:,} sweeps in " * bool(attrs["sweeps"]) + f"{attrs['seconds']:.1f} s"),
    ]
    return report
