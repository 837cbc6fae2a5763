"""What the rest of the package knows of a domain: a set of functions on it, and a quadrature for them.

A field is reported at the *points*, and the formulas of F are evaluated and integrated at the *nodes*. Both are flat
arrays. A node may have the weight 0.
Formulas see the model's coordinates. Sensors, tables and results have the user's, from which the `chart` leads there.
The functions are orthonormal *modes*, followed by a *lift* for each end whose value is held.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, ClassVar, NamedTuple, Protocol, Self
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from ..chart import PLAIN, Chart
from ..formulas.expression import Expression, evaluate
from ..reader import Image

Positions = Mapping[str, Floats]  # by the name of each coordinate
STEADY = 1e-7  # the share of its bound below which a lift's diffusion is round-off, as for a straight line


class End(NamedTuple):
    """A part of the boundary that can take an inflow. It is one point, or else has as many nodes as the basis."""

    values: Floats  # (J,) or (J, nodes): of each function there
    surface: float | Floats
    nodes: Positions  # none for a point


class Projected(NamedTuple):
    """The integrals of a formula against the functions of a basis."""

    modes: Floats  # (J,)
    mass: float  # the integral of the formula's absolute value
    error: float  # estimated, of the integral against a function of size 1
    accuracy: float  # what the error should be within, relative to the mass

    @property
    def accurate(self) -> bool:
        return self.error <= self.accuracy * self.mass


class Rule(Protocol):
    """A quadrature that is small enough to project a formula again in every sweep."""

    def on_nodes(self, expression: Expression) -> Expression:
        """Return the formula with the rule's nodes in place of the coordinates."""

    def integrals(self, values: Floats) -> Floats:  # (J,)
        """Integrate the values of such a formula against each function."""

    def transpose(self, modes: Floats) -> Floats:
        """Apply the transpose of `integrals`."""

    def error(self, expression: Expression) -> float:
        """Return the worst error of the formula's projection, relative to its size."""


class FineRule(NamedTuple):
    """A quadrature that is fine enough for a formula with a jump, or for its maximum."""

    nodes: Positions
    weights: Floats
    cells: Mapping[str, tuple[Floats, Floats]]
    read: Callable[[Floats, int | None], Floats]  # like `Basis.on_nodes`


class Pairs(NamedTuple):
    """Where a coupling kernel is evaluated: at all pairs of nodes, or for a convolution at all their offsets."""

    variables: Positions  # the distance r, and for all pairs on a line also their positions x and z
    grid: tuple[int, ...]  # of the nodes: flat for all pairs, and else that of the convolution


