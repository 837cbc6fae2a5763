"""Writes what every command's result holds beside its draws: the data, the priors, any truth, and the stiffness."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..checks.stability import UNSTABLE, Stiffness
from ..checks.trials import stiffness_of_run
from ..config.experiment import Experiment
from ..discretisation.discrete import Discrete, Simulated
from ..discretisation.study import Study
from ..engine.arrays import Floats, Indices
from ..engine.moments import Moments
from .field import write_outline, write_truth
from .functions import write_functions
from .observed import write_columns, write_observed
from .predictive import Sample, has_new_values, stored_samples, write_replicas
from .quantities import write_quantities
from .result import Result
from .sections import experiments_of, groups_for, instrument_groups, instruments_of, write_pooled
from .times import mark_dates
from .unknowns import stored_draws, unknowns_for, write_derived, write_priors


def _outermost(draws: Floats, share: float, places: Indices) -> Floats:
    """Return the draws at either end of the range of the unknowns in these places, leaving out a share at each end."""
    if not draws.size:
        return np.zeros((0, draws.shape[-1]))
    pooled = np.concatenate(draws)
    rank = int(share * len(pooled))
    return pooled[np.unique(pooled[:, places].argsort(axis=0)[[rank, -1 - rank]])]


def _stiffness(
    file: Any, member: Discrete, field: Moments, medians: dict[str, float], draws: Floats, has_time: bool
) -> Stiffness:
    prior, is_posterior, centres = member.prior, "posterior" in file, [medians]
    if is_posterior and member.truth and prior:  # a stiff one can mimic a slow one
        centres.append(prior.by_symbol(member.truth.unknowns))
    if is_posterior and draws.size and not file.attrs["mixed"]:  # a long step can make a false mode for one chain
        centres += map(prior.by_symbol, np.median(draws, axis=1))
    # One unstable forward path is enough to spoil the summary.
    coefficients = np.flatnonzero(prior.is_coefficient)  # the first have the most variance
    outliers = map(prior.by_symbol, _outermost(draws, 0.05 * is_posterior, np.r_[prior.scalars, coefficients[:3]]))
    return stiffness_of_run(member, field, centres, [*outliers], has_time)


def _write_data(section: Any, one: Experiment, member: Discrete, sample: Sample, medians: dict[str, float]) -> None:
    for group, (data, _, observation) in instrument_groups(section, member):
        write_observed(group, member.model, observation, one.spec.instruments[data.key], medians)
        write_columns(group, one.origins.tables, one.origins.whole(data.key))
        if observation.likelihood and not has_new_values(group):
            replicas = "prior_predictive" if "prior" in group else "posterior_predictive"
            write_replicas(group, replicas, member.model, observation, sample, one.spec.seed or 0)
        if group is not section:
            mark_dates(group, one.spec.grid.clock)


def write_study(file: Any, experiment: Experiment, study: Study, fields: Sequence[Moments], has_time: bool) -> None:
    """Add to what the job has written. Without `has_time`, no finer steps are tried."""
    prior, groups, ones = study.prior, groups_for(file, study.members), experiment.each.values()
    draws = stored_draws(file, prior) if prior and file.attrs["draws"] else np.zeros((0, 0, len(prior)))
    centre = np.median(draws, axis=(0, 1)) if "posterior" in file and len(draws) else prior.values(prior.median)
    samples = stored_samples(file, study)
    each = zip(groups, ones, study.members.values(), study.parts, fields, samples, strict=True)
    for group, one, member, part, field, sample in each:
        medians = member.prior.by_symbol(centre[part.places])
        rate, steps = _stiffness(file, member, field, medians, draws[..., part.places], has_time)
        group.attrs.update(stiffness=rate, **{"steps_needed": steps} if steps else {})
        _write_data(group, one, member, sample, medians)
        write_quantities(group, member, sample)
        write_outline(group, member.problem.domain)
    file.attrs["stiffness"] = max(group.attrs["stiffness"] for group in groups)
    if file.attrs["stiffness"] > UNSTABLE and "converged" in file.attrs:
        file.attrs["converged"] = 0
    write_truth(file, study)
    if prior:
        write_priors(file, study, (one.spec.spde.parameters for one in ones))
        write_derived(file, study)
        write_functions(file, study, samples, draws)
    for group, one in zip(groups, ones, strict=True):
        mark_dates(group, one.spec.grid.clock)
    write_pooled(file, study)


def stored_truths(result: Result, study: Study) -> Iterator[Simulated | None]:
    values = np.array([unknown.truth for unknown in unknowns_for(result, study.prior)])
    for view, member, part in zip(experiments_of(result).values(), study.members.values(), study.parts, strict=True):
        if "truth/modes" not in view or member.observation is None:
            yield None
            continue
        table, path = np.full(member.observation.values.shape, np.nan), view["truth/modes"]
        for cells, instrument in zip(member.cells, instruments_of(view).values(), strict=True):
            table[cells] = instrument["observed_data/y"]
        yield Simulated(path.reshape(len(path), -1), values[part.places], table)
