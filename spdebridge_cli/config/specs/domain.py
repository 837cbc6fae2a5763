"""`spde.domain`"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ...engine.arrays import Floats
from ...engine.spacing import sum_as_written
from ..faults import Fault, Key, closest
from .kinds import ROUND_OFF, Activation, FormulaInT, Positive, Real, Spec, one_of, one_or_many

RADIAL_DIMENSIONS: dict[str | None, int] = {"disc": 2, "ball": 3}


def _by_field(value: Any) -> str:
    return "each" if isinstance(value, dict) else "all"


if TYPE_CHECKING:
    Held = str | dict[str, str]
    Inflow = str | dict[str, str]
else:
    Held = one_of(_by_field, all=FormulaInT, each=dict[str, FormulaInT])
    Inflow = one_of(_by_field, all=Activation, each=dict[str, Activation])


class HeldEnd(Spec):
    value: Held = Field(description="In t; with several fields, one formula for all or a mapping by name")


class OpenEnd(Spec):
    inflow: Inflow = Field(description="The total flux into the domain, in t and the local u; or a mapping by name")


def _form_of_end(value: Any) -> str | None:
    if isinstance(value, dict):
        return {("value",): "held", ("inflow",): "open"}.get(tuple(value))
    return "named" if isinstance(value, str) else None


if TYPE_CHECKING:
    End = HeldEnd | OpenEnd | Literal["dirichlet", "neumann"]
else:
    End = one_of(
        _form_of_end,
        "give either {value: FORMULA} or {inflow: FORMULA}, such as -c * u where a current c carries u out;"
        " quote a formula that has a comma",
        held=HeldEnd,
        open=OpenEnd,
        named=Literal["dirichlet", "neumann"],
    )


class Ends(Spec):
    """Each end of an interval by itself"""

    left: End
    right: End


def _form_of_boundary(value: Any) -> str:
    if not isinstance(value, dict):
        return "named"
    is_one_end = len(value) == 1 and not closest(min(value), Ends.model_fields)  # and `open` then names the wrong key
    return _form_of_end(value) or ("open" if is_one_end else "ends")


if TYPE_CHECKING:
    Boundary = Literal["dirichlet", "neumann", "periodic"] | Ends | HeldEnd | OpenEnd
    Lengths = float | tuple[float, float]
    Corner = float | tuple[float, float]
else:
    Boundary = one_of(
        _form_of_boundary, named=Literal["dirichlet", "neumann", "periodic"], ends=Ends, held=HeldEnd, open=OpenEnd
    )
    Lengths = one_or_many(Positive, tuple[Positive, Positive])
    Corner = one_or_many(Real, tuple[Real, Real])


def shown_box(lows: Any, highs: Any) -> str:
    return " x ".join(f"[{low:.12g}, {high:.12g}]" for low, high in zip(lows, highs, strict=True))


class Domain(Spec):
    shape: Literal["disc", "ball"] | None = Field(default=None, description="For a field that depends on the radius, x")
    length: Lengths = Field(description="A number for an interval, or the radius; [a, b] for a rectangle")
    origin: Corner = Field(default=0.0, description="The lower end, or the inner radius; [x0, y0] on a rectangle")
    boundary: Boundary = "dirichlet"

    @property
    def is_radial(self) -> bool:
        return self.shape in RADIAL_DIMENSIONS

    @property
    def is_hollow(self) -> bool:
        return self.is_radial and self.origins[0] > 0

    @property
    def _name(self) -> str:
        if not self.is_hollow:
            return str(self.shape)
        return "ring" if self.shape == "disc" else "shell"

    @property
    def dimension(self) -> int:
        return RADIAL_DIMENSIONS[self.shape] if self.is_radial else len(self.lengths)

    @property
    def coordinates(self) -> str:
        """Return the names of the coordinates that formulas and tables may use, a letter for each."""
        return "xy"[: len(self.lengths)]

    @property
    def conditions(self) -> dict[str, End]:
        """By end; none for a boundary that is given by one name. The surface of a disc or a ball is its right end."""
        if isinstance(self.boundary, Ends):
            return {"left": self.boundary.left, "right": self.boundary.right}
        return {} if isinstance(self.boundary, str) else {"right": self.boundary}

    def key_of(self, end: str) -> Key:
        return (
            ("spde", "domain", "boundary", end) if isinstance(self.boundary, Ends) else ("spde", "domain", "boundary")
        )

    def faults(self) -> Iterator[Fault]:
        key, is_one_end = ("spde", "domain"), isinstance(self.boundary, HeldEnd | OpenEnd)
        if self.is_radial and len(self.lengths) == 2:
            yield Fault((*key, "length"), f"is the radius of the {self.shape}; give one number")
        elif self.is_radial and min(self.origins) < 0:
            yield Fault((*key, "origin"), "is the inner radius, since x is the radius; give 0 or more")
        elif self.is_hollow:
            if is_one_end or self.boundary == "periodic":
                cure = "write {left: ..., right: ...} for the inner and the outer one"
                yield Fault((*key, "boundary"), f"needs a condition for both surfaces of the {self._name}; {cure}")
        elif not self.is_radial:
            if len(self.lengths) == 2 and self.conditions:
                cure = "on a rectangle give dirichlet, neumann or periodic"
                yield Fault((*key, "boundary"), f"`left` and `right` need an interval; {cure}")
            elif is_one_end:
                cure = "write {left: ..., right: ...}, or add `shape: disc` or `shape: ball`"
                yield Fault((*key, "boundary"), f"gives one end, and an interval has two; {cure}")
        elif not is_one_end and self.boundary not in ("dirichlet", "neumann"):
            cure = "give dirichlet, neumann, {value: FORMULA} or {inflow: FORMULA}"
            yield Fault((*key, "boundary"), f"is the one surface of the {self.shape}; {cure}")

    @property
    def kind(self) -> str:
        """The boundary of the modes. The centre of a disc or a ball counts as a closed end."""
        if self.is_radial and not self.is_hollow:
            return (
                "neumann-dirichlet" if self.boundary == "dirichlet" or isinstance(self.boundary, HeldEnd) else "neumann"
            )
        if isinstance(self.boundary, str):
            return self.boundary
        held = [isinstance(end, HeldEnd) or end == "dirichlet" for end in self.conditions.values()]
        return "-".join(dict.fromkeys("dirichlet" if is_held else "neumann" for is_held in held))

    @property
    def lengths(self) -> tuple[float, ...]:
        return self.length if isinstance(self.length, tuple) else (self.length,)

    @property
    def origins(self) -> tuple[float, ...]:
        return self.origin if isinstance(self.origin, tuple) else (self.origin,) * len(self.lengths)

    @property
    def ends(self) -> tuple[float, ...]:
        return tuple(map(sum_as_written, self.origins, self.lengths))

    def quadrature(self) -> tuple[dict[str, Floats], Floats]:
        """Return the nodes and the weights of a fine rule, for formulas that need no basis."""
        nodes = np.polynomial.legendre.leggauss(2)[0]
        cells = np.arange(count := 5000 if len(self.lengths) == 1 else 200)[:, None]
        unit, volume = (cells + (1 + nodes) / 2).ravel() / count, math.prod(self.lengths)
        along = np.meshgrid(*(low + length * unit for low, length in zip(self.origins, self.lengths, strict=True)))
        places = {name: grid.ravel() for name, grid in zip(self.coordinates, along, strict=True)}
        surface = 2 * (self.dimension - 1) * np.pi * places["x"] ** (self.dimension - 1) if self.is_radial else 1.0
        return places, np.full(len(places["x"]), volume / len(places["x"])) * surface

    def outside(self, centres: Floats, widths: Floats) -> NDArray[np.bool_]:  # both (boxes, d) -> (boxes,)
        """Tell which boxes do not lie within the domain. On a periodic one a box may reach round an end."""
        slack = ROUND_OFF * np.maximum(self.lengths, np.abs(self.origins))
        reach = 0.0 if self.boundary == "periodic" else widths / 2
        beyond = (centres - reach < self.origins - slack) | (centres + reach > self.ends + slack)
        return np.asarray(beyond.any(axis=1))

    def __str__(self) -> str:
        if self.is_hollow:
            return f"a {self._name} from radius {self.origins[0]:.12g} to {self.ends[0]:.12g}"
        return f"a {self.shape} of radius {self.length:.12g}" if self.is_radial else shown_box(self.origins, self.ends)

    @property
    def as_interval(self) -> str:
        """The cure, if the sides of a rectangle may have been meant as the ends of an interval."""
        low, high = self.lengths[0], self.lengths[-1]
        keys = f"`origin: {low:.12g}` and `length: {high - low:.12g}`"
        return f"for the interval from {low:.12g} to {high:.12g}, give spde.domain {keys}" if low < high else ""
