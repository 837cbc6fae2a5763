"""`observation.likelihood` as the engine's distribution, and the labels of the parameters with `by`."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain, product

import numpy as np
from numpy.typing import NDArray

from ..config.faults import Fault
from ..config.formulas.likelihood import form
from ..config.formulas.parameters import RESULT_NAMES, SENSOR, Parameters
from ..config.formulas.spelling import NAME
from ..config.readings.components import Readings, ranks
from ..config.readings.likelihood import Written, chosen_by
from ..config.tables.cells import is_number, number_in
from ..engine.arrays import Floats
from ..engine.correlation import Correlation
from ..engine.distribution import Distribution, Members, Part
from ..engine.families import FAMILIES, REAL, outside
from ..engine.formulas.algebra import over
from ..engine.formulas.expression import Given, Program, bind
from ..engine.model import Model
from ..engine.priors import Unknowns, symbol, varies
from ..problem.problem import Data

MOST_LABELS_PER_PARAMETER = 2000  # the samplers keep a matrix of all pairs of unknowns


def written_parts(data: Data, readings: Readings) -> list[tuple[Written, NDArray[np.bool_]]]:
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


def sensor_labels(data: Data, readings: Readings) -> list[str]:
    """Return the label of each site under `by: sensor`, which names the instrument too if there are several."""
    return [f"{data.key[1]}: {label}" if data.key[1:] else label for label in _sensor_labels(readings)]


def _counting(label: str) -> tuple[str, str]:
    """Return a sort key that puts T2 before T10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label), label


def _cells(
    name: str, by: str, data: Data, readings: Readings
) -> tuple[NDArray[np.bool_], NDArray[np.object_], list[str]]:
    """Return the values whose likelihood uses a parameter with `by`, the label of each, and the labels in order."""
    used = (chosen for written, chosen in written_parts(data, readings) if symbol(name) in written.variables)
    uses = np.any([np.zeros(readings.values.shape, bool), *used], axis=0)
    if by != SENSOR or not uses.any():
        cells = readings.labels[by][uses] if uses.any() else np.zeros(0, object)
        return uses, cells, []
    labels = np.array(sensor_labels(data, readings), dtype=object)
    return uses, labels[readings.site[uses]], [*labels[np.unique(readings.site[uses])]]


def _sorted(labels: Iterable[str]) -> list[str]:
    distinct = sorted({*labels}, key=_counting)
    return sorted(distinct, key=number_in) if all(map(is_number, distinct)) else distinct


def labelled(unknowns: Unknowns, parameters: Parameters, data: Sequence[tuple[Data, Readings]]) -> Unknowns:
    """Return the unknowns with one for each label. Their axis in a result is named after the column, if possible."""
    found, axes = {}, dict[str, tuple[str, ...]]()
    for name, axis in parameters.by.items():
        _, cells, sensors = zip(*(_cells(name, axis, *pair) for pair in data), strict=True)
        labels = tuple(chain(*sensors) if axis == SENSOR else _sorted(chain(*cells)))
        if not 0 < len(labels) <= MOST_LABELS_PER_PARAMETER:
            trouble = f"would make {len(labels):,} unknowns, where 1 to {MOST_LABELS_PER_PARAMETER:,} are possible"
            raise Fault(("spde", "parameters", name, "by"), f"{trouble}; name another column")
        is_free = re.fullmatch(NAME, axis) and axis not in {*RESULT_NAMES, *parameters.trees}
        found[name] = axis if is_free and axes.setdefault(axis, labels) == labels else f"{name}_label", labels
    return unknowns.labelled(found) if found else unknowns


def members_of(prior: Unknowns, parameters: Parameters, data: Data, readings: Readings) -> dict[str, Members]:
    found = {}
    for group in prior.groups:
        uses, cells, _ = _cells(group.prior.name, parameters.by[group.prior.name], data, readings)
        place, index = {label: i for i, label in enumerate(group.labels)}, np.full(uses.shape, -1)
        index[uses] = [place[cell] for cell in cells]
        found[symbol(group.prior.name)] = Members(tuple(prior.symbols[group.part]), index)
    return found


