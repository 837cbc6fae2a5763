"""`spde.tables`: measured functions of time or position."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field, PrivateAttr

from ...engine.arrays import Floats
from ..faults import Fault, Key, Origins
from ..tables.writer import LONGEST_LIST, as_text
from .clock import Clock, Moment, Times
from .data_file import Name, OpenTable
from .domain import Domain
from .kinds import SOME, Positive, Reading, Real, Spec, one_of
from .table_times import TimedFile, counted_times, read_times


class ResolvedCurve(Spec):
    """A curve of either form offers its knots and values once it is resolved."""

    _clock: Clock = PrivateAttr(default=Clock())  # without an epoch, unless the knots were written as dates
    _knots: bytes = PrivateAttr(default=b"")  # unlike arrays, bytes let specs be compared
    _values: bytes = PrivateAttr(default=b"")

    def shown(self, knot: float) -> str:
        return self._clock.shown(knot) if self._clock.epoch else f"{knot:.6g}"

    @property
    def knots(self) -> Floats:
        """The knots increase, and are model times or positions."""
        return np.frombuffer(self._knots).copy()

    @property
    def values(self) -> Floats:
        return np.frombuffer(self._values).copy()


class InlineCurve(ResolvedCurve):
    """A function of time or of position, linear between its entries"""

    time: tuple[Moment, ...] | None = None
    x: tuple[Real, ...] | None = None
    every: Positive | None = Field(default=None, description="Instead of `time`: the time between values, from 0")
    value: Annotated[tuple[Reading, ...], SOME]


class CurveFile(TimedFile, ResolvedCurve):
    """A function of time or of position, linear between a table's rows"""

    x: Name | None = Field(default=None, description="The column of positions, instead of `time`")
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


def resolve_curve(curve: Curve, key: Key, clock: Clock, domain: Domain, origins: Origins, faults: list[Fault]) -> Curve:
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
