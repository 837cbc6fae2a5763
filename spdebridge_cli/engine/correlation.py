"""Errors that persist along a series of values, as those of an Ornstein-Uhlenbeck process do.

With z the standardised error and r the correlation with the one before, z - r z_before is independent of all earlier
errors, and has the variance 1 - r^2. So the likelihood takes linear time, at any gaps.
"""

from typing import NamedTuple

from .arrays import Floats, Indices
from .formulas.algebra import minus, over, plus, power, times
from .formulas.expression import Expression, call


class Correlation(NamedTuple):
    previous: Indices  # (times, k): the flat place of the value before each; its own, if it is the first
    distance: Expression  # from that one, in correlation lengths; infinite for a first

    @property
    def coefficient(self) -> Expression:
        return call("exp", times(-1.0, self.distance))

    @property
    def fresh_variance(self) -> Expression:
        return times(-1.0, call("expm1", times(-2.0, self.distance)))

    @property
    def information(self) -> Expression:
        """Return what each value adds to the knowledge of a constant, as a share of what an independent one would."""
        return over(times(-1.0, call("expm1", times(-1.0, self.distance))), plus(1.0, self.coefficient))

    def whitened(self, z: Expression, before: Expression) -> Expression:
        return over(minus(z, times(self.coefficient, before)), call("sqrt", self.fresh_variance))

    def log_ratio(self, z: Expression, before: Expression) -> Expression:
        """Return the log of an error's density given the one before, over its density alone."""
        squares = minus(power(z, 2.0), power(self.whitened(z, before), 2.0))
        return times(0.5, minus(squares, call("log", self.fresh_variance)))

    def before(self, table: Floats) -> Floats:  # (..., times, k) both
        return table.reshape(*table.shape[:-2], -1)[..., self.previous]

    def coloured(self, fresh: Floats, coefficient: Floats) -> Floats:  # all (..., times, k)
        """Return the errors that have these fresh parts. Each pass doubles how far back they have been summed."""
        reach = self
        for _ in range(self.previous.size.bit_length()):
            fresh, coefficient = fresh + coefficient * reach.before(fresh), coefficient * reach.before(coefficient)
            reach = reach._replace(previous=reach.previous.ravel()[reach.previous])
        return fresh
