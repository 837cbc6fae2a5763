"""Loading an experiment, and writing it out again."""

import os
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import yaml

from ..engine.priors import COEFFICIENTS
from ..paths import expanded
from .faults import Caution, Fault, Key, Origins, Place, renamed
from .files.document import Document
from .formulas.parameters import is_literal, is_prior
from .specs.experiment import ExperimentSpec, resolve
from .specs.grid import SECOND_ORDER
from .specs.spde import parameters_of
from .specs.validation import validate
from .study import LAYERED, experiments_in, shared_unknowns
from .tables.account import Account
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
            k: v if k in ("times", "values", "tables", "text") else _with_formulas(v, written.get(k))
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
    """A validated experiment. Its spec refers to no other file.

    A study of several has them as its `members`. Of its own spec, only the seed, the sampler and the output then count.
    """

    spec: ExperimentSpec = field(repr=False)
    origins: Origins = field(repr=False)
    written: dict[str, Any] = field(repr=False)
    name: str
    cautions: tuple[Caution, ...] = field(default=(), repr=False)
    members: Mapping[str, "Experiment"] = field(default_factory=dict, repr=False)
    shared: frozenset[str] = field(default=frozenset(), repr=False)  # the unknowns that its members have in common

    @property
    def each(self) -> dict[Key, "Experiment"]:
        """Return the single experiments, by the key that those of each stand under."""
        return {("experiments", name): member for name, member in self.members.items()} or {(): self}

    @property
    def is_open(self) -> bool:
        """Tell whether any grid is still to be chosen."""
        return bool(self.open_functions) or any(one.spec.grid.is_open for one in self.each.values())

    @property
    def open_functions(self) -> set[str]:
        """Return the unknown functions whose number of coefficients is still to be chosen."""
        each = ((one.spec.spde.functions or {}).items() for one in self.each.values())
        return {name for name, function in chain(*each) if function.coefficients is None}

    def with_coefficients(self, counts: Mapping[str, int]) -> "Experiment":
        """Settle those numbers, at these counts or else at a first guess."""
        if self.members:
            return self.with_each(member.with_coefficients(counts) for member in self.members.values())
        functions = parameters_of(self.spec.spde).functions
        values: dict[Key, object] = {
            ("spde", "functions", n, "coefficients"): counts.get(n) or functions[n].count for n in self.open_functions
        }
        return self.with_values(values) if values else self

    @property
    def tables(self) -> list[Account]:
        """Return the account of each table that was read."""
        return [*{table.key: table for one in self.each.values() for table in one.origins.tables}.values()]

    def with_each(self, changed: Iterable["Experiment"]) -> "Experiment":
        first, *_ = changed = [*changed]
        return (
            replace(self, spec=first.spec, members=dict(zip(self.members, changed, strict=True)))
            if self.members
            else first
        )

    def _with(self, **sections: object) -> "Experiment":
        return self.with_each(replace(one, spec=one.spec.model_copy(update=sections)) for one in self.each.values())

    def with_seed(self, seed: int) -> "Experiment":
        return self._with(seed=seed)

    def with_linear(self, linear: str | None) -> "Experiment":
        """Settle `grid.linear`, unless the file gives it."""
        if linear is None or self.written["grid"].get("linear") or self.spec.grid.scheme != SECOND_ORDER:
            return self
        return self._with(grid=self.spec.grid.model_copy(update={"linear": linear}))

    def with_start(self, start: Sequence[Mapping[str, float]] | Mapping[str, float] | None) -> "Experiment":
        """Settle `sampler.bridge.start`, unless the file gives it."""
        sampler = self.spec.sampler
        if not start or sampler.bridge.start is not None:
            return self
        bridge = sampler.bridge.model_copy(update={"start": start if isinstance(start, dict) else tuple(start)})
        return self._with(sampler=sampler.model_copy(update={"bridge": bridge}))

    def with_grid(self, keys: Mapping[str, object]) -> "Experiment":
        """Return the experiment with these keys of the grid, where it leaves them open. Its tables are read again."""
        grid = self.spec.grid
        is_open = {name: getattr(grid, name) is None for name in ("modes", "steps", "linear", "layers", "subgrid")}
        is_open |= {"points": is_open["modes"], "times": is_open["steps"], "scheme": is_open["steps"]}
        chosen = {("grid", key): value for key, value in keys.items() if is_open.get(key) and value is not None}
        return self.with_values(chosen | ({("grid", "split"): None} if is_open["steps"] else {}))

    def with_values(self, values: Mapping[Key, object]) -> "Experiment":
        """Return the experiment as if its file had given these values."""
        if self.members:
            return self.with_each(member.with_values(values) for member in self.members.values())
        data = dict(self.written)
        for (*path, last), value in values.items():
            node: Any = data
            for part in path:
                node[part] = dict(node.get(part) or {})
                node = node[part]
            node[last] = value
        origins, faults = replace(self.origins, tables=[]), list[Fault]()
        if (found := _resolved(data, origins, self.name, faults)) is None:
            raise origins.report(fault for fault in faults if not isinstance(fault, Caution))
        return found if self.spec.seed is None else found.with_seed(self.spec.seed)

    def warnings(self, more: Iterable[Caution] = ()) -> list[str]:
        """The keys of `more` are whole, with the name of any member."""
        cautions = [Caution((*key, *c.key), str(c)) for key, one in self.each.items() for c in one.cautions]
        return [self.origins.describe(caution) for caution in _said_once([*cautions, *more], len(self.members))]

    def _data(self) -> dict[str, Any]:
        data: dict[str, Any] = _with_formulas(self.spec.model_dump(mode="json", exclude_none=True), self.written)
        _shorten_profiles(data["spde"])
        if not self.members:
            return data
        layers, shared = {name: member._data() for name, member in self.members.items()}, dict[str, Any]()
        for parameters in (layer["spde"]["parameters"] for layer in layers.values()):
            shared |= {
                name: parameters.pop(name)
                for name in [*parameters]
                if name in self.shared and is_prior(parameters[name])
            }
        top = {section: value for section, value in data.items() if section not in LAYERED}
        layers = {name: {s: layer[s] for s in LAYERED if s in layer} for name, layer in layers.items()}
        functions = {
            name: declared.pop(name)
            for declared in (layer["spde"].get("functions", {}) for layer in layers.values())
            for name in [*declared]
            if name + COEFFICIENTS in self.shared
        }
        return top | {
            "spde": {"parameters": shared} | ({"functions": functions} if functions else {}),
            "experiments": layers,
        }

    def to_yaml(self) -> str:
        """Return a file that runs again as it is, with every default and all data written out."""
        style: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None, "width": 110}
        return str(yaml.dump(self._data(), Dumper=_Dumper, **style))


