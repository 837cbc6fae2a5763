"""Writes and reads the times of a result as dates.

They follow the CF conventions, which xarray and other netCDF readers know.
"""

from datetime import datetime, timedelta
from typing import Any

import numpy as np

from ..config.specs.clock import SECONDS, Clock
from ..engine.arrays import Floats
from .result import Result


def clock_of(result: Result) -> Clock:
    start = result.attrs.get("time_start")
    return Clock(result.attrs.get("time_unit"), datetime.fromisoformat(start) if start else None)


def _to_the_second(moment: datetime) -> datetime:
    return (moment + timedelta(seconds=0.5)).replace(microsecond=0)


def date_at(clock: Clock, time: float) -> datetime | None:
    """Returns the date of a stored time, rid of its round-off. It is None without dates, or beyond the calendar."""
    if clock.epoch is None:
        return None
    try:
        moment = clock.date_of(float(time))
        nearest = _to_the_second(moment)
    except OverflowError:
        return None
    return nearest if abs(moment - nearest) <= abs(moment - clock.epoch) * 1e-15 else moment


def time_text(clock: Clock, time: float) -> str:
    """Returns a date without the parts that are zero, or a number."""
    if (moment := date_at(clock, time)) is None:
        return f"{time:.6g}" if abs(time) < 1e5 else f"{time:.12g}"
    if clock.epoch and abs(moment - clock.epoch) > timedelta(hours=3) and clock.unit != "second":
        moment = _to_the_second(moment)
    text = moment.replace(tzinfo=None).isoformat(" ")
    return text.rstrip("0") if moment.microsecond else text.removesuffix(":00").removesuffix(" 00:00")


def moment_name(clock: Clock, time: float) -> str:
    """Returns a time as it reads in a title or a sentence."""
    if clock.epoch:
        return time_text(clock, time)
    unit = f" {clock.unit}{'' if time == 1 else 's'}" if clock.unit else ""
    return f"t = {time_text(clock, time)}{unit}"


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
        for times in (group[name] for name in ("time", "value_time") if name in group):
            times[...] = _never_early(times[...], SECONDS[clock.unit])
            times.attrs.update(attributes)
