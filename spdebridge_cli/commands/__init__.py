"""One file for each sampling command, with what it needs, samples, records, writes and reports; and `check`."""

from ..errors import InputError
from ..reports.grid import describe_grids
from ..reports.predictions import describe_predictions
from ..reports.quantities import describe_quantities
from ..reports.report import Report, build_report
from ..scheduling.command import Command
from ..storage.result import Result, held_open
from .bridge import Bridge
from .cpm import PseudoMarginal
from .filter import Filtering
from .forward import Forward
from .guide import Guided
from .reject import Rejection
from .validate import Validate

COMMANDS: dict[str, Command] = {
    command.name: command
    for command in (Forward(), Guided(), Rejection(), Bridge(), Validate(), PseudoMarginal(), Filtering())
}


def report_of(result: Result) -> Report:
    """Return the report of a finished result, as the command that made it describes it."""
    name = result.attrs["command"]
    if name not in (*COMMANDS, "predict"):
        raise InputError(f"{result.path}: comes from the command {name!r}, which this release lacks; upgrade it")
    with held_open(result) as held:
        report = build_report(held, COMMANDS[name].describe if name in COMMANDS else describe_predictions)
        if name in COMMANDS:
            with report.checking("The grid"):
                describe_grids(held, report)
        describe_quantities(held, report)
    return report
