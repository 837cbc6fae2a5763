"""Decides which figures a set of results gets, and their file names."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, cast

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..config.faults import listed, suggest
from ..config.specs.spde import SpdeSpec
from ..errors import InputError, writing
from ..prediction.fitted import Fitted
from ..prediction.paths import PathDraws
from ..reports.report import Report
from ..storage.coordinates import field_names
from ..storage.field import lacks_paths
from ..storage.result import Result, held_open, settings
from ..storage.sections import experiments_of, instruments_of, safe_name, title_of
from . import answers, bands, estimates, filtered, functions, maps, readings, residuals, series
from .animation import write_animation
from .layers import MOST_FIELDS, Layers, ShownPaths, of_expected_values, of_formula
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
    "quantities": answers.quantities,
    "predicted": answers.predicted,
    "scored": answers.scored,
}
_OF_DRAWS = {
    "unknowns": estimates.over_priors,
    "functions": functions.over_priors,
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


NAMES = [*_OF_DATA, "expected", "formula", *_OF_FIELD, *_OF_WHOLE, *_OF_DRAWS, *_PAIRS]
MOST_SECTIONS = 2  # experiments or instruments that get figures of their own, unless figures are named


@dataclass(frozen=True)
class Wishes:
    """The flags of `plot` that say what to draw."""

    only: Sequence[str] = ()  # names of figures, or "all"
    fields: Sequence[str] = ()
    formulas: Sequence[str] = ()
    among: Sequence[str] = tuple(NAMES)  # the default set

    def __post_init__(self) -> None:
        for name in {*self.only} - {*NAMES, "all"}:
            raise InputError(f"--only {name}: there is no such figure; {suggest(name, [*NAMES, 'all'])}")

    def wants(self, name: str) -> bool:
        return name in self.only or "all" in self.only or (name in self.among and not (self.only or self.formulas))


class Picture(NamedTuple):
    stem: str  # of its file
    kind: str
    title: str
    figure: Figure

    def save(self, file: Any, suffix: str) -> None:
        """Lay it out first, since `savefig` would draw it twice for that."""
        if engine := self.figure.get_layout_engine():
            engine.execute(self.figure)
        self.figure.set_layout_engine(None)
        options = {"dpi": 130, "pil_kwargs": {"compress_level": 3}} if suffix == "png" else {"dpi": 300}
        self.figure.savefig(file, format=suffix, **cast(dict[str, Any], options))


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
    """Return the part of a file's name that tells each section apart, also where letter case does not count."""
    names = ["".join(f".{safe_name(name)}" for name in each if name) for each in sections]
    return names if len({*map(str.casefold, names)}) == len(names) else [f"{n}_{i}" for i, n in enumerate(names, 1)]


def _of_formulas(result: Result, names: tuple[str, ...], paths: ShownPaths, wishes: Wishes) -> dict[str, Any]:
    """Return the figures of one instrument that need its model built again."""

    @cache
    def rebuilt() -> tuple[SpdeSpec, PathDraws]:
        fitted = Fitted(result)
        i = [*fitted.views].index(names[0])
        return [*fitted.experiment.each.values()][i].spec.spde, next(islice(fitted.paths(), i, None))

    def expected(paths: ShownPaths, steps: Sequence[int]) -> list[Layers]:
        draws = rebuilt()[1]
        instrument = next(each for each in draws.member.instruments if (*each.data.key, "")[1] == names[1])
        return of_expected_values(paths, steps, instrument, draws)

    def formula(text: str, paths: ShownPaths, steps: Sequence[int]) -> list[Layers]:
        return of_formula(paths, steps, text, *rebuilt())

    found: dict[str, Any] = {
        f"formula{i + 1 if i else ''}": partial(formula, text) for i, text in enumerate(wishes.formulas)
    }
    is_map = len(paths.space) == 2 and paths.sensors and paths.sensors.has_likelihood
    if (
        is_map
        and len(paths.draws)
        and paths.weights is None
        and wishes.wants("expected")
        and result.attrs["status"] == "complete"
    ):
        found["expected"] = expected
    return {name: partial(maps.in_colour, layers_at=layers) for name, layers in found.items()}


