"""Draws mode paths, chains and weights, and the comparisons between results."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..engine.arrays import Floats
from ..storage.chain_recorder import monitored_values
from ..storage.coordinates import mode_count
from ..storage.field import ALL, StoredPaths
from ..storage.filtered import is_filtered
from ..storage.observed import Sensors
from ..storage.result import Result, has_chains, held_open, is_weighted
from ..storage.unknowns import unknowns_of
from .axes import Labels
from .layers import ShownPaths
from .style import BLUE, CYCLE, ORANGE, panels, shared_legend, shortened, wrapped_panels

MOST_PATHS_DRAWN = 100  # more would merge into a blot
MOST_TRACED_UNKNOWNS = 13  # with the three other traces, they fill eight rows of two


def _extreme_modes(paths: ShownPaths) -> list[int]:
    """Return the indices in the state of each field's largest and smallest mode at the horizon, as in the paper."""
    end = paths.states(ALL, ALL, -1).mean(axis=(0, 1)) if paths.truth is None else paths.truth[-1]
    modes = end.reshape(len(paths.fields), -1)[:, : mode_count(paths.result)]
    places = np.column_stack([modes.argmax(axis=1), modes.argmin(axis=1)])
    places += len(paths.basis) * np.arange(len(modes))[:, None]
    return list(dict.fromkeys(places[paths.shown].ravel().tolist()))


def _draw_modes(figure: Figure, row: Any, paths: StoredPaths, places: list[int]) -> None:
    in_order, labels = has_chains(paths.result), Labels(paths)
    scale = ScalarMappable(Normalize(0, paths.result.attrs["draws"]), colormaps["viridis_r"])
    along = labels.along_time(paths.times)
    drawn = range(0, len(paths.draws), max(1, len(paths.draws) // MOST_PATHS_DRAWN))
    with held_open(paths.result) as held:
        lines = np.array(
            [held.read("paths/modes", (i % paths.chains, i)).reshape(len(along), -1)[:, places] for i in drawn]
        )
    for panel, values in zip(row, lines.T if drawn else (), strict=False):
        colours = scale.to_rgba(paths.draws[drawn]) if in_order else BLUE
        segments = [np.column_stack([along, line]) for line in values.T]
        panel.add_collection(LineCollection(segments, colors=colours, lw=0.5, alpha=0.6))
        low, high = np.quantile(values.min(axis=0), 0.05), np.quantile(values.max(axis=0), 0.95)
        panel.autoscale_view()
        if np.ptp(values) > 4 * (high - low) > 0:  # a few wild paths would flatten the others
            panel.set_ylim(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low)
    for panel, place in zip(row, places, strict=True):
        if paths.truth is not None:
            panel.plot(along, paths.truth[:, place], color=ORANGE, lw=1.8, label="truth")
        field, mode = divmod(place, len(paths.basis))
        panel.set_ylabel(f"mode {mode + 1} of {paths.fields[field]}" if paths.named else f"mode {mode + 1}")
        labels.mark_time(panel.xaxis)
    if in_order:
        figure.colorbar(scale, ax=list(row), label="iteration")


def mode_paths(paths: ShownPaths) -> Figure | None:
    if not len(paths.draws) or is_filtered(paths.result):  # whose draws are no paths
        return None
    places = _extreme_modes(paths)
    figure, grid = wrapped_panels(len(places), min(len(places), 2), width=4.2, height=3)
    _draw_modes(figure, grid, paths, places)
    shared_legend(figure)
    return figure


def _traced(rhat: Floats, unknowns: int) -> list[int]:
    """Return indices into the monitored values, which begin with the unknowns and end with the log weight."""
    badness = -np.nan_to_num(rhat)
    worst_unknowns = np.sort(np.argsort(badness[:unknowns])[:MOST_TRACED_UNKNOWNS]).tolist()
    ranked = (unknowns + np.argsort(badness[unknowns:-1])).tolist()
    return list(dict.fromkeys([*worst_unknowns, len(rhat) - 1, ranked[0], ranked[len(ranked) // 2]]))


def traces(result: Result) -> Figure | None:
    """Draw the unknowns, the log weight, and the other monitored values with the worst and the median R-hat."""
    if not has_chains(result) or not result.attrs["draws"]:
        return None
    rhat, monitored, unknowns = result["diagnostics/rhat"], monitored_values(result), unknowns_of(result)
    shown = _traced(rhat, len(unknowns))
    columns, width = (1, 7) if len(shown) <= 4 else (2, 4.6)
    figure, grid = wrapped_panels(len(shown), columns, width=width, height=1.7, sharex=True)
    every = max(1, result.attrs["draws"] // 2000)
    for panel, index in zip(grid, shown, strict=True):
        for chain, values in enumerate(monitored[index].read(result)):
            style = {"color": CYCLE[chain % len(CYCLE)], "label": f"chain {chain}" if chain < len(CYCLE) else None}
            panel.plot(np.arange(len(values))[::every], values[::every], lw=0.5, alpha=0.8, **style)
        if index < len(unknowns) and unknowns[index].truth is not None:
            panel.axhline(unknowns[index].truth, color="k", ls="--", lw=1, label="truth")
        judged = f", R-hat {rhat[index]:.3f}" if np.isfinite(rhat[index]) else ""
        panel.set_title(monitored[index].name + judged)
    for panel in grid[-columns:]:
        panel.set_xlabel("draw")
        panel.tick_params(labelbottom=True)
    shared_legend(figure)
    return figure


def weights(result: Result) -> Figure | None:
    if not is_weighted(result) or not result.attrs["draws"]:
        return None
    log_weight = np.sort(result["sample_stats/log_weight"][0])[::-1]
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
    both = ShownPaths(bridge), ShownPaths(rejection)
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
    figure, grid = wrapped_panels(count, min(count, 4), width=2.7, height=2.6)
    sensors = Sensors(cpm)
    for i, panel in enumerate(grid):
        reference = np.quantile(prior[..., i], levels)
        panel.plot(reference[[0, -1]], reference[[0, -1]], color="0.4", lw=1)
        panel.plot(reference, np.quantile(chain[..., i], levels), "o", ms=2.5, color=BLUE)
        panel.set(title=shortened(sensors.name(sensors.site[0, i])), xlabel="forward quantiles", ylabel="cpm quantiles")
    return figure
