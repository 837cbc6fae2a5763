"""The log likelihood of the noisy values, and its adjoint."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..likelihood import Likelihood
from .jit import inline
from .products import dot
from .simd import LANES, load, padded, store, total, zeros


class MisfitPlan(NamedTuple):
    """The arrays of a `Likelihood`, laid out for the kernels. See `Noisy` for their meaning."""

    rows: Floats  # empty if each picks one entry of the state
    bounds: Indices
    row: Indices
    level: Indices
    weight: Floats
    target: Floats
    residual: Floats  # recorded by a sweep, for its adjoint


def plan_misfit(likelihood: Likelihood, steps: int) -> MisfitPlan:
    values, picked = likelihood.values, likelihood.picked
    rows, row = (padded(likelihood.rows), values.row) if picked is None else (zeros(0, 0), picked[values.row])
    return MisfitPlan(
        rows, likelihood.bounds(steps), row, values.level, values.weight, values.target, np.zeros(len(row))
    )


@inline
def misfit(data: MisfitPlan, n: int, x: Floats, precision: Floats) -> float:
    """Return half the sum of the squared standardised residuals of the noisy values at step n."""
    squares = 0.0
    for i in range(data.bounds[n], data.bounds[n + 1]):
        reading = total(dot(data.rows, data.row[i] * x.size, x)) if len(data.rows) else x[0, data.row[i]]
        data.residual[i] = data.target[i] - data.weight[i] * reading
        squares += precision[data.level[i]] * data.residual[i] ** 2
    return squares / 2


@inline
def misfit_adjoint(data: MisfitPlan, n: int, precision: Floats, x_bar: Floats, precision_bar: Floats) -> None:
    """Add the gradient of minus `misfit` at step n to `x_bar` and `precision_bar`."""
    for i in range(data.bounds[n], data.bounds[n + 1]):
        pull = precision[data.level[i]] * data.residual[i] * data.weight[i]
        precision_bar[data.level[i]] -= data.residual[i] ** 2 / 2
        if len(data.rows):
            for j in range(0, x_bar.size, LANES):
                store(x_bar, j, load(x_bar, j) + pull * load(data.rows[data.row[i]], j))
        else:
            x_bar[data.row[i]] += pull
