"""Gaussian pseudo-observations, by which a guide steers towards values of any distribution.

This file takes them from the slope and the curvature of the log likelihood along given paths, as the fit of a
generalised linear model does. That suits a search for a mode. `matching.py` has those that suit sampling.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from ..distribution import VALUE, Distribution
from ..families import FAMILIES
from ..formulas.algebra import over, plus, power, times
from ..formulas.derivative import slope
from ..formulas.expression import Expression, Given, evaluate, rewrite, substitute, variables
from ..formulas.terms import is_affine
from ..likelihood import Likelihood, Noisy, compressed_likelihood
from ..observation import Observation

MOST_NEWTON_STEPS = 60
MOST_PATHS = 64  # that the slopes are averaged over
TYPICAL_VALUES = 5  # at which the effect of the unknowns on the noise is read
FURTHEST_SDS = 20  # from the paths to a pseudo-observation; a steep slope without curvature would else overshoot


@dataclass(frozen=True)
class PseudoData:
    """One Gaussian pseudo-observation for each noisy value, in the order of the observation's table."""

    direction: Floats  # (fields, values): the combination of the value's readings that it observes
    precision: Floats  # 0 for one that does not steer
    shift: Floats  # the precision times the pseudo-observation
    ruled_out: Floats  # the share of the guide's proposals that the true likelihood all but rules out, where known

    @classmethod
    def silent(cls, observation: Observation) -> Self:
        """Return pseudo-observations that do not steer at all."""
        count = int(observation.is_noisy.sum())
        return cls(np.zeros((len(observation.distribution.fields), count)), *np.zeros((3, count)))

    def updated(self, chosen: NDArray[np.bool_], new: Self) -> Self:
        """Return a copy in which the chosen values have the pseudo-observations of `new`."""
        return type(self)(
            *(np.where(chosen, *pair) for pair in zip(vars(new).values(), vars(self).values(), strict=True))
        )

    def taken(self, places: Indices) -> Self:
        return type(self)(*(array[..., places] for array in vars(self).values()))


def _mean(distribution: Distribution) -> Expression:
    return distribution.joined(lambda part: FAMILIES[part.family].mean(*part.arguments))


def _variance(distribution: Distribution) -> Expression:
    variance = distribution.joined(lambda part: FAMILIES[part.family].variance(VALUE, *part.arguments))
    return over(variance, distribution.information)


def _start(distribution: Distribution) -> Expression:
    return distribution.joined(lambda part: FAMILIES[part.family].start(VALUE, *part.arguments))


def is_gaussian(observation: Observation) -> bool:
    """Tell whether the log likelihood is quadratic in the path, so that pseudo-observations are exact."""
    if observation.is_plain:
        return True
    distribution = observation.distribution
    if distribution.censored.any() or not all(FAMILIES[part.family].standardised for part in distribution.parts):
        return False
    readings = distribution.fields.keys()
    return is_affine(_mean(distribution), readings) and not variables(_variance(distribution)) & readings


def _evaluated(
    observation: Observation, formulas: list[Expression], readings: Floats, unknowns: Mapping[str, float]
) -> Floats:  # (fields, ..., times, k) -> (formulas, ..., times, k)
    inputs = {**dict(zip(observation.distribution.fields, readings, strict=True)), VALUE: observation.values}
    return np.array(observation.distribution.evaluated(formulas, inputs, unknowns))


def stacked_readings(observation: Observation, paths: Floats) -> Floats:  # (fields, paths, times, k)
    found = observation.readings(paths)
    return np.reshape([*found.values()], (len(found), len(paths), *observation.values.shape))


def _readings_of_state(observation: Observation, x: Floats) -> Floats:  # (fields, 1, times, k)
    return stacked_readings(observation, np.broadcast_to(x, (1, observation.steps[-1] + 1, len(x))))


def gaps(observation: Observation, path: Floats, unknowns: Mapping[str, float]) -> Floats:  # (times, k)
    """Return the distance from the mean of each value on this path to the value."""
    if (law := observation.likelihood) is None:
        return observation.values - observation.of(path)
    readings = stacked_readings(observation, path[None])
    wanted, mean = _evaluated(observation, [_start(law), _mean(law)], readings, unknowns)[:, 0]
    return np.where(observation.is_exact, 0, np.where(np.isnan(mean), np.inf, wanted - mean))