def _said_once(faults: Sequence[Fault], members: int) -> list[Fault]:
    """Return the faults, with one that all members of a study have as a single one for the top of the file."""
    counts, found = Counter((fault.key[2:], str(fault)) for fault in faults if fault.key[:1] == ("experiments",)), {}
    for fault in faults:
        key = fault.key[2:] if 1 < members == counts[fault.key[2:], str(fault)] else fault.key
        found[key, str(fault)] = type(fault)(key, str(fault))
    return [*found.values()]


def _resolved(data: dict[str, Any], origins: Origins, name: str, faults: list[Fault]) -> Experiment | None:
    """Return a single experiment, or None with the reasons in `faults`."""
    if spec := validate(data, faults):
        spec = resolve(spec, origins, faults)
    cautions = tuple(Caution(fault.key, str(fault)) for fault in faults if isinstance(fault, Caution))
    return Experiment(spec, origins, data, name, cautions) if spec and len(cautions) == len(faults) else None


def _study(data: dict[str, Any], origins: Origins, name: str) -> Experiment:
    members, faults, layers = {}, list[Fault](), experiments_in(data, origins)
    for label, layer in layers.items() or [("", {k: v for k, v in data.items() if k != "experiments"})]:
        key, found = ("experiments", label) if layers else (), list[Fault]()
        with renamed((), key, found):
            if member := _resolved(layer, origins.within((), key), name, found):
                members[label] = member
        faults += (fault for fault in found if not isinstance(fault, Caution))
    if faults:
        raise origins.report(_said_once(faults, len(layers)))
    if not layers:
        return members[""]
    shared = shared_unknowns(data, {label: member.spec for label, member in members.items()})
    return Experiment(next(iter(members.values())).spec, origins, data, name, (), members, shared)


def load_experiment(
    source: str | os.PathLike[str] | Mapping[str, Any],
    assignments: Iterable[str] = (),
    overrides: Mapping[str, Any] | None = None,
    holder: str = "experiment",
    in_each: Container[str] = (),
) -> Experiment:
    """Load a file, or a mapping that messages call its `holder`.

    `assignments` are `--set` texts, and `overrides` maps dotted keys to Python values. In the sections
    `in_each`, those apply to each of the listed experiments.
    """
    if isinstance(source, Mapping):
        name, document = "experiment", Document(Origins(Place(holder)))
        document.add_mapping(source)
    else:
        name, document = Path(source).stem, Document(Origins(Place(os.fspath(source))))
        document.add_file(expanded(source))
    for assignment in assignments:
        document.set_text(assignment, in_each)
    for key, value in (overrides or {}).items():
        document.set(key, value, in_each)
    try:
        return _study(document.data, document.origins, name)
    except Fault as fault:
        raise document.origins.report([fault]) from None
