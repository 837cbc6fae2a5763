"""`observation.operator`: how a sensor reads the field."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ...engine.arrays import Floats
from ..faults import Fault
from .data_file import Name
from .domain import Domain
from .grid import GridSpec, mode_faults
from .kinds import LISTED, ROUND_OFF, SOME, Count, FormulaInX, Positive, Real, Spec, as_tuple, by_kind, one_or_many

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


class Projection(Spec):
    """The first so many modes, or a list of mode numbers from 1"""

    kind: Literal["projection"]
    modes: ModeChoice
    field: Name | None = _FIELD


class Averages(Spec):
    """The integral of u * w for each formula w"""

    kind: Literal["averages"]
    weights: Annotated[tuple[FormulaInX, ...], SOME, LISTED]
    field: Name | None = _FIELD


class Windows(Spec):
    """The mean of u on each interval [a, b] or box [[x0, x1], [y0, y1]], or on a width around each position"""

    kind: Literal["windows"]
    over: Annotated[tuple[tuple[Side, Side], ...], SOME] | None = None
    width: Widths | None = Field(default=None, description="Instead of `over`; on a rectangle one number or a pair")
    at: Annotated[tuple[Side, ...], SOME, LISTED] | None = Field(default=None, description="Default: from the table")
    field: Name | None = _FIELD


class Points(Spec):
    """u at each point x, or [x, y]"""

    kind: Literal["points"]
    at: Annotated[tuple[Side, ...], SOME, LISTED] | None = Field(default=None, description="Default: from the table")
    field: Name | None = _FIELD


if TYPE_CHECKING:
    Operator = Projection | Averages | Windows | Points
else:
    Operator = by_kind(projection=Projection, averages=Averages, windows=Windows, points=Points)


def sensor_count(operator: Operator) -> int:
    """How many sensors the operator lists: 0 if it leaves that to a table."""
    match operator:
        case Projection(modes=modes):
            return modes if isinstance(modes, int) else len(modes)
        case Averages(weights=weights):
            return len(weights)
        case Windows(over=over) if over:
            return len(over)
    return len(operator.at or ())


def widths_at(operator: Points | Windows, centres: Floats) -> Floats:  # (sites, d)
    width = operator.width if isinstance(operator, Windows) else None
    return np.zeros_like(centres) + (width or 0.0)


def listed_places(operator: Points | Windows, domain: Domain) -> tuple[Floats, Floats]:  # (sensors, d) twice
    """The centres and the widths."""
    dimensions = len(domain.lengths)
    if isinstance(operator, Points) or operator.over is None:
        centres = np.array(operator.at or (), dtype=float).reshape(-1, dimensions)
        return centres, widths_at(operator, centres)
    low, high = np.moveaxis(np.reshape(operator.over, (-1, dimensions, 2)), -1, 0)
    if domain.boundary != "periodic":
        return (low + high) / 2, high - low
    wraps = (high < low) & (domain.origins <= high) & (low <= domain.ends)
    high = np.where(wraps, high + domain.lengths, high)
    centres = (low + high) / 2
    turns = ((centres > domain.ends) & (low <= domain.ends)).astype(int)
    turns -= (centres < domain.origins) & (high >= domain.origins)
    return centres - turns * domain.lengths, high - low


def outside(centres: Floats, widths: Floats, domain: Domain) -> NDArray[np.bool_]:  # (sites,)
    """On a periodic domain a window may reach round an end."""
    slack = ROUND_OFF * np.maximum(domain.lengths, np.abs(domain.origins))
    reach = 0.0 if domain.boundary == "periodic" else widths / 2
    beyond = (centres - reach < domain.origins - slack) | (centres + reach > domain.ends + slack)
    return np.asarray(beyond.any(axis=1))


def shown_box(lows: Any, highs: Any) -> str:
    return " x ".join(f"[{low:.12g}, {high:.12g}]" for low, high in zip(lows, highs, strict=True))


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
def _place_faults(operator: Points | Windows, domain: Domain) -> Iterator[Fault]:
    over = operator.over if isinstance(operator, Windows) else None
    name, forms = ("over", ("[a, b]", "[[a, b], [c, d]]")) if over else ("at", ("x", "[x, y]"))
    shape = (2,) * (len(domain.lengths) - (0 if over else 1))
    misshapen = [i for i, place in enumerate(over or operator.at or ()) if not _has_form(place, shape)]
    for i in misshapen:
        yield Fault((*_KEY, name, i), f"needs the form {forms[len(domain.lengths) - 1]} on this domain")
    if misshapen:
        return
    centres, widths = listed_places(operator, domain)
    for i, is_outside in enumerate(outside(centres, widths, domain)):
        if over and not is_outside and not (widths[i] > 0).all():
            yield Fault((*_KEY, name, i), "is empty; give the lower end first")
        elif is_outside or (widths[i] > np.multiply(domain.lengths, 1 + ROUND_OFF)).any():
            box = shown_box(domain.origins, domain.ends)
            yield Fault(
                (*_KEY, name, i), f"lies outside the domain {box}; move it, or set spde.domain.origin and length"
            )


def operator_faults(operator: Operator, domain: Domain, grid: GridSpec) -> list[Fault]:
    if isinstance(operator, Projection):
        return list(mode_faults("observation.operator.modes", as_tuple(operator.modes), grid))
    if isinstance(operator, Averages):
        return []
    faults = list(_window_faults(operator, domain)) if isinstance(operator, Windows) else []
    return faults or list(_place_faults(operator, domain))
