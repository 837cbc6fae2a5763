"""A quadrature for any polygon, which needs no mesh."""

from functools import lru_cache
from typing import Any

import numpy as np
import shapely

from ..arrays import Floats
from .elements import areas_of, triangle_rule


@lru_cache(maxsize=256)
def region_rule(region: Any, spacing: float) -> tuple[Floats, Floats]:  # (n, 2), (n,)
    """Return the nodes and the weights. The region is cut along a lattice, and its pieces into triangles."""
    spacing = min(spacing, region.area**0.5)
    simple, (left, bottom, right, top) = shapely.simplify(region, spacing / 50), region.bounds
    columns = np.arange(left, right, spacing)
    strips = shapely.intersection(simple, shapely.box(columns, bottom, columns + spacing, top))
    cells = []
    for strip, x in zip(strips, columns, strict=True):
        rows = np.arange(strip.bounds[1], strip.bounds[3], spacing) if strip.area else np.zeros(0)
        cells += [*shapely.get_parts(shapely.intersection(strip, shapely.box(x, rows, x + spacing, rows + spacing)))]
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles([cell for cell in cells if cell.area]))
    corners, (nodes, shares) = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3], triangle_rule(4)
    weights = np.outer(areas_of(corners), shares).ravel()
    return (nodes @ corners).reshape(-1, 2), weights * (region.area / weights.sum())
