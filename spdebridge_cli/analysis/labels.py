"""What a result calls its times and its fields."""

from datetime import datetime, timedelta

from ..config.specs.clock import Clock
from ..result import Result


def texts(result: Result, name: str) -> list[str]:
    return [text.decode() for text in result[name]]


def clock_of(result: Result) -> Clock:
    start = result.attrs.get("time_start")
    return Clock(result.attrs.get("time_unit"), datetime.fromisoformat(start) if start else None)


def date_at(clock: Clock, time: float) -> datetime | None:
    """Rid of the round-off in a stored time. None without dates, or beyond the calendar."""
    if clock.epoch is None:
        return None
    try:
        moment = clock.date_of(float(time))
        nearest = (moment + timedelta(seconds=0.5)).replace(microsecond=0)
    except OverflowError:
        return None
    return nearest if abs(moment - nearest) <= abs(moment - clock.epoch) * 1e-15 else moment


def time_text(clock: Clock, time: float) -> str:
    """A date without the parts that are zero, or a number."""
    if (moment := date_at(clock, time)) is None:
        return f"{time:.6g}" if abs(time) < 1e5 else f"{time:.12g}"
    text = moment.replace(tzinfo=None).isoformat(" ")
    return text.rstrip("0") if moment.microsecond else text.removesuffix(":00").removesuffix(" 00:00")


def place_text(position: float) -> str:
    return f"{position:.4g}" if abs(position) < 1000 else f"{position:.0f}"


def moment_name(clock: Clock, time: float) -> str:
    """For a title or a sentence."""
    if clock.epoch:
        return time_text(clock, time)
    unit = f" {clock.unit}{'' if time == 1 else 's'}" if clock.unit else ""
    return f"t = {time_text(clock, time)}{unit}"


def field_names(result: Result) -> list[str] | None:
    """None unless the experiment has `spde.fields`."""
    return texts(result, "paths/field") if "paths/field" in result else None
