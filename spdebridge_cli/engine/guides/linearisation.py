"""An affine approximation of F, with the mean value and the mean slope of each formula over some paths."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..amplitude import Amplitude, noise_name
from ..arrays import Floats
from ..drift import Drift, Term, stretches
from ..formulas.algebra import plus, times
from ..formulas.derivative import slope
from ..formulas.expression import Expression, Given, Program, variables
from ..formulas.terms import is_affine
from ..model import Model

# For each term that is not affine already: its offset, and its slopes. All are (rows, nodes), or (rows, 1) at an end.
Linearisation: TypeAlias = dict[str, Floats]
PATH = "path"  # its key for the mean of those paths


def _slopes(drift: Drift, term: Term) -> dict[str, Expression]:
    reads = {name for name, port in drift.reads.items() if term.port.pointwise or not port.pointwise}
    return {name: slope(term.formula, name) for name in drift.reads if name in variables(term.formula) & reads}


def nonlinear_terms(drift: Drift) -> dict[int, Term]:
    return {i: term for i, term in enumerate(drift.terms) if not is_affine(term.formula, drift.reads.keys())}


@np.errstate(all="ignore")
def mean_amplitudes(model: Model, paths: Floats) -> Linearisation:  # (paths, N + 1, D)
    """Return the mean amplitude of each field's noise, on the nodes and with their weights, if there is one."""
    if (drift := model.amplitude) is None:
        return {}
    names, nodes = [*map(noise_name, model.space.fields)], len(model.basis.weights)
    program = Program(slope(term.formula, name) for term, name in zip(drift.terms, names, strict=True))
    found = np.empty((len(names), model.steps, nodes))
    for n in stretches(model.steps, len(paths) * nodes):
        for mean, values in zip(found[:, n], program(drift.read(np.tile(paths[:, n], 2)), n), strict=True):
            mean[:] = np.broadcast_to(np.nan_to_num(values, True, 0, 0, 0), (len(paths), *mean.shape)).mean(axis=0)
    return dict(zip(names, found, strict=True))


@np.errstate(all="ignore")
def linearise(model: Model, paths: Floats) -> Linearisation:  # (paths, N + 1, D)
    """Linearise a model without unknowns along these paths."""
    linearisation: Linearisation = {}
    path, amplitudes = paths.mean(axis=0), mean_amplitudes(model, paths)
    drift, nodes, paths = model.drift, len(model.basis.weights), model.stages.states(paths[:, :-1])
    count, steps = paths.shape[:2]
    for i, term in nonlinear_terms(drift).items():
        slopes, width = _slopes(drift, term), nodes if term.port.pointwise else 1
        program, found = Program([term.formula, *slopes.values()]), np.empty((1 + len(slopes), steps, width))
        for n in stretches(steps, count * nodes):
            reads = drift.read(paths[:, n])
            for mean, values in zip(found[:, n], program(reads, n), strict=True):
                finite = np.where(np.isfinite(values), values, 0.0)
                mean[:] = np.broadcast_to(finite, (count, *mean.shape)).mean(axis=0)
            for mean, name in zip(found[1:, n], slopes, strict=True):
                found[0, n] -= mean * reads[name].mean(axis=0)
        linearisation |= dict(zip([f"{i}", *(f"{i} {name}" for name in slopes)], found, strict=True))
    return linearisation | amplitudes | {PATH: path}


def towards(old: Linearisation | None, new: Linearisation, share: float) -> Linearisation:
    """Move a share of the way to the new one. None is F = 0, from which only the terms of F move part of the way."""
    old = old or {key: values * (not key[0].isdigit()) for key, values in new.items()}
    return {key: share * values + (1 - share) * old[key] for key, values in new.items()}


def _compact(values: Floats) -> Expression:
    for axis in (0, 1):
        if not np.ptp(values, axis=axis).any():
            values = values.take([0], axis=axis)
    return Given(values) if values.size > 1 else float(values.item())


def steady_amplitude(model: Model, linearisation: Linearisation | None) -> tuple[Amplitude | None, Floats | float]:
    """Return an amplitude that does not depend on the state, and its rms for each entry.

    Without a linearisation it follows the path without noise.
    """
    if (drift := model.amplitude) is None:
        return None, 1.0
    names, weights = [*map(noise_name, model.space.fields)], model.basis.weights
    means = linearisation or mean_amplitudes(model, model.path_without_noise()[None])
    terms = (
        term._replace(formula=times(Given(means[name]), name)) for term, name in zip(drift.terms, names, strict=True)
    )
    rms = [np.sqrt(np.mean(means[name] ** 2 @ (1 / weights)) / weights.sum()) for name in names]
    amplitude = Amplitude(replace(drift, terms=tuple(terms)), model.by_kind(model.unit_sd_formula), model.kinds.of_step)
    return amplitude, np.repeat(rms, model.space.block)


def linearised_drift(drift: Drift, linearisation: Linearisation | None) -> Drift:
    """Return the affine drift of a linearisation. None is F = 0, which leaves only the terms of held ends."""
    if linearisation is None:
        return replace(drift, terms=tuple(term for term in drift.terms if term.linear))

    def straightened(i: int, term: Term) -> Term:
        if f"{i}" not in linearisation:
            return term
        slopes = (
            times(_compact(linearisation[f"{i} {name}"]), name)
            for name in drift.reads
            if f"{i} {name}" in linearisation
        )
        return term._replace(formula=plus(_compact(linearisation[f"{i}"]), *slopes))

    return replace(drift, terms=tuple(straightened(i, term) for i, term in enumerate(drift.terms)))
