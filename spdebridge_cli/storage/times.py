"""Writes and reads the times of a result as dates.

They follow the CF conventions, which xarray and other netCDF readers know.
"""

from datetime import datetime
from typing import Any

import h5py
import numpy as np

from ..config.specs.clock import SECONDS, Clock
from ..engine.arrays import Floats
from .result import Result


def clock_of(result: Result) -> Clock:
    start = result.attrs.get("time_start")
    return Clock(result.attrs.get("time_unit"), datetime.fromisoformat(start) if start else None)


def _never_early(times: Floats, unit: int) -> Floats:
    """Readers cut off at the nanosecond, which would turn 00:10 into 00:09:59.999999999. The last bit mends that."""
    seconds = np.round(times * unit)
    falls_short = (seconds / unit == times) & (times * (unit * 1e9) < seconds * 1e9)
    return np.where(falls_short, np.nextafter(times, np.inf), times)


def mark_dates(file: Any, clock: Clock) -> None:
    if clock.unit is None:
        return
    file.attrs["time_unit"] = clock.unit
    if clock.epoch is None:
        return
    file.attrs["time_start"] = clock.epoch.isoformat()
    since = clock.epoch.isoformat(" ")
    attributes: dict[str, object] = {"units": f"{clock.unit}s since {since}", "calendar": "proleptic_gregorian"}
    if clock.unit == "year":  # which xarray refuses as a unit
        attributes |= {"units": f"days since {since}", "scale_factor": SECONDS["year"] / SECONDS["day"]}
    for group in file.values():
        for times in (group[name] for name in ("time", "value_time") if isinstance(group.get(name), h5py.Dataset)):
            times[...] = _never_early(times[...], SECONDS[clock.unit])
            times.attrs.update(attributes)
