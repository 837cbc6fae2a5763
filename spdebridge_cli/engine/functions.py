"""An unknown function, as a sum of fixed waves whose coefficients are unknowns.

The waves are the nodes of a trapezoidal rule for the Matern spectrum. That rule crowds them near the frequency 0, so
the same waves serve every scale that its prior allows. The scale only shares the variance out among them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Floats
from .formulas.algebra import over, plus, power, times
from .formulas.expression import Call, Expression, Given, bind, call, evaluate, parts, variables
from .formulas.splines import Knots, Spline, read
from .priors import COEFFICIENTS, Prior, symbol

MOST_COEFFICIENTS = 1000  # the samplers keep a matrix of all pairs of unknowns
CROWDING = 1.5  # of the frequencies near 0. The correlation is then right to 0.001, and with 1.2 only to 0.01.


class Waves(NamedTuple):
    """The waves of a `Spline`."""

    omega: Floats  # (waves, arguments); a negative one stands for a sine
    width: Floats  # (waves,), of the frequencies that it stands for


def _along(length: float, longest_scale: float, count: int) -> Waves:
    """Return the constant, and so many pairs of a cosine and a sine."""
    kappa, period = math.sqrt(5) / longest_scale, length / (2 * math.pi)
    table = np.append(0, np.geomspace(1e-3 * min(kappa, 1 / period), count / period, 20_000))
    omega = np.interp(np.arange(1, count + 1), period * table + CROWDING * np.arcsinh(table / kappa), table)
    omega = np.append(0, np.outer(omega, [1, -1]))
    return Waves(omega[:, None], np.where(omega, 2, 1) / (period + CROWDING / np.hypot(omega, kappa)))


@dataclass(frozen=True)
class UnknownFunction:
    """The function, or its logarithm, is a Gaussian process with the Matern correlation of smoothness 5/2."""

    name: str
    is_logarithmic: bool
    mean: Expression
    sd: Expression
    scales: tuple[Expression, ...]  # one for each argument
    likely_scales: tuple[tuple[float, float], ...]  # the shortest and the longest
    over: tuple[tuple[float, float], ...]
    count: int = 0  # of its coefficients

    def _share(self, waves: Waves, scales: tuple[Expression, ...]) -> Expression:
        """Return the share of the variance in each wave, as a formula in the unknowns."""
        d, lengths = len(scales), [over(scale, math.sqrt(5)) for scale in scales]
        squares = (
            times(Given(omega**2), power(length, 2.0)) for omega, length in zip(waves.omega.T, lengths, strict=True)
        )
        level = math.gamma(2.5 + d / 2) / math.gamma(2.5) / math.pi ** (d / 2)
        return bind(times(times(Given(level * waves.width), times(*lengths)), power(plus(1.0, *squares), -2.5 - d / 2)))

    @cached_property
    def _waves(self) -> Waves:
        """Return more waves than it can have, those with the most variance first."""
        pairs = MOST_COEFFICIENTS if len(self.over) == 1 else int(math.sqrt(MOST_COEFFICIENTS))
        each = [_along(b - a, scales[1], pairs) for (a, b), scales in zip(self.over, self.likely_scales, strict=True)]
        index = np.indices([2 * pairs + 1] * len(each)).reshape(len(each), -1)
        omega, width = (
            [table[i] for table, i in zip(tables, index, strict=True)] for tables in zip(*each, strict=True)
        )
        waves = Waves(np.hstack(omega), np.prod(width, axis=0))
        scales = np.transpose([np.geomspace(low, high, 7) for low, high in self.likely_scales]).tolist()
        shares = np.sum([evaluate(self._share(waves, tuple(scale))) for scale in scales], axis=0)
        order = np.append(0, 1 + np.argsort(-np.log(shares[1:]).round(6), kind="stable"))  # the constant has the mean
        return Waves(waves.omega[order], waves.width[order])

    def left_out(self, unknowns: Mapping[str, Floats]) -> Floats:  # each (draws, 1) -> (draws, counts)
        """Return the share of the prior's variance that 0, 1, 2, ... coefficients leave out."""
        shares = np.atleast_2d(evaluate(self._share(self._waves, self.scales), False, **unknowns))
        tails = np.cumsum(shares[:, ::-1], axis=1)[:, ::-1]
        return np.asarray(tails[:, : MOST_COEFFICIENTS + 1] + (0.999 - tails[:, :1]).clip(0))

    @cached_property
    def priors(self) -> tuple[Prior, ...]:
        """Return those of its coefficients. Their formulas differ only in their numbers."""
        waves, name = Waves(*(table[: self.count] for table in self._waves)), self.name + COEFFICIENTS
        sds = bind(times(self.sd, call("sqrt", self._share(waves, self.scales))))

        def entry(node: Expression, i: int) -> Expression:
            if isinstance(node, Call) and any(isinstance(part, Given) for part in parts(node)):
                return Call(node.name, tuple(entry(argument, i) for argument in node.arguments))
            return float(node.array[i]) if isinstance(node, Given) else node

        return tuple(
            Prior(name, "normal", (call("multiply", float(not i), self.mean), entry(sds, i)), str(i + 1), name[:-1])
            for i in range(self.count)
        )

    @cached_property
    def symbols(self) -> list[str]:
        return [symbol(f"{prior.name}[{prior.label}]") for prior in self.priors]

    @cached_property
    def _spline(self) -> Spline:
        return Spline(self.name, self.over, self._waves.omega[: self.count].tobytes())

    def __call__(self, a: Expression, b: Expression = 0.0) -> Expression:
        total = Call("spline", (a, b, Call("knots", (self._spline, *self.symbols))))
        return call("exp", total) if self.is_logarithmic else total

    def arguments_in(self, *trees: Expression) -> list[list[Expression]]:
        """Return what these formulas give it as its first argument, and as any second one."""
        table = Call("knots", (self._spline, *self.symbols))
        calls = [node.arguments for node in parts(*trees) if isinstance(node, Call) and node.arguments[-1] is table]
        return [[arguments[i] for arguments in calls] for i in range(len(self.over))]

    @cached_property
    def grids(self) -> list[Floats]:
        """Return the values of each argument at which a result holds it: two or more for each wave's half."""
        counts = max(101, 2 * self.count + 1) if len(self.over) == 1 else max(25, 2 * math.isqrt(self.count) + 1)
        return [np.linspace(*ends, counts) for ends in self.over]

    @cached_property
    def matrix(self) -> Floats:  # (count, points of the grid)
        """Return the waves on the product of the `grids`."""
        a, b, *_ = *(grid.ravel() for grid in np.meshgrid(*self.grids, indexing="ij")), 0.0
        return np.asarray(read(a, b, Knots(self._spline, self._spline.waves[:, None])))

    def on_grid(self, coefficients: Floats) -> Floats:  # (..., count) -> (..., *grids)
        total = (coefficients @ self.matrix).reshape(*coefficients.shape[:-1], *map(len, self.grids))
        return np.exp(total) if self.is_logarithmic else total

    @property
    def parents(self) -> frozenset[str]:
        """Return the symbols of the unknowns on which its prior depends."""
        return variables(plus(self.mean, self.sd, *self.scales))
