"""One file for each sampling command, with what it needs, samples, records, writes and reports; and `check`."""

from ..errors import InputError
from ..reports.grid import describe_grids
from ..reports.report import Report, build_report
from ..scheduling.command import Command
from ..storage.result import Result, held_open
from .bridge import Bridge
from .cpm import PseudoMarginal
from .filter import Filtering
from .forward import Forward
from .guide import Guided
from .reject import Rejection

COMMANDS: dict[str, Command] = {
    command.name: command for command in (Forward(), Guided(), Rejection(), Bridge(), PseudoMarginal(), Filtering())
}


def report_of(result: Result) -> Report:
    """Return the report of a finished result, as the command that made it describes it."""
    name = result.attrs["command"]
    if name not in COMMANDS:
        raise InputError(f"{result.path}: comes from the command {name!r}, which this release lacks; upgrade it")
    with held_open(result) as held:
        report = build_report(held, COMMANDS[name].describe)
        describe_grids(held, report)
    return report
