"""Defines the `spdebridge` command. Each subcommand imports what it needs when it runs, so that --help is quick."""

import enum
import gc
import io
import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError, SpdebridgeError, explained, writing
from ..paths import expanded, require_free
from ..version import __version__
from . import terminal
from .help import PlainCommand, PlainGroup
from .sampling import HELP, Files, Json, Settings, for_each, sampling_command

app = typer.Typer(
    cls=PlainGroup,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _name, _help in HELP.items():
    app.command(_name, help=_help, cls=PlainCommand, rich_help_panel="Sample")(sampling_command(_name))

Results = Annotated[list[Path], typer.Argument(metavar="RESULT", help="Result files.")]
Force = Annotated[bool, typer.Option("--force", "-f", help="Replace an existing file.")]


class Format(enum.StrEnum):
    png = "png"
    pdf = "pdf"
    svg = "svg"


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"spdebridge {__version__}")
        raise typer.Exit


@app.callback()
def about(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Sample stochastic PDEs conditioned on observations. Begin with: spdebridge init"""


@app.command(cls=PlainCommand, rich_help_panel="Prepare")
def init(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="Leave it out to list the examples.")] = None,
    folder: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="The folder to write into.")
    ] = Path(),
    force: Force = False,
) -> None:
    """Write a commented example file."""
    from ..config.examples import examples, write_example

    if name is None:
        terminal.print_rows("Examples, for `spdebridge init NAME`", examples().items())
        return
    written = write_example(name, expanded(folder), force)
    terminal.say(f"Wrote {' and '.join(map(str, written))}. Next: spdebridge bridge {written[0]}")


@app.command(cls=PlainCommand, rich_help_panel="Prepare")
def check(files: Files, settings: Settings = None, as_json: Json = False) -> None:
    """Validate a file, test the theory's assumptions, and estimate memory and disk."""

    def check_file(file: Path) -> int:
        from ..config.experiment import load_experiment

        experiment = load_experiment(file, settings or [])
        from ..commands import COMMANDS
        from ..commands.check import preflight

        found = preflight(experiment, COMMANDS.values())
        if as_json:
            terminal.print_json({"file": str(file), **found.as_json()})
        else:
            for table in found.experiment.tables:
                terminal.print_rows(f"{table.key}: {table.source}", table.lines())
            terminal.print_rows(str(file), found.setting_rows())
            terminal.print_rows("The paper's assumptions, which few real models meet", found.findings)
            terminal.print_rows("Estimated needs", found.rows())
            terminal.say(found.verdict)
        for warning in found.warnings:
            terminal.warn(warning)
        return 0

    for_each(files, check_file)


@app.command(cls=PlainCommand, rich_help_panel="Prepare")
def schema() -> None:
    """Print the JSON Schema of the experiment file, for editors."""
    from ..config.specs.schema import json_schema

    print(json.dumps(json_schema(), indent=2))


@app.command(cls=PlainCommand, rich_help_panel="Read results")
def summary(results: Results, as_json: Json = False) -> None:
    """Print the end-of-run table again."""
    from ..commands import report_of
    from ..storage.result import Result

    def summarise(path: Path) -> int:
        terminal.print_report(report_of(Result(path)), as_json)
        return 0

    for_each(results, summarise)


@app.command(cls=PlainCommand, rich_help_panel="Read results")
def compare(
    results: Results, as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False
) -> None:
    """Rank results for the same data by their evidence, or by their cross-validation."""
    from ..commands import report_of
    from ..reports import comparison
    from ..storage.result import Result

    found = comparison.compare([(result, report_of(result)) for result in map(Result, results)])
    if as_json:
        terminal.print_json(found.as_json())
    else:
        terminal.print_table(*found.table())
        terminal.say(found.verdict, "bold")
        terminal.say(found.reminder)
    for warning in found.warnings:
        terminal.warn(warning)


@app.command(cls=PlainCommand, rich_help_panel="Read results")
def plot(
    results: Results,
    folder: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="The folder for the figures.")
    ] = Path("figures"),
    kind: Annotated[Format, typer.Option("--format", metavar="png|pdf|svg", help="The file format.")] = Format.png,
    animate: Annotated[bool, typer.Option("--animate", help="In two dimensions, also write a GIF.")] = False,
    only: Annotated[
        list[str] | None, typer.Option(metavar="LIST", help="The figures to draw, split by commas; or all.")
    ] = None,
    fields: Annotated[list[str] | None, typer.Option("--field", metavar="NAME", help="A field to show.")] = None,
    formulas: Annotated[
        list[str] | None, typer.Option("--formula", metavar="FORMULA", help="Map this formula in the fields instead.")
    ] = None,
) -> None:
    """Draw each result, and compare those that belong together."""
    from ..storage.result import Result

    opened = [Result(path) for path in results]
    from ..commands import report_of
    from ..figures.gallery import Wishes, draw_all

    reports = {result: report_of(result) for result in opened}
    wishes = Wishes(" ".join(only or ()).replace(",", " ").split(), fields or (), formulas or ())
    for path in draw_all(reports, expanded(folder), kind.value, terminal.warn, animate, wishes):
        terminal.say(str(path))


