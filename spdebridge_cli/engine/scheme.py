"""The time step, x_{n+1} = E x_n + Phi F + s w_n.

Under a first-order scheme F is the drift at (t_n, x_n). The second-order scheme (Cox and Matthews, 2002) first predicts
p = E x_n + Phi F(t_n, x_n), and then takes for F a weighted mean of the drifts at (t_n, x_n) and at (t_{n+1}, p).
"""

import math
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .arrays import Floats
from .drift import Drift, Steps, stretches
from .formulas.algebra import minus, over, plus, times, where
from .formulas.expression import Expression, call, evaluate

Value = TypeVar("Value")
STAGES = {"semi-implicit": 1, "exponential": 1, "second-order": 2}  # evaluations of the drift in a step


class Coefficients(NamedTuple, Generic[Value]):
    E: Value
    Phi: Value
    s: Value
    late: Value  # the weight of the drift at the prediction


def _relative_growth(z: Expression) -> Expression:
    """(exp(z) - 1) / z, by its series where the quotient or its slope would lose digits."""
    series = plus(1.0, times(z, plus(1 / 2, times(z, plus(1 / 6, times(z, 1 / 24))))))
    return where(call("less", call("abs", z), 1e-4), series, over(call("expm1", z), z))


def _late_weight(z: Expression) -> Expression:
    """It makes the step exact for a drift that is linear in time."""
    series = plus(0.5, times(z, plus(-1 / 12, times(z, z, 1 / 720))))
    return where(call("less", call("abs", z), 1e-2), series, minus(over(1.0, z), over(1.0, call("expm1", z))))


def scheme_formulas(scheme: str, a: Expression, q: Expression, dt: float) -> Coefficients[Expression]:
    if scheme == "semi-implicit":
        divisor = plus(1.0, times(a, dt))
        E = where(call("less", 0.0, divisor), over(1.0, divisor), math.nan)  # a mode may not outgrow the step
        return Coefficients(E, times(dt, E), times(call("sqrt", times(q, dt)), E), 0.0)
    variance, z = times(q, dt, _relative_growth(times(-2 * dt, a))), times(-dt, a)
    late = _late_weight(z) if STAGES[scheme] == 2 else 0.0
    return Coefficients(call("exp", z), times(dt, _relative_growth(z)), call("sqrt", variance), late)


def coefficients(scheme: str, a: Floats, q: Floats, dt: float) -> Coefficients[Floats]:
    return Coefficients(*(evaluate(formula, a=a, q=q) for formula in scheme_formulas(scheme, "a", "q", float(dt))))


class Stages(NamedTuple):
    """The drift over step n, from x. A second target shares the prediction of the first."""

    drift: Drift
    k: Coefficients[Floats]
    unknowns: Mapping[str, float] = {}

    def _first(self, n: Steps, x: Floats) -> tuple[Floats, Floats]:
        """The drift at the start of the step, and the prediction."""
        first = self.drift.value(self.drift.rows(n, 0), x, self.unknowns)
        return first, self.k.E * x + self.k.Phi * first[0]

    @np.errstate(all="ignore")
    def value(self, n: Steps, x: Floats) -> Floats:  # (targets, ..., D)
        if self.drift.stages == 1:
            return self.drift.value(n, x, self.unknowns)
        first, predicted = self._first(n, x)
        return first + self.k.late * (self.drift.value(self.drift.rows(n, 1), predicted, self.unknowns) - first)

    @np.errstate(all="ignore")
    def states(self, x: Floats) -> Floats:  # (..., N, D) -> (..., stages * N, D)
        """Return the states at which the drift is evaluated, one for each of its rows."""
        if self.drift.stages == 1:
            return x
        cells_per_step = math.prod(x.shape[:-2]) * len(self.drift.space.basis.weights)
        predicted = [self._first(n, x[..., n, :])[1] for n in stretches(x.shape[-2], cells_per_step)]
        return np.stack([x, np.concatenate(predicted, axis=-2)], axis=-2).reshape(*x.shape[:-2], -1, x.shape[-1])

    @np.errstate(all="ignore")
    def adjoint(
        self, n: Steps, x: Floats, F_bar: Floats, k_bar: Coefficients[Floats] | None = None
    ) -> tuple[Floats, list[Floats], list[dict[str, float]]]:
        """The gradient in x; and for each stage, those in its drift and in the formulas' unknowns. That in the
        coefficients is added to `k_bar`.
        """
        drift, k = self.drift, self.k
        if drift.stages == 1:
            x_bar, unknown_bars = drift.adjoint(n, x, F_bar, self.unknowns)
            return x_bar, [F_bar], [unknown_bars]
        (first, predicted), late_bar = self._first(n, x), k.late * F_bar
        predicted_bar, late_unknown_bars = drift.adjoint(drift.rows(n, 1), predicted, late_bar, self.unknowns)
        first_bar = F_bar - late_bar
        first_bar[0] += k.Phi * predicted_bar
        x_bar, unknown_bars = drift.adjoint(drift.rows(n, 0), x, first_bar, self.unknowns)
        if k_bar:
            k_bar.E[:] += predicted_bar * x
            k_bar.Phi[:] += predicted_bar * first[0]
            k_bar.late[:] += (F_bar * (drift.value(drift.rows(n, 1), predicted, self.unknowns) - first)).sum(axis=0)
        return x_bar + k.E * predicted_bar, [first_bar, late_bar], [unknown_bars, late_unknown_bars]
