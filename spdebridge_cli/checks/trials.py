"""Throwaway forward paths, which show whether a model runs, why it fails, and how many steps would do."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..config.dates import moment_name
from ..config.faults import Fault, dotted
from ..discretisation.discrete import Discrete
from ..discretisation.ranges import stray_lookup
from ..discretisation.truth import FailedPath
from ..engine.arrays import Floats
from ..engine.cost import TRIAL_CELLS
from ..engine.formulas.expression import evaluate, variables
from ..engine.guides.guide import no_guide
from ..engine.guides.linearisation import nonlinear_terms
from ..engine.model import Model
from ..engine.moments import Moments
from ..engine.priors import COEFFICIENTS, Unknowns, is_coefficient
from ..engine.reference.engine import NumpyEngine
from .stability import INACCURATE, UNSTABLE, Stiffness, field_sizes, stiffness, typical_states

MOST_STEPS = 16_000  # of a trial with more steps than the experiment's
RUNAWAY = 100  # times the size of a usual path
HUGE = 1e30  # a formula that fails on a larger field has merely overflowed

Settings = Sequence[Mapping[str, float]]  # of the unknowns


class Trial(NamedTuple):
    path: Floats
    stiffness: Stiffness | None  # None if the path failed


def trial(model: Model, unit: int | None = None) -> Trial:
    """Return one path of a model without unknowns, and its stiffness."""
    engine = NumpyEngine(model, no_guide(model))
    survives = engine.sweep(np.random.default_rng(0).standard_normal(model.shape)) > -np.inf
    return Trial(engine.path(), stiffness(model, engine.path()[None], unit) if survives else None)


@np.errstate(all="ignore")
def _failing_step(path: Floats) -> int:
    broken = np.flatnonzero(~np.isfinite(np.vecdot(path, path)))
    return int(broken[0]) if broken.size else len(path) - 1


def _finer_trials(discrete: Discrete, unknowns: Mapping[str, float]) -> Iterator[tuple[int, Trial]]:
    model, steps = discrete.model, 2 * discrete.model.steps
    while steps <= min(MOST_STEPS, TRIAL_CELLS / model.space.points):
        try:
            known = discrete.on(discrete.grid.split(steps // model.steps)).model.at(unknowns)
        except Fault:  # more times can take a table beyond its rows
            return
        yield steps, trial(known, model.steps)
        steps *= 2


class Refined(NamedTuple):
    steps: int | None  # that would do
    is_inherent: bool = False  # the path fails at the same time, however fine the grid


def refined(discrete: Discrete, unknowns: Mapping[str, float]) -> Refined:
    """The slopes of F along an unstable path mean little, so the steps are doubled until a path is stable. Where that
    would take too long, the slopes at the initial state must do.
    """
    failures, model, steps = list[float](), discrete.model, discrete.model.steps
    for steps, (path, found) in _finer_trials(discrete, unknowns):
        if found and found.rate <= UNSTABLE:
            return Refined(found.steps if found.rate > INACCURATE else steps)
        if not found and _failing_step(path) > 100:
            failures.append(_failing_step(path) / steps)
        if len(failures) > 2 and 0.85 * failures[-3] < failures[-1] <= failures[-3]:
            return Refined(None, is_inherent=True)
    known = model.at(unknowns)
    estimate = stiffness(known, np.tile(known.x0, (1, known.steps + 1, 1))).steps
    return Refined(estimate if estimate and estimate > steps else None)


def stiffness_of_run(
    discrete: Discrete, field: Moments, centres: Settings, outliers: Settings, has_time: bool
) -> Stiffness:
    """Return the stiffness at the stiffest of the `centres`; or at an outlier, if that is unstable."""
    model = discrete.model

    def at(unknowns: Mapping[str, float]) -> Stiffness:
        known = model.at(unknowns)
        return stiffness(known, typical_states(known, field.mean, np.sqrt(field.variance)))

    def is_confirmed(unknowns: Mapping[str, float]) -> bool:
        """The run's states need not be those that these values lead to, and a rare stiff moment does no harm."""
        (path, stiffness), usual = (trial(model.at(values)) for values in (unknowns, centres[0]))
        runs_away = (field_sizes(model, path) > RUNAWAY * field_sizes(model, usual.path)).any()
        return stiffness is None or (stiffness.rate > UNSTABLE and bool(runs_away))

    def worst_first(settings: Settings) -> list[tuple[Stiffness, Mapping[str, float]]]:
        return sorted(((at(unknowns), unknowns) for unknowns in settings), key=lambda pair: -pair[0].rate)

    central = worst_first(centres)[0]
    unstable = (
        pair for pair in worst_first(outliers if has_time else []) if pair[0].rate > max(UNSTABLE, central[0].rate)
    )
    result, unknowns = next((pair for pair in unstable if is_confirmed(pair[1])), central)
    if result.rate > UNSTABLE and has_time and nonlinear_terms(model.drift):
        return result._replace(steps=refined(discrete, unknowns).steps)
    return result


