"""The entry point for notebooks and scripts. It runs the same driver as the command line."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from .commands import COMMANDS, report_of
from .commands.predict import Question, answered
from .config.experiment import Experiment, load_experiment
from .config.faults import suggest
from .config.files.yaml_tree import LOADER
from .engine.arrays import Floats
from .errors import InputError
from .prediction.field import field_draws
from .prediction.fitted import Fitted
from .scheduling.driver import Options, run_command
from .storage.result import Result

Stored = Result | str | os.PathLike[str]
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
    found = report_of(result)
    for message in found.warnings if found.trusted else [found.verdict, *found.warnings]:
        if message not in given:
            warnings.warn(message, stacklevel=2)
    return result


def _opened(result: Stored) -> Result:
    return result if isinstance(result, Result) else Result(result)


def summary(result: Stored) -> dict[str, Any]:
    """Return what `spdebridge summary --json` prints."""
    return report_of(_opened(result)).as_json()


def predict(
    result: Stored,
    at: Any = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    sum: str | float | None = None,
    true_values: bool = False,
    seed: int | None = None,
    output: str | os.PathLike[str] | None = None,
    force: bool = False,
) -> Result:
    """Predict the rows of `at`: a file, a data frame, or the keys of a table. The keywords are the command's flags."""
    if output is not None and Path(output).suffix.lower() == ".csv":
        raise InputError(f"{output}: the result of `predict` is an HDF5 file; give it a name such as new.h5")
    opened, question = (
        _opened(result),
        Question(at, (), overrides or {}, None if sum is None else str(sum), true_values, seed),
    )
    with answered(opened, question, report_of(opened), None if output is None else Path(output), force) as (found, _):
        verdict = report_of(found)
    for message in verdict.warnings if verdict.trusted else [verdict.verdict, *verdict.warnings]:
        warnings.warn(message, stacklevel=2)
    return found


def field_at(
    result: Stored, t: Any, x: Any, y: Any = None, *, field: str | None = None, experiment: str | None = None
) -> Floats:
    """Return a field's draws as (chain, draw, ...), where the time and the position broadcast to the other axes."""
    return field_draws(Fitted(_opened(result)), t, [x] if y is None else [x, y], field, experiment)


def report(*results: Stored, output: str | os.PathLike[str] | None = None, force: bool = False) -> Path:
    """Write the HTML report of one result or several, and return its path."""
    from .page.page import write_page

    if not results:
        raise InputError("report needs a result")
    reports = {result: report_of(result) for result in map(_opened, results)}
    return write_page(reports, None if output is None else Path(output), force)
