"""Labels axes in the user's own terms: dates, units, and the headings of their table."""

import json
import re
from datetime import UTC
from typing import Any

import numpy as np
from matplotlib import dates, ticker

from ..config.dates import date_at, moment_name
from ..config.specs.clock import SECONDS
from ..engine.arrays import Floats
from ..storage.field import StoredPaths
from ..storage.result import Result, settings
from ..storage.times import clock_of
from .style import CROWDED, shortened, spans_decades

_SAYS_NOTHING = re.compile(r"column \d+|v\d+|value|time", re.IGNORECASE)
_UNIT = re.compile(r"[(\[][^(\[]+[)\]]$")
# By the part of the date that changes from tick to tick: the year, month, day, hour, minute or second.
_TICKS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
_FIRST_TICKS = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]


def is_telling(heading: str) -> bool:
    return not _SAYS_NOTHING.fullmatch(heading)


def _shared_unit(headings: list[str]) -> str:
    """Return what stands in brackets at the end of several headings, if that is the same in all."""
    units = {match[0] if (match := _UNIT.search(heading)) else "" for heading in headings}
    return units.pop() if len(units) == 1 < len(set(headings)) else ""


def _logarithmic_beyond(axis: Any, least: float, low: float, high: float) -> None:
    """Make an axis logarithmic from the decade of `least` on, so that it can still show 0."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.5)
    axis.axes.set(**{f"{axis.axis_name}lim": (low, high)})
    axis.get_major_locator().set_params(numticks=6)
    axis.set(major_formatter="{x:g}", minor_locator=ticker.NullLocator())


def scale_values(axis: Any, *tables: Floats) -> None:
    """Make an axis of values logarithmic, over up to six decades, if they span several and none is below 0."""
    if spans_decades(values := np.concatenate([np.ravel(table) for table in tables])):
        values = values[np.isfinite(values)]
        least = max(np.quantile(values[values > 0], 0.02), 1e-6 * values.max())
        _logarithmic_beyond(
            axis, least, min(values.min() / 1.5, values.min() - least / 10 * (values.min() < least)), 1.5 * values.max()
        )


class AxisLabels:
    """Labels the time and the position. The `telling` times are those that must not be crowded."""

    def __init__(self, result: Result, times: Floats, telling: Floats | None = None) -> None:
        self._result, self._times, self._clock = result, times, clock_of(result)
        self._telling = telling if telling is not None and len(telling) > 2 else times
        self._columns: dict[str, list[str]] = json.loads(result.attrs.get("columns", "{}"))
        self._epoch = self._clock.epoch if date_at(self._clock, 2 * times[-1]) else None

    def _heading(self, role: str) -> str | None:
        headings = self._columns.get(role, [])
        return shortened(headings[0]) if len(headings) == 1 and is_telling(headings[0]) else None

    def space(self, axis: str) -> str:
        spde = settings(self._result)["spde"]
        domain = spde.get("domain", {})
        usual = {"x": "longitude", "y": "latitude"}[axis] if "coordinates" in domain else axis
        return self._heading(axis) or ("radius" if "shape" in domain else usual)

    def aspect(self, y: Floats) -> float:
        """Return that of a map around these positions, on which a circle looks round."""
        is_in_degrees = "coordinates" in settings(self._result)["spde"].get("domain", {})
        return float(1 / np.cos(np.radians(y.mean()))) if is_in_degrees else 1.0

    @property
    def has_dates(self) -> bool:
        return self._epoch is not None

    def moment(self, step: int) -> str:
        return moment_name(self._clock, self._times[step])

    def along_time(self, times: Floats) -> Floats:
        """Return where these model times lie on an axis of `mark_time`."""
        if self._epoch is None or self._clock.unit is None:
            return times
        start = dates.date2num(self._epoch.replace(tzinfo=None))  # type: ignore[no-untyped-call]
        return np.asarray(start + times * SECONDS[self._clock.unit] / SECONDS["day"])

    def _spread_decades(self, axis: Any) -> None:
        """Make the axis logarithmic beyond the first reading or step, if the times crowd near 0."""
        times, telling = self._times, self._telling
        if 0 <= times[0] < np.median(telling) < CROWDED * times[-1]:
            _logarithmic_beyond(axis, telling[telling > 0].min(), times[0], 1.2 * times[-1])

    def mark_time(self, axis: Any) -> None:
        """Label an axis of time. Dates are in the time zone of the start."""
        if self._epoch is None:
            if abs(self._times[0]) > np.ptp(self._times):  # long numbers, such as years
                axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
            self._spread_decades(axis)
            axis.set_label_text(f"time ({self._clock.unit}s)" if self._clock.unit else self._heading("time") or "time")
            return
        locator = dates.AutoDateLocator(UTC, minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        formatter = dates.ConciseDateFormatter(  # type: ignore[no-untyped-call]
            locator, UTC, _TICKS, zero_formats=_FIRST_TICKS, show_offset=False
        )
        axis.set(major_locator=locator, major_formatter=formatter)
        zone = f" {self._epoch.tzname()}" if self._epoch.tzinfo else ""
        axis.set_label_text(f"time, from {self.moment(0)}{zone}")


class Labels(AxisLabels):
    """Labels the fields and the data too."""

    def __init__(self, paths: StoredPaths) -> None:
        super().__init__(paths.result, paths.times, paths.sensors.times if paths.sensors else None)
        self._paths = paths

    def field(self, index: int) -> str:
        name, sensors = self._paths.fields[index], self._paths.sensors
        if self._paths.named or not sensors or not sensors.places or sensors.has_likelihood:  # data in another unit
            return name
        return self._heading("value") or shortened(f"{name} {_shared_unit(sensors.headings or [])}")

    @property
    def value(self) -> str:
        return self._heading("value") or "value"

    @property
    def data(self) -> str:
        """Return what the data are called beside the field."""
        sensors = self._paths.sensors
        name = "data, on the field's scale" if sensors and sensors.has_likelihood else "measured"
        is_partial = sensors and (np.isnan(sensors.as_field) & ~np.isnan(sensors.values)).any()
        return f"{name} (zero counts and limits not shown)" if is_partial else name


def mark_logarithmic(axis: Any, low: float, high: float) -> None:
    """Mark a logarithmic axis with plain numbers, since figures typeset no mathematics."""
    decades = np.log10(high) - np.log10(low)
    subs = (1, 2, 5) if decades < 1.5 else (1, 3) if decades < 2.5 else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=5))
    axis.set(major_formatter="{x:g}", minor_locator=ticker.NullLocator())
