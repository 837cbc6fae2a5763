"""The folds of a cross-validation: which values each leaves out, and how its fit predicts them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..config.faults import Fault, Key, dotted, shown
from ..config.specs.sampler import ValidateSpec
from ..diagnostics.scores import Accuracy
from ..discretisation.discrete import Discrete, discretise
from ..discretisation.distribution import written_parts
from ..discretisation.instruments import Instrument
from ..discretisation.study import Study
from ..engine.priors import Unknowns, symbol
from ..refinement.fields import nearest_steps
from .paths import PathDraws, drawn
from .rows import LABEL, NewRows, measured_rows
from .values import Predictor

KEY = "sampler", "validate", "by"
Masks = dict[tuple[Key, int], NDArray[np.bool_]]  # over the `measured_rows`, by experiment and number of instrument


class Fold(NamedTuple):
    name: str
    hidden: Masks  # from its fit
    scored: Masks


def _labels(by: str, key: Key, member: Discrete, instrument: Instrument, rows: NewRows) -> NDArray[Any]:
    if by in ("time", "future"):
        return _at_steps(member, instrument, rows)["time"]
    if by in ("experiment", "observation"):
        return np.full(len(rows), (*(key if by == "experiment" else instrument.data.key), "", "")[1], object)
    if LABEL + by not in rows.columns:
        cure = "choose sensor, time, future, experiment or observation"
        raise Fault(KEY, f"{shown(by)} would be a column, but {dotted(instrument.data.key)} has no table; {cure}")
    return rows[LABEL + by]


def _at_steps(member: Discrete, instrument: Instrument, rows: NewRows) -> NewRows:
    """Return the rows at the grid's times, where a fit takes them to be."""
    return rows.with_columns({"time": member.model.times[nearest_steps(member.model, rows["time"])]})


def folds_of(study: Study, spec: ValidateSpec) -> tuple[str, list[Fold]]:
    """Return what the folds go by, and the folds. Labels are dealt to them in turn, and the future in blocks."""
    cells = {
        (key, i): (key, member, instrument, measured_rows(instrument))
        for key, member in study.members.items()
        for i, instrument in enumerate(member.instruments)
    }
    present = {place: ~np.isnan(cell[-1]["value"]) for place, cell in cells.items()}
    for by in [spec.by] if spec.by else ["sensor", "time"]:
        labels = {place: _labels(by, *cell) for place, cell in cells.items()}
        distinct = [
            *dict.fromkeys(label for place in cells for label in labels[place][present[place]].tolist() if label != "")
        ]
        if len(distinct) > 1:
            break
    else:
        raise Fault(KEY, f"all values have the same {by}, so none can be left out; choose another")
    clock, is_time = next(iter(study.members.values())).problem.clock, by in ("time", "future")
    distinct = sorted(distinct) if is_time else distinct

    def masks(chosen: Sequence[Any]) -> Masks:
        wanted = {*chosen}
        return {at: present[at] & np.array([label in wanted for label in labels[at].tolist()]) for at in cells}

    def named(chosen: Sequence[Any]) -> str:
        texts = [clock.shown(label) if is_time else label for label in chosen]
        return "; ".join(texts) if len(texts) < 3 else f"{texts[0]}; {texts[1]}; and {len(texts) - 2:,} more"

    if by == "future":
        ends = np.linspace(0, len(distinct), min(spec.folds + 1, len(distinct)) + 1).round().astype(int)[1:]
        return by, [
            Fold(f"from {named(distinct[a : a + 1])}", masks(distinct[a:]), masks(distinct[a:b]))
            for a, b in pairwise(ends)
        ]
    if spec.folds < 2:
        raise Fault((*KEY[:2], "folds"), "would leave out all values at once; give 2 or more")
    shares = [distinct[i :: spec.folds] for i in range(min(spec.folds, len(distinct)))]
    return by, [Fold(named(chosen), masks(chosen), masks(chosen)) for chosen in shares]


def _without(member: Discrete, hidden: Sequence[NDArray[np.bool_]]) -> Discrete | None:
    """Return the experiment without these values, and the labels that only they have; or None if none is left."""
    data, parameters, used = [], member.problem.parameters, set[str]()
    for instrument, mask in zip(member.instruments, hidden, strict=True):
        measurements, records = instrument.data.measurements, instrument.data.measurements.records
        values = np.where(mask.reshape(records.values.shape), np.nan, records.values)
        if not np.isnan(values).all():
            measurements = replace(measurements, records=replace(records, values=values))
            data.append(replace(instrument.data, measurements=measurements))
            readings = measurements.on(member.problem, member.grid.times_or_steps)
            used.update(*(written.variables for written, _ in written_parts(data[-1], readings)))
    by = {name: column for name, column in parameters.by.items() if symbol(name) in used}
    priors = tuple(prior for prior in parameters.unknowns.priors if prior.name in by or prior.name not in parameters.by)
    problem = replace(
        member.problem, data=tuple(data), parameters=replace(parameters, by=by, unknowns=Unknowns(priors))
    )
    return discretise(problem, member.grid) if data else None


def study_without(study: Study, fold: Fold) -> Study:
    hidden = ([fold.hidden[key, i] for i in range(len(member.instruments))] for key, member in study.members.items())
    members = zip(study.members, study.each(_without, hidden), strict=True)
    return replace(study, members={key: member for key, member in members if member})


def _unseen(member: Discrete, other: PathDraws, shared: frozenset[str], rng: np.random.Generator) -> PathDraws:
    """Return paths of an experiment that a fit has not seen. What it does not share comes from the prior."""
    count, model = len(other.states), member.model
    unknowns = {name: values for name, values in other.unknowns.items() if name[1:].partition("[")[0] in shared}
    for name, prior in zip(member.prior.symbols, member.prior.priors[: len(member.prior.free)], strict=False):
        unknowns[name] = unknowns[name] if name in unknowns else drawn(prior, unknowns, [rng], count)[0]
    innovations = (rng.standard_normal(model.shape) for _ in range(count))
    return replace(other, member=member, unknowns=unknowns).swept(member, innovations)


def scored_rows(
    study: Study, fold: Fold, fits: Mapping[Key, PathDraws], seed: int, rng: np.random.Generator
) -> Iterator[dict[str, NDArray[Any]]]:
    """Yield for each instrument the values that the fold scores, with their predictions from its `fits`."""
    for (key, i), mask in fold.scored.items():
        if not mask.any():
            continue
        member, instrument = study.members[key], study.members[key].instruments[i]
        paths = fits.get(key) or _unseen(member, next(iter(fits.values())), study.shared, rng)
        paths = replace(paths, member=replace(paths.member, problem=member.problem))
        rows = _at_steps(member, instrument, given := measured_rows(instrument).only(mask))
        predictor, blocks = Predictor(paths, paths.states_for(np.zeros(0), rng), seed), []
        for _, found, accuracy in predictor.blocks(instrument.data, rows, rng):
            blocks.append(
                [np.nanmean(found.expected, axis=0), *np.nanquantile(found.y, [0.05, 0.95], axis=0), *accuracy]
            )
        names = [str((*each, "", "")[1]) for each in (key, instrument.data.key)]
        columns = dict(zip(("mean", "new_q5", "new_q95", *Accuracy._fields), np.hstack(blocks), strict=True))
        yield {"fold": np.full(len(rows), fold.name, object)} | given.described(names) | columns
