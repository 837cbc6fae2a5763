"""`spde.domain.outline` and `holes`: a polygon from lists, a table or GeoJSON."""

from functools import lru_cache, reduce
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from ...errors import InputError
from ...paths import expanded
from ..faults import Fault, Key, Origins
from ..files.text import decoded, read_bytes
from .kinds import SOME, Real, Spec, one_of

MOST_MEGABYTES = 200


class OutlineFile(Spec):
    """GeoJSON, or a table with a row for each point along the shore"""

    file: str | None = None
    text: str | None = Field(default=None, description="The file's content, instead of its name")
    sheet: str | int | None = None
    x: str | int = "x"
    y: str | int = "y"
    by: str | int | None = Field(default=None, description="A column whose labels tell several rings apart")


def _depth(value: Any) -> str | None:
    if isinstance(value, dict):
        return "file"
    is_nested = isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple) and value[0]
    return None if not is_nested else "rings" if isinstance(value[0][0], list | tuple) else "ring"


if TYPE_CHECKING:
    Outline = OutlineFile | tuple[Any, ...]
else:
    Ring = Annotated[tuple[tuple[Real, Real], ...], SOME]
    Outline = one_of(
        _depth,
        "give points, as in [[0, 0], [2, 0], [1, 1]], a list of such lists, or {file: lake.geojson}",
        file=OutlineFile,
        ring=Ring,
        rings=tuple[Ring, ...],
    )


def geojson_text(file: str | None, text: str | None, key: Key, origins: Origins) -> str:
    if (file is None) == (text is None):
        raise Fault(key, "needs one of `file` and `text`, as in {file: lake.geojson}")
    path = origins.of((*key, "file")).folder / expanded(file or "")
    try:
        return text or decoded(read_bytes(path, MOST_MEGABYTES), path)
    except InputError as error:
        raise Fault(key, str(error)) from None


def _shapes(given: Outline, key: Key) -> list[Any]:
    """Return the polygons of a resolved outline."""
    from .. import geometry  # imports shapely

    try:
        if isinstance(given, OutlineFile):
            return [shape for _, shape in geometry.features_in(given.text or "")]
        return [*map(geometry.ring_of, given if _depth(given) == "rings" else [given])]
    except ValueError as error:
        raise Fault(key, str(error)) from None


@lru_cache(maxsize=8)
def polygon_of(outline: Outline, holes: Outline | None) -> Any:
    """Return the polygon of two resolved keys, in the user's coordinates."""
    from .. import geometry

    key = "spde", "domain"
    region = geometry.union_of(_shapes(outline, (*key, "outline")))
    try:
        region = reduce(geometry.without, _shapes(holes, (*key, "holes")) if holes else (), region)
    except ValueError as error:
        raise Fault((*key, "holes"), f"one {error}") from None
    if not region.area:
        raise Fault((*key, "holes"), "leave nothing of the outline; remove them")
    return region
