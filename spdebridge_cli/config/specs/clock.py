"""Dates, and the model time that counts units from the first."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from ...engine.arrays import Floats
from ..faults import Fault, Key
from ..tables.timestamps import AmbiguousDate, Span, is_date, read_dates
from .kinds import Real, one_of

Unit = Literal["second", "minute", "hour", "day", "year"]
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "year": 31_557_600}  # 365.25 days
UNITS = ", ".join(SECONDS)


def iso(moment: datetime) -> str:
    return moment.isoformat().removesuffix("T00:00:00")


def _date(text: str) -> str:
    try:
        return iso(read_dates([text.strip()])[text.strip()])
    except AmbiguousDate as error:
        raise ValueError(f"{error}; write the year first, as in 2024-01-31") from None


def _form_of_moment(value: Any) -> str:
    # A date would also pass for a formula. The year tells 1/2/2024 from 1/24/60, and 2000-100 stays a difference.
    if isinstance(value, str) and is_date(value.strip()) and not re.fullmatch(r"\d{4}-\d{3}", value.strip()):
        return "date" if re.search(r"\b(1[6-9]|2[01])\d\d|^\d{4}-\d\d-\d\d|[a-zA-Z:]", value) else "number"
    return "number"


if TYPE_CHECKING:
    Moment = float | str
else:
    Moment = one_of(_form_of_moment, number=Real, date=Annotated[str, BeforeValidator(_date)])


class Times(NamedTuple):
    model: Floats
    dated: bool  # whether they were written as dates


@dataclass(frozen=True)
class Clock:
    unit: Unit | None = None
    epoch: datetime | None = None  # the date of model time 0, if the run has dates
    horizon: float | str = field(default=0.0, compare=False)  # a model time or a date

    @property
    def days(self) -> Span | None:
        """Return the run's first and last day, at midnight and without a zone. A run without dates has none."""
        if self.epoch is None:
            return None
        last = datetime.max
        with suppress(OverflowError):
            last = datetime.fromisoformat(self.horizon) if isinstance(self.horizon, str) else self.date_of(self.horizon)
        return datetime(*self.epoch.timetuple()[:3]), datetime(*last.timetuple()[:3])

    def units_in(self, elapsed: timedelta) -> float:
        if self.unit is None:
            raise ValueError(f"is no plain number, so it needs `grid.unit`: one of {UNITS}")
        return elapsed / timedelta(seconds=SECONDS[self.unit])

    def time_of(self, moment: datetime) -> float:
        """A date without a time zone is in that of the epoch."""
        if self.epoch is None:
            cure = f"give `grid.start` as a date too, and `grid.unit`: one of {UNITS}"
            raise ValueError(f"is a date, but the grid counts in plain numbers; {cure}")
        if moment.tzinfo is None:
            return self.units_in(moment - self.epoch.replace(tzinfo=None))
        if self.epoch.tzinfo is None and moment.utcoffset():
            zoned = self.epoch.replace(tzinfo=moment.tzinfo).isoformat()
            raise ValueError(f"has a time zone, but grid.start has none; give it one, as in {zoned}")
        return self.units_in(moment - self.epoch.replace(tzinfo=self.epoch.tzinfo or UTC))

    def times_of(self, moments: tuple[Moment, ...], key: Key | str) -> Times:
        times = []
        for moment in moments:
            try:
                times.append(self.time_of(datetime.fromisoformat(moment)) if isinstance(moment, str) else moment)
            except ValueError as error:
                raise Fault(key, f"{moment} {error}") from None
        return Times(np.array(times), all(isinstance(moment, str) for moment in moments))

    def date_of(self, time: float) -> datetime:
        assert self.epoch and self.unit
        seconds = time * SECONDS[self.unit]
        is_whole = round(seconds) / SECONDS[self.unit] == time
        return self.epoch + timedelta(seconds=round(seconds) if is_whole else seconds)

    def written(self, times: Times) -> list[str] | list[float]:
        """Return the times in a form that reads back as the same model times."""
        numbers: list[float] = times.model.tolist()
        if not times.dated:
            return numbers
        dates = {time: iso(self.date_of(time)) for time in set(numbers)}
        return [dates[time] for time in numbers]

    def shown(self, time: float) -> str:
        if self.epoch:
            with suppress(OverflowError):
                return iso(self.date_of(float(time)))
        return f"{time:.12g}"