def _undefined_formula(discrete: Discrete, path: Floats, unknowns: Mapping[str, float]) -> str | None:
    """Name the formula that has no value at the last state of a failed path, and the cure."""
    model, n = discrete.model, _failing_step(path) - 1
    size = field_sizes(model, path[n])
    if size.max() > HUGE:
        return None
    is_calm = n == 0 or (size <= 2 * field_sizes(model, path[n - 1])).all()
    local = model.local_values(n, path[n])
    for key, tree in (formula for equation in discrete.problem.equations for formula in equation.pointwise()):
        values = evaluate(tree, **local, **unknowns)
        if stray := stray_lookup(tree, {**local, **unknowns}):
            return f"{dotted(key)} {stray}; extend the table, or keep its argument inside with min and max"
        failed = ~np.isfinite(values) if is_calm else np.isnan(values)
        if failed.any():
            names = [name for name in local if name in variables(tree)] or ["t"]
            at = ", ".join(f"{name} = {local[name][failed][0]:.4g}" for name in names)
            return f"{dotted(key)} is infinite or undefined at {at}; keep it defined, as in sqrt(max(u, 0))"
    return None


def _cure(discrete: Discrete, path: Floats, unknowns: Mapping[str, float]) -> str:
    known = discrete.model.at(unknowns)
    if not _failing_step(path) or not np.isfinite(known.step).all():
        return "the initial state, a variance or a decay rate is undefined, or far below 0"
    undefined = _undefined_formula(discrete, path, unknowns)
    found = trial(known).stiffness
    if undefined and (found or _failing_step(path) == 1):
        return undefined
    if found and found.rate <= UNSTABLE:
        return f"{discrete.grid.key_for(found.steps)} would do" if found.steps else "raise grid.steps or grid.split"
    if undefined:
        # An unstable step can throw a path out of a formula's domain.
        early = np.minimum(np.arange(len(path)), _failing_step(path) - 2)
        if stiffness(known, path[None, early]).rate <= 1:
            return undefined
    steps, is_inherent = refined(discrete, unknowns)
    if steps:
        trouble = "the step is too long for the terms that are stepped explicitly"
        return f"{trouble}, and {discrete.grid.key_for(steps)} would do"
    if is_inherent:
        return undefined or "it does so with far more steps too, so check the signs and sizes in the equation"
    return undefined or "raise grid.steps or grid.split, or check the signs and sizes in the equation"


def values_of(prior: Unknowns, unknowns: Mapping[str, float]) -> str:
    values = [*unknowns.values()]  # those with labels do not act on a path
    functions = dict.fromkeys(
        f"some {name.partition(COEFFICIENTS)[0]}" for name in prior.places if is_coefficient(name)
    )
    return ", ".join([*(f"{prior.names[i]} = {values[i]:.4g}" for i in prior.scalars), *functions])


@np.errstate(all="ignore")
def explanation(failure: FailedPath) -> str:
    discrete, path, unknowns = failure.discrete, failure.path, failure.unknowns
    model, prior = discrete.model, discrete.prior
    step, subject, cure = _failing_step(path), failure.subject, _cure(discrete, path, unknowns)
    if prior.free:
        subject, cure = f"{subject}, with {values_of(prior, unknowns)},", f"{cure}; or {failure.other_cure}"
    when = f"{moment_name(discrete.problem.clock, model.times[step])} (step {step} of {model.steps})"
    return f"{subject} blew up, or left the domain of a formula, at {when}; {cure}"
