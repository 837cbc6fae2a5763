"""The basis of a polygon: eigenfunctions of the Laplacian on finite elements. Its points are the pixels inside it."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import shapely
from scipy.linalg import solve_triangular

from ..arrays import Floats, Indices
from ..chart import Chart
from ..formulas.expression import Expression, bind, evaluate
from ..formulas.shares import by_share
from ..polygons.construction import Design, functions_for, values_at
from ..polygons.elements import Spots
from ..polygons.regions import region_rule
from .basis import Basis, End, FineRule, Pairs, Positions, Projected, Rule, square_cells
from .product import spread_numbers
from .quadrature import unit_rule

FEWEST_PIXELS, MOST_PIXELS = 2500, 40_000  # inside the polygon, and in the box around it
ACCURACY = 0.01  # of a projection. The estimate of the error is far too large along a jump.


def _named(points: Floats) -> dict[str, Floats]:
    return {"x": points[:, 0].copy(), "y": points[:, 1].copy()}


class _FixedRule(NamedTuple):
    """See `Rule`."""

    basis: "Polygon"
    fine: FineRule
    weighted: Any  # sparse (nodes, elements)

    def on_nodes(self, expression: Expression) -> Expression:
        return bind(by_share(expression, self.fine.cells, always=True), **self.fine.nodes)

    def integrals(self, values: Floats) -> Floats:
        return np.asarray(np.broadcast_to(values, self.fine.weights.shape) @ self.weighted @ self.basis.vectors)

    def transpose(self, modes: Floats) -> Floats:
        return np.asarray(self.weighted @ (self.basis.vectors @ modes))

    def error(self, expression: Expression) -> float:
        exact, found = self.basis.project(expression), self.integrals(evaluate(self.on_nodes(expression)))
        return float(np.abs(found - exact.modes).max() * self.basis.volume**0.5 / max(2 * exact.mass, 1e-300))


class Polygon(Basis):
    periodic, projects_sources = False, True

    def __init__(self, design: Design) -> None:
        self.design, self._matrices = design, dict[int | None, Floats]()
        self.elements, self.vectors, self._rates, self._noisy, self._inflows, self._anchors = functions_for(design)
        # One node in each triangle serves formulas without slopes. The nodes of an inflow must fit in their places.
        fewest = max((len(spots.weights) for spots in self._inflows.values()), default=0)
        rules = map(self.elements.rule, (1, 2, 4, 6)[design.has_slopes :])
        self._spots = next(rule for rule in rules if len(rule.weights) >= max(fewest, 2 * self.modes))

    @property
    def chart(self) -> Chart:
        return self.design.chart

    @cached_property
    def omega(self) -> Floats:
        return np.asarray(np.sqrt(self._rates.clip(0)))

    @property
    def noisy_modes(self) -> int:
        return self._noisy

    @cached_property
    def spectrum(self) -> Positions:
        """An added mode gets the j of its wave number, and a lift the wave number of the last mode."""
        j, last = np.arange(1.0, self.modes + 1), self._noisy
        omega = self.omega[np.minimum(j, self.modes - len(self.lifted)).astype(int) - 1]
        j[last:] = np.maximum(j, self.volume * omega**2 / (4 * math.pi))[last:]
        return {"j": j, "omega": omega}

    @property
    def lifted(self) -> tuple[str, ...]:
        return tuple(self._anchors)

    @property
    def anchors(self) -> dict[str, dict[str, float]]:
        return {lift: dict(zip("xy", place.tolist(), strict=True)) for lift, place in self._anchors.items()}

    def lift_stiffness(self, lift: int) -> None:
        return None

    def _read(self, spots: Spots, along: int | None = None) -> Floats:  # (J, n)
        return np.ascontiguousarray((self.elements.at(spots, along) @ self.vectors).T)

    @cached_property
    def ends(self) -> dict[str, End]:
        """The nodes of a part take the first places, and its first node fills the others with the weight 0."""
        found = {}
        for name, spots in self._inflows.items():
            index = np.arange(len(self.weights)) * (is_used := np.arange(len(self.weights)) < len(spots.weights))
            nodes = _named(self.elements.positions(spots)[index])
            found[name] = End(np.ascontiguousarray(self._read(spots)[:, index]), spots.weights[index] * is_used, nodes)
        return found

    @cached_property
    def bounds(self) -> dict[str, tuple[float, float]]:
        corners = self.chart.to_user(np.reshape(self.design.region.bounds, (2, 2)))
        return {name: (low, high) for name, (low, high) in zip("xy", corners.T.tolist(), strict=True)}

    @cached_property
    def resolution(self) -> dict[str, float]:
        return dict.fromkeys("xy", math.sqrt(self.volume / self.design.modes))

    @cached_property
    def _raster(self) -> tuple[Positions, Indices, Floats]:
        """Return the axes of the pixels, those that lie inside, and their positions."""
        region = self.design.region
        low, high = np.reshape(region.bounds, (2, 2))
        side = math.sqrt(
            max(region.area / max(FEWEST_PIXELS, 4 * self.design.modes), np.prod(high - low) / MOST_PIXELS)
        )
        along = [np.linspace(a, b, 2 * math.ceil((b - a) / side) + 1)[1::2] for a, b in zip(low, high, strict=True)]
        pixels = np.stack(np.meshgrid(*along, indexing="ij"), axis=-1)
        is_inside = shapely.contains_xy(region, *pixels.reshape(-1, 2).T)
        if not is_inside.any():  # a thread of water
            is_inside[np.linalg.norm(pixels - self.elements.places[0], axis=2).argmin()] = True
        grids = {"x": self.chart.to_user(pixels[:, 0])[:, 0], "y": self.chart.to_user(pixels[0])[:, 1]}
        return grids, np.flatnonzero(is_inside), pixels.reshape(-1, 2)[is_inside]

    @property
    def grids(self) -> Positions:
        return self._raster[0]

    @property
    def inside(self) -> Indices:
        return self._raster[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inside.shape

    @cached_property
    def coordinates(self) -> Positions:
        return _named(self._raster[2])

    def positions(self, indices: Sequence[Sequence[int]]) -> Positions:
        return _named(self._raster[2][indices[0]])

    def all_over(self) -> Positions:
        return self.fine_rule().nodes

    @cached_property
    def nodes(self) -> Positions:
        return _named(self.elements.positions(self._spots))

    @property
    def weights(self) -> Floats:
        return self._spots.weights

    @cached_property
    def cells(self) -> dict[str, tuple[Floats, Floats]]:
        return square_cells(self.nodes, self.weights)

    def matrix(self, along: int | None = None) -> Floats:
        """The modes are made orthonormal on the nodes, so that a coarse rule is still exact for a linear reaction."""
        if along not in self._matrices:
            self._matrices[along] = matrix = self._read(self._spots, along)
            if along is None:
                modes = matrix[: self._noisy]
                modes[:] = solve_triangular(np.linalg.cholesky(modes * self.weights @ modes.T), modes, lower=True)
        return self._matrices[along]

    def _through(self, matrix: Any, x: Floats) -> Floats:  # sparse (n, elements), (..., J) -> (..., n)
        return np.reshape((matrix @ (self.vectors @ x.reshape(-1, self.modes).T)).T, (*x.shape[:-1], -1))

    @cached_property
    def _on_nodes(self) -> dict[int | None, Any]:
        return {along: self.elements.at(self._spots, along) for along in (0, 1)}

    def on_nodes(self, x: Floats, along: int | None = None) -> Floats:
        return x @ self.matrix() if along is None else self._through(self._on_nodes[along], x)

    @cached_property
    def _gram(self) -> Floats:
        gram, count = np.eye(self.modes), self.modes - len(self.lifted)
        gram[count:] = (self.elements.mass @ self.vectors[:, count:]).T @ self.vectors
        gram[:, count:] = gram[count:].T
        return gram

    def gram(self) -> Floats:
        return self._gram

    @cached_property
    def _on_points(self) -> Floats:
        return self._read(self.elements.locate(self._raster[2]))

    def synthesise(self, x: Floats) -> Floats:
        return x @ self._on_points

    def analyse(self, u: Floats) -> Floats:
        """The least squares are damped, since the pixels may miss a function that lives in a corner."""
        table = self._on_points * math.sqrt(self.volume / self.points)
        damped = table @ table.T + np.diag(1e-9 + 1e-3 * self._rates * self.resolution["x"] ** 2 / (4 * math.pi))
        return np.asarray(np.linalg.solve(damped, table @ u.T).T * math.sqrt(self.volume / self.points))

    def _at(self, points: Floats, along: int | None = None) -> Any:
        return self.elements.at(self.elements.locate(points), along)

    def sample(self, x: Floats, grids: Positions) -> Floats:
        return self._through(self._at(np.column_stack([grids["x"], grids["y"]])), x)

    def transfer(self, x: Floats, other: Self) -> Floats:
        if other is self:
            return x
        values = other.sample(x, _named(self.elements.places)).reshape(-1, self.elements.size)
        return self.coefficients((self.elements.mass @ values.T).T @ self.vectors).reshape(*x.shape[:-1], -1)

    def means(self, centres: Floats, widths: Floats) -> Floats:
        """A box counts as far as it lies inside."""
        centres, halves = self.chart.to_model(centres), widths * self.chart.scale / 2
        rows = np.asarray(self._at(centres) @ self.vectors)
        for i in np.flatnonzero(widths.all(axis=1)):
            box = shapely.intersection(
                self.design.region, shapely.box(*centres[i] - halves[i], *centres[i] + halves[i])
            )
            if box.area:
                nodes, weights = region_rule(box, self.resolution["x"])
                rows[i] = weights / weights.sum() @ self._at(nodes) @ self.vectors
        return rows

    def slopes(self, places: Floats, along: int) -> Floats:
        return np.asarray(self._at(self.chart.to_model(places), along) @ self.vectors)

    def _projected(self, function: Callable[[Floats], Floats]) -> Projected:
        integrals, size, error = self.elements.integrate(function)
        return Projected(integrals @ self.vectors, size, error, ACCURACY)

    def project(self, expression: Expression) -> Projected:
        if isinstance(expression, float):
            integrals = expression * (self.elements.mass @ np.ones(self.elements.size)) @ self.vectors
            return Projected(integrals, abs(expression) * self.volume, 0.0, ACCURACY)
        return self._projected(partial(values_at, expression))

    def project_table(self, knots: Sequence[Floats], table: Floats) -> Floats:
        from scipy.interpolate import RegularGridInterpolator

        function, ends = RegularGridInterpolator(knots, table), np.array([along[[0, -1]] for along in knots]).T
        return self._projected(lambda points: function(self.chart.to_user(points).clip(*ends))).modes

    @cached_property
    def _fine(self) -> tuple[FineRule, dict[int | None, Any]]:
        spots = self.elements.rule(4)
        nodes, tables = _named(self.elements.positions(spots)), {a: self.elements.at(spots, a) for a in (None, 0, 1)}
        return FineRule(nodes, spots.weights, square_cells(nodes, spots.weights), self._on_fine_nodes), tables

    def _on_fine_nodes(self, x: Floats, along: int | None) -> Floats:
        return self._through(self._fine[1][along], x)

    def fine_rule(self) -> FineRule:
        return self._fine[0]

    def rule(self, expressions: Sequence[Expression], tolerance: float) -> Rule:
        fine, tables = self._fine
        return _FixedRule(self, fine, (tables[None] * fine.weights[:, None]).tocsr())

    def pairs(self) -> Pairs:
        points = self.nodes["x"] + 1j * self.nodes["y"]
        return Pairs({"r": np.abs(points - points[:, None])}, points.shape)

    def beyond(self, count: int) -> tuple[Positions, Floats]:
        s, weights = unit_rule(count)
        j = (self._noisy + 0.5) / s**2  # which makes a power of j a polynomial
        omega = np.sqrt(self._rates[self._noisy - 1] + 4 * math.pi * (j - self._noisy) / self.volume)
        return {"j": j, "omega": omega}, 2 * j / s * weights

    def wave_vectors(self, count: int) -> tuple[Indices, Floats]:
        """Each mode comes four times, since it holds waves in all directions."""
        modes, angles = spread_numbers(self.modes - len(self.lifted), count), np.pi / 4 * np.arange(4)
        return np.tile(modes, 4), np.kron(np.column_stack([np.cos(angles), np.sin(angles)]), self.omega[modes, None])
