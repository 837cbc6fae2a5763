"""`observation.likelihood` as the engine's distribution, and the labels of the parameters with `by`."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..config.faults import Fault
from ..config.formulas.likelihood import form
from ..config.formulas.parameters import RESULT_NAMES, SENSOR, Parameters
from ..config.formulas.spelling import NAME
from ..config.readings.components import Readings
from ..config.readings.likelihood import Written, chosen_by
from ..config.tables.cells import is_number
from ..engine.arrays import Floats, Indices
from ..engine.distribution import Distribution, Members, Part
from ..engine.families import FAMILIES, REAL, outside
from ..engine.formulas.expression import Program, bind, variables
from ..engine.model import Model
from ..engine.priors import Unknowns, is_symbol, symbol
from ..problem.problem import Data

MAX_LABELS_PER_PARAMETER = 2000  # the samplers keep a matrix of all pairs of unknowns


def _written_parts(data: Data, readings: Readings) -> list[tuple[Written, NDArray[np.bool_]]]:
    """Return each likelihood of the experiment, with the mask of the values that it applies to."""
    written = data.likelihoods
    fields = np.array(readings.sites.fields or [None] * len(readings.sites.sensor), dtype=object)[readings.site]
    return list(chosen_by(written, fields, ~np.isnan(readings.values))) if written else []


def _sensor_labels(readings: Readings) -> list[str]:
    """Return a distinct label for each site: the heading of its column, its position, or its number."""
    sites, headings = readings.sites, readings.headings or ()
    if len({*headings}) == len(headings) == len(sites.sensor) > 1 and not any(
        h.startswith("column ") for h in headings
    ):
        return [*headings]
    positions = sites.sensor[:, None] + 1 if sites.centres is None else sites.centres
    labels = [", ".join(f"{number:.12g}" for number in position) for position in positions]
    if sites.fields and len({*sites.fields}) > 1:
        labels = [f"{field} at {label}" for field, label in zip(sites.fields, labels, strict=True)]
    return labels if len({*labels}) == len(labels) else [str(i + 1) for i in range(len(labels))]


def _counting(label: str) -> tuple[str, str]:
    """Return a sort key that puts T2 before T10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label), label


def _labels(by_name: dict[str, str], data: Data, readings: Readings) -> Iterator[tuple[str, tuple[str, ...], Indices]]:
    """Yield each parameter with `by`: its name, its labels, and the index of each value's label.

    The index is -1 for a value whose likelihood does not use the parameter.
    """
    parts = _written_parts(data, readings) if by_name else []
    for name, by in by_name.items():
        index = np.full(readings.values.shape, -1)
        uses = np.any([index > 0, *(chosen for written, chosen in parts if symbol(name) in written.variables)], axis=0)
        order: NDArray[Any]
        if by == SENSOR:
            cells, order = np.array(_sensor_labels(readings), dtype=object)[readings.site[uses]], readings.site[uses]
        else:
            cells = readings.labels[by][uses]
            distinct = sorted({*cells}, key=_counting)
            if all(map(is_number, distinct)):
                distinct.sort(key=lambda label: float(label.replace(",", ".")))
            ranks = {label: rank for rank, label in enumerate(distinct)}
            order = np.array([ranks[cell] for cell in cells])
        _, first, index[uses] = np.unique(order, return_index=True, return_inverse=True)
        if not 0 < len(first) <= MAX_LABELS_PER_PARAMETER:
            trouble = f"would make {len(first):,} unknowns, where 1 to {MAX_LABELS_PER_PARAMETER:,} are possible"
            raise Fault(("spde", "parameters", name, "by"), f"{trouble}; name another column")
        yield name, tuple(cells[first]), index


def labelled(unknowns: Unknowns, parameters: Parameters, data: Data, readings: Readings) -> Unknowns:
    """Return the unknowns with one for each label. Their axis in a result is named after the column, if possible."""
    found, axes = {}, dict[str, tuple[str, ...]]()
    for name, labels, _ in _labels(parameters.by, data, readings):
        axis = parameters.by[name]
        is_free = re.fullmatch(NAME, axis) and axis not in {*RESULT_NAMES, *parameters.trees}
        found[name] = axis if is_free and axes.setdefault(axis, labels) == labels else f"{name}_label", labels
    return unknowns.labelled(found) if found else unknowns


def _known(readings: Readings, model: Model) -> dict[str, Floats]:  # each (times, k), or (times, 1)
    """Return the variables that the data give to a likelihood: the time, the position and the covariates."""
    known = {"t": model.times[readings.steps][:, None] if readings.given_times is None else readings.given_times}
    if readings.sites.centres is not None:
        known |= dict(zip("xy", np.moveaxis(readings.sites.centres[readings.site], -1, 0), strict=False))
    return known | readings.covariates


def _check_arguments(written: Written, part: Part, parameters: Parameters) -> None:
    """Refuse a likelihood if an argument that does not read the field can lie outside its range."""
    first = int(part.chosen.any(axis=1).argmax())
    for argument, (name, allowed) in zip(part.arguments, FAMILIES[part.family].arguments.items(), strict=True):
        if allowed == REAL or not all(map(is_symbol, variables(argument))):
            continue
        names, what = parameters.names_in(argument), f"the {name} in {form(part.family)}"
        (found,) = Program([argument])(parameters.probes(250, far=False), first if names else slice(None))
        if (outside(found, allowed) & (found != 0 if names else True) & part.chosen[first if names else ...]).any():
            cause = (
                f", but the prior of {names} allows other values; choose one that does not" if names else "; correct it"
            )
            raise Fault(written.key, f"{what} must be {allowed}{cause}")


def build_distribution(
    parameters: Parameters, data: Data, readings: Readings, model: Model, prior: Unknowns, rows: Floats
) -> Distribution | None:
    """Return the distribution of the values, or None without a likelihood. `rows` says how each site reads a field."""
    space, parts = model.space, []
    for written, chosen in _written_parts(data, readings):
        arguments = tuple(bind(argument, **_known(readings, model)) for argument in written.arguments)
        parts.append(Part(written.family, arguments, chosen))
        _check_arguments(written, parts[-1], parameters)
    if not parts:
        return None
    members = {
        symbol(name): Members(tuple(prior.symbols[group.part]), index)
        for (name, _, index), group in zip(_labels(parameters.by, data, readings), prior.groups, strict=True)
    }
    # Formulas without values count too, so that the readings stay the same when a table grows.
    used = frozenset[str]().union(*(written.variables for written in data.likelihoods.values()))
    fields = {name: space.part(i) for i, name in enumerate(space.fields) if name in used}
    censored = np.zeros(readings.values.shape) if readings.censored is None else readings.censored
    return Distribution(rows, fields, tuple(parts), censored, members)
