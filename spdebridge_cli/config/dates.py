"""Model times as they read in messages and titles."""

from datetime import datetime, timedelta

from .specs.clock import Clock


def _to_the_second(moment: datetime) -> datetime:
    return (moment + timedelta(seconds=0.5)).replace(microsecond=0)


def date_at(clock: Clock, time: float) -> datetime | None:
    """Return the date of a stored time, rid of its round-off. It is None without dates, or beyond the calendar."""
    if clock.epoch is None:
        return None
    try:
        moment = clock.date_of(float(time))
        nearest = _to_the_second(moment)
    except OverflowError:
        return None
    return nearest if abs(moment - nearest) <= abs(moment - clock.epoch) * 1e-15 else moment


def time_text(clock: Clock, time: float) -> str:
    """Return a date without the parts that are zero, or a number."""
    if (moment := date_at(clock, time)) is None:
        return f"{time:.6g}" if abs(time) < 1e5 else f"{time:.12g}"
    if clock.epoch and abs(moment - clock.epoch) > timedelta(hours=3) and clock.unit != "second":
        moment = _to_the_second(moment)
    text = moment.replace(tzinfo=None).isoformat(" ")
    return text.rstrip("0") if moment.microsecond else text.removesuffix(":00").removesuffix(" 00:00")


def moment_name(clock: Clock, time: float) -> str:
    """Return a time as it reads in a title or a sentence."""
    if clock.epoch:
        return time_text(clock, time)
    unit = f" {clock.unit}{'' if time == 1 else 's'}" if clock.unit else ""
    return f"t = {time_text(clock, time)}{unit}"
