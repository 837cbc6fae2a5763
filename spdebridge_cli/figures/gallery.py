"""Decides which figures a set of results gets, and their file names."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..errors import InputError, writing
from ..reports.report import Report
from ..storage.field import StoredPaths
from ..storage.result import Result, settings
from . import bands, estimates, filtered, maps, readings, residuals, series
from .animation import write_animation
from .style import SETTINGS

_SINGLE = {
    "heatmaps": maps.heatmaps,
    "snapshots": maps.snapshots,
    "states": bands.states,
    "sensors": bands.at_sensors,
    "readings": readings.new_readings,
    "residuals": residuals.residuals,
    "innovations": residuals.innovations,
    "predictions": filtered.predictions,
    "particles": filtered.particles,
    "unknowns": estimates.over_priors,
    "labelled": estimates.by_label,
    "pairs": estimates.pairs,
    "modes": series.mode_paths,
    "traces": series.traces,
    "weights": series.weights,
}
# What each of two results holds, the array that must match, and the figure.
_PAIRS = {
    "rejection": ("posterior/field", "kept/draw", "observed_data/y", series.bridge_beside_rejection),
    "qq": ("posterior/y", "prior/y", "constant_data/operator", series.quantile_plot),
}


def _caveat(result: Result, report: Report) -> str:
    if result.attrs["status"] != "complete":
        return " (interrupted)"
    if report.facts.get("approximate"):
        return " (approximate)" if report.trusted else " (approximate, not reliable)"
    if result.attrs.get("converged") == 0:
        return " (not converged)"
    return "" if report.trusted else " (not reliable)"


def _belong_together(first: Result, second: Result, shared: str) -> bool:
    if not (first.attrs["draws"] and second.attrs["draws"] and shared in second):
        return False
    one, other = settings(first), settings(second)
    same_model = all(one[section] == other[section] for section in ("spde", "grid"))
    same_time = first["observed_data/time"][-1] == second["observed_data/time"][-1]
    return same_model and bool(same_time) and np.array_equal(first[shared], second[shared], equal_nan=True)


def _figures(titles: dict[Result, str], warn: Callable[[str], None]) -> Iterator[tuple[str, str, Figure]]:
    """Yields the file stem, the title and the figure of each picture."""
    for result, title in titles.items():
        paths = StoredPaths(result)
        if not len(paths.draws):
            warn(f"{result.path}: holds no whole paths, so some figures are left out")
        for name, draw in _SINGLE.items():
            if figure := draw(paths):
                yield f"{result.path.stem}.{name}", title, figure
    for name, (*arrays, shared, compare) in _PAIRS.items():
        groups = [[result for result in titles if array in result] for array in arrays]
        pairs = [pair for pair in itertools.product(*groups) if _belong_together(pair[0], pair[1], shared)]
        if all(groups) and not pairs:
            commands = " and ".join(group[0].attrs["command"] for group in groups)
            warn(f"the {commands} results differ in their model, grid or data, so are not compared")
        for first, second in pairs:
            stem = first.path.stem if len(groups[1]) == 1 else f"{first.path.stem}.{second.path.stem}"
            yield f"{stem}.{name}", f"{titles[first]} and {second.path.stem}", compare(first, second)


def draw_all(
    reports: dict[Result, Report], folder: Path, suffix: str, warn: Callable[[str], None], animate: bool = False
) -> list[Path]:
    if len({result.path.stem for result in reports}) < len(reports):
        raise InputError("two of these results have the same name, so their figures would too; rename one")
    folder.mkdir(parents=True, exist_ok=True)
    titles = {result: result.path.stem + _caveat(result, report) for result, report in reports.items()}
    written = []
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for stem, title, figure in _figures(titles, warn):
            figure.suptitle(title)
            written.append(folder / f"{stem}.{suffix}")
            with writing(written[-1]):
                figure.savefig(written[-1], dpi=130 if suffix == "png" else 300)
        for result, title in titles.items() if animate else ():
            file = folder / f"{result.path.stem}.animation.gif"
            if write_animation(StoredPaths(result), title, file):
                written.append(file)
            else:
                warn(f"{result.path}: gets no animation, which needs a rectangle and the field's mean and sd")
    return written
