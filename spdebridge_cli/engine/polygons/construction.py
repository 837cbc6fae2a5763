"""From a polygon and its boundary's parts to a mesh, and to the functions of a basis on it."""

import math
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import shapely
import skfem
from scipy import linalg

from ..arrays import Floats
from ..chart import Chart
from ..formulas.expression import Expression, evaluate
from .elements import Elements, Spots
from .mesh import triangles_in
from .modes import added_modes, lowest_modes, solver
from .shore import NO_PART, Shore, shore_of, simplified

TRIANGLES_PER_POINT = 3  # of `grid.points`. With two points for each mode, its wave number is right to 1.4%.
# A triangle is refined if the bend of a steady state in it holds this many times the mean energy of a triangle.
BENT, MOST_REFINEMENTS = 0.1, 5
LEAST_SHAPE = 1e-5  # of a held value along its part, relative to the largest, that gets a lift


class Part(NamedTuple):
    """A part of the boundary. A held one has `values`, which are some formulas in x and y that span those it takes."""

    name: str
    where: Expression
    values: tuple[Expression, ...] | None  # None for an inflow


class Design(NamedTuple):
    """All that a polygon's basis depends on."""

    region: Any  # shapely's, in the model's coordinates
    chart: Chart
    parts: tuple[Part, ...]
    sources: tuple[Expression, ...]  # the shapes of fixed ones
    modes: int
    points: int
    has_slopes: bool


class Functions(NamedTuple):
    elements: Elements
    vectors: Floats  # (elements, functions): the modes, those that are added, and the lifts
    rates: Floats  # the eigenvalue of each, and 0 for a lift
    noisy_modes: int
    inflows: dict[str, Spots]
    anchors: dict[str, Floats]  # for each lift, the place at which it is 1 and the others are 0


@lru_cache(maxsize=4)
def shore_with_parts(region: Any, conditions: tuple[Expression, ...]) -> Shore:
    return shore_of(region, conditions)


def values_at(tree: Expression, points: Floats) -> Floats:
    return evaluate(tree, True, x=points[:, 0], y=points[:, 1])


