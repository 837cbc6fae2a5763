"""Polygons from GeoJSON and from lists of points, as shapely's shapes. It is imported only for those."""

import json
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import shapely

from ..engine.arrays import Floats
from ..engine.chart import Chart

MOST_POINTS = 1_000_000


def _checked(polygon: Any) -> Any:
    """Return the polygon, or raise a `ValueError` with the place of its fault."""
    if not np.isfinite(points := shapely.get_coordinates(polygon)).all() or np.abs(points).max() > 1e100:
        raise ValueError("has a coordinate that is not a finite number; correct it")
    if shapely.is_valid(polygon):
        return polygon
    if not shapely.convex_hull(polygon).area:
        raise ValueError(
            f"encloses no area, since its points from [{points[0, 0]:.10g}, {points[0, 1]:.10g}] on lie in a line"
        )
    reason, place = re.findall(r"(.*?)\[(.*)\]", shapely.is_valid_reason(polygon))[0]
    at = f"[{', '.join(f'{float(number):.10g}' for number in place.split()[:2])}]"
    if "ntersection" in reason:
        raise ValueError(f"crosses or touches itself at {at}; list the points in their order along the shore")
    raise ValueError(f"is not a valid polygon at {at} ({reason.lower()}); correct it there")


def ring_of(points: Any) -> Any:
    """Return the polygon within some points, in either winding. The last may repeat the first."""
    if len(points := np.asarray(points, dtype=float)[:, :2]) < 3 or len(np.unique(points, axis=0)) < 3:
        raise ValueError("needs three or more distinct points for each ring")
    return _checked(shapely.Polygon(points))


def without(region: Any, hole: Any) -> Any:
    if not region.covers(hole):
        x, y = shapely.difference(hole, region).representative_point().coords[0]
        raise ValueError(
            f"reaches outside the outline or into another hole, at [{x:.10g}, {y:.10g}]; move or remove it"
        )
    return shapely.difference(region, hole)


def _polygons(node: Any) -> Iterator[Any]:
    kind, coordinates = node["type"], node.get("coordinates")
    if kind in ("Polygon", "MultiPolygon"):
        for outer, *holes in [coordinates] if kind == "Polygon" else coordinates:
            yield _checked(shapely.Polygon(ring_of(outer).exterior, [ring_of(hole).exterior for hole in holes]))
    elif kind in ("LineString", "MultiLineString"):
        yield from map(ring_of, [coordinates] if kind == "LineString" else coordinates)
    for inner in node.get("geometries") or ():
        yield from _polygons(inner)


@lru_cache(maxsize=8)
def features_in(text: str) -> list[tuple[dict[str, Any], Any]]:
    """Return the properties and the shape of each feature that has an area. Its `id` counts as a property."""
    try:
        root, found = json.loads(text), []
        for feature in root["features"] if root["type"] == "FeatureCollection" else [root]:
            geometry = feature["geometry"] if feature["type"] == "Feature" else feature
            if polygons := [*_polygons(geometry)] if geometry else []:
                named = {"id": feature["id"]} if "id" in feature else {}
                found.append((dict(feature.get("properties") or {}) | named, union_of(polygons)))
    except json.JSONDecodeError as error:
        raise ValueError(f"is not GeoJSON: {error.msg.lower()} on line {error.lineno}; export it again") from None
    except (KeyError, TypeError, IndexError, AttributeError, RecursionError):
        raise ValueError("is not GeoJSON, with a `type` and `coordinates` or `features`; export it again") from None
    if not found:
        raise ValueError("holds no polygon; export the shore or the regions as polygons")
    if (count := sum(shapely.get_num_coordinates(shape) for _, shape in found)) > MOST_POINTS:
        raise ValueError(f"has {count:,} points, and the limit is {MOST_POINTS:,}; simplify it first")
    return found


def union_of(shapes: Sequence[Any]) -> Any:
    return shapes[0] if len(shapes) == 1 else shapely.union_all(shapes)


def as_geojson(shapes: dict[str, Any]) -> str:
    features = [
        {"type": "Feature", "properties": {"name": n}, "geometry": s.__geo_interface__} for n, s in shapes.items()
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, separators=(",", ":"), ensure_ascii=False)


def projected(shape: Any, chart: Chart) -> Any:
    return shapely.transform(shape, chart.to_model)


def distances(shape: Any, points: Floats) -> Floats:
    """Return the distance of each point from a polygon, which is 0 inside it."""
    found, outside = np.zeros(len(points)), ~shapely.intersects_xy(shape, *points.T)
    if outside.any():
        corners, ring = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(shape)), return_index=True)
        edges = shapely.linestrings(corners[np.flatnonzero(np.diff(ring) == 0)[:, None] + np.arange(2)])
        places = shapely.points(np.nan_to_num(points[outside]).clip(-1e100, 1e100))
        found[outside] = shapely.STRtree(edges).query_nearest(places, all_matches=False, return_distance=True)[1]
    return found


def shoreline(shape: Any) -> Floats:  # (n, 2)
    """Return the rings, fine enough for a figure, with a row of NaN after each. Holes wind against the others."""
    rings = shapely.get_rings(
        shapely.get_parts(shapely.orient_polygons(shapely.simplify(shape, shape.area**0.5 / 2000)))
    )
    return np.vstack([np.vstack([ring.coords, [np.nan] * 2]) for ring in rings])
