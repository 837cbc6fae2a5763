"""A file with several experiments, taken apart into the raw data of each."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import product
from typing import Any

from pydantic import ValidationError

from ..engine.formulas.algebra import plus
from ..engine.priors import COEFFICIENTS
from ..errors import InputError
from .faults import OBSERVATION, Fault, Key, Origins, shown, suggest, value_at
from .files.document import merged
from .formulas.parameters import EXPERIMENT, is_prior
from .formulas.spelling import normalised
from .specs.data_file import DataFile, OpenTable, as_label
from .specs.experiment import ExperimentSpec
from .specs.spde import parameters_of

LAYERED = "spde", "grid", "observation", "observations", "quantities"  # the sections in which experiments may differ
PARAMETERS = "spde", "parameters"
MOST_EXPERIMENTS = 1000  # the samplers keep a matrix of all pairs of unknowns


def _nested(key: Key, value: object) -> dict[str, Any]:
    return {str(key[0]): _nested(key[1:], value) if key[1:] else value}


def _split_tables(node: Any, key: Key = ()) -> Iterator[tuple[Key, dict[str, Any]]]:
    """Yield the tables that have a column of experiments."""
    if isinstance(node, dict) and node.get("experiment") is not None and node.keys() & {"file", "text"}:
        yield key, node
    elif isinstance(node, dict) and key != PARAMETERS:
        for name, inner in node.items():
            yield from _split_tables(inner, (*key, name))


def _opened(key: Key, keys: dict[str, Any], origins: Origins) -> OpenTable:
    try:
        spec = DataFile.model_validate({name: keys.get(name) for name in DataFile.model_fields} | {"experiment": None})
    except ValidationError as error:
        raise Fault((*key, error.errors()[0]["loc"][0]), "is not valid; correct it") from None
    names = [keys.get(name) for name in ("experiment", "time", "x", "y", "value")]
    return OpenTable(spec, key, origins, [], [str(name) for name in names if isinstance(name, str | int)])


def _constants(opened: OpenTable, covariates: Any, labels: list[str], spde: Any) -> dict[str, dict[str, float]]:
    """Return the covariates that are constant within each experiment, with their values by its label."""
    found = {}
    for name, heading in covariates.items() if isinstance(covariates, dict) else ():
        if not isinstance(heading, str | int) or name in (value_at(spde, "parameters") or ()):
            continue
        numbers = opened.table.numbers(opened.table.find([str(heading)], "covariates")[0])
        pairs = {pair for pair in zip(labels, numbers.tolist(), strict=True) if pair[0] and not math.isnan(pair[1])}
        counts = Counter(label for label, _ in pairs)
        odd = next((label for label in labels if label and counts[label] != 1), None)
        if odd is None:
            found[name] = dict(pairs)
        elif re.search(rf"[^'\w]{re.escape(name)}\b|'{re.escape(name)}\b(?!':)", repr(spde)):
            trouble = f"stands in the equation, but has {counts[odd]} values in the experiment {shown(odd)}"
            raise Fault((*opened.key, "covariates", name), f"{trouble}; give it one, or make it a table of time")
    return found


def _layers_of_table(key: Key, keys: dict[str, Any], data: dict[str, Any], origins: Origins) -> dict[str, Any]:
    """Return for each label the layer that selects its rows, and that has its constant covariates as parameters."""
    opened, heading = _opened(key, keys, origins), str(keys["experiment"])
    table, spellings = opened.table, dict[float | str, str]()
    [column] = table.find([heading], "experiment")
    labels = [spellings.setdefault(as_label(cell), cell) for cell in table.cells(column)]
    table.require(column, [not label and row.has_datum for label, row in zip(labels, table.rows, strict=True)])
    constants, layers = _constants(opened, keys.get("covariates"), labels, data.get("spde")), {}
    varying = (
        {name: value for name, value in keys["covariates"].items() if name not in constants} if constants else None
    )
    for label in filter(None, spellings.values()):
        changes = {"experiment": None, "rows": {heading: label}} | ({"covariates": None} if constants else {})
        known = _nested(PARAMETERS, {name: values[label] for name, values in constants.items()}) if constants else {}
        layers[label] = [
            merged(known, _nested(key, changes)),
            *[_nested((*key, "covariates"), varying)] * bool(varying),
        ]
    return layers


def _from_tables(data: dict[str, Any], origins: Origins) -> dict[str, dict[str, Any]]:
    """Return the data of each experiment that a column names. An instrument without rows for it is left out."""
    by_table = {}
    for key, keys in _split_tables(data):
        try:
            by_table[key] = _layers_of_table(key, keys, data, origins)
        except InputError as error:
            raise Fault(key, str(error)) from None
    found = {label: data for layers in by_table.values() for label in layers}
    for label, (key, layers) in product(found, by_table.items()):
        if label in layers:
            found[label] = reduce(merged, layers[label], found[label])
        elif key[0] == "observations":
            found[label] = found[label] | {key[0]: {n: rest for n, rest in found[label][key[0]].items() if n != key[1]}}
        else:
            raise Fault(key, f"has no rows for the experiment {shown(label)}; add them, or select with `rows`")
    return found


def _checked_layers(listed: Any) -> dict[str, dict[str, Any]]:
    if not isinstance(listed, dict) or not listed:
        raise Fault("experiments", "needs a mapping from each name to what differs there, as in {cold: {spde: ...}}")
    for name, layer in listed.items():
        if not isinstance(layer, dict | None):
            raise Fault(("experiments", name), f"needs a mapping with some of {', '.join(LAYERED)}")
        for section in (layer or {}).keys() - {*LAYERED}:
            cure = "move it to the top" if section in ExperimentSpec.model_fields else suggest(section, LAYERED)
            raise Fault(("experiments", name, section), f"cannot differ between experiments; {cure}")
    return {name: layer or {} for name, layer in listed.items()}


def _is_by_experiment(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() == {"prior", "by"} and value["by"] == EXPERIMENT


def _alone(data: dict[str, Any], place: int, count: int) -> dict[str, Any]:
    """Give a parameter with `by: experiment` its plain prior, and this experiment's entry of a list of true values."""
    given = value_at(data, *PARAMETERS)
    for name in [name for name, value in given.items() if _is_by_experiment(value)] if isinstance(given, dict) else ():
        data = merged(data, _nested((*PARAMETERS, name), given[name]["prior"]))
        instruments = data["observations"] if isinstance(data.get("observations"), dict) else ()
        for key in [(*key, "truth", name) for key in (OBSERVATION, *(("observations", n) for n in instruments))]:
            if isinstance(values := value_at(data, *key), list) and len(values) == count:
                data = merged(data, _nested(key, values[place]))
    return data


