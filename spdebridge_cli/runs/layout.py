"""The parts of the result file that all commands share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..engine.arrays import Floats, Indices
from ..engine.model import Model
from ..engine.moments import Moments
from .netcdf import Group


def evenly_spaced(total: int, wanted: int) -> Indices:
    """Up to `wanted` of the numbers below `total`, ending with the last."""
    count = min(total, wanted)
    return np.array([(i + 1) * total // count - 1 for i in range(count)], dtype=np.int64)


def _space(model: Model) -> dict[str, Floats]:
    return {name: axis.nodes for name, axis in zip("xy", model.basis.axes, strict=False)}


def write_paths(file: Any, model: Model, chains: int, draws: Indices, path: Callable[[int, int], Floats]) -> None:
    """`path(chain, i)` gives the path of `draws[i]`."""
    J, space = model.basis.modes, _space(model)
    group = Group(file, "paths", chain=np.arange(chains), draw=draws, time=model.times, mode=np.arange(J) + 1, **space)
    modes = group.create("modes", "chain draw time mode")
    for chain, i in np.ndindex(chains, len(draws)):
        modes[chain, i] = path(chain, i)
    basis = group.create("basis", " ".join(["mode", *space]))
    for start in range(0, J, 64):
        units = np.eye(min(64, J - start), J, start)
        basis[start : start + 64] = model.basis.synthesise(units).reshape(-1, *model.basis.shape)


def write_summary(file: Any, model: Model, moments: Moments) -> None:
    space = _space(model)
    group, axes = Group(file, "summary", time=model.times, **space), " ".join(["time", *space])
    known = moments.log_total > -np.inf
    group.add("mean", axes, np.where(known, moments.mean, np.nan))
    group.add("sd", axes, np.where(known, np.sqrt(moments.variance), np.nan))


def write_truth(file: Any, model: Model, truth: Floats) -> None:
    Group(file, "truth", time=model.times, mode=np.arange(model.basis.modes) + 1).add("modes", "time mode", truth)
