"""`spde.tables`: measured functions of time or position, and maps of two such arguments."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field, PrivateAttr

from ...engine.arrays import Floats
from ...engine.formulas import operations
from ..faults import Fault, Key, Origins
from ..formulas.parser import Function, looked_up
from ..tables.writer import LONGEST_LIST, as_text
from .clock import Clock, Moment, Times
from .data_file import Name, OpenTable
from .domain import Domain
from .kinds import SOME, Positive, Reading, Real, Spec, one_of
from .maps import interpolated, on_a_grid
from .table_times import TimedFile, counted_times, read_times


class ResolvedCurve(Spec):
    """A curve of either form offers its knots and values once it is resolved."""

    _clock: Clock = PrivateAttr(default=Clock())  # without an epoch, unless the knots were written as dates
    _knots: bytes = PrivateAttr(default=b"")  # unlike arrays, bytes let specs be compared
    _values: bytes = PrivateAttr(default=b"")
    _across: bytes = PrivateAttr(default=b"")  # of a map: its x. The knots are then those of its second argument.

    def shown(self, knot: float) -> str:
        return self._clock.shown(knot) if self._clock.epoch else f"{knot:.6g}"

    @property
    def knots(self) -> Floats:
        """The knots increase, and are model times or positions."""
        return np.frombuffer(self._knots).copy()

    @property
    def values(self) -> Floats:
        return np.frombuffer(self._values).copy()

    def function(self, name: str) -> Function:
        if self._across:
            return Function(
                2, partial(interpolated, name, np.frombuffer(self._across), self.knots, self.values, self.shown)
            )
        return Function(1, partial(looked_up, operations.Curve(name, self.knots, self.values, self.shown)))


class InlineCurve(ResolvedCurve):
    """A function of time or of position, linear between its entries"""

    time: tuple[Moment, ...] | None = None
    x: tuple[Real, ...] | None = None
    every: Positive | None = Field(default=None, description="Instead of `time`: the time between values, from 0")
    value: Annotated[tuple[Reading, ...], SOME]


class CurveFile(TimedFile, ResolvedCurve):
    """A function of time or of position, linear between a table's rows"""

    x: Name | None = Field(default=None, description="The column of positions; beside `time`, for a function of both")
    y: Name | None = Field(default=None, description="With `x`, for a map")
    value: Name = "value"


def _form_of_curve(value: Any) -> str | None:
    if not isinstance(value, dict):
        return None
    return "inline" if isinstance(value.get("value"), list | tuple) and "file" not in value else "file"


if TYPE_CHECKING:
    Curve = InlineCurve | CurveFile
else:
    Curve = one_of(
        _form_of_curve,
        "give {file: air.csv, time: COLUMN, value: COLUMN}, or {time: [...], value: [...]}",
        inline=InlineCurve,
        file=CurveFile,
    )


def _inline_rows(curve: InlineCurve, key: Key, clock: Clock) -> tuple[Times, Floats]:
    if curve.every is not None:
        knots = counted_times(curve.every, len(curve.value), key)
    elif curve.x is not None:
        knots = Times(np.array(curve.x), dated=False)
    else:
        knots = clock.times_of(curve.time or (), (*key, "time"))
    if len(knots.model) != len(curve.value):
        raise Fault(
            key, f"needs `every`, or a list `time` or `x` with an entry for each of its {len(curve.value)} values"
        )
    return knots, np.array(curve.value, dtype=float)


def _table_rows(curve: CurveFile, opened: OpenTable, clock: Clock, domain: Domain) -> tuple[Times, Floats]:
    opened.check_header(counts_rows=curve.every is not None)
    if curve.x is not None:
        opened.take("x", [curve.x])
    elif curve.time_columns:
        opened.take("time", curve.time_columns)
    columns = opened.take("value", [curve.value])
    opened.table.check_decimal_mark(opened.taken)
    values = opened.drop_void_rows(opened.values(columns))[:, 0]
    if curve.x is None:
        return read_times(opened, curve, clock), values
    [column] = opened.roles["x"]
    positions = opened.positions("x", domain)
    opened.table.require(column, np.isnan(positions) & ~np.isnan(values))
    return Times(positions, dated=False), values


