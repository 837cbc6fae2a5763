"""What the rest of the package knows of a domain: a set of functions on it, and a quadrature for them.

A field is reported at the *points*, and the formulas of F are evaluated and integrated at the *nodes*. Both are flat
arrays, and there must be at least as many nodes as points; a node may have the weight 0.
The functions are orthonormal *modes*, followed by a *lift* for each end whose value is held.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from ..formulas.expression import Expression
from ..reader import Image

Positions = Mapping[str, Floats]  # by the name of each coordinate


class End(NamedTuple):
    """A part of the boundary on which a field has one value."""

    values: Floats  # (J,): of each function there
    surface: float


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

    @property
    def omega(self) -> Floats:  # (J,)
        """Return the wave number of each function, which is 0 for a lift."""

    @property
    def ends(self) -> Mapping[str, End]:
        """Return the parts of the boundary that can take an inflow or a held value, by name."""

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
        """Return the dimensions of a field in a result. The points are their product."""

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
        """Return the field on the product of some other `grids`."""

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

    def beyond(self, count: int) -> tuple[Positions, Floats]:  # each (count,)
        """Return a quadrature over the modes that are left out: j and omega, and how many modes each stands for."""

    def wave_vectors(self, count: int) -> tuple[Indices, Floats]:  # (waves,), (waves, d)
        """Return about so many modes from the longest to the shortest, each with the wave that it resembles."""


@lru_cache(maxsize=1024)
def projection_of(expression: Expression, basis: Basis) -> Projected:
    """Project a formula only once for each basis, since the model and its warnings ask for the same."""
    return basis.project(expression)
