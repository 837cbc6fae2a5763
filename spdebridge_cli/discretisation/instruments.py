"""Several instruments as one observation, whose table has all their times, and their components side by side."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..config.readings.components import Readings
from ..engine.arrays import Indices
from ..engine.correlation import Correlation
from ..engine.distribution import Distribution, Part
from ..engine.formulas.algebra import where
from ..engine.formulas.expression import Expression, Given, with_arrays
from ..engine.observation import Observation
from ..problem.problem import Data


class Instrument(NamedTuple):
    data: Data
    readings: Readings
    observation: Observation


Cells = tuple[Indices, slice]  # the rows and the columns that one instrument has in the whole table


def cells_of(observations: Sequence[Observation]) -> tuple[Indices, list[Cells]]:
    """Return the steps of the whole table, and the cells of each."""
    steps = np.unique(np.concatenate([observation.steps for observation in observations]))
    ends = np.cumsum([0, *(observation.values.shape[1] for observation in observations)]).tolist()
    pairs = zip(observations, pairwise(ends), strict=True)
    return steps, [(np.searchsorted(steps, observation.steps), slice(*columns)) for observation, columns in pairs]


class _Table:
    """The layout of the whole table."""

    def __init__(self, observations: Sequence[Observation]) -> None:
        self.steps, self.cells = cells_of(observations)
        self.shape = len(self.steps), self.cells[-1][1].stop

    def of(self, tables: Mapping[int, Any], empty: Any) -> Any:
        """Return one table with those of some instruments in their cells."""
        whole = np.full(self.shape, empty)
        for i, table in tables.items():
            whole[self.cells[i]] = table
        return whole

    def formula(self, i: int, tree: Expression) -> Expression:
        return with_arrays(tree, lambda array: self.of({i: array}, 1.0))


def _correlation(table: _Table, laws: Mapping[int, Distribution]) -> Correlation | None:
    places, previous = np.arange(math.prod(table.shape)).reshape(table.shape), {}
    distance: Expression = math.inf
    for i, law in laws.items():
        if law.correlation:
            previous[i] = places[table.cells[i]].ravel()[law.correlation.previous]
            distance = where(Given(table.of({i: 1.0}, 0.0)), table.formula(i, law.correlation.distance), distance)
    return Correlation(table.of(previous, places), distance) if previous else None


def _distribution(table: _Table, observations: Sequence[Observation]) -> Distribution:
    laws = {i: observation.distribution for i, observation in enumerate(observations) if observation.is_noisy.any()}
    parts = tuple(
        Part(part.family, tuple(table.formula(i, tree) for tree in part.arguments), table.of({i: part.chosen}, False))
        for i, law in laws.items()
        for part in law.parts
    )
    fields, rows = {name: entries for law in laws.values() for name, entries in law.fields.items()}, {}
    for name, entries in fields.items():
        blanks = (0 * observation.rows[:, entries] for observation in observations)
        rows[name] = np.vstack(
            [laws[i].rows.get(name, blank) if i in laws else blank for i, blank in enumerate(blanks)]
        )
    members = {
        name: first._replace(
            member=table.of({i: law.members[name].member for i, law in laws.items() if law.members}, -1)
        )
        for name, first in max((law.members for law in laws.values()), key=len).items()
    }
    censored = table.of({i: law.censored for i, law in laws.items()}, 0.0)
    return Distribution(rows, fields, parts, censored, members, _correlation(table, laws))


def combined(observations: Sequence[Observation]) -> Observation:
    """Return the observation that holds all. Unless all are plain, its noisy values have a likelihood."""
    if len(observations) == 1:
        return observations[0]
    table, each = _Table(observations), dict(enumerate(replace(one, image=None) for one in observations))
    firsts = np.cumsum([0, *(len(one.rows) for one in observations)])
    # A component keeps its first site at the times of other instruments, so that it does not seem to move.
    site = np.hstack([first + one.site[:1] for first, one in zip(firsts, observations, strict=False)])
    site = table.of({i: firsts[i] + one.site for i, one in each.items()}, site)
    values = table.of({i: one.values for i, one in each.items()}, np.nan)
    whole = Observation(np.vstack([one.rows for one in observations]), table.steps, site, values, values)
    if all(one.is_plain for one in observations):
        unknown_sd = [sd for one in observations for sd in one.unknown_sd or [0.0] * one.values.shape[1]]
        noise_sd = table.of({i: one.noise_sd for i, one in each.items()}, 0.0)
        return replace(whole, noise_sd=noise_sd, unknown_sd=tuple(unknown_sd) if any(unknown_sd) else ())
    noise_sd = table.of({i: np.where(one.is_exact, 0, np.nan) for i, one in each.items()}, np.nan)
    return replace(whole, noise_sd=noise_sd, likelihood=_distribution(table, [*each.values()]))
