"""Loading an experiment, and writing it out again."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import yaml

from ..paths import expanded
from .faults import Caution, Fault, Key, Origins, Place
from .files.document import Document
from .formulas.parameters import is_literal
from .specs.experiment import ExperimentSpec, resolve
from .specs.grid import SECOND_ORDER
from .specs.validation import validate
from .tables.writer import LONGEST_LIST, as_text


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """Writes a table's text line by line."""

    def represent_scalar(self, tag: str, value: str, style: str | None = None) -> Any:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)


def _with_formulas(resolved: Any, written: Any) -> Any:
    """Numbers that were written as formulas stay formulas, so that they follow the parameters."""
    if isinstance(resolved, dict) and isinstance(written, dict):
        # Data is left as numbers, since it may have been sorted by time.
        return {
            k: v if k in ("times", "values", "tables") else _with_formulas(v, written.get(k))
            for k, v in resolved.items()
        }
    if isinstance(resolved, list) and isinstance(written, list) and len(resolved) == len(written):
        return list(map(_with_formulas, resolved, written))
    return written if isinstance(resolved, float) and isinstance(written, str) and not is_literal(written) else resolved


def _shorten_profiles(section: dict[str, Any]) -> None:
    """Long lists are slow to read, and may pass the limits on YAML."""
    for name, value in section.items():
        if name == "initial" and isinstance(value, dict) and len(value.get("u", ())) > LONGEST_LIST:
            if len(set(map(len, value.values()))) == 1 and not any(isinstance(u, str) for u in chain(*value.values())):
                section[name] = {"text": as_text(value)}
        elif isinstance(value, dict):
            _shorten_profiles(value)


@dataclass(frozen=True)
class Experiment:
    """A validated experiment. Its spec refers to no other file."""

    spec: ExperimentSpec = field(repr=False)
    origins: Origins = field(repr=False)
    written: dict[str, Any] = field(repr=False)
    name: str
    cautions: tuple[Caution, ...] = field(default=(), repr=False)

    def with_seed(self, seed: int) -> "Experiment":
        return replace(self, spec=self.spec.model_copy(update={"seed": seed}))

    def with_linear(self, linear: str | None) -> "Experiment":
        """Settle `grid.linear`, unless the file gives it."""
        if linear is None or self.written["grid"].get("linear") or self.spec.grid.scheme != SECOND_ORDER:
            return self
        grid = self.spec.grid.model_copy(update={"linear": linear})
        return replace(self, spec=self.spec.model_copy(update={"grid": grid}))

    def with_start(self, start: Sequence[Mapping[str, float]] | Mapping[str, float] | None) -> "Experiment":
        """Settle `sampler.bridge.start`, unless the file gives it."""
        sampler = self.spec.sampler
        if not start or sampler.bridge.start is not None:
            return self
        bridge = sampler.bridge.model_copy(update={"start": start if isinstance(start, dict) else tuple(start)})
        sampler = sampler.model_copy(update={"bridge": bridge})
        return replace(self, spec=self.spec.model_copy(update={"sampler": sampler}))

    def with_grid(self, keys: Mapping[str, object]) -> "Experiment":
        """As if the file had given these keys, where it leaves them open. Its tables are read again."""
        grid = self.spec.grid
        is_open = {name: getattr(grid, name) is None for name in ("modes", "steps", "linear", "layers", "subgrid")}
        is_open |= {"points": is_open["modes"], "times": is_open["steps"], "scheme": is_open["steps"]}
        chosen = {("grid", key): value for key, value in keys.items() if is_open.get(key) and value is not None}
        return self.with_values(chosen | ({("grid", "split"): None} if is_open["steps"] else {}))

    def with_values(self, values: Mapping[Key, object]) -> "Experiment":
        """As if the file had given them, in sections that it has."""
        data = dict(self.written)
        for (*path, last), value in values.items():
            node: Any = data
            for part in path:
                node[part] = dict(node[part])
                node = node[part]
            node[last] = value
        found = _resolved(data, replace(self.origins, tables=[]), self.name)
        return found if self.spec.seed is None else found.with_seed(self.spec.seed)

    def warnings(self, more: Iterable[Caution] = ()) -> list[str]:
        return [self.origins.describe(caution) for caution in (*self.cautions, *more)]

    def to_yaml(self) -> str:
        """A file that runs again as it is, with every default and all data written out."""
        data = _with_formulas(self.spec.model_dump(mode="json", exclude_none=True), self.written)
        _shorten_profiles(data["spde"])
        return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)


def _resolved(data: dict[str, Any], origins: Origins, name: str) -> Experiment:
    faults: list[Fault] = []
    if spec := validate(data, faults):
        spec = resolve(spec, origins, faults)
    cautions = tuple(fault for fault in faults if isinstance(fault, Caution))
    if len(cautions) < len(faults) or spec is None:
        raise origins.report(fault for fault in faults if fault not in cautions)
    return Experiment(spec, origins, data, name, cautions)


def load_experiment(
    source: str | os.PathLike[str] | Mapping[str, Any],
    assignments: Iterable[str] = (),
    overrides: Mapping[str, Any] | None = None,
) -> Experiment:
    """From a file or a mapping. `assignments` are `--set` texts; `overrides` maps dotted keys to Python values."""
    if isinstance(source, Mapping):
        name, document = "experiment", Document(Origins(Place("experiment")))
        document.add_mapping(source)
    else:
        name, document = Path(source).stem, Document(Origins(Place(os.fspath(source))))
        document.add_file(expanded(source))
    for assignment in assignments:
        document.set_text(assignment)
    for key, value in (overrides or {}).items():
        document.set(key, value)
    return _resolved(document.data, document.origins, name)
