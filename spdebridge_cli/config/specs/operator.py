"""`observation.operator`: how a sensor reads the field."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from ...engine.arrays import Floats
from ..faults import Fault
from .data_file import Name
from .domain import Domain, shown_box
from .grid import GridSpec, mode_faults
from .kinds import LISTED, ROUND_OFF, SOME, Count, FormulaInX, Positive, Real, Spec, as_tuple, by_kind, one_or_many
from .shapes import RegionsFile

if TYPE_CHECKING:
    Side = float | tuple[float, float]
    Widths = float | tuple[float, float]
    ModeChoice = int | tuple[int, ...]
else:
    Side = one_or_many(Real, tuple[Real, Real])
    Widths = one_or_many(Positive, tuple[Positive, Positive])
    ModeChoice = one_or_many(Count, Annotated[tuple[Count, ...], SOME])

_KEY = ("observation", "operator")
_FIELD = Field(default=None, description="Which of spde.fields it reads")


class Operator(Spec):
    """What the readers of tables know of any kind of operator. `problem/operators.py` has the rows of each."""

    is_placed: ClassVar[bool] = False  # its sensors have positions, which a table may give
    if TYPE_CHECKING:
        kind: str
        field: str | None

    @property
    def count(self) -> int:
        """Return how many sensors it lists, which is 0 if it leaves that to a table."""
        raise NotImplementedError

    def places(self, domain: Domain) -> tuple[Floats, Floats]:  # (sensors, d) twice
        """Return the centres and the widths of the sensors that it lists, if it is placed."""
        raise NotImplementedError

    def widths_at(self, centres: Floats) -> Floats:  # (sites, d)
        return np.zeros_like(centres)

    def signatures(self, domain: Domain) -> list[Floats]:  # each (sensors, any)
        """Return the numbers by which a table's headings may name the sensors."""
        return []

    def faults(self, domain: Domain, grid: GridSpec) -> list[Fault]:
        return []

    @property
    def names(self) -> tuple[str, ...]:
        """Return the labels by which a table may name its sensors, if they have such."""
        return ()


class Projection(Operator):
    """The first so many modes, or a list of mode numbers from 1"""

    kind: Literal["projection"]
    modes: ModeChoice
    field: Name | None = _FIELD

    @property
    def numbers(self) -> tuple[int, ...]:
        return self.modes if isinstance(self.modes, tuple) else tuple(range(1, self.modes + 1))

    @property
    def count(self) -> int:
        return self.modes if isinstance(self.modes, int) else len(self.modes)

    def signatures(self, domain: Domain) -> list[Floats]:
        return [np.array(self.numbers, dtype=float)[:, None]]

    def faults(self, domain: Domain, grid: GridSpec) -> list[Fault]:
        return list(mode_faults("observation.operator.modes", as_tuple(self.modes), grid))


class Averages(Operator):
    """The integral of u * w for each formula w"""

    kind: Literal["averages"]
    weights: Annotated[tuple[FormulaInX, ...], SOME, LISTED]
    field: Name | None = _FIELD

    @property
    def count(self) -> int:
        return len(self.weights)


class _Placed(Operator):
    is_placed = True
    if TYPE_CHECKING:
        at: tuple[Side, ...] | None

    @property
    def count(self) -> int:
        return len(self.at or ())

    def places(self, domain: Domain) -> tuple[Floats, Floats]:
        centres = np.array(self.at or (), dtype=float).reshape(-1, len(domain.lengths))
        return centres, self.widths_at(centres)

    def signatures(self, domain: Domain) -> list[Floats]:
        centres, widths = self.places(domain)
        ends = np.stack([centres - widths / 2, centres + widths / 2], axis=-1).reshape(len(centres), -1)
        return [scale * numbers for numbers in (centres, ends) for scale in (1, 100, 1000)]  # also in cm and mm

    def faults(self, domain: Domain, grid: GridSpec) -> list[Fault]:
        return list(_place_faults(self, None, domain))


