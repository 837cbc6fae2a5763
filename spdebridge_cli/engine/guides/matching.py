"""Pseudo-observations that give a prediction the mean and the variance which the true likelihood would give it.

That is one update of expectation propagation. An outlier then hardly steers, and a limit of detection steers only as
far as it cuts into the prediction. Readings are counted in sds of the prediction, from its mean.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ..arrays import Floats
from ..distribution import VALUE
from ..formulas.algebra import times
from ..formulas.expression import Program, bind, with_arrays
from ..observation import Observation
from .pseudo_data import FURTHEST_SDS, PseudoData, expanded_at, stacked_readings, suited_readings

PREDICTION_NODES = np.linspace(-6, 6, 25)
NODES_PER_ROUND, ROUNDS = 24, 2  # that are added where the mass was found
VALUES_AT_ONCE = 2048
RULED_OUT_RATIO = 1e-3  # of the true density to the guide's: a thousand particles would have none there


def _log_likelihood(observation: Observation, unknowns: Mapping[str, float]) -> Program:
    """Return the log likelihood as a formula in the readings, whose known arrays have a row for each noisy value."""
    law, chosen = observation.distribution, observation.is_noisy

    known: dict[str, Floats | float] = {**unknowns, **law.labelled_values(unknowns), VALUE: observation.values}
    formula = bind(times(law.information, law.log_density_formula), **known)
    return Program([with_arrays(formula, lambda array: np.broadcast_to(array, chosen.shape)[chosen][:, None])])


def _masses(nodes: Floats, log_density: Floats) -> Floats:  # all (values, nodes)
    """Return each node's share of the density, by the trapezoidal rule."""
    widths = np.gradient(nodes, axis=1)
    masses = widths * np.exp(log_density - log_density.max(axis=1, keepdims=True))
    return np.asarray(masses / masses.sum(axis=1, keepdims=True))


def _moments(nodes: Floats, masses: Floats) -> tuple[Floats, Floats]:
    mean = np.vecdot(masses, nodes)
    return mean, np.vecdot(masses, (nodes - mean[:, None]) ** 2)


def _more_nodes(nodes: Floats, log_density: Floats) -> Floats:
    """Return nodes at even quantiles of a flattened density that reaches one node further than the true one."""
    higher = np.maximum(log_density[:, 1:], log_density[:, :-1])
    masses = np.diff(nodes) * np.exp((higher - higher.max(axis=1, keepdims=True)) / 3)
    total = np.nan_to_num(np.cumsum(masses, axis=1) / masses.sum(axis=1, keepdims=True), nan=1)
    # Each value's quantiles get a unit interval of their own, so that one interpolation serves all.
    offsets, levels = 2 * np.arange(len(nodes))[:, None], (np.arange(NODES_PER_ROUND) + 0.5) / NODES_PER_ROUND
    return np.interp(offsets + levels, (offsets + np.pad(total, ((0, 0), (1, 0)))).ravel(), nodes.ravel())


def _matched(log_likelihood: Callable[[Floats], Floats], datum: Floats, width: Floats) -> Floats:  # (3, values)
    """Return the precision, the shift and the share that is ruled out, for a standard normal prediction.

    The likelihood may have a peak or an edge of the given width at the datum, however narrow and far that is.
    """
    reach = np.arcsinh(PREDICTION_NODES[-1] / width.clip(max=1))
    around = datum[:, None] + width.clip(max=1)[:, None] * np.sinh(np.outer(reach, np.linspace(-1, 1, 33)))
    nodes, log_density = np.zeros((2, len(datum), 0))
    for turn in range(1 + ROUNDS):
        new = _more_nodes(nodes, log_density) if turn else np.c_[around, np.tile(PREDICTION_NODES, (len(datum), 1))]
        found = np.nan_to_num(log_likelihood(new), nan=-np.inf, neginf=-np.inf) - new**2 / 2
        order = np.argsort(np.c_[nodes, new], axis=1)
        nodes, log_density = (
            np.take_along_axis(np.c_[pair], order, 1) for pair in [(nodes, new), (log_density, found)]
        )
    masses = _masses(nodes, log_density)
    # The prediction's moments come from the same nodes, so that their error cancels for a value that says little.
    (mean, variance), (mean_before, variance_before) = (
        _moments(nodes, masses),
        _moments(nodes, _masses(nodes, -(nodes**2) / 2)),
    )
    mean = mean - mean_before
    precision = np.maximum(variance_before / variance - 1, (mean / FURTHEST_SDS) ** 2)
    proposed = _masses(nodes, -(1 + precision[:, None]) * (nodes - mean[:, None]) ** 2 / 2)
    ruled_out = np.vecdot(proposed, masses < RULED_OUT_RATIO * proposed)
    return np.array([precision, (1 + precision) * mean, ruled_out])


@np.errstate(all="ignore")
def matched_to(observation: Observation, paths: Floats, unknowns: Mapping[str, float]) -> PseudoData:
    """Return the pseudo-observations for the prediction that these paths make, which must not have seen the values.

    A value whose prediction has no spread, or makes it impossible, gets the one that is taken at the datum.
    """
    readings, chosen = stacked_readings(observation, paths), observation.is_noisy
    centres = readings.mean(axis=1, keepdims=True)
    at_data = expanded_at(observation, suited_readings(observation, centres, unknowns), unknowns)
    readings, centres = readings[..., chosen], centres[:, 0, chosen]
    observed = np.einsum("fv,fpv->pv", at_data.direction, readings)
    mean, sd = observed.mean(axis=0), observed.std(axis=0)
    per_sd = np.einsum("fpv,pv->fv", readings, (observed - mean) / sd) / len(paths)  # how each reading moves along
    datum = np.nan_to_num((at_data.shift / at_data.precision - mean) / sd, posinf=0, neginf=0)
    width, program = np.nan_to_num(at_data.precision**-0.5 / sd, nan=1), _log_likelihood(observation, unknowns)

    def log_likelihood(values: slice, nodes: Floats) -> Floats:
        at = centres[:, values, None] + per_sd[:, values, None] * nodes
        return program(dict(zip(observation.distribution.fields, at, strict=True)), values)[0]

    blocks = (slice(i, i + VALUES_AT_ONCE) for i in range(0, len(sd), VALUES_AT_ONCE))
    precision, shift, ruled_out = np.hstack([_matched(partial(log_likelihood, b), datum[b], width[b]) for b in blocks])
    found = PseudoData(at_data.direction, precision / sd**2, (shift + precision * mean / sd) / sd, ruled_out)
    return at_data.updated(np.isfinite(found.shift) & (sd > 1e-9 * np.abs(mean)), found)