@app.command(cls=PlainCommand, rich_help_panel="Read results")
def export(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="A result file.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="PATH", help="The CSV file, or - for stdout.", show_default="RESULT.csv"
        ),
    ] = None,
    quantiles: Annotated[str, typer.Option(metavar="LIST", help="Probabilities, split by commas.")] = "0.05,0.5,0.95",
    unknowns: Annotated[bool, typer.Option("--unknowns", help="Write every draw of the unknowns instead.")] = False,
    residuals: Annotated[bool, typer.Option("--residuals", help="Write the data and their residuals instead.")] = False,
    functions: Annotated[bool, typer.Option("--functions", help="Write the unknown functions instead.")] = False,
    quantities: Annotated[bool, typer.Option("--quantities", help="Write the quantities and sums instead.")] = False,
    predictions: Annotated[
        bool, typer.Option("--predictions", help="Write the left-out values of `validate` instead.")
    ] = False,
    force: Force = False,
) -> None:
    """Write the mean, sd and quantiles of the field, or of predictions, as a tidy CSV."""
    from ..commands import report_of
    from ..reports import export as tables
    from ..reports.csv_file import write_csv
    from ..storage.result import Result

    flags = {"unknowns": unknowns, "residuals": residuals, "quantities": quantities, "predictions": predictions}
    flags["functions"] = functions
    if len(wanted := [name for name, is_wanted in flags.items() if is_wanted]) > 1:
        raise InputError(f"--{wanted[0]} and --{wanted[1]} are different tables; export them one by one")
    opened, levels = Result(result), tables.probabilities(quantiles)
    kind = wanted[0] if wanted else "predictions" if "predictions" in opened else "field"
    rows = tables.TABLES[kind](opened, levels)
    output = expanded(output or result.with_suffix(f".{kind}.csv" if wanted else ".csv"))
    if str(output) != "-":
        require_free(output, force, opened.path)
    write_csv(rows, output)
    if str(output) != "-":
        terminal.say(str(output))
    if not (found := report_of(opened)).trusted:
        terminal.warn(f"{result}: {found.verdict}")
    if kind in ("field", "residuals") and tables.lacks_quantiles(opened):
        empty = "fitted values" if residuals else "quantiles"
        terminal.warn(f"{result}: holds no whole paths, so the {empty} are empty; raise output.paths")


@app.command(cls=PlainCommand, rich_help_panel="Read results")
def predict(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="A result of bridge, filter or forward.")],
    at: Annotated[
        str | None, typer.Option(metavar="TABLE", help="The rows to predict.", show_default="the fit's blank cells")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="PATH", help="A result, or a .csv.", show_default="RESULT.predict.h5"),
    ] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a known input, or add a quantity.")
    ] = None,
    weights: Annotated[
        str | None, typer.Option("--sum", metavar="WEIGHT", help="Sum each time's rows, times this column or number.")
    ] = None,
    true_values: Annotated[bool, typer.Option("--true-values", help="The table's values have no errors.")] = False,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="Override the fit's seed.")] = None,
    force: Force = False,
    as_json: Json = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="No table.")] = False,
) -> None:
    """Predict at new places and times, beyond the horizon, or under other inputs."""
    from ..commands import report_of
    from ..commands.predict import Question, answered
    from ..storage.result import Result

    opened, question = Result(result), Question(at, settings or (), {}, weights, true_values, seed)
    with answered(opened, question, report_of(opened), output, force) as (found, path):
        answer = report_of(found)
    answer.facts["output"] = str(path)
    terminal.print_report(answer, as_json, quiet)


@app.command(cls=PlainCommand, rich_help_panel="Read results")
def report(
    results: Results,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="PATH", help="The page.", show_default="RESULT.html")
    ] = None,
    force: Force = False,
) -> None:
    """Write one HTML page with the verdict, the equation, the estimates and the figures."""
    from ..commands import report_of
    from ..page.page import write_page
    from ..storage.result import Result

    reports = {result: report_of(result) for result in map(Result, results)}
    terminal.say(str(write_page(reports, output, force)))


def main() -> None:
    gc.set_threshold(50_000)  # looking over the objects of imports and formulas took a tenth of a short run
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Greek name must not crash an ASCII log
    try:
        with writing("standard output"):  # every other file has been named by then
            try:
                app(prog_name="spdebridge")
            finally:
                terminal.flush()
    except SpdebridgeError as error:
        terminal.complain(error)
        sys.exit(error.exit_code)
    except OSError as error:
        terminal.complain(OSError(explained(error)))
        sys.exit(1)
