"""Writes the report of some results as one HTML file, which needs nothing from the network."""

import base64
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

from ..errors import InputError
from ..figures.gallery import Wishes, drawing, pictures
from ..paths import drafted, expanded, require_free
from ..reports.comparison import compare
from ..reports.report import DOUBTFUL, FAILED, PASSED, Report
from ..storage.result import Result, settings
from ..storage.sections import experiments_of
from .methods import methods_paragraph
from .model import model_lines

MOST_MODELS = 4  # experiments whose equations are typeset
MOST_LINES_OF_TABLE = 12  # in the experiment file
CAPTIONS = {
    "quantities": "The quantities over time",
    "predicted": "The expected values at the new rows",
    "scored": "Values that the fit has not seen, against their predictions",
    "unknowns": "The unknowns, over their priors",
    "functions": "The unknown functions, over their priors",
    "labelled": "The unknowns with labels",
    "pairs": "The unknowns against each other",
    "states": "The field at some times",
    "heatmaps": "The field over space and time",
    "snapshots": "The field at some times",
    "expected": "The expected value, on the data's own scale",
    "sensors": "The field at the sensors",
    "readings": "The data, within the band for a new reading",
    "predictions": "Each value, and its prediction one step ahead",
    "particles": "How the particles fared",
    "residuals": "The residuals",
    "traces": "The chains",
    "weights": "The importance weights",
}


def _figures(result: Result, report: Report, omissions: list[str]) -> list[dict[str, str]]:
    found = []
    with drawing():
        for picture in pictures({result: report}, Wishes(among=[*CAPTIONS]), omissions.append):
            picture.figure.suptitle(picture.title.removeprefix(result.path.stem).lstrip(": "))
            picture.save(image := io.BytesIO(), "png")
            found.append({"kind": picture.kind, "png": base64.b64encode(image.getvalue()).decode()})
    return [f | {"caption": CAPTIONS[f["kind"]]} for f in sorted(found, key=lambda f: [*CAPTIONS].index(f["kind"]))]


def _shortened_tables(config: str) -> str:
    """Cut the tables of a stored experiment short."""

    def cut(match: re.Match[str]) -> str:
        lines = match[3].splitlines(keepends=True)
        rest = f"{match[2]}... and {len(lines) - MOST_LINES_OF_TABLE:,} more lines\n" * (
            len(lines) > MOST_LINES_OF_TABLE
        )
        return match[1] + "".join(lines[:MOST_LINES_OF_TABLE]) + rest

    return re.sub(r"(text: \|.*\n)(?=( +))((?:\2.*\n)+)", cut, config)


def _section(result: Result, report: Report) -> dict[str, Any]:
    views, checked = experiments_of(result), {row for check in report.checks for row in check.rows}
    advised = {text for check in report.checks for text in check.advice}
    return {
        "name": result.path.name,
        "report": report,
        "checks": sorted(report.checks, key=lambda check: (FAILED, DOUBTFUL, PASSED).index(check.status)),
        "warnings": [text for text in (*report.warnings, *report.remarks) if text not in advised],
        "models": {name: model_lines(settings(view)) for name, view in [*views.items()][:MOST_MODELS]},
        "other_models": max(0, len(views) - MOST_MODELS),
        "figures": _figures(result, report, omissions := list[str]()),
        "omissions": [text.replace(str(result.path), result.path.name, 1) for text in omissions],
        "methods": methods_paragraph(result, report),
        "rows": [row for row in report.rows if row not in checked],
        "config": _shortened_tables(result.attrs["config"]),
    }


def write_page(reports: Mapping[Result, Report], output: Path | None, force: bool) -> Path:
    """Write the page, and return its path. Several results begin with their comparison, or with why there is none."""
    output = expanded(output or next(iter(reports)).path.with_suffix(".html"))
    require_free(output, force, *(result.path for result in reports))
    comparison, refusal = None, ""
    try:
        comparison = compare([*reports.items()]) if len(reports) > 1 else None
    except InputError as error:
        refusal = str(error)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("spdebridge_cli.page", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    sections = [_section(*pair) for pair in reports.items()]
    text = environment.get_template("page.html").render(sections=sections, comparison=comparison, refusal=refusal)
    with drafted(output) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
    return output