class Basis(Protocol):
    """A basis that is a frozen dataclass shares its projections with those made from the same settings.

    The methods with a body serve one whose functions are tabulated on its nodes, and a fast transform overrides them.
    """

    projects_sources: ClassVar[bool] = False  # its nodes are too coarse for a fixed source, which is projected instead

    @property
    def omega(self) -> Floats:  # (J,)
        """Return the wave number of each function, which is 0 for a lift."""

    @property
    def ends(self) -> Mapping[str, End]:
        """Return the parts of the boundary that can take an inflow, by name."""

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """Return the range of each coordinate."""

    @property
    def periodic(self) -> bool:
        """Tell whether the domain wraps round at its bounds."""

    @property
    def resolution(self) -> Mapping[str, float]:
        """Return the length over the number of modes, along each coordinate."""

    @property
    def grids(self) -> Positions:
        """Return the dimensions of a field in a result. The points are those of their product that are `inside`."""

    @property
    def coordinates(self) -> Positions:  # each (points,)
        """Return the positions of the points."""

    @property
    def nodes(self) -> Positions:  # each (nodes,)
        """Return the positions of the nodes."""

    @property
    def weights(self) -> Floats:  # (nodes,)
        """Return the quadrature's weights."""

    @property
    def cells(self) -> Mapping[str, tuple[Floats, Floats]]:
        """Return the lower and the upper edge of the cell that each node stands for, along each coordinate."""

    @property
    def lifted(self) -> tuple[str, ...]:
        """Return the ends that have a lift, in the order of their functions."""
        return ()

    @property
    def anchors(self) -> Mapping[str, Mapping[str, float]]:
        """Return the place whose value each lift holds. A part may have several, named "part: number"."""
        return {}

    def lift_stiffness(self, lift: int) -> Floats | None:  # (J,)
        """Return the integrals of D times a lift's slope times that of each mode, or None if they are all 0."""
        slope = self.on_nodes(np.eye(self.modes)[lift], along=0)
        flux = self.weights * evaluate(self.diffusivity, **self.nodes) * slope
        found, modes = self.transpose(flux, along=0), slice(self.modes - len(self.lifted))
        return found if (np.abs(found) > STEADY * self.omega * math.sqrt(flux @ slope))[modes].any() else None

    @property
    def chart(self) -> Chart:
        return PLAIN

    @property
    def inside(self) -> Indices | slice:
        """Return the places of the points in the flattened product of the `grids`."""
        return slice(None)

    def on_grids(self, values: Floats) -> Floats:  # (rows, points of one field or of several) -> (any, *grids)
        """Return fields as a result holds them, with NaN outside the domain."""
        shape = [*map(len, self.grids.values())]
        table = np.full((values.size // self.points, math.prod(shape)), np.nan)
        table[:, self.inside] = values.reshape(-1, self.points)
        return table.reshape(-1, *shape)

    def positions(self, indices: Sequence[Sequence[int]]) -> Positions:
        """Return some of the points as `sample` takes them, from their indices along each axis of `shape`."""
        return {name: grid[i] for (name, grid), i in zip(self.grids.items(), indices, strict=True)}

    def all_over(self) -> Positions:
        """Return fine places all over the domain, for a formula that is integrated and so is read between the nodes."""
        return dict(zip(self.bounds, np.ix_(*(np.linspace(*ends, 101) for ends in self.bounds.values())), strict=True))

    @property
    def diffusivity(self) -> Expression:
        """Return the formula D in the coordinates, such that the modes are the eigenfunctions of div(D grad)."""
        return 1.0

    @property
    def spectrum(self) -> Positions:  # each (J,)
        """Return j and omega as the formulas for the decay and the noise see them."""
        return {"j": np.arange(1.0, self.modes + 1), "omega": self.omega}

    @property
    def noisy_modes(self) -> int:
        """Return how many of the functions, from the first, the noise acts on."""
        return self.modes - len(self.lifted)

    @property
    def volume(self) -> float:
        return float(self.weights.sum())

    @property
    def interior(self) -> NDArray[np.bool_]:  # (nodes,)
        """Return False for the nodes at which every function is 0."""
        return np.ones(len(self.weights), dtype=bool)

    @property
    def transform_work(self) -> float:
        """Return the multiplications for each mode that take a field to the nodes."""
        return len(self.weights)

    @property
    def modes(self) -> int:
        """Return the number of its functions, with the lifts."""
        return len(self.omega)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.grids.values()))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    def matrix(self, along: int | None = None) -> Floats | None:  # (J, nodes)
        """Return the functions on the nodes, or their slopes along a coordinate. With a fast transform it is None."""

    def on_nodes(self, x: Floats, along: int | None = None) -> Floats:  # (..., J) -> (..., nodes)
        return np.asarray(x @ np.asarray(self.matrix(along)))

    def transpose(self, u: Floats, along: int | None = None) -> Floats:  # (..., nodes) -> (..., J)
        """Apply the transpose of `on_nodes`."""
        return np.asarray(u @ np.asarray(self.matrix(along)).T)

    def integrals(self, u: Floats) -> Floats:  # (..., nodes) -> (..., J)
        """Integrate a field against each function."""
        return self.transpose(self.weights * u)

    def gram(self) -> Floats:  # (J, J)
        """Return the integrals of the products of its functions, which only the lifts keep from being the identity."""
        gram, count = np.eye(self.modes), self.modes - len(self.lifted)
        gram[count:] = self.integrals(self.on_nodes(gram[count:]))
        gram[:, count:] = gram[count:].T
        return gram

    def coefficients(self, integrals: Floats) -> Floats:  # (..., J) both
        """Return the coefficients of the projection that has these integrals against the functions."""
        return integrals @ np.linalg.inv(self.gram()) if self.lifted else integrals

    def products(self, along: int | None, other: int | None, weights: Floats, most: int) -> Any:  # (J, J)
        """Return the sums over the nodes of the weights times the products of two functions, or of their slopes.

        The matrix may be sparse. It is None if it would be dense and have more than `most` rows.
        """
        return self.transpose(self.on_nodes(np.eye(self.modes), along) * weights, other) if self.modes <= most else None

    def synthesise(self, x: Floats) -> Floats:  # (..., J) -> (..., points)
        """Return the field at the points."""

    def analyse(self, u: Floats) -> Floats:  # (..., points) -> (..., J)
        """Return the coefficients of a field that is near these values at the points."""

    def sample(self, x: Floats, grids: Positions) -> Floats:  # (..., J) -> (..., places)
        """Return the field at the `positions` of another basis of the same domain."""

    def transfer(self, x: Floats, other: Self) -> Floats:  # (..., its J) -> (..., J)
        """Project a field from another basis of the same domain onto this one."""

    def means(self, centres: Floats, widths: Floats) -> Floats:  # both (boxes, d) -> (boxes, J)
        """Return the mean of each function on each box, which for a width of 0 is its value at the centre."""

    def slopes(self, places: Floats, along: int) -> Floats:  # (places, d) -> (places, J)
        """Return the slope of each function at each place, by a difference of second order that keeps inside."""
        name = [*self.bounds][along]
        inwards = np.where(places[:, along] < np.mean(self.bounds[name]), 1e-6, -1e-6) * self.resolution[name]
        step = np.outer(inwards, np.arange(places.shape[1]) == along)
        here, near, far = (self.means(places + i * step, 0 * places) for i in range(3))
        return np.asarray((4 * near - 3 * here - far) / (2 * inwards[:, None]))

    def image(self, centres: Floats, widths: Floats) -> Image | None:
        """Return a faster way to read these boxes, if they lie on a product grid and the basis is a product too."""
        return None

    def project(self, expression: Expression) -> Projected:
        """Integrate a formula in the coordinates accurately. The result is not finite where the formula is not."""

    def project_table(self, knots: Sequence[Floats], table: Floats) -> Floats:  # (J,)
        """Integrate the function that is linear between the knots along each coordinate, and constant beyond them."""

    def rule(self, expressions: Sequence[Expression], tolerance: float) -> Rule:
        """Return one small rule that projects these formulas, and others like them, as far as its size allows."""

    def fine_rule(self) -> FineRule:
        return FineRule(self.nodes, self.weights, self.cells, self.on_nodes)

    def __hash__(self) -> int:
        return id(self)

    def pairs(self) -> Pairs:
        """Return where a coupling kernel is to be evaluated."""

    def around(self, count: int) -> tuple[Self, Indices]:
        """Return a basis on the same nodes that has at least the first so many modes, and their places in this one."""
        return self, np.arange(self.modes)

    def far_omega(self, count: int) -> Floats:
        """Return the wave numbers of the Laplacian's first so many modes, however few of them the basis has."""
        return np.sqrt(4 * math.pi * np.arange(1, count + 1) / self.volume)  # Weyl's law in two dimensions

    def beyond(self, count: int) -> tuple[Positions, Floats]:  # each (count,)
        """Return a quadrature over the modes that are left out: j and omega, and how many modes each stands for."""

    def wave_vectors(self, count: int) -> tuple[Indices, Floats]:  # (waves,), (waves, d)
        """Return about so many modes from the longest to the shortest, each with the wave that it resembles."""


