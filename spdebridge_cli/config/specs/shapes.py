"""Reading the files that hold polygons: the domain's outline, and regions."""

from functools import lru_cache
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field

from ...engine.arrays import Floats
from ...errors import InputError
from ..faults import Fault, Key, Origins, listed, shown, suggest
from ..tables.writer import LONGEST_LIST
from .data_file import DataFile, Name, Names, OpenTable
from .domain import Domain
from .kinds import FormulaOfFields, Spec
from .outline import Outline, OutlineFile, geojson_text


def _is_geojson(given: OutlineFile) -> bool:
    return (given.file or "").lower().endswith("json") or (given.text or "").lstrip().startswith("{")


def _rings_in_table(given: OutlineFile, key: Key, origins: Origins, faults: list[Fault]) -> list[Floats]:
    names = {role: str(name) for role in ("x", "y", "by") if (name := getattr(given, role)) is not None}
    source = DataFile.model_validate({"file": given.file, "text": given.text, "sheet": given.sheet})
    opened = OpenTable(source, key, origins, faults, [*names.values()])
    columns, table = {role: opened.take(role, [name])[0] for role, name in names.items()}, opened.table
    table.check_decimal_mark([columns["x"], columns["y"]])
    points = np.column_stack([table.numbers(columns[axis]) for axis in "xy"])
    is_gap = np.isnan(points).all(axis=1)  # as R and MATLAB part rings
    for axis, numbers in zip("xy", points.T, strict=True):
        table.require(columns[axis], np.isnan(numbers) & ~is_gap)
    labels = np.unique(table.cells(columns["by"]), return_inverse=True)[1] if "by" in columns else np.cumsum(is_gap)
    return [points[(labels == label) & ~is_gap] for label in np.unique(labels[~is_gap])]


def _resolved(given: Outline | None, key: Key, origins: Origins, faults: list[Fault]) -> Outline | None:
    """Return an outline that refers to no file. One with many points becomes GeoJSON, which is quicker to read."""
    from .. import geometry  # imports shapely

    try:
        if isinstance(given, OutlineFile) and _is_geojson(given):
            return OutlineFile(text=geojson_text(given.file, given.text, key, origins))
        if isinstance(given, OutlineFile):
            rings: Any = _rings_in_table(given, key, origins, faults)
        elif given and sum(map(len, rings := given if np.ndim(given[0]) > 1 else [given])) <= LONGEST_LIST:
            return given
        elif not given:
            return None
        return OutlineFile(
            text=geometry.as_geojson({str(i + 1): geometry.ring_of(ring) for i, ring in enumerate(rings)})
        )
    except Fault:
        raise
    except (ValueError, InputError) as error:
        raise Fault(key, str(error)) from None


def resolve_domain(domain: Domain, origins: Origins, faults: list[Fault]) -> Domain:
    if domain.outline:
        keys = ((name, ("spde", "domain", name)) for name in ("outline", "holes"))
        domain = domain.model_copy(
            update={name: _resolved(getattr(domain, name), key, origins, faults) for name, key in keys}
        )
    faults += domain.faults()
    return domain


class RegionsFile(Spec):
    kind: Literal["regions"]
    file: Name | None = Field(default=None, description="GeoJSON, with a feature for each region")
    text: str | None = Field(default=None, description="The file's content, instead of its name")
    label: Name | None = Field(default=None, description="The property that names them; default: the first that can")
    only: Names | None = Field(default=None, description="Some of those names; default: all, in the file's order")
    field: Name | None = Field(default=None, description="Which of spde.fields it reads")

    @property
    def shapes(self) -> dict[str, Any]:
        """Return those of a resolved file by their names, in the user's coordinates."""
        from .. import geometry

        features = geometry.features_in(self.text or "")
        columns = {key: [str(each.get(key, "")).strip() for each, _ in features] for key in features[0][0]}
        named = [key for key, names in columns.items() if all(names) and len({*names}) == len(names)]
        named.sort(key=lambda key: ("name" not in key.lower(), not isinstance(features[0][0][key], str)))
        if self.label and self.label not in named:
            raise ValueError(
                f"{shown(self.label)} is no property that tells all features apart; {suggest(self.label, named)}"
            )
        names = columns[self.label or named[0]] if named else [str(i + 1) for i in range(len(features))]
        found = {name: shape for name, (_, shape) in zip(names, features, strict=True)}
        for name in (name for name in self.only or () if name not in found):
            raise ValueError(f"has no region {shown(name)}; {suggest(name, found)}")
        return {name: found[name] for name in self.only or found}

    def within(self, domain: Domain) -> dict[str, Any]:
        """Return what lies of each inside the domain, in the model's coordinates."""
        return _clipped(self, domain.model_copy(update={"boundary": "neumann"}))

    def resolved(self, key: Key, domain: Domain, origins: Origins) -> Self:
        from .. import geometry

        if len(domain.lengths) < 2:
            raise Fault(key, "regions need two dimensions; on an interval use `kind: windows`")
        whole = self.model_copy(update={"file": None, "text": geojson_text(self.file, self.text, key, origins)})
        try:
            outside = [name for name, shape in whole.within(domain).items() if not shape.area]
        except ValueError as error:
            raise Fault(key, str(error)) from None
        if outside:
            cure = "list the others in `only`, or check the units and the order of longitude and latitude"
            raise Fault(key, f"{listed(outside)} lie(s) outside the domain, {domain}; {cure}")
        return whole.model_copy(
            update={"text": geometry.as_geojson(whole.shapes), "label": "name", "only": tuple(whole.shapes)}
        )


@lru_cache(maxsize=8)
def _clipped(regions: RegionsFile, domain: Domain) -> dict[str, Any]:
    from .. import geometry

    return {
        name: geometry.projected(shape, domain.chart).intersection(domain.region)
        for name, shape in regions.shapes.items()
    }


class RegionalQuantity(RegionsFile):
    """One quantity for each region"""

    formula: FormulaOfFields | None = Field(default=None, description="Its means are over the region; default: mean(u)")