@np.errstate(all="ignore")
def suited_readings(observation: Observation, start: Floats, unknowns: Mapping[str, float]) -> Floats:
    """Return the readings that give each value a mean that suits it, by Newton's method from those in `start`.

    Both have the shape (fields, 1, times, k).
    """
    law = observation.distribution
    formulas = [_start(law), _mean(law), *(slope(_mean(law), name) for name in law.fields)]

    def at(readings: Floats) -> tuple[Floats, Floats]:
        wanted, mean, *slopes = _evaluated(observation, formulas, readings, unknowns)
        gap = np.where(observation.is_noisy, wanted - mean, 0)
        return np.where(np.isnan(gap), np.inf, np.abs(gap)), gap * np.array(slopes) / np.square(slopes).sum(axis=0)

    readings = np.where(np.isfinite(at(start)[1]), start, 1.0)  # as where log(u) or u^2 starts from u = 0
    (gap, step), share = at(readings), np.ones(readings.shape[1:])
    enough = 1e-6 * np.fmin(gap, np.abs(_evaluated(observation, formulas[:1], readings, unknowns)[0]) + 1e-3 * gap)
    for _ in range(MOST_NEWTON_STEPS):
        if not ((gap > enough) & np.isfinite(step).all(axis=0)).any():
            break
        new_gap, new_step = at(tried := readings + share * step)
        is_better = (new_gap < gap) & (np.isfinite(new_step).all(axis=0) | (new_gap == 0))
        readings, gap, step = (
            np.where(is_better, *pair) for pair in [(tried, readings), (new_gap, gap), (new_step, step)]
        )
        share = np.where(is_better, np.minimum(1, 4 * share), share / 4)
    return readings


def as_field(observation: Observation, x0: Floats, unknowns: Mapping[str, float]) -> Floats:  # (times, k)
    """Put the values on the scale of the field. One that reads several fields, or that no reading suits, is NaN."""
    law = observation.distribution
    readings = suited_readings(observation, _readings_of_state(observation, x0), unknowns)
    formulas = [_start(law), _mean(law), *(slope(_mean(law), name) for name in law.fields)]
    wanted, mean, *slopes = _evaluated(observation, formulas, readings, unknowns)[:, 0]
    reads = np.array(slopes) != 0
    is_met = np.isclose(mean, wanted, 1e-3, 1e-3 * np.abs(wanted[law.chosen]).mean()) & (reads.sum(axis=0) == 1)
    return np.where(is_met, (readings[:, 0] * reads).sum(axis=0), np.nan)


@np.errstate(all="ignore")
def expanded_at(observation: Observation, readings: Floats, unknowns: Mapping[str, float]) -> PseudoData:
    """Expand the log likelihood about the readings of some paths, and average over them.

    The precision is the family's weight in a generalised linear model, or the curvature if that is more.
    """
    law, chosen, count = observation.distribution, observation.is_noisy, len(readings)

    def at(*formulas: Expression) -> Floats:  # (formulas, paths, values)
        return _evaluated(observation, [*formulas], readings, unknowns)[..., chosen]

    def mean(values: Floats) -> Floats:
        """Average over the paths on which the likelihood is defined."""
        return np.asarray(np.nan_to_num(values, False, 0, 0, 0).sum(axis=-2) / is_defined.sum(axis=0).clip(1))

    def along(vectors: Floats) -> Floats:
        return np.asarray((direction[:, None] * vectors).sum(axis=0))

    scores = [times(law.information, slope(law.log_density_formula, name)) for name in law.fields]
    log_density, variance = at(law.log_density_formula, _variance(law))
    is_defined = np.isfinite(log_density)
    slopes = at(*(slope(_mean(law), name) for name in law.fields)) * is_defined
    score = at(*scores) * is_defined
    direction = np.where(mean(slopes).any(axis=0), mean(slopes), mean(score))
    direction = np.nan_to_num(direction / direction[np.abs(direction).argmax(axis=0), np.arange(chosen.sum())])
    length = np.square(direction).sum(axis=0).clip(1)
    precision = mean((along(slopes) / length) ** 2 / variance) * (law.censored[chosen] == 0)
    score_along = mean(along(score)) / length
    if not is_gaussian(observation):
        second = at(*(slope(first, name) for first in scores for name in law.fields)) * is_defined
        curvature = -mean(along(np.array([*map(along, second.reshape(count, *score.shape))]))) / length**2
        precision = np.max([precision, curvature, (score_along / FURTHEST_SDS) ** 2], axis=0)
    shift = precision * mean(along(readings[..., chosen]) * is_defined) + score_along
    return PseudoData(direction, precision, shift, np.zeros_like(shift))


