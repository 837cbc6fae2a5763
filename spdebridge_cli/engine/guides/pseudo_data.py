"""Gaussian stand-ins for values of any distribution: the working responses and weights of a generalised linear model.

Each value gives a *direction* among its readings, a precision along that, and the precision times a response. These
are kept in a linearisation, with one entry for each noisy value, and can be averaged as its other arrays are.
"""

from collections.abc import Mapping

import numpy as np

from ..arrays import Floats
from ..distribution import VALUE, Distribution
from ..families import FAMILIES
from ..formulas.algebra import over, plus, power, times
from ..formulas.derivative import slope
from ..formulas.expression import Expression, Given, evaluate, rewrite, substitute, variables
from ..likelihood import Likelihood, Noisy, compressed_likelihood
from ..observation import Observation
from .linearisation import Linearisation, is_affine

DIRECTION, PRECISION, SHIFT = "direction of the data", "precision of the data", "precision times the data"
NEWTON_STEPS, MOST_PATHS, TYPICAL = 60, 64, 5
FURTHEST = 20  # sds from the paths to a response; a steep slope without curvature would else overshoot


def _mean(distribution: Distribution) -> Expression:
    return distribution.joined(lambda part: FAMILIES[part.family].mean(*part.arguments))


def _variance(distribution: Distribution) -> Expression:
    return distribution.joined(lambda part: FAMILIES[part.family].variance(VALUE, *part.arguments))


def _start(distribution: Distribution) -> Expression:
    return distribution.joined(lambda part: FAMILIES[part.family].start(VALUE, *part.arguments))


def is_gaussian(observation: Observation) -> bool:
    """Whether the log likelihood is quadratic in the path, so that the stand-ins are exact."""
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


def _stacked(observation: Observation, paths: Floats) -> Floats:  # (fields, paths, times, k)
    found = observation.readings(paths)
    return np.reshape([*found.values()], (len(found), len(paths), *observation.values.shape))


def gaps(observation: Observation, path: Floats, unknowns: Mapping[str, float]) -> Floats:  # (times, k)
    """From the mean of each value on this path to the value."""
    if (own := observation.likelihood) is None:
        return observation.values - observation.of(path)
    wanted, mean = _evaluated(observation, [_start(own), _mean(own)], _stacked(observation, path[None]), unknowns)[:, 0]
    return np.where(np.isnan(mean), np.inf, wanted - mean)


@np.errstate(all="ignore")
def suited_readings(observation: Observation, x0: Floats, unknowns: Mapping[str, float]) -> Floats:
    """(fields, 1, times, k): those that give each value a mean that suits it, by Newton's method from the state x0."""
    own = observation.distribution
    formulas = [_start(own), _mean(own), *(slope(_mean(own), name) for name in own.fields)]

    def at(readings: Floats) -> tuple[Floats, Floats]:
        wanted, mean, *slopes = _evaluated(observation, formulas, readings, unknowns)
        gap = np.where(observation.is_noisy, wanted - mean, 0)
        return np.where(np.isnan(gap), np.inf, np.abs(gap)), gap * np.array(slopes) / np.square(slopes).sum(axis=0)

    readings = _stacked(observation, np.broadcast_to(x0, (1, observation.steps[-1] + 1, len(x0))))
    readings = np.where(np.isfinite(at(readings)[1]), readings, 1.0)  # as where log(u) or u^2 starts from u = 0
    (gap, step), share = at(readings), np.ones(readings.shape[1:])
    enough = 1e-6 * np.fmin(gap, np.abs(_evaluated(observation, formulas[:1], readings, unknowns)[0]) + 1e-3 * gap)
    for _ in range(NEWTON_STEPS):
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
    """The values on the scale of the field. NaN for one that reads several fields, or that no reading suits."""
    own, readings = observation.distribution, suited_readings(observation, x0, unknowns)
    formulas = [_start(own), _mean(own), *(slope(_mean(own), name) for name in own.fields)]
    wanted, mean, *slopes = _evaluated(observation, formulas, readings, unknowns)[:, 0]
    reads = np.array(slopes) != 0
    is_met = np.isclose(mean, wanted, 1e-3, 1e-3 * np.abs(wanted[own.chosen]).mean()) & (reads.sum(axis=0) == 1)
    return np.where(is_met, (readings[:, 0] * reads).sum(axis=0), np.nan)