class Windows(_Placed):
    """The mean of u on each interval [a, b] or box [[x0, x1], [y0, y1]], or on a width around each position"""

    kind: Literal["windows"]
    over: Annotated[tuple[tuple[Side, Side], ...], SOME] | None = None
    width: Widths | None = Field(default=None, description="Instead of `over`; on a rectangle one number or a pair")
    at: Annotated[tuple[Side, ...], SOME, LISTED] | None = Field(default=None, description="Default: from the table")
    field: Name | None = _FIELD

    @property
    def count(self) -> int:
        return len(self.over or self.at or ())

    def widths_at(self, centres: Floats) -> Floats:
        return np.zeros_like(centres) + (self.width or 0.0)

    def places(self, domain: Domain) -> tuple[Floats, Floats]:
        if self.over is None:
            return super().places(domain)
        low, high = np.moveaxis(np.reshape(self.over, (-1, len(domain.lengths), 2)), -1, 0)
        if domain.boundary != "periodic":
            return (low + high) / 2, high - low
        wraps = (high < low) & (domain.origins <= high) & (low <= domain.ends)
        high = np.where(wraps, high + domain.lengths, high)
        centres = (low + high) / 2
        turns = ((centres > domain.ends) & (low <= domain.ends)).astype(int)
        turns -= (centres < domain.origins) & (high >= domain.origins)
        return centres - turns * domain.lengths, high - low

    def faults(self, domain: Domain, grid: GridSpec) -> list[Fault]:
        return list(_window_faults(self, domain)) or list(_place_faults(self, self.over, domain))


class Points(_Placed):
    """u at each point x, or [x, y]"""

    kind: Literal["points"]
    at: Annotated[tuple[Side, ...], SOME, LISTED] | None = Field(default=None, description="Default: from the table")
    field: Name | None = _FIELD


class Regions(RegionsFile, Operator):
    """The mean of u over each region"""

    kind: Literal["regions"]

    @property
    def names(self) -> tuple[str, ...]:
        return self.only or ()

    @property
    def count(self) -> int:
        return len(self.names)


if TYPE_CHECKING:
    AnyOperator = Operator
else:
    AnyOperator = by_kind(projection=Projection, averages=Averages, windows=Windows, points=Points, regions=Regions)


def far_off(centres: Floats, i: int, domain: Domain) -> str:
    """Return the trouble with one of some positions that lies far outside a polygon, and its cure."""
    is_swapped = not domain.outside(centres[:, ::-1], 0 * centres).any()
    order = "longitude, then latitude" if domain.in_degrees else "x, then y"
    cure = f"they would lie inside if swapped, so give each as {order}" if is_swapped else "correct or remove it"
    distance = f"{domain.distances(centres[[i]])[0]:.3g}{' km' * domain.in_degrees}"
    return f"[{centres[i, 0]:.12g}, {centres[i, 1]:.12g}] lies {distance} outside the domain, {domain}; {cure}"


def _has_form(place: Any, shape: tuple[int, ...]) -> bool:
    if not shape:
        return isinstance(place, float)
    return isinstance(place, tuple) and all(_has_form(part, shape[1:]) for part in place)


def _window_faults(windows: Windows, domain: Domain) -> Iterator[Fault]:
    if (windows.over is None) == (windows.width is None):
        yield Fault(_KEY, "needs one of `over` and `width`, as in over: [[0, 0.5]]")
    elif windows.over and windows.at:
        yield Fault((*_KEY, "at"), "gives the centres for `width`; with `over`, remove it")
    elif len(as_tuple(windows.width)) > len(domain.lengths):
        yield Fault((*_KEY, "width"), "needs one number on an interval")
    elif windows.width and np.greater(windows.width, domain.lengths).any():
        yield Fault((*_KEY, "width"), "is more than spde.domain.length; give both in the same unit")


@np.errstate(all="ignore")
def _place_faults(operator: _Placed, over: tuple[tuple[Side, Side], ...] | None, domain: Domain) -> Iterator[Fault]:
    name, forms = ("over", ("[a, b]", "[[a, b], [c, d]]")) if over else ("at", ("x", "[x, y]"))
    shape = (2,) * (len(domain.lengths) - (0 if over else 1))
    misshapen = [i for i, place in enumerate(over or operator.at or ()) if not _has_form(place, shape)]
    for i in misshapen:
        yield Fault((*_KEY, name, i), f"needs the form {forms[len(domain.lengths) - 1]} on this domain")
    if misshapen:
        return
    centres, widths = operator.places(domain)
    for i, is_outside in enumerate(domain.outside(centres, widths)):
        if over and not is_outside and not (widths[i] > 0).all():
            yield Fault((*_KEY, name, i), "is empty; give the lower end first")
        elif is_outside or (widths[i] > np.multiply(domain.lengths, 1 + ROUND_OFF)).any():
            box = shown_box(domain.origins, domain.ends)
            trouble = f"lies outside the domain {box}; move it, or set spde.domain.origin and length"
            yield Fault((*_KEY, name, i), far_off(centres, i, domain) if domain.is_polygon else trouble)
