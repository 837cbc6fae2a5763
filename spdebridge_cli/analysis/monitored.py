"""The values that a result's diagnostics are about: those of /posterior in their order, then the log weight."""

from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats
from ..result import Result, variables
from .labels import clock_of, place_text, texts, time_text


class Monitored(NamedTuple):
    name: str
    array: str
    place: tuple[int, ...] = ()  # after chain and draw

    def read(self, result: Result) -> Floats:  # (chain, draw)
        return result.read(self.array, (slice(None), slice(None), *self.place))


def _probe_names(result: Result) -> list[str]:
    prefix = "probes/" if "probes" in result else "posterior/probe_"  # format 1 has only the latter
    axes = {name: result[prefix + name] for name in "xy" if prefix + name in result}
    places = [", ".join(f"{name}={place_text(x[i])}" for name, x in axes.items()) for i in range(len(axes["x"]))]
    fields = texts(result, "probes/field") if "probes/field" in result else ["u"] * len(places)
    times = [time_text(clock_of(result), time) for time in result["posterior/time"]]
    return [f"{u}(t={t}, {place})" for t in times for u, place in zip(fields, places, strict=True)]


def monitored_values(result: Result) -> list[Monitored]:
    """One for each entry of /diagnostics."""
    found = []
    for name, sizes in variables(result, "posterior").items():
        if "draw" not in sizes:
            continue
        places = list(np.ndindex(*list(sizes.values())[2:]))
        if "probe" in sizes:
            names = _probe_names(result)
        else:
            names = [name + "".join(f"[{i + 1}]" for i in place) for place in places]
        found += [Monitored(label, f"posterior/{name}", place) for label, place in zip(names, places, strict=True)]
    return [*found, Monitored("the log weight", "sample_stats/log_weight")]
