"""Gives each of several experiments or instruments its own group, and pools their values for ArviZ."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import count
from typing import Any

import numpy as np

from ..config.faults import Key
from ..discretisation.discrete import Discrete
from ..discretisation.instruments import Instrument
from ..discretisation.study import Study
from .netcdf import Group
from .result import POOLED, Result, sections


def safe_name(name: str) -> str:
    """Return a name that suits a group of netCDF, and a file."""
    return re.sub(r"[^\w.-]+|^\W", "_", unicodedata.normalize("NFC", name))[:80] or "_"


def groups_for(file: Any, keys: Iterable[Key]) -> list[Any]:
    """Return the group of each experiment or instrument, which is `file` itself for one that has no name."""
    found, taken = [], set[str]()
    for key in keys:
        if not key[1:]:
            return [file]
        name = safe_name(str(key[1]))
        taken.add(name := next(n for i in count(1) if (n := f"{name}_{i}" if i > 1 else name) not in taken))
        parent = file[key[0]] if key[0] in file else file.create_group(key[0], track_order=True)
        found.append(parent[name] if name in parent else parent.create_group(name, track_order=True))
        found[-1].attrs["name"] = key[1]
    return found


def instrument_groups(file: Any, discrete: Discrete) -> list[tuple[Any, Instrument]]:
    groups = groups_for(file, (instrument.data.key for instrument in discrete.instruments))
    return [*zip(groups, discrete.instruments, strict=True)]


def experiments_of(result: Result) -> dict[str, Result]:
    """Return each experiment by its name, which is empty if the result has just the one."""
    return sections(result, "experiments") or {"": result}


def instruments_of(result: Result) -> dict[tuple[str, ...], Result]:
    """Return each observation by its experiment's name and its own."""
    return {
        (experiment, name): view
        for experiment, whole in experiments_of(result).items()
        for name, view in (sections(whole, "observations") or {"": whole}).items()
    }


def title_of(names: Iterable[str]) -> str:
    return ", ".join(filter(None, names))


def write_pooled(file: Any, study: Study) -> None:
    """Write the values of all sections along one axis at the root, where ArviZ looks for them."""
    leaves = [
        (group, key, instrument.data.key, ~np.isnan(instrument.observation.values))
        for whole, (key, member) in zip(groups_for(file, study.members), study.members.items(), strict=True)
        for group, instrument in instrument_groups(whole, member)
    ]
    if not leaves or leaves[0][0] is file:
        return
    counts = [int(present.sum()) for *_, present in leaves]
    for name in (name for name in POOLED if all(name in group for group, *_ in leaves)):
        first = leaves[0][0][name]
        axes = {axis: first[axis][()] for axis in ("chain", "draw") if axis in first} | {
            "value": np.arange(sum(counts))
        }
        pooled = Group(file, name, **axes)
        y = pooled.create("y", " ".join(axes))
        for start, (group, *_, present) in zip(np.cumsum([0, *counts]), leaves, strict=False):
            for chain in np.ndindex(y.shape[:-2]):
                y[*chain, ..., start : start + present.sum()] = group[name]["y"][chain][..., present]
        y.attrs["coordinates"] = "experiment observation"
        for i, label in enumerate(("experiment", "observation"), 1):
            pooled.add_texts(label, "value", np.repeat([(*leaf[i], "", "")[1] for leaf in leaves], counts).tolist())