def _of_sections(result: Result, title: str, wishes: Wishes, warn: Callable[[str], None]) -> Iterator[Picture]:
    if lacks_paths(result):
        warn(f"{result.path}: holds no whole paths, so some figures are left out")
    experiments: dict[tuple[str, ...], Result] = {(name,): view for name, view in experiments_of(result).items()}
    fields = list(dict.fromkeys(name for view in experiments.values() for name in field_names(view) or ["u"]))
    for name in {*wishes.fields} - {*fields}:
        raise InputError(f"--field {name}: {result.path} has no such field; {suggest(name, fields)}")
    if len(fields) > MOST_FIELDS and not wishes.fields:
        warn(f"{result.path}: has {len(fields)} fields, of which {MOST_FIELDS} are drawn; choose others with --field")
    for views, figures in ((instruments_of(result), _OF_DATA), (experiments, _OF_FIELD)):
        most = None if wishes.only or wishes.formulas else MOST_SECTIONS
        if figures is _OF_DATA and len(views) > (most or len(views)):
            some = f"only the first {most} of its {len(views)} experiments and instruments are drawn"
            warn(f"{result.path}: {some}; `plot --only all` draws every one")
        for names, place in islice(zip(views, _places(views), strict=True), most):
            with held_open(views[names]) as view:
                paths, heading = (
                    ShownPaths(view, wishes.fields),
                    ": ".join(filter(None, [title, shortened(title_of(names))])),
                )
                wanted: dict[str, Any] = {name: draw for name, draw in figures.items() if wishes.wants(name)}
                for name, draw in (
                    wanted | (_of_formulas(result, names, paths, wishes) if figures is _OF_DATA else {})
                ).items():
                    if figure := draw(paths):
                        yield Picture(f"{result.path.stem}{place}.{name}", name, heading, figure)


def _pictures(titles: dict[Result, str], wishes: Wishes, warn: Callable[[str], None]) -> Iterator[Picture]:
    for result, title in titles.items():
        is_fit = "predictions" not in result
        yield from _of_sections(result, title, wishes, warn) if is_fit else ()
        with held_open(result) as held:
            for name, draw in (_OF_WHOLE | (_OF_DRAWS if is_fit else {})).items():
                if wishes.wants(name) and (figure := draw(held)):
                    yield Picture(f"{result.path.stem}.{name}", name, title, figure)
    for name, (*arrays, shared, compare) in _PAIRS.items():
        groups = [[result for result in titles if wishes.wants(name) and array in result] for array in arrays]
        pairs = [pair for pair in itertools.product(*groups) if _belong_together(pair[0], pair[1], shared)]
        if all(groups) and not pairs:
            commands = " and ".join(group[0].attrs["command"] for group in groups)
            warn(f"the {commands} results differ in their model, grid or data, so are not compared")
        for first, second in pairs:
            stem = first.path.stem if len(groups[1]) == 1 else f"{first.path.stem}.{second.path.stem}"
            yield Picture(f"{stem}.{name}", name, f"{titles[first]} and {second.path.stem}", compare(first, second))


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _title(result: Result, report: Report) -> str:
    return result.path.stem + _caveat(result, report)


def pictures(reports: Mapping[Result, Report], wishes: Wishes, warn: Callable[[str], None]) -> Iterator[Picture]:
    """Yield each figure under its title. They must be taken and saved within `drawing`."""
    for picture in _pictures({result: _title(result, report) for result, report in reports.items()}, wishes, warn):
        picture.figure.suptitle(picture.title)
        yield picture


def draw_all(
    reports: dict[Result, Report],
    folder: Path,
    suffix: str,
    warn: Callable[[str], None],
    animate: bool = False,
    wishes: Wishes | None = None,
) -> list[Path]:
    if len({result.path.stem for result in reports}) < len(reports):
        raise InputError("two of these results have the same name, so their figures would too; rename one")
    folder.mkdir(parents=True, exist_ok=True)
    written, wishes = [], wishes or Wishes()
    with drawing():
        for picture in pictures(reports, wishes, warn):
            written.append(folder / f"{picture.stem}.{suffix}")
            with writing(written[-1]):
                picture.save(written[-1], suffix)
        for result, report in reports.items() if animate else ():
            for place, view in zip(_places(views := instruments_of(result)), views.values(), strict=True):
                file = folder / f"{result.path.stem}{place}.animation.gif"
                if "paths" in view and write_animation(ShownPaths(view, wishes.fields), _title(result, report), file):
                    written.append(file)
                else:
                    warn(f"{result.path}: gets no animation, which needs two dimensions and the field's mean and sd")
    if not written:
        warn(f"these results have none of the figures {listed(wishes.only)}; leave out --only to see which they have")
    return written
