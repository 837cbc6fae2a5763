"""Decides which figures a set of results gets, and their file names."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..errors import InputError, writing
from ..reports.report import Report
from ..storage.field import StoredPaths, lacks_paths
from ..storage.result import Result, settings
from ..storage.sections import experiments_of, instruments_of, safe_name, title_of
from . import bands, estimates, filtered, maps, readings, residuals, series
from .animation import write_animation
from .style import SETTINGS, shortened

_OF_DATA = {
    "heatmaps": maps.heatmaps,
    "snapshots": maps.snapshots,
    "states": bands.states,
    "sensors": bands.at_sensors,
    "readings": readings.new_readings,
    "residuals": residuals.residuals,
    "innovations": residuals.innovations,
    "predictions": filtered.predictions,
    "particles": filtered.particles,
}
_OF_FIELD = {"modes": series.mode_paths}
_OF_WHOLE = {
    "unknowns": estimates.over_priors,
    "labelled": estimates.by_label,
    "pairs": estimates.pairs,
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
    if "experiments" in first or not (first.attrs["draws"] and second.attrs["draws"] and shared in second):
        return False
    one, other = settings(first), settings(second)
    same_model = all(one[section] == other[section] for section in ("spde", "grid"))
    same_time = first["observed_data/time"][-1] == second["observed_data/time"][-1]
    return same_model and bool(same_time) and np.array_equal(first[shared], second[shared], equal_nan=True)


def _places(sections: Iterable[tuple[str, ...]]) -> list[str]:
    """Returns the part of a file's name that tells each section apart, also where letter case does not count."""
    names = ["".join(f".{safe_name(name)}" for name in each if name) for each in sections]
    return names if len({*map(str.casefold, names)}) == len(names) else [f"{n}_{i}" for i, n in enumerate(names, 1)]


def _figures(titles: dict[Result, str], warn: Callable[[str], None]) -> Iterator[tuple[str, str, Figure]]:
    """Yields the file stem, the title and the figure of each picture."""
    for result, title in titles.items():
        if lacks_paths(result):
            warn(f"{result.path}: holds no whole paths, so some figures are left out")
        experiments: dict[tuple[str, ...], Result] = {(name,): view for name, view in experiments_of(result).items()}
        for views, figures in ((instruments_of(result), _OF_DATA), (experiments, _OF_FIELD)):
            for names, place in zip(views, _places(views), strict=True):
                paths, heading = StoredPaths(views[names]), ": ".join(filter(None, [title, shortened(title_of(names))]))
                for name, draw in figures.items():
                    if figure := draw(paths):
                        yield f"{result.path.stem}{place}.{name}", heading, figure
        for name, draw_whole in _OF_WHOLE.items():
            if figure := draw_whole(result):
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
            for place, view in zip(_places(views := instruments_of(result)), views.values(), strict=True):
                if write_animation(
                    StoredPaths(view), title, file := folder / f"{result.path.stem}{place}.animation.gif"
                ):
                    written.append(file)
                else:
                    warn(f"{result.path}: gets no animation, which needs two dimensions and the field's mean and sd")
    return written
