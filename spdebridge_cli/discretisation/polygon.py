"""The basis of a problem on a polygon, or on a rectangle whose boundary has parts."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ..config.faults import Fault
from ..config.specs.domain import HeldEnd
from ..engine.bases.polygon import Polygon
from ..engine.formulas.expression import Expression, substitute, variables
from ..engine.formulas.terms import products
from ..engine.polygons.construction import Design, Part, shore_with_parts
from ..engine.polygons.mesh import NoMesh
from ..problem.problem import Problem
from .grid import Grid
from .terms import fixed_sources

MOST_SOURCES = 12  # that get a function each; any others are left to the modes
SNAPSHOTS = 100  # of a held value whose shape changes with the time or the unknowns


def _shapes(tree: Expression, problem: Problem) -> Iterator[Expression]:
    """Yield formulas in x and y that span the shapes which a held value takes."""
    prior, axes = problem.parameters.unknowns, {"x", "y"}
    for _, shape in products(tree, lambda node: bool(variables(node) & axes), lambda node: variables(node) <= axes):
        if variables(shape) <= axes:
            yield shape
            continue
        for t, values in zip(
            np.linspace(*problem.fitted_span, SNAPSHOTS).tolist(), prior.values(prior.sample[:SNAPSHOTS]), strict=True
        ):
            yield substitute(shape, {"t": t, **prior.by_symbol(values)})


def _parts(problem: Problem) -> Iterator[Part]:
    if problem.domain.boundary == "dirichlet":
        yield Part("all", 1.0, ())
    for name, condition in problem.domain.conditions.items():
        held = (equation.held[name].tree for equation in problem.equations if name in equation.held)
        shapes = dict.fromkeys(shape for tree in held for shape in _shapes(tree, problem))
        yield Part(name, problem.where.get(name, 1.0), tuple(shapes) if isinstance(condition, HeldEnd) else None)


@lru_cache(maxsize=4)
def _built(design: Design) -> Polygon:
    return Polygon(design)


def polygon_basis(problem: Problem, grid: Grid) -> Polygon:
    domain, equations, parts = problem.domain, problem.equations, tuple(_parts(problem))
    shore = shore_with_parts(domain.region, tuple(part.where for part in parts))
    for part in (part for i, part in enumerate(parts) if not shore.length_of(i)):
        (left, bottom, right, top), unit = domain.region.bounds, " km" * domain.in_degrees
        box = f"x runs from {left:.6g} to {right:.6g}{unit}, and y from {bottom:.6g} to {top:.6g}{unit}"
        cure = (
            f"{box}. Loosen it, as in x > {right - 1e-3 * (right - left):.6g}, or put it before the parts that cover it"
        )
        raise Fault((*domain.key_of(part.name), "where"), f"selects nothing of the boundary; {cure}")
    shapes = (shape for equation in equations for _, shape in fixed_sources(equation.reaction.tree)[0])
    sources, has_slopes = tuple(dict.fromkeys(shapes))[:MOST_SOURCES], any(e.has_slopes for e in equations)
    try:
        return _built(Design(domain.region, domain.chart, parts, sources, grid.modes[0], grid.points[0], has_slopes))
    except NoMesh as error:
        place = ", ".join(f"{number:.8g}" for number in domain.chart.to_user(error.args[0]))
        cure = "widen or remove the thinnest channels and spits there"
        raise Fault(("spde", "domain", "outline"), f"is too intricate for a mesh near [{place}]; {cure}") from None
