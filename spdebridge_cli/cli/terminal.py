"""Prints for the commands. All text goes in as `Text`, so brackets in a name or a formula are never markup."""

import contextlib
import datetime
import json
import re
import sys
import time
from collections.abc import Callable, Container, Iterable, Iterator
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from ..reports.report import Report
    from ..scheduling.job import Progress

SECONDS_BETWEEN_LOG_LINES = 10  # a log keeps every line of progress


def _text(content: str, style: str = "") -> Text:
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", content), style=style)


def say(message: str, style: str = "", stderr: bool = False) -> None:
    Console(stderr=stderr).print(_text(message, style), soft_wrap=True)


def warn(message: str) -> None:
    say(f"warning: {message}", "yellow", stderr=True)


def complain(error: BaseException) -> None:
    for line in str(error).splitlines():
        say(f"error: {line}", "red", stderr=True)


def flush() -> None:
    """Raise the error of a full disk now. At exit, Python would print it as a traceback."""
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError as error:
        with contextlib.suppress(OSError):
            sys.stdout.close()
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` may stop when it likes
            raise


def print_json(data: Any) -> None:
    print(json.dumps(data, allow_nan=False), flush=True)


def print_rows(title: str, rows: Iterable[tuple[str, ...]]) -> None:
    table = Table(box=None, show_header=False, padding=(0, 0, 0, 2))
    for label, *cells in rows:
        table.add_row(_text(label, "cyan"), *map(_text, cells))
    for column in table.columns:
        column.overflow = "fold"
    say(title, "bold")
    Console().print(table)


def print_table(headings: tuple[str, ...], *rows: tuple[str, ...]) -> None:
    table = Table(box=None, padding=(0, 0, 0, 2))
    for i, heading in enumerate(headings):
        table.add_column(_text(heading), justify="right" if i else "left", overflow="fold")
    for name, *cells in rows:
        table.add_row(_text(name, "cyan"), *map(_text, cells))
    Console().print("", table, "")


def print_report(report: "Report", as_json: bool, quiet: bool = False, already_shown: Container[str] = ()) -> None:
    if as_json:
        print_json(report.as_json())
    elif not quiet:
        print_rows(f"{report.facts['command']}: {report.facts['output']}", report.rows)
        for table in report.tables:
            print_table(*table)
        for remark in report.remarks:
            say(remark)
        if report.verdict:
            say(report.verdict, "green" if report.trusted else "yellow")
    if (as_json or quiet) and not report.trusted:
        warn(f"{report.facts['output']}: {report.verdict}")
    for warning in report.warnings:
        if warning not in already_shown:
            warn(warning)


def print_stopped(command: str, as_json: bool) -> None:
    """Report a run that a signal ended before it could write a result."""
    verdict = "Interrupted. Any checkpoint is intact: run the same command with --resume to go on."
    Console(stderr=True).show_cursor()  # a progress bar may not have had the time
    warn(verdict)
    if as_json:
        facts = {"output": None, "command": command, "status": "interrupted"}
        print_json(facts | {"trusted": False, "verdict": verdict, "warnings": []})


def _line_printer(label: str) -> Callable[["Progress"], None]:
    start: tuple[float, int, int] | None = None
    printed = -float("inf")

    def show(progress: "Progress") -> None:
        nonlocal start, printed
        now = time.monotonic()
        start = start if start and start[2] == progress.pace else (now, progress.done, progress.pace)
        # A run of days should not fill its log.
        if now - printed < max(SECONDS_BETWEEN_LOG_LINES, (now - start[0]) / 50) and progress.done < progress.total:
            return
        printed, parts = now, [f"{progress.done / progress.total:.0%}", progress.note]
        if start[1] < progress.done < progress.total:
            left = (now - start[0]) * (progress.total - progress.done) / (progress.done - start[1])
            parts.append(f"{datetime.timedelta(seconds=round(left))} left")
        say(f"{label}: {', '.join(filter(None, parts))}", stderr=True)

    return show


@contextlib.contextmanager
def progress_display(label: str, quiet: bool) -> Iterator[Callable[["Progress"], None]]:
    if quiet or not sys.stderr.isatty():
        yield (lambda _: None) if quiet else _line_printer(label)
        return
    from rich import progress as bars

    name, note = (bars.TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[note]}"))
    columns = name, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeRemainingColumn(), note
    bar = bars.Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)
    task = bar.add_task(_text(label).plain, total=None, note="")

    def show(progress: "Progress") -> None:
        bar.update(task, completed=progress.done, total=progress.total, note=progress.note)
        bar.start()  # only now, below the seed and the first warnings

    try:
        yield show
    finally:
        bar.stop()