def _stored(name: Literal["time", "x"], knots: Times, values: Floats, clock: Clock) -> Curve:
    lists: dict[str, Any] = {name: tuple(clock.written(knots)), "value": tuple(values.tolist())}
    curve: Curve = InlineCurve.model_construct(**lists)
    if len(values) > LONGEST_LIST:
        curve = CurveFile.model_validate({"text": as_text(lists), name: name, "missing": []})
    curve._clock = clock if knots.dated else Clock()
    curve._knots, curve._values = knots.model.tobytes(), values.tobytes()
    return curve


def _resolved_map(
    given: CurveFile, key: Key, clock: Clock, domain: Domain, origins: Origins, faults: list[Fault]
) -> Curve:
    if given.x is None or given.every or (given.y and given.time):
        raise Fault(key, "a map takes `x`, and either `y` or `time`; give just those")
    if given.y and "y" not in domain.coordinates:
        raise Fault((*key, "y"), "needs a domain of two dimensions; for a function of x and t, name `time` instead")
    second, names = ("y", [given.y]) if given.y else ("time", given.time_columns)
    opened = OpenTable(given, key, origins, faults, [given.x, *names, given.value])
    columns = [*opened.take("x", [given.x]), *opened.take(second, names), *opened.take("value", [given.value])]
    opened.table.check_decimal_mark(columns)
    values = opened.drop_void_rows(opened.values(columns[-1:]))[:, 0]
    along = Times(opened.positions("y", domain), dated=False) if given.y else read_times(opened, given, clock)
    rows = np.column_stack([opened.positions("x", domain), along.model, values])
    for column, numbers in zip(columns, rows.T[:2], strict=False):
        opened.table.require(column, np.isnan(numbers) & ~np.isnan(values))
    rows, clock = rows[opened.without_repeats(rows)], clock if along.dated else Clock()
    x, knots, table = on_a_grid(rows[~np.isnan(rows[:, :2]).any(axis=1)], key, domain, second, clock.shown)
    opened.give_account(x[[0, -1]].tolist(), values=int(np.isfinite(values).sum()), missing=int(np.isnan(values).sum()))
    lists = {
        "x": np.tile(x, len(knots)),
        second: clock.written(Times(knots.repeat(len(x)), along.dated)),
        "value": table.ravel(),
    }
    curve = CurveFile.model_validate({"text": as_text(lists), "x": "x", second: second, "missing": []})
    x = domain.chart.to_model(np.column_stack([x, 0 * x]))[:, 0]
    knots = domain.chart.to_model(np.column_stack([0 * knots, knots]))[:, 1] if given.y else knots
    curve._clock, curve._across, curve._knots, curve._values = clock, x.tobytes(), knots.tobytes(), table.tobytes()
    return curve


def resolve_curve(curve: Curve, key: Key, clock: Clock, domain: Domain, origins: Origins, faults: list[Fault]) -> Curve:
    if isinstance(curve, CurveFile) and (curve.y or (curve.x and curve.time)):
        return _resolved_map(curve, key, clock, domain, origins, faults)
    if sum(given is not None for given in (curve.time, curve.x, curve.every)) > 1:
        raise Fault(key, "takes only one of `time`, `x` and `every`; remove the others")
    name: Literal["time", "x"] = "time" if curve.x is None else "x"
    opened = None
    if isinstance(curve, CurveFile):
        names = [*(curve.time_columns if curve.x is None else [curve.x]), curve.value]
        opened = OpenTable(curve, key, origins, faults, names)
        given, values = _table_rows(curve, opened, clock, domain)
    else:
        given, values = _inline_rows(curve, key, clock)
    rows = opened.without_repeats(np.column_stack([given.model, values])) if opened else np.arange(len(values))
    present = rows[~np.isnan(values[rows])]
    order = present[np.argsort(given.model[present], kind="stable")]
    knots = Times(given.model[order], given.dated)
    if len(order) < 2:
        raise Fault(key, f"has {len(order)} value(s); give at least two, to interpolate between")
    if (repeated := np.flatnonzero(np.diff(knots.model) == 0)).size:
        knot = (clock if knots.dated else Clock()).shown(knots.model[repeated[0]])
        first, second = order[repeated[0] :][:2]
        lines = ""
        if opened:
            table = opened.table
            lines = f" in {table.source}, on lines {table.rows[first].line} and {table.rows[second].line}"
        raise Fault(key, f"{name} {knot} is there twice{lines}; a function has one value, so keep one")
    if opened:
        span = clock.written(Times(knots.model[[0, -1]], knots.dated))
        opened.give_account(span, values=len(order), missing=len(rows) - len(order))
    return _stored(name, knots, values[order], clock)