def square_cells(nodes: Positions, weights: Floats) -> dict[str, tuple[Floats, Floats]]:
    return {name: (along - weights**0.5 / 2, along + weights**0.5 / 2) for name, along in nodes.items()}


class RegionRule:
    """A quadrature over a part of a domain of two dimensions, which is a shape of shapely's. See `FineRule`."""

    def __init__(self, region: Any, basis: Basis) -> None:
        from ..polygons.regions import region_rule  # imports shapely and scikit-fem

        points, self.weights = region_rule(region, min(basis.resolution.values()))
        self.nodes, places = dict(zip("xy", points.T, strict=True)), basis.chart.to_user(points)
        self.cells = square_cells(self.nodes, self.weights)
        self._rows = cache(
            lambda along: basis.means(places, 0 * places) if along is None else basis.slopes(places, along)
        )

    def read(self, x: Floats, along: int | None) -> Floats:
        return np.asarray(x @ self._rows(along).T)

    def mean_of(self, shape: Expression) -> Floats:  # (J,)
        """Return the mean of a formula in x and y times each function."""
        return np.asarray(self.weights * evaluate(shape, True, **self.nodes) @ self._rows(None) / self.weights.sum())


_projections = WeakKeyDictionary[Basis, dict[Expression, Projected]]()  # a polygon's basis is large


def projection_of(expression: Expression, basis: Basis) -> Projected:
    """Project a formula only once for each basis, since the model and its warnings ask for the same."""
    found = _projections.setdefault(basis, {})
    return found.get(expression) or found.setdefault(expression, basis.project(expression))
