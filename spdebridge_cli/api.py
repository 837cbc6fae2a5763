"""The entry point for notebooks and scripts. It runs the same driver as the command line."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from .commands import COMMANDS, report_of
from .config.experiment import Experiment, load_experiment
from .config.faults import suggest
from .config.files.yaml_tree import LOADER
from .errors import InputError
from .scheduling.driver import Options, run_command
from .storage.result import Result

Source = Experiment | str | os.PathLike[str] | Mapping[str, Any]


def load(source: Source, overrides: Mapping[str, Any] | None = None) -> Experiment:
    """Validate an experiment file, or a mapping of the same form. `overrides` maps dotted keys to values."""
    if isinstance(source, Experiment):
        return replace(load(yaml.load(source.to_yaml(), LOADER), overrides), name=source.name) if overrides else source
    return load_experiment(source, overrides=overrides)


def run(
    command: str,
    experiment: Source,
    *,
    output: str | os.PathLike[str] | None = None,
    force: bool = False,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    backend: str = "numba",
    quick: bool = False,
) -> Result:
    """Run a sampling command and return its result file. The keywords are the command line's flags.

    A result that cannot be trusted, such as a bridge that has not converged, comes with a `UserWarning`.
    """
    for name, value, choices in (("command", command, list(COMMANDS)), ("backend", backend, ["numba", "numpy"])):
        if value not in choices:
            raise InputError(f"unknown {name} {value!r}; {suggest(str(value), choices)}")
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}")
    options = Options(None if output is None else Path(output), force, resume, workers, scheduler, backend)
    flags = {"sampler.bridge.quick": True} if quick else None
    given: list[str] = []

    def warn_early(message: str) -> None:
        given.append(message)
        warnings.warn(message, stacklevel=4)  # past this function, the driver and `run`

    result = run_command(COMMANDS[command], load(experiment, flags), options, warn=warn_early)
    report = report_of(result)
    for message in report.warnings if report.trusted else [report.verdict, *report.warnings]:
        if message not in given:
            warnings.warn(message, stacklevel=2)
    return result


def summary(result: Result | str | os.PathLike[str]) -> dict[str, Any]:
    """What `spdebridge summary --json` prints."""
    return report_of(result if isinstance(result, Result) else Result(result)).as_json()
