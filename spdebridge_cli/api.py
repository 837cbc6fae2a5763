"""The entry point for notebooks and scripts. It runs the same driver as the command line."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .analysis.report import report_of
from .config.experiment import Experiment, load_experiment
from .config.faults import suggest
from .errors import InputError
from .result import Result
from .runs.budget import SECTIONS
from .runs.driver import Options, run_command


def load(source: str | os.PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> Experiment:
    """Validate an experiment file, or a mapping of the same form. `overrides` maps dotted keys to values."""
    return load_experiment(source, overrides=overrides)


def run(
    command: str,
    experiment: Experiment | str | os.PathLike[str] | Mapping[str, Any],
    *,
    output: str | os.PathLike[str] | None = None,
    force: bool = False,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    backend: str = "numba",
) -> Result:
    """Run a sampling command and return its result file. The keywords are the command line's flags.

    A result that cannot be trusted, such as a bridge that has not converged, comes with a `UserWarning`.
    """
    for name, value, choices in (("command", command, list(SECTIONS)), ("backend", backend, ["numba", "numpy"])):
        if value not in choices:
            raise InputError(f"unknown {name} {value!r}; {suggest(str(value), choices)}")
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}")
    options = Options(None if output is None else Path(output), force, resume, workers, scheduler, backend)
    result = run_command(command, experiment if isinstance(experiment, Experiment) else load(experiment), options)
    report = report_of(result)
    for message in [report.verdict] * (not report.trusted) + report.warnings:
        warnings.warn(message, stacklevel=2)
    return result


def summary(result: Result) -> dict[str, Any]:
    """What `spdebridge summary --json` prints."""
    return report_of(result).as_json()
