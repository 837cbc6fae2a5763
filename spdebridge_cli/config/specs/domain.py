"""`spde.domain`"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ...engine.arrays import Floats
from ...engine.chart import PLAIN, Chart
from ...engine.formulas.algebra import over, plus
from ...engine.formulas.expression import Expression
from ...engine.spacing import sum_as_written
from ..faults import Caution, Fault, Key, closest
from .kinds import ROUND_OFF, FormulaInX, HeldValue, InflowRate, Positive, Real, Spec, one_of, one_or_many
from .outline import Outline, polygon_of

RADIAL_DIMENSIONS: dict[str | None, int] = {"disc": 2, "ball": 3}
ASHORE = 0.05  # of the root of a polygon's area. Maps of a shore, and positions from a boat, differ by a few percent.
MOST_DISTORTION = 0.05  # of distances on the map, beyond which the user is warned


def _by_field(value: Any) -> str:
    return "each" if isinstance(value, dict) else "all"


if TYPE_CHECKING:
    Held = str | dict[str, str]
    Inflow = str | dict[str, str]
else:
    Held = one_of(_by_field, all=HeldValue, each=dict[str, HeldValue])
    Inflow = one_of(_by_field, all=InflowRate, each=dict[str, InflowRate])


class HeldEnd(Spec):
    value: Held = Field(description="In t (x and y); with several fields, one formula for all or a mapping by name")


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


class BoundaryPart(Spec):
    """A part of the boundary in two dimensions"""

    where: FormulaInX = Field(description="A condition in x and y; the first part that holds counts")
    value: Held | None = None
    inflow: Inflow | None = None

    @model_validator(mode="after")
    def _one_of_both(self) -> Self:
        if (self.value is None) == (self.inflow is None):
            raise ValueError("needs one of `value` and `inflow`, as in {where: x > 1, value: 0}")
        return self

    @property
    def condition(self) -> HeldEnd | OpenEnd:
        return (
            OpenEnd.model_construct(inflow=self.inflow)
            if self.value is None
            else HeldEnd.model_construct(value=self.value)
        )


def _form_of_boundary(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "parts"
    if not isinstance(value, dict):
        return "named"
    is_one_end = len(value) == 1 and not closest(min(value), Ends.model_fields)  # and `open` then names the wrong key
    return _form_of_end(value) or ("open" if is_one_end else "ends")


if TYPE_CHECKING:
    Boundary = Literal["dirichlet", "neumann", "periodic"] | Ends | HeldEnd | OpenEnd | tuple[BoundaryPart, ...]
    Lengths = float | tuple[float, float]
    Corner = float | tuple[float, float]
else:
    Boundary = one_of(
        _form_of_boundary,
        named=Literal["dirichlet", "neumann", "periodic"],
        ends=Ends,
        held=HeldEnd,
        open=OpenEnd,
        parts=tuple[BoundaryPart, ...],
    )
    Lengths = one_or_many(Positive, tuple[Positive, Positive])
    Corner = one_or_many(Real, tuple[Real, Real])


def shown_box(lows: Any, highs: Any) -> str:
    return " x ".join(f"[{low:.12g}, {high:.12g}]" for low, high in zip(lows, highs, strict=True))


def _corners(lows: tuple[float, ...], highs: tuple[float, ...]) -> tuple[Any, ...]:
    return lows, (highs[0], lows[1]), highs, (lows[0], highs[1])


@lru_cache(maxsize=8)
def _projected(polygon: Any, chart: Chart) -> Any:
    from .. import geometry  # imports shapely

    return geometry.projected(polygon, chart)


class Domain(Spec):
    shape: Literal["disc", "ball"] | None = Field(default=None, description="For a field that depends on the radius, x")
    length: Lengths | None = Field(
        default=None, description="A number for an interval, or the radius; [a, b] for a rectangle"
    )
    origin: Corner = Field(default=0.0, description="The lower end, or the inner radius; [x0, y0] on a rectangle")
    outline: Outline | None = Field(default=None, description="Instead of `length`: a polygon, in one piece or several")
    holes: Outline | None = None
    units: Literal["degrees"] | None = Field(
        default=None, alias="coordinates", description="The model then works in km"
    )
    boundary: Boundary = "dirichlet"

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        if (self.length is None) == (self.outline is None):
            raise ValueError("needs one of `length` and `outline`, as in {length: 1}")
        if self.outline and (self.shape or self.origin != 0):
            raise ValueError("has an `outline`, which gives its shape and its place; remove `shape` and `origin`")
        if (self.holes and not self.outline) or (self.units and isinstance(self.length, float)):
            raise ValueError(
                f"needs an `outline` for `{'holes' if self.holes else 'coordinates'}`; give that instead of `length`"
            )
        return self

    @property
    def in_degrees(self) -> bool:
        return self.units is not None

    @property
    def is_polygon(self) -> bool:
        """Tell whether its shape is a polygon, as a rectangle in degrees is too once it is projected."""
        return bool(self.outline) or self.in_degrees

    @property
    def is_meshed(self) -> bool:
        """Tell whether its modes come from finite elements, as do those of a rectangle whose boundary has formulas."""
        return self.is_polygon or bool(isinstance(self.length, tuple) and self.conditions)

    @property
    def _polygon(self) -> Any:
        return polygon_of(self.outline or _corners(self.origins, self.ends), self.holes)

    @property
    def chart(self) -> Chart:
        return (
            Chart(((self.origins[0] + self.ends[0]) / 2, (self.origins[1] + self.ends[1]) / 2))
            if self.in_degrees
            else PLAIN
        )

    @property
    def region(self) -> Any:
        """Return a domain of two dimensions as shapely's shape, in the model's coordinates."""
        return _projected(self._polygon, self.chart)

    @property
    def degrees(self) -> dict[str, Expression]:
        """Return the longitude and the latitude as formulas in x and y, if it has such."""
        each = zip(("lon", "lat"), "xy", self.chart.centre or (), self.chart.scale.tolist(), strict=False)
        return {name: plus(centre, over(axis, scale)) for name, axis, centre, scale in each}

    @property
    def parts(self) -> dict[str, BoundaryPart]:
        return (
            {f"part {i + 1}": part for i, part in enumerate(self.boundary)} if isinstance(self.boundary, tuple) else {}
        )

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
        """Return the condition of each end, or none if one name gives all. A ball's surface is its right end."""
        if isinstance(self.boundary, Ends):
            return {"left": self.boundary.left, "right": self.boundary.right}
        if isinstance(self.boundary, tuple):
            return {name: part.condition for name, part in self.parts.items()}
        return {} if isinstance(self.boundary, str) else {"right": self.boundary}

    def key_of(self, end: str) -> Key:
        if isinstance(self.boundary, tuple):
            return "spde", "domain", "boundary", [*self.parts].index(end)
        return ("spde", "domain", "boundary", *[end] * isinstance(self.boundary, Ends))

    def _faults_in_degrees(self) -> Iterator[Fault]:
        key, (west, south), (east, north) = ("spde", "domain", "coordinates"), self.origins, self.ends
        if max(-south, north) > 90 or east - west > 180:
            is_swapped = max(-west, east) <= 90 and north - south <= 180
            cure = (
                "give each point as [longitude, latitude]" if is_swapped else "remove this key if they are not degrees"
            )
            cure = (
                "write longitudes beyond 180 as 181 and so on"
                if max(-south, north) <= 90 and east - west <= 360
                else cure
            )
            raise Fault(
                key, f"the domain covers the longitudes and latitudes {shown_box(self.origins, self.ends)}; {cure}"
            )
        stretch = np.abs(np.cos(np.radians([south, north])) / np.cos(np.radians((south + north) / 2)) - 1).max()
        if stretch > MOST_DISTORTION:
            trouble = f"the domain is so large that distances from east to west are off by up to {stretch:.0%}"
            yield Caution(key, f"{trouble}; project the outline and the data to km yourself, and remove this key")

    def faults(self) -> Iterator[Fault]:
        key, is_one_end = ("spde", "domain"), isinstance(self.boundary, HeldEnd | OpenEnd)
        if self.in_degrees:
            yield from self._faults_in_degrees()
        if self.is_meshed and (self.boundary == "periodic" or isinstance(self.boundary, Ends)):
            cure = "give dirichlet, neumann, one condition, or parts such as [{where: x < 0.001, value: 1}]"
            trouble = (
                "cannot be periodic here" if self.boundary == "periodic" else "`left` and `right` need an interval"
            )
            yield Fault((*key, "boundary"), f"{trouble}; {cure}")
        elif self.parts and len(self.lengths) == 1:
            yield Fault((*key, "boundary"), "has parts, which need two dimensions; write {left: ..., right: ...}")
        elif self.is_radial and len(self.lengths) == 2:
            yield Fault((*key, "length"), f"is the radius of the {self.shape}; give one number")
        elif self.is_radial and min(self.origins) < 0:
            yield Fault((*key, "origin"), "is the inner radius, since x is the radius; give 0 or more")
        elif self.is_hollow:
            if is_one_end or self.boundary == "periodic":
                cure = "write {left: ..., right: ...} for the inner and the outer one"
                yield Fault((*key, "boundary"), f"needs a condition for both surfaces of the {self._name}; {cure}")
        elif not self.is_radial:
            if is_one_end and not self.is_meshed:
                cure = "write {left: ..., right: ...}, or add `shape: disc` or `shape: ball`"
                yield Fault((*key, "boundary"), f"gives one end, and an interval has two; {cure}")
        elif not is_one_end and self.boundary not in ("dirichlet", "neumann"):
            cure = "give dirichlet, neumann, {value: FORMULA} or {inflow: FORMULA}"
            yield Fault((*key, "boundary"), f"is the one surface of the {self.shape}; {cure}")

    @property
    def kind(self) -> str:
        """Return the boundary of the modes. The centre of a disc or a ball counts as a closed end."""
        if self.is_meshed:
            return "mesh"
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
        """Like the origins and the ends, these are in the user's coordinates, and of the box around a polygon."""
        if self.length is None:
            return tuple(np.subtract(self.ends, self.origins).tolist())
        return self.length if isinstance(self.length, tuple) else (self.length,)

    @property
    def origins(self) -> tuple[float, ...]:
        if self.outline:
            return tuple(self._polygon.bounds[:2])
        return self.origin if isinstance(self.origin, tuple) else (self.origin,) * len(self.lengths)

    @property
    def ends(self) -> tuple[float, ...]:
        if self.outline:
            return tuple(self._polygon.bounds[2:])
        return tuple(map(sum_as_written, self.origins, self.lengths))

    def quadrature(self, region: Any = None) -> tuple[dict[str, Floats], Floats]:
        """Return the nodes and the weights of a fine rule, for formulas that need no basis; or of one over a region."""
        if region or self.is_meshed:
            from ...engine.polygons.regions import region_rule  # imports shapely and scikit-fem

            points, weights = region_rule(
                region := region or self.region, region.area**0.5 / (60 if region is self.region else 10)
            )
            return dict(zip("xy", points.T, strict=True)), weights
        nodes = np.polynomial.legendre.leggauss(2)[0]
        cells = np.arange(count := 5000 if len(self.lengths) == 1 else 200)[:, None]
        unit, volume = (cells + (1 + nodes) / 2).ravel() / count, math.prod(self.lengths)
        along = np.meshgrid(*(low + length * unit for low, length in zip(self.origins, self.lengths, strict=True)))
        places = {name: grid.ravel() for name, grid in zip(self.coordinates, along, strict=True)}
        surface = 2 * (self.dimension - 1) * np.pi * places["x"] ** (self.dimension - 1) if self.is_radial else 1.0
        return places, np.full(len(places["x"]), volume / len(places["x"])) * surface

    def distances(self, points: Floats) -> Floats:  # (n, 2) -> (n,)
        """Return how far each point lies outside a domain of two dimensions, in the model's unit."""
        from .. import geometry

        return geometry.distances(self.region, self.chart.to_model(points))

    def outside(self, centres: Floats, widths: Floats, ashore: float = ASHORE) -> NDArray[np.bool_]:  # (boxes,)
        """Tell which boxes do not lie within the domain. On a periodic one a box may reach round an end.

        On a polygon only its centre counts, which may lie a share `ashore` of the polygon's width beyond the shore.
        """
        if self.is_polygon:
            return np.asarray(
                self.distances(centres) > ashore * self.region.area**0.5 + np.hypot(*(widths * self.chart.scale).T) / 2
            )
        slack = ROUND_OFF * np.maximum(self.lengths, np.abs(self.origins))
        reach = 0.0 if self.boundary == "periodic" else widths / 2
        beyond = (centres - reach < self.origins - slack) | (centres + reach > self.ends + slack)
        return np.asarray(beyond.any(axis=1))

    def __str__(self) -> str:
        if self.is_polygon:
            box, unit = shown_box(self.origins, self.ends), " square km" * self.in_degrees
            return f"a polygon within {box}{' degrees' * self.in_degrees}, of area {self.region.area:.6g}{unit}"
        if self.is_hollow:
            return f"a {self._name} from radius {self.origins[0]:.12g} to {self.ends[0]:.12g}"
        return f"a {self.shape} of radius {self.length:.12g}" if self.is_radial else shown_box(self.origins, self.ends)

    @property
    def as_interval(self) -> str:
        """Return the cure, if the sides of a rectangle may have been meant as the ends of an interval."""
        low, high = self.lengths[0], self.lengths[-1]
        keys = f"`origin: {low:.12g}` and `length: {high - low:.12g}`"
        return (
            f"for the interval from {low:.12g} to {high:.12g}, give spde.domain {keys}"
            if low < high and not self.is_meshed
            else ""
        )
