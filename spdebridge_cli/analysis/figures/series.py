"""Figures of mode paths, of chains and of weights, and the comparisons between results."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ...result import Result
from ..draws import StoredPaths, has_chains, is_weighted
from ..monitored import monitored_values
from .style import BLUE, CYCLE, ORANGE, panels, shared_legend

MOST_LINES = 100


def _extreme_modes(paths: StoredPaths) -> list[int]:
    """The largest and the smallest mode at the horizon, as in the paper."""
    end = paths.modes[:, :, -1].mean(axis=(0, 1)) if paths.truth is None else paths.truth[-1]
    return list(dict.fromkeys([int(end.argmax()), int(end.argmin())]))


def _draw_modes(figure: Figure, row: Any, paths: StoredPaths, modes: list[int]) -> None:
    in_order = has_chains(paths.result)
    scale = ScalarMappable(Normalize(0, paths.result.attrs["draws"]), colormaps["viridis_r"])
    chains = len(paths.modes)
    for panel, mode in zip(row, modes, strict=True):
        for i in range(0, len(paths.draws), max(1, len(paths.draws) // MOST_LINES)):
            colour = scale.to_rgba(paths.draws[i]) if in_order else BLUE
            panel.plot(paths.times, paths.modes[i % chains, i, :, mode], color=colour, lw=0.5, alpha=0.6)
        if paths.truth is not None:
            panel.plot(paths.times, paths.truth[:, mode], color=ORANGE, lw=1.8, label="truth")
        panel.set(xlabel="time", ylabel=f"mode {mode + 1}")
    if in_order:
        figure.colorbar(scale, ax=list(row), label="iteration")


def mode_paths(paths: StoredPaths) -> Figure | None:
    if not len(paths.draws):
        return None
    modes = _extreme_modes(paths)
    figure, (row,) = panels(1, len(modes), width=4.2, height=3)
    _draw_modes(figure, row, paths, modes)
    shared_legend(figure)
    return figure


def traces(paths: StoredPaths) -> Figure | None:
    """The log weight, and the monitored values with the worst and the median R-hat."""
    result = paths.result
    if not has_chains(result) or not result.attrs["draws"]:
        return None
    rhat, monitored = result["diagnostics/rhat"], monitored_values(result)
    ranked = np.argsort(-np.nan_to_num(rhat[:-1])).tolist()
    shown = list(dict.fromkeys([len(rhat) - 1, ranked[0], ranked[len(ranked) // 2]]))
    figure, grid = panels(len(shown), 1, width=7, height=1.8, sharex=True)
    every = max(1, result.attrs["draws"] // 2000)
    for (panel,), index in zip(grid, shown, strict=True):
        for chain, values in enumerate(monitored[index].read(result)):
            style = {"color": CYCLE[chain % len(CYCLE)], "label": f"chain {chain}" if chain < len(CYCLE) else None}
            panel.plot(np.arange(len(values))[::every], values[::every], lw=0.5, alpha=0.8, **style)
        judged = f", R-hat {rhat[index]:.3f}" if np.isfinite(rhat[index]) else ""
        panel.set(title=monitored[index].name + judged, ylabel="value")
    grid[-1, 0].set_xlabel("draw")
    shared_legend(figure)
    return figure


def weights(paths: StoredPaths) -> Figure | None:
    if not is_weighted(paths.result) or not paths.result.attrs["draws"]:
        return None
    log_weight = np.sort(paths.result["sample_stats/log_weight"][0])[::-1]
    log_weight = log_weight[np.isfinite(log_weight)]
    share = np.cumsum(np.exp(log_weight - log_weight[0]))
    figure, ((left, right),) = panels(1, 2, width=4)
    left.hist(log_weight, bins=40 if np.ptp(log_weight) > 1e-6 else log_weight[0] + np.array([-0.5, 0.5]), color=BLUE)
    left.set(xlabel="log weight", ylabel="paths")
    right.semilogx(np.arange(len(share)) + 1, share / share[-1], color=BLUE)
    right.xaxis.set_major_formatter("{x:g}")
    right.tick_params(which="minor", labelbottom=False)
    right.set(xlabel="number of heaviest paths", ylabel="share of the total weight", ylim=(0, 1.02))
    return figure


def bridge_beside_rejection(bridge: Result, rejection: Result) -> Figure:
    both = StoredPaths(bridge), StoredPaths(rejection)
    modes = _extreme_modes(both[0]) if len(both[0].draws) else [0]
    figure, grid = panels(2, len(modes), width=4.2, sharex=True, sharey="col")
    titles = "bridge", f"rejection sampling, {rejection.attrs['kept']:,} kept"
    for row, paths, title in zip(grid, both, titles, strict=True):
        _draw_modes(figure, row, paths, modes)
        for panel in row:
            panel.set_title(title)
    shared_legend(figure)
    return figure


def quantile_plot(cpm: Result, forward: Result) -> Figure:
    chain, prior = cpm["posterior/y"], forward["prior/y"][:, :, -1]
    count, levels = min(chain.shape[-1], 12), np.linspace(0.005, 0.995, 100)
    figure, grid = panels(-(-count // 4), min(count, 4), width=2.7, height=2.6)
    for i, panel in enumerate(grid.flat[:count]):
        reference = np.quantile(prior[..., i], levels)
        panel.plot(reference[[0, -1]], reference[[0, -1]], color="0.4", lw=1)
        panel.plot(reference, np.quantile(chain[..., i], levels), "o", ms=2.5, color=BLUE)
        panel.set(title=f"component {i + 1}", xlabel="forward quantiles", ylabel="cpm quantiles")
    for panel in grid.flat[count:]:
        panel.set_visible(False)
    return figure