def expanded_along(observation: Observation, paths: Floats, unknowns: Mapping[str, float]) -> PseudoData | None:
    """Return None where the data give exact pseudo-observations by themselves."""
    if is_gaussian(observation):
        return None
    return expanded_at(observation, stacked_readings(observation, paths[:MOST_PATHS]), unknowns)


@np.errstate(all="ignore")
def _relative_variance(observation: Observation, readings: Floats, unknowns: Mapping[str, float]) -> Expression:
    """Return a formula for how the unknowns change the variance of the pseudo-observations, at a few typical values.

    Where that depends on the reading, unknowns that move the mean are left out, since the reading moves with them.
    """
    law, ratios, is_exact = observation.distribution, list[Expression](), is_gaussian(observation)
    mean, variance, places = _mean(law), _variance(law), np.argwhere(observation.is_noisy)
    if is_exact:
        variance = over(variance, plus(*(power(slope(mean, name), 2.0) for name in law.fields)))
    count = TYPICAL_VALUES
    spaced = (2 * np.arange(count) + 1) * len(places) // (2 * count) // count * count + np.arange(count)
    for time, k in places[spaced % len(places)]:  # far apart, and not all of one sensor

        def entry(node: Expression, at: tuple[int, int] = (time, k)) -> Expression:
            return float(np.broadcast_to(node.array, law.chosen.shape)[at]) if isinstance(node, Given) else node

        known: dict[str, Expression] = dict(zip(law.fields, readings[:, time, k].tolist(), strict=True))
        known |= {name: members.symbols[members.member[time, k]] for name, members in law.members.items()}
        local_mean, local = (substitute(rewrite(formula, entry), known) for formula in (mean, variance))
        usual = float(evaluate(local_mean, **unknowns))
        fixed: dict[str, Expression] = {VALUE: usual}
        for name in () if is_exact else variables(local_mean):
            if not np.isclose(evaluate(local_mean, **{**unknowns, name: 1.1 * unknowns[name] + 0.1}), usual, 1e-9, 0):
                fixed[name] = unknowns[name]
        local = substitute(local, fixed)
        if variables(local) and 0 < (here := float(evaluate(local, **unknowns))) < np.inf:
            ratios.append(over(local, here))
    return over(plus(*ratios), float(len(ratios))) if ratios else 1.0


def pseudo_likelihood(
    observation: Observation, pseudo: PseudoData | None, x0: Floats, unknowns: Mapping[str, float]
) -> Likelihood:
    """Return the Gaussian likelihood of the pseudo-observations. If none are given, they are taken at the data."""
    law, chosen = observation.distribution, observation.is_noisy
    if pseudo is None:
        at_data = suited_readings(observation, _readings_of_state(observation, x0), unknowns)
        pseudo = expanded_at(observation, at_data, unknowns)
    direction, precision = pseudo.direction, pseudo.precision
    response = np.divide(pseudo.shift, precision, out=np.zeros_like(precision), where=precision > 0)
    readings = np.zeros((len(direction), *chosen.shape))
    readings[:, chosen] = direction * response / np.square(direction).sum(axis=0).clip(1e-300)

    # A value that reads one field has its site's row in that field, and one that mixes several has a row of its own.
    kept = np.flatnonzero((precision > 0) & direction.any(axis=0))
    time, site, direction = np.nonzero(chosen)[0][kept], observation.site[chosen][kept], direction[:, kept]
    rows = np.zeros((len(direction), len(observation.rows), len(x0)))
    for table, (name, entries) in zip(rows, law.fields.items(), strict=True):
        table[:, entries] = law.rows[name]
    mixes = np.abs(direction).sum(axis=0) != direction.max(axis=0, initial=0)
    mixed = np.einsum("fv,fvd->vd", direction[:, mixes], rows[:, site[mixes]])
    field = direction.argmax(axis=0) if len(kept) else kept
    row = np.where(mixes, rows[..., 0].size + np.cumsum(mixes) - 1, field * len(observation.rows) + site)
    root = np.sqrt(precision[kept])
    data = Noisy(
        observation.steps[time], 0 * row, row, root * np.where(mixes, 1, direction.sum(axis=0)), root * response[kept]
    )
    variance = _relative_variance(observation, readings, unknowns) if unknowns else 1.0
    all_rows = np.vstack([rows.reshape(-1, len(x0)), mixed])
    return compressed_likelihood(data, all_rows, times(variance, Given(np.ones(1))), ((variance, np.ones(1)),))