@np.errstate(all="ignore")
def _fitted(observation: Observation, readings: Floats, unknowns: Mapping[str, float]) -> Linearisation:
    """The weight is the family's, or the curvature of the log likelihood if that is more. Both are means over paths."""
    own, chosen, count = observation.distribution, observation.is_noisy, len(readings)

    def at(*formulas: Expression) -> Floats:  # (formulas, paths, values)
        return _evaluated(observation, [*formulas], readings, unknowns)[..., chosen]

    def mean(values: Floats) -> Floats:
        """Over the paths on which it is defined."""
        return np.asarray(np.nan_to_num(values, False, 0, 0, 0).sum(axis=-2) / is_defined.sum(axis=0).clip(1))

    def along(vectors: Floats) -> Floats:
        return np.asarray((direction[:, None] * vectors).sum(axis=0))

    scores = [slope(own.log_density_formula, name) for name in own.fields]
    log_density, variance = at(own.log_density_formula, _variance(own))
    is_defined = np.isfinite(log_density)
    slopes = at(*(slope(_mean(own), name) for name in own.fields)) * is_defined
    score = at(*scores) * is_defined
    direction = np.where(mean(slopes).any(axis=0), mean(slopes), mean(score))
    direction = np.nan_to_num(direction / direction[np.abs(direction).argmax(axis=0), np.arange(chosen.sum())])
    length = np.square(direction).sum(axis=0).clip(1)
    precision = mean((along(slopes) / length) ** 2 / variance) * (own.censored[chosen] == 0)
    score_along = mean(along(score)) / length
    if not is_gaussian(observation):
        second = at(*(slope(first, name) for first in scores for name in own.fields)) * is_defined
        curvature = -mean(along(np.array([*map(along, second.reshape(count, *score.shape))]))) / length**2
        precision = np.max([precision, curvature, (score_along / FURTHEST) ** 2], axis=0)
    shift = precision * mean(along(readings[..., chosen]) * is_defined) + score_along
    return {DIRECTION: direction, PRECISION: precision, SHIFT: shift}


def stand_ins_along(observation: Observation, paths: Floats, unknowns: Mapping[str, float]) -> Linearisation:
    """Nothing, where the data give exact stand-ins by themselves."""
    if is_gaussian(observation):
        return {}
    return _fitted(observation, _stacked(observation, paths[:MOST_PATHS]), unknowns)


@np.errstate(all="ignore")
def _relative_variance(observation: Observation, readings: Floats, unknowns: Mapping[str, float]) -> Expression:
    """How the unknowns change the variance of the stand-ins, at a few typical values.

    Where that depends on the reading, unknowns that move the mean are left out, since the reading moves with them.
    """
    own, ratios, is_exact = observation.distribution, list[Expression](), is_gaussian(observation)
    mean, variance, places = _mean(own), _variance(own), np.argwhere(observation.is_noisy)
    if is_exact:
        variance = over(variance, plus(*(power(slope(mean, name), 2.0) for name in own.fields)))
    spaced = (2 * np.arange(TYPICAL) + 1) * len(places) // (2 * TYPICAL) // TYPICAL * TYPICAL + np.arange(TYPICAL)
    for time, k in places[spaced % len(places)]:  # far apart, and not all of one sensor

        def entry(node: Expression, at: tuple[int, int] = (time, k)) -> Expression:
            return float(np.broadcast_to(node.array, own.chosen.shape)[at]) if isinstance(node, Given) else node

        known: dict[str, Expression] = dict(zip(own.fields, readings[:, time, k].tolist(), strict=True))
        known |= {name: members.symbols[members.member[time, k]] for name, members in own.members.items()}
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


def stand_in_likelihood(
    observation: Observation, linearisation: Linearisation | None, x0: Floats, unknowns: Mapping[str, float]
) -> Likelihood:
    """Without stand-ins in the linearisation, they start from the data."""
    own, chosen = observation.distribution, observation.is_noisy
    if linearisation is None or PRECISION not in linearisation:
        linearisation = _fitted(observation, suited_readings(observation, x0, unknowns), unknowns)
    direction, precision, shift = (linearisation[key] for key in (DIRECTION, PRECISION, SHIFT))
    response = np.divide(shift, precision, out=np.zeros_like(shift), where=precision > 0)
    readings = np.zeros((len(direction), *chosen.shape))
    readings[:, chosen] = direction * response / np.square(direction).sum(axis=0).clip(1e-300)

    # A value that reads one field has its site's row in that field, and one that mixes several has a row of its own.
    kept = np.flatnonzero((precision > 0) & direction.any(axis=0))
    time, site, direction = np.nonzero(chosen)[0][kept], observation.site[chosen][kept], direction[:, kept]
    rows = np.zeros((len(direction), len(own.rows), len(x0)))
    for table, entries in zip(rows, own.fields.values(), strict=True):
        table[:, entries] = own.rows
    mixes = np.abs(direction).sum(axis=0) != direction.max(axis=0, initial=0)
    mixed = np.einsum("fv,fvd->vd", direction[:, mixes], rows[:, site[mixes]])
    field = direction.argmax(axis=0) if len(kept) else kept
    row = np.where(mixes, rows[..., 0].size + np.cumsum(mixes) - 1, field * len(own.rows) + site)
    root = np.sqrt(precision[kept])
    data = Noisy(
        observation.steps[time], 0 * row, row, root * np.where(mixes, 1, direction.sum(axis=0)), root * response[kept]
    )
    variance = _relative_variance(observation, readings, unknowns) if unknowns else 1.0
    all_rows = np.vstack([rows.reshape(-1, len(x0)), mixed])
    return compressed_likelihood(data, all_rows, times(variance, Given(np.ones(1))), ((variance, np.ones(1)),))
