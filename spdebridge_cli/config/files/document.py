"""An experiment's raw data, layered from `extends`, the file itself and `--set`."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...paths import expanded
from ..faults import OBSERVATION, Fault, Key, Origins, Place, dotted
from .frames import is_frame, with_frames_as_text
from .text import decoded, read_bytes
from .yaml_tree import MOST_NESTING_LEVELS, parse_yaml

LARGEST_MEGABYTES = 1000  # room for any table that a stored experiment holds as text
MOST_EXTENDED_FILES = 20

# Keys that say the same thing in different ways: a later layer's choice displaces an earlier one's.
_RIVALS: dict[Key, list[set[str]]] = {
    (): [{"observation"}, {"observations"}],
    ("grid",): [{"dt"}, {"steps"}, {"times"}],
    ("spde",): [{"decay"}, {"diffusivity", "damping"}],
    ("spde", "domain", "boundary"): [{"value"}, {"inflow"}, {"left", "right"}],
    **{("spde", "domain", "boundary", end): [{"value"}, {"inflow"}] for end in ("left", "right")},
    ("observation", "operator"): [{"over"}, {"width", "at"}],
}
_USER_NAMED_SECTIONS = [
    ("spde", "parameters"),
    ("spde", "tables"),
    ("spde", "fields"),
    ("observation", "truth"),
    ("observations",),
    ("experiments",),
    ("quantities",),
    ("spde", "functions"),
]
_TABLE_RIVALS = [[{"file", "sheet"}, {"text"}], [{"time", "dates"}, {"every"}]]
_OBSERVED_RIVALS = [*_TABLE_RIVALS, [{"columns"}, {"x", "y", "value", "field", "region"}]]
_CURVE_RIVALS = [_TABLE_RIVALS[0], [*_TABLE_RIVALS[1], {"x"}]]
_METHOD_KEYS = {"beta", "centring", "tempering"}


def _form(mapping: Mapping[str, Any], lists: tuple[str, ...]) -> str | None:
    """Tell whether a profile or a curve is given as a table, by its modes, or in lists."""
    if mapping.get("file") or mapping.get("text"):
        return "table"
    if mapping.get("modes") is not None:
        return "modes"
    return "lists" if any(isinstance(mapping.get(name), list) for name in lists) else None


def _changes(name: str, base: dict[str, Any], layer: Mapping[str, Any]) -> bool:
    return name in layer and str(layer[name]).lower() != str(base.get(name)).lower()


def _displaced(base: dict[str, Any], layer: Mapping[str, Any], key: Key) -> set[str]:
    key = key[2:] if key[:1] == ("experiments",) and key[1:] else key
    key = (*OBSERVATION, *key[2:]) if key[:1] == ("observations",) and key[1:] else key
    if key == ("spde", "domain") and layer.keys() & {"length", "outline"}:
        return (
            {"length", "origin", "shape"}
            if layer.get("outline")
            else {"outline", "holes"}
            if layer.get("length")
            else set()
        )
    if key[:2] == ("spde", "domain") and key[2:] in (("outline",), ("holes",)) and layer.keys() & {"file", "text"}:
        return {"file", "text", "sheet"}
    if key in _USER_NAMED_SECTIONS or key[-1:] in (("value",), ("inflow",), ("rows",)):  # the keys are the user's names
        return set()
    if _changes("kind", base, layer):
        return set(base)
    if "method" in base and _changes("method", base, layer):
        return _METHOD_KEYS
    is_field = key[:-1] == ("spde", "fields")
    choices = _OBSERVED_RIVALS if key == ("observation", "values") else [_RIVALS.get(key[:1] if is_field else key, [])]
    is_curve = key[:-1] == ("spde", "tables")
    if is_curve or key[-1:] == ("initial",):
        lists = ("value",) if is_curve else ("x", "y", "u")
        if _form(base, lists) and _form(layer, lists) not in (None, _form(base, lists)):
            return set(base)
        choices = _CURVE_RIVALS if is_curve else _TABLE_RIVALS
    given = {name for name, value in layer.items() if value is not None}
    chosen = [rivals for rivals in choices if any(group & given for group in rivals)]
    return {name for rivals in chosen for group in rivals if not group & given for name in group}


def merged(base: Any, layer: Any, key: Key = ()) -> Any:
    if not (isinstance(base, dict) and isinstance(layer, dict)):
        return layer
    displaced = _displaced(base, layer, key)
    kept = {name: value for name, value in base.items() if name not in displaced}
    return kept | {name: merged(kept.get(name), value, (*key, name)) for name, value in layer.items()}


def _plain(value: Any, depth: int = 0) -> Any:
    """Return Python data as YAML would give it: arrays and tuples become lists, and paths and dates become text."""
    if depth > MOST_NESTING_LEVELS:
        raise InputError(f"the experiment is nested deeper than the limit of {MOST_NESTING_LEVELS} levels")
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "M":
        value = value.astype("datetime64[us]")  # nanoseconds would become plain integers
    value = with_frames_as_text(value)
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(name): _plain(item, depth + 1) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, depth + 1) for item in value]
    return str(value) if isinstance(value, Path | date) else value


@dataclass
class Document:
    origins: Origins
    data: dict[str, Any] = field(default_factory=dict)

    def add_file(self, path: Path, chain: tuple[Path, ...] = ()) -> None:
        place = Place(str(path), 1, path.parent)
        data, places = parse_yaml(decoded(read_bytes(path, LARGEST_MEGABYTES), path), place)
        if not isinstance(data, dict):
            found = "is empty" if data is None else "is not a mapping of keys to values"
            raise InputError(f"{path}: the file {found}; `spdebridge init allen_cahn` writes an example")
        self._add(data, Origins(place, places), (*chain, path))

    def add_mapping(self, data: Mapping[str, Any]) -> None:
        self._add(_plain(data), Origins(self.origins.root), ())

    def _add(self, data: dict[str, Any], origins: Origins, chain: tuple[Path, ...]) -> None:
        if (parent := data.pop("extends", None)) is not None:
            try:
                self._extend(parent, origins.root.folder, chain)
            except Fault as fault:
                raise origins.report([fault]) from None
        self.data = merged(self.data, data)
        self.origins.places |= origins.places

    def _extend(self, name: object, folder: Path, chain: tuple[Path, ...]) -> None:
        if not isinstance(name, str):
            raise Fault("extends", "give the name of one YAML file")
        path = folder / expanded(name)
        try:
            path.stat()
            looped = any(path.samefile(earlier) for earlier in chain)
        except (OSError, ValueError):
            raise Fault("extends", f"there is no file {path}; paths are relative to the file that names them") from None
        if looped:
            raise Fault("extends", f"a loop, {' -> '.join(map(str, (*chain, path)))}; remove one link")
        if len(chain) > MOST_EXTENDED_FILES:
            raise Fault("extends", f"more than the limit of {MOST_EXTENDED_FILES} files extend each other")
        self.add_file(path, chain)

    def _place(self, name: str) -> tuple[Key, Place]:
        key, place = tuple(name.strip().split(".")), Place(f"{self.origins.root.source} (--set)")
        if not all(key) or len(key) > MOST_NESTING_LEVELS:
            raise InputError(f"--set {name}: write dotted.key=value, as in --set grid.modes=50")
        if key == ("extends",):
            raise InputError("--set extends: `extends` works only inside a file")
        return key, place

    def set_text(self, assignment: str, in_each: Container[str] = ()) -> None:
        name, equals, text = assignment.partition("=")
        key, place = self._place(name if equals else f"{name}.")
        self.set(name, parse_yaml(text, place, key)[0], in_each)

    def set(self, name: str, value: Any, in_each: Container[str] = ()) -> None:
        """Replace the value at a dotted key. If that lies in a section `in_each`, do so in every listed experiment."""
        key, place = self._place(name)
        if is_frame(value) and key[-1] in ("file", "text"):  # the table's other keys stay
            for part, item in _plain(value).items():
                self.set(dotted((*key[:-1], part)), item, in_each)
            return
        labels = self.data.get("experiments", ()) if key[0] in in_each else ()
        keys: list[Key] = [("experiments", label, *key) for label in labels]
        for whole in keys or [key]:
            self._put(whole, _plain(value), name, place)

    def _put(self, key: Key, value: Any, name: str, place: Place) -> None:
        node = self.data
        for depth, part in enumerate(map(str, key)):
            last = depth == len(key) - 1
            for rival in _displaced(node, {part: value if last else {}}, key[:depth]):
                node.pop(rival, None)
            if last:
                node[part] = value
            elif isinstance(node.get(part), list):
                raise InputError(f"--set {name}: {dotted(key[: depth + 1])} is a list; set it as a whole")
            elif not isinstance(node.get(part), dict):
                node[part] = {}
                self.origins.places[key[: depth + 1]] = place
            node = node[part]
        self.origins.places = {k: p for k, p in self.origins.places.items() if k[: len(key)] != key} | {key: place}