def experiments_in(data: dict[str, Any], origins: Origins) -> dict[str, dict[str, Any]]:
    """Return the raw data of each experiment by its name, or nothing for a file that is just one."""
    top = {section: value for section, value in data.items() if section != "experiments"}
    found = _from_tables(top, origins)
    layers = {} if data.get("experiments") is None else _checked_layers(data["experiments"])
    for name in layers.keys() - found.keys() if found else ():
        raise Fault(("experiments", name), f"is no label in the table's column of experiments; {suggest(name, found)}")
    if (count := len(names := [*(found or layers)])) > MOST_EXPERIMENTS:
        raise Fault("experiments", f"there are {count:,}, and the limit is {MOST_EXPERIMENTS:,}; check the column")
    return {name: _alone(merged(found.get(name, top), layers.get(name, {})), i, count) for i, name in enumerate(names)}


def shared_unknowns(data: dict[str, Any], specs: Mapping[str, ExperimentSpec]) -> frozenset[str]:
    """Return the unknowns that the top of the file declares for all experiments, each of which must give one prior."""
    given, first = value_at(data, *PARAMETERS) or {}, dict[str, tuple[str, object]]()
    written = {normalised(name): name for name, value in given.items() if not _is_by_experiment(value)}
    shared = {name for name in written if is_prior(given[written[name]])}
    for label, spec in specs.items():
        parameters = parameters_of(spec.spde)
        for prior in (prior for prior in parameters.unknowns.priors if prior.name in shared):
            key = ("experiments", label, *PARAMETERS, written[prior.name])
            other, seen = first.setdefault(prior.name, (label, form := (prior, parameters.by.get(prior.name))))
            parents = parameters.names_in(plus(*prior.arguments)).split(", ")
            if seen != form or not shared.issuperset(filter(None, parents)):
                trouble = (
                    f"has another prior in {shown(other)}" if seen != form else "its prior has an unshared unknown"
                )
                cure = "give it one prior at the top, or add `by: experiment` there for an unknown in each"
                raise Fault(key, f"is shared, but {trouble}; {cure}")
    for name in value_at(data, "spde", "functions") or ():
        found = [parameters_of(spec.spde).functions.get(name) for spec in specs.values()]
        if len({*found} - {None}) > 1 or not all(shared >= {s[1:] for s in f.parents} for f in found if f):
            cure = "give it one prior and one scale at the top, or declare it in each experiment instead"
            raise Fault(("spde", "functions", name), f"is shared, but differs between the experiments; {cure}")
        shared.add(name + COEFFICIENTS)
    return frozenset(shared)
