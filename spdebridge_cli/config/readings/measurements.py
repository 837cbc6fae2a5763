"""The values of an observation at their own times and sites, before any grid is known."""

from dataclasses import dataclass, replace

import numpy as np

from ...engine.arrays import Floats, Indices
from .components import Readings, Sites, arrange
from .records import Records
from .timing import Timed, place_times


@dataclass(frozen=True, eq=False)
class Measurements:
    records: Records  # in the order of time
    sites: Sites
    site: Indices  # (rows, columns), like the values
    may_move: bool  # the table gives the positions, so that the sensors need not stay put

    @property
    def times(self) -> Floats:
        """Return the distinct times, in increasing order."""
        return np.unique(self.records.times.model)

    def on(self, run: Timed, steps: Floats | int | None) -> Readings:
        """Arrange the values in a table, each at the nearest step. See `place_times`."""
        placement = place_times(self.records.times, run, steps)
        return self.at_steps(placement.step, bool(placement.shift.any()))

    def at_steps(self, steps: Indices, is_shifted: bool) -> Readings:
        """Arrange the values in a table, with each distinct time at its step. Those at one step become replicates."""
        step = steps[np.searchsorted(self.times, self.records.times.model)]
        return arrange(self.records, self.sites, self.site, step, is_shifted, self.may_move)

    def filled(self, steps: Indices, times: Floats, table: Floats) -> "Measurements":
        """Return these with the values of a table that was arranged at these steps, and taken at these times."""
        numbers = np.arange(self.records.values.size, dtype=float).reshape(self.records.values.shape)
        places = replace(self, records=replace(self.records, values=numbers)).at_steps(steps, False).values
        values, is_used = np.empty_like(numbers), ~np.isnan(places)
        values.flat[places[is_used].astype(int)] = table[is_used]
        moved = self.records.times._replace(model=times[np.searchsorted(self.times, self.records.times.model)])
        return replace(self, records=replace(self.records, values=values, times=moved))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Measurements) or not np.array_equal(self.times, other.times):
            return False
        each = np.arange(len(self.times))
        return self.at_steps(each, False) == other.at_steps(each, False)