class _Steady:
    """The steady states of diffusion with a slight decay, on one mesh. They are 0 on the held parts."""

    def __init__(self, design: Design, whole: Shore, simple: Shore, mesh: Any) -> None:
        self.design, self.elements = design, (elements := Elements(mesh, design.region.area))
        middles, lines = shapely.points(elements.edges.mean(axis=1)), shapely.linestrings(simple.edges)
        part = simple.part[simple.starts][shapely.STRtree(lines).query_nearest(middles, all_matches=False)[1]]
        self.holder, self.inflows = np.full(elements.size, NO_PART), {}
        for i, (name, _, values) in reversed([*enumerate(design.parts)]):
            if values is None:
                self.inflows[name] = elements.along(part == i, whole.length_of(i))
            else:
                self.holder[elements.edge_dofs[part == i]] = i
        self.free = free = np.flatnonzero(self.holder == NO_PART)
        self.stiffness, self.mass = (matrix[free][:, free].tocsc() for matrix in (elements.stiffness, elements.mass))
        self._solve = solver(self.stiffness + self.mass / design.region.area)

    def whole(self, vectors: Floats) -> Floats:
        found = np.zeros((self.elements.size, vectors.shape[1]))
        found[self.free] = vectors
        return found

    def planes(self, points: Floats) -> Floats:  # (n, 3)
        return np.column_stack([np.ones(len(points)), points - points.mean(axis=0)])

    def responses(self, more: Floats) -> Floats:  # (free, any)
        """Return those to each source, to inflows that are linear along each part, and to `more`; of unit energy."""
        elements = self.elements
        loads = [more, *(elements.integrate(partial(values_at, source))[0] for source in self.design.sources)]
        loads += (
            elements.at(s).T @ (s.weights[:, None] * self.planes(elements.positions(s))) for s in self.inflows.values()
        )
        table = np.nan_to_num(np.column_stack(loads)[self.free], posinf=0, neginf=0)
        table = table[:, np.abs(table).max(axis=0) > 0]
        table /= np.abs(table).max(axis=0)
        states = self._solve(table)
        return np.asarray(states / np.sqrt(np.sum(states * table, axis=0)))

    def bends(self) -> Floats:  # (triangles,)
        """Return the energy that straight slopes would miss in each triangle. It is large at a corner or a source."""
        elements, spots = self.elements, self.elements.rule(2)
        states = self.whole(self.responses(elements.mass @ self.planes(elements.places)))
        slopes = (np.reshape(elements.at(spots, along) @ states, (len(elements.areas), 3, -1)) for along in (0, 1))
        return np.asarray(elements.areas * np.sum([slope.var(axis=1) for slope in slopes], axis=0).max(axis=1))

    def lifts(self) -> tuple[Floats, dict[str, Floats]]:  # (elements, lifts)
        """Return harmonic functions that interpolate each held part's values from a few anchors, and those anchors."""
        elements, columns, anchors = self.elements, [np.zeros((self.elements.size, 0))], dict[str, Floats]()
        for i, (name, _, values) in enumerate(self.design.parts):
            if not values or not (held := np.flatnonzero(self.holder == i)).size:
                continue
            table = np.nan_to_num([values_at(tree, elements.places[held]) for tree in values], posinf=0, neginf=0)
            _, sizes, shapes = np.linalg.svd(table / np.abs(table).max(axis=1, keepdims=True).clip(1e-300), False)
            shapes = shapes[sizes >= LEAST_SHAPE * sizes[0]][: 2 * math.isqrt(self.design.modes)]
            chosen = linalg.qr(shapes * np.linspace(1, 0.999, len(held)), pivoting=True)[2][: len(shapes)]
            columns.append(np.zeros((elements.size, len(shapes))))
            columns[-1][held] = np.linalg.solve(shapes[:, chosen], shapes).T
            anchors |= {f"{name}: {k}": place for k, place in enumerate(elements.places[held[chosen]])}
        lifts = np.hstack(columns)
        if anchors:  # the decay is only there for a piece that is closed all round
            solve = solver(self.stiffness + 1e-9 * self.mass / self.design.region.area)
            lifts[self.free] = -solve((elements.stiffness @ lifts)[self.free])
        return lifts, anchors


def _on_graded_mesh(design: Design) -> _Steady:
    count = TRIANGLES_PER_POINT * design.points
    size = math.sqrt(4 * design.region.area / count / math.sqrt(3))
    whole = shore_with_parts(design.region, tuple(part.where for part in design.parts))
    vertices, triangles = triangles_in(simple := simplified(whole, size), size)
    mesh = skfem.MeshTri(np.ascontiguousarray(vertices.T), np.ascontiguousarray(triangles.T))
    for _ in range(MOST_REFINEMENTS):
        bends = (steady := _Steady(design, whole, simple, mesh)).bends()
        room = (len(triangles) + count - len(bends)) // 5  # each makes about so many new ones
        if not (worst := np.argsort(-bends)[: max(0, min(room, np.count_nonzero(bends > BENT / count)))]).size:
            return steady
        mesh = mesh.refined(worst)
    return _Steady(design, whole, simple, mesh)


def functions_for(design: Design) -> Functions:
    """Modes alone converge slowly near a source or an inflow, so the steady response to each is added to them."""
    steady = _on_graded_mesh(design)
    rates, modes = lowest_modes(steady.stiffness, steady.mass, design.modes)
    lifts, anchors = steady.lifts()
    more_rates, more = added_modes(steady.stiffness, steady.mass, modes, steady.responses(steady.elements.mass @ lifts))
    vectors = np.hstack([steady.whole(modes), steady.whole(more), lifts])
    return Functions(
        steady.elements, vectors, np.r_[rates, more_rates, np.zeros(len(anchors))], len(rates), steady.inflows, anchors
    )
