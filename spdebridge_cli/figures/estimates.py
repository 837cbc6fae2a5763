"""Draws the unknown parameters."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..engine.arrays import BAND, Floats, some_of
from ..storage.result import Result, has_chains
from ..storage.unknowns import Unknown, axis_of, by_parameter, unknowns_of
from .axes import mark_logarithmic
from .style import BLUE, ORANGE, PINK, fullest_rows, panels, shared_legend, shortened, wrapped_panels

MOST_PAIRED_UNKNOWNS, MOST_DOTS_PER_PANEL, MOST_TICK_LABELS = 8, 2000, 30  # as many as stay legible
PANEL_GAPS = {"wspace": 0.08, "hspace": 0.08}
LOG_AXIS_RATIO = 8  # of an axis's ends; from here on a linear one would squeeze the small values
# The prior's quantiles are estimates, so its density is taken between few of them.
_TAIL = np.array([0.0005, 0.002, 0.005, 0.015, 0.035, 0.065])
KNOT_PROBABILITIES = np.concatenate([_TAIL, np.linspace(0.1, 0.9, 17), 1 - _TAIL[::-1]])


class _Range(NamedTuple):
    """Holds what an axis shows of an unknown."""

    low: float
    high: float
    logarithmic: bool

    @classmethod
    def around(cls, unknown: Unknown, draws: Floats, margin: float) -> "_Range":
        """Return a range that holds the draws and the truth, and a share of their width on each side as far as the
        prior reaches.
        """
        ends = np.append(np.quantile(draws, [0.001, 0.999]), [] if unknown.truth is None else unknown.truth)
        in_logs = unknown.logarithmic and ends.min() > 0
        scale, back = (np.log, np.exp) if in_logs else (np.asarray, np.asarray)
        low, high = scale(ends.min()), scale(ends.max())
        first, last = scale(unknown.quantiles[[0, -1]])
        width = high - low or last - first or 1.0
        low = min(low - 0.03 * width, max(low - margin * width, first))
        high = max(high + 0.03 * width, min(high + margin * width, last))
        return cls(float(back(low)), float(back(high)), bool(in_logs and high - low > np.log(LOG_AXIS_RATIO)))

    def points(self, count: int) -> Floats:
        return (np.geomspace if self.logarithmic else np.linspace)(self.low, self.high, count)

    def mark(self, panel: Any, axis: str) -> None:
        panel.set(**{f"{axis}scale": "log" if self.logarithmic else "linear", f"{axis}lim": (self.low, self.high)})
        if self.logarithmic:
            mark_logarithmic(getattr(panel, f"{axis}axis"), self.low, self.high)
        else:
            getattr(panel, f"{axis}axis").set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            panel.ticklabel_format(axis=axis, scilimits=(-3, 5))


@np.errstate(all="ignore")
def prior_density(unknown: Unknown, x: Floats, per_logarithm: bool) -> Floats:
    in_logs = unknown.logarithmic or unknown.bounds.tolist() == [0, np.inf]
    scale: Any = np.log if in_logs else np.asarray
    knots, first = np.unique(np.interp(KNOT_PROBABILITIES, unknown.levels, scale(unknown.quantiles)), return_index=True)
    knots, levels = knots[np.isfinite(knots)], KNOT_PROBABILITIES[first[np.isfinite(knots)]]
    if len(knots) < 2:
        return np.zeros_like(x)
    middles, log_density = (knots[1:] + knots[:-1]) / 2, np.log(np.diff(levels) / np.diff(knots))
    density = np.exp(np.interp(scale(x), middles, log_density, left=-np.inf, right=-np.inf))
    return np.asarray(np.nan_to_num(density / x if in_logs and not per_logarithm else density))


def _draw_histogram(panel: Any, unknown: Unknown, draws: Floats, shown: _Range, label: str | None) -> None:
    binned = _Range.around(unknown._replace(truth=None), draws, 0)._replace(logarithmic=shown.logarithmic)
    binned = binned._replace(low=max(binned.low, unknown.bounds[0]), high=min(binned.high, unknown.bounds[1]))
    bins = binned.points(int(np.clip(np.sqrt(draws.size) / 1.5, 8, 40)))
    widths = np.diff(np.log(bins) if shown.logarithmic else bins)
    density = np.histogram(draws, bins)[0] / (draws.size * widths)
    panel.stairs(density, bins, fill=True, color=BLUE, alpha=0.6, lw=0, label=label)
    if unknown.truth is not None:
        panel.axvline(unknown.truth, color=ORANGE, lw=1.5, label="truth")
    panel.spines["left"].set_visible(False)
    panel.set_yticks([])
    shown.mark(panel, "x")


def _without_labels(result: Result) -> list[Unknown]:
    return [unknown for unknown in unknowns_of(result) if unknown.label is None]


def by_label(result: Result) -> Figure | None:
    """Draw the intervals of each parameter with labels, in their order, or by rank if they are too many to name."""
    groups = by_parameter(unknowns_of(result))
    if not groups or not result.attrs["draws"]:
        return None
    figure, grid = panels(len(groups), 1, width=7, height=2.6)
    for panel, (name, members) in zip(grid[:, 0], groups.items(), strict=True):
        low, median, high = np.quantile([member.draws(result).ravel() for member in members], BAND, axis=1)
        is_few = len(members) <= MOST_TICK_LABELS
        place, size = np.arange(len(members)) if is_few else median.argsort().argsort(), 4 if is_few else 2
        panel.vlines(place, low, high, color=BLUE, alpha=0.5, lw=size / 2, label="90% interval")
        panel.plot(place, median, "o", ms=size, mew=0, color=BLUE, label="median")
        if members[0].truth is not None:
            panel.plot(place, [member.truth for member in members], "x", ms=size, color=ORANGE, label="truth")
        named = np.argsort(place)[some_of(len(members), MOST_TICK_LABELS)]
        labels = [shortened(str(members[i].label), 16) for i in named]
        panel.set_xticks(place[named], labels, rotation=90 * (sum(map(len, labels)) > 70))
        panel.set(xlabel=f"{axis_of(result, name)}{'' if is_few else ', by rank'}", ylabel=name)
        panel.set_title(f"prior: {shortened(members[0].prior)}", fontsize="small", color="0.25")
    shared_legend(figure)
    return figure


def over_priors(result: Result) -> Figure | None:
    unknowns = _without_labels(result)
    if not unknowns or not result.attrs["draws"]:
        return None
    columns = fullest_rows(len(unknowns), 4)
    figure, grid = wrapped_panels(len(unknowns), columns, width=2.8, height=2.3, gridspec_kw=PANEL_GAPS)
    for panel, unknown in zip(grid, unknowns, strict=True):
        draws = unknown.draws(result).ravel()
        shown = _Range.around(unknown, draws, 1)
        _draw_histogram(panel, unknown, draws, shown, "posterior" if has_chains(result) else "draws")
        x, peak = shown.points(400), panel.get_ylim()[1]
        panel.plot(x, prior_density(unknown, x, shown.logarithmic), color="0.25", lw=1.2, label="prior")
        panel.set_ylim(0, min(panel.get_ylim()[1], 2 * peak))  # a prior may have a pole
        panel.set_title(f"prior: {shortened(unknown.prior)}", fontsize="small", color="0.25")
        panel.set_xlabel(unknown.name)
    shared_legend(figure)
    return figure


@np.errstate(all="ignore")
def _rank_correlations(draws: Floats) -> Floats:
    return np.nan_to_num(np.corrcoef([np.unique(values, return_inverse=True)[1] for values in draws]))


def pairs(result: Result) -> Figure | None:
    """Draw the unknowns against each other. If there are too many, take those that depend most on another."""
    unknowns = _without_labels(result)
    if len(unknowns) < 2 or not has_chains(result) or result.attrs["draws"] < 2:
        return None
    draws = np.array([unknown.draws(result).ravel() for unknown in unknowns])
    correlations = _rank_correlations(draws)
    strongest = np.abs(correlations - np.eye(len(unknowns))).max(axis=1)
    shown = np.sort(np.argsort(-strongest)[:MOST_PAIRED_UNKNOWNS]).tolist()
    ranges = {i: _Range.around(unknowns[i], draws[i], 0.05) for i in shown}
    dots, diverged = some_of(draws.shape[1], MOST_DOTS_PER_PANEL), result["sample_stats/diverging"].ravel() == 1
    side = max(1.6, 5.4 / len(shown))
    figure, grid = panels(len(shown), len(shown), width=side, height=side)
    for (row, column), panel in np.ndenumerate(grid):
        i, j = shown[row], shown[column]
        if column > row:
            panel.set_visible(False)
        elif column == row:
            _draw_histogram(panel, unknowns[i], draws[i], ranges[i], None)
        else:
            panel.plot(draws[j, dots], draws[i, dots], "o", ms=2, mew=0, alpha=0.3, color=BLUE, rasterized=True)
            if diverged.any():
                panel.plot(draws[j, diverged], draws[i, diverged], "x", ms=3, color=PINK, label="diverged from here")
            if unknowns[i].truth is not None:
                panel.plot(unknowns[j].truth, unknowns[i].truth, "+", ms=10, mew=1.5, color=ORANGE)
            panel.text(1, 1, f"{correlations[i, j]:+.2f}", ha="right", va="top", transform=panel.transAxes)
            ranges[j].mark(panel, "x")
            ranges[i].mark(panel, "y")
        panel.set(xlabel=unknowns[j].name, ylabel=unknowns[i].name if row else "")
        panel.tick_params("x", labelrotation=45 if len(shown) > 3 else 0)
        panel.label_outer()
    figure.text(0.97, 0.92, "Numbers are rank correlations.", ha="right", color="0.4")
    figure.align_labels()
    shared_legend(figure)
    return figure