def correlation_of(data: Data, readings: Readings, model: Model) -> Correlation | None:
    """Return how the errors follow each other. The n-th replicates of a column form a series of their own."""
    if data.correlation is None:
        return None
    (key, reach), present = data.correlation, ~np.isnan(readings.values)
    known = {name: np.broadcast_to(table, present.shape)[present] for name, table in _known(readings, model).items()}
    site, sites, along = readings.site[present], readings.sites, known["x" if key[-1] == "x" else "t"]
    is_track = readings.moving and present.shape[1] == 1  # one sensor, which moves
    same = (
        [known["t"], np.array(sites.fields or [""] * len(sites.sensor))[site]]
        if key[-1] == "x"
        else [site * (not is_track)]
    )
    same.append(
        np.array(readings.headings or [""] * present.shape[1])[np.nonzero(present)[1]]
        if data.measurements.records.is_long
        else 0 * site
    )
    keys = [np.unique(column, return_inverse=True)[1] for column in same]
    keys.append(ranks(np.unique(along, return_inverse=True)[1], *keys))
    order, places = np.lexsort([along, *keys]), np.flatnonzero(present)
    follows = ~np.diff(np.array(keys)[:, order]).any(axis=0)
    if not follows.any():
        series = "time has two positions" if key[-1] == "x" else "sensor has two times"
        raise Fault(key, f"has nothing to correlate, since no {series}; remove it")
    previous, gaps = np.arange(present.size), np.full(present.size, np.inf)
    later, earlier = order[1:][follows], order[:-1][follows]
    previous[places[later]], gaps[places[later]] = places[earlier], along[later] - along[earlier]
    return Correlation(previous.reshape(present.shape), bind(over(Given(gaps.reshape(present.shape)), reach)))


def _known(readings: Readings, model: Model) -> dict[str, Floats]:  # each (times, k), or (times, 1)
    """Return the variables that the data give to a likelihood: the time, the position and the covariates."""
    known = {"t": model.times[readings.steps][:, None] if readings.given_times is None else readings.given_times}
    if readings.sites.centres is not None:
        known |= dict(
            zip(
                "xy",
                np.moveaxis(model.basis.chart.to_model(readings.sites.centres)[readings.site], -1, 0),
                strict=False,
            )
        )
    return known | readings.covariates


def _check_arguments(written: Written, part: Part, parameters: Parameters) -> None:
    """Refuse a likelihood if an argument that does not read the field can lie outside its range."""
    first = int(part.chosen.any(axis=1).argmax())
    for argument, (name, allowed) in zip(part.arguments, FAMILIES[part.family].arguments.items(), strict=True):
        if allowed == REAL or varies(argument):
            continue
        names, what = parameters.names_in(argument), f"the {name} in {form(part.family)}"
        (found,) = Program([argument])(parameters.probes(), first if names else slice(None))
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
    for written, chosen in written_parts(data, readings):
        arguments = tuple(bind(argument, **_known(readings, model)) for argument in written.arguments)
        parts.append(Part(written.family, arguments, chosen))
        _check_arguments(written, parts[-1], parameters)
    if not parts:
        return None
    # Formulas without values count too, so that the readings stay the same when a table grows.
    tables, fields, places = {}, {}, readings.sites.centres
    for (i, u), along in product(enumerate(space.fields), (None, *range(len(space.basis.bounds)))):
        if (name := u if along is None else f"{u}_{'xy'[along]}") in data.variables - readings.covariates.keys():
            tables[name], fields[name] = (
                rows if along is None else space.basis.slopes(np.asarray(places), along),
                space.part(i),
            )
    censored = np.zeros(readings.values.shape) if readings.censored is None else readings.censored
    members = members_of(prior, parameters, data, readings)
    return Distribution(tables, fields, tuple(parts), censored, members, correlation_of(data, readings, model))
