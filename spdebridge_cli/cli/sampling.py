"""Defines the sampling commands, which share their flags."""

import enum
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError, SpdebridgeError
from ..paths import expanded
from ..scheduling.signals import Stopped, listening
from . import terminal

NOT_CONVERGED = 3
LONG_RUN = 60  # seconds, after which the warnings from a run's start are repeated at its end
HELP = {
    "bridge": "Fit the equation to the data: draw its unknowns and its field, by MCMC.",
    "validate": "Fit, then refit without some values at a time, and score their predictions.",
    "filter": "Track the field as data come in, and forecast it, with a particle filter.",
    "forward": "Simulate unconditioned paths.",
    "guide": "Draw weighted guided paths, and estimate the density of the observation.",
    "cpm": "Sample y = L X_T with a correlated pseudo-marginal chain.",
    "reject-sample": "Keep the forward paths that end near the observation.",
}
FITS = "bridge", "validate"  # the commands that take --quick
Files = Annotated[list[Path], typer.Argument(metavar="FILE", help="Experiment files, taken one after the other.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a dotted key with a YAML value.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object for each file.")]


class Backend(enum.StrEnum):
    numba = "numba"
    numpy = "numpy"


def for_each(files: list[Path], action: Callable[[Path], int]) -> None:
    """Go through all files, whatever fails. Bad input outranks a failed run, and that a lack of convergence."""
    codes = set()
    for file in files:
        try:
            codes.add(action(expanded(file)))
        except SpdebridgeError as error:
            terminal.complain(error)
            codes.add(error.exit_code)
    raise typer.Exit(next((code for code in (2, 1, NOT_CONVERGED) if code in codes), 0))


def sampling_command(command: str) -> Callable[..., None]:
    def run(
        files: Files,
        output: Annotated[
            str | None,
            typer.Option(
                "--output", "-o", metavar="PATH", help="The result file.", show_default="runs/STEM.COMMAND.h5"
            ),
        ] = None,
        settings: Settings = None,
        seed: Annotated[str | None, typer.Option(metavar="N", help="Override the file's seed.")] = None,
        force: Annotated[bool, typer.Option("--force", "-f", help="Replace an existing result.")] = False,
        resume: Annotated[bool, typer.Option("--resume", "-r", help="Continue, extend or start the run.")] = False,
        workers: Annotated[
            int | None,
            typer.Option("--workers", "-j", metavar="N", min=1, help="Processes.", show_default="the usable cores"),
        ] = None,
        scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
        backend: Annotated[
            Backend, typer.Option(metavar="numba|numpy", help="numpy is the slower reference.")
        ] = Backend.numba,
        quick: Annotated[
            bool,
            typer.Option("--quick", help="An approximate fit, in a fraction of the time.", hidden=command not in FITS),
        ] = False,
        strict: Annotated[bool, typer.Option("--strict", help="Exit with 3 if the verdict is bad.")] = False,
        as_json: Json = False,
        quiet: Annotated[bool, typer.Option("--quiet", "-q", help="No progress and no table.")] = False,
    ) -> None:
        def announce(message: str) -> None:
            if not quiet:
                terminal.say(message, stderr=True)

        def run_file(file: Path) -> int:
            from ..config.experiment import load_experiment

            flags = ({} if seed is None else {"seed": seed}) | ({"sampler.bridge.quick": True} if quick else {})
            experiment = load_experiment(file, settings or [], flags)
            # Imported only now, so that a mistake in the file is reported at once.
            from ..commands import COMMANDS, report_of
            from ..scheduling.driver import Interrupted, Options, run_command

            options = Options(Path(output) if output else None, force, resume, workers, scheduler, backend.value)
            began, early, code = time.monotonic(), list[str](), 0

            def warn(message: str) -> None:
                early.append(message)
                terminal.warn(message)

            try:
                with terminal.progress_display(f"{command} {file.name}", quiet) as show:
                    result = run_command(COMMANDS[command], experiment, options, show, announce, warn)
            except Interrupted as interruption:
                result, code = interruption.result, 128 + interruption.number
            still_in_view = early if time.monotonic() - began < LONG_RUN else []
            report = report_of(result)
            terminal.print_report(report, as_json, quiet, still_in_view)
            if code:
                raise typer.Exit(code)
            return NOT_CONVERGED if strict and not report.trusted else 0

        def last_words() -> None:
            terminal.print_stopped(command, as_json)

        if quick and command not in FITS:
            raise InputError(f"`{command}` has no --quick, which is for {' and '.join(FITS)}; leave it out")
        if output and output.endswith(("/", os.sep)):
            raise InputError(f"{output}: is a folder; give -o the name of a file, such as {output}run.h5")
        if len(files) > 1 and (output or len({file.stem for file in files}) < len(files)):
            raise InputError("these files would share one output; run them one by one, each with its own -o")
        try:
            with listening(last_words):
                for_each(files, run_file)
        except Stopped as stopped:
            last_words()
            raise typer.Exit(128 + stopped.number) from None

    return run
