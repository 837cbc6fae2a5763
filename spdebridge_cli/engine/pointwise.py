"""The log likelihood of any distribution, as a term of log Psi.

It does not act on the path, so it follows the time loop as one formula over all values, and its gradient enters the
adjoint loop as a source.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .arrays import Floats
from .distribution import VALUE
from .formulas.algebra import plus, times
from .formulas.derivative import slope
from .formulas.expression import Expression, Given, Program, bind, rewrite, substitute
from .observation import Observation
from .priors import Unknowns, symbol


class Pointwise:
    """A formula with one entry for each value. Its inputs are the readings, and the z of the parameters with labels."""

    def __init__(self, observation: Observation, unknowns: Unknowns) -> None:
        distribution, chosen = observation.distribution, observation.is_noisy
        self.steps, self.reader, self.count = observation.steps, observation.reader(chosen), int(chosen.sum())
        self.fields, self.free = distribution.fields, unknowns.free

        def flat(node: Expression) -> Expression:
            return Given(np.broadcast_to(node.array, chosen.shape)[chosen]) if isinstance(node, Given) else node

        formula = bind(rewrite(distribution.log_density_formula, flat), **{VALUE: observation.values[chosen]})
        self.places = {}  # for each parameter with labels, the index in z of each value's unknown
        for group in unknowns.groups:
            index = distribution.members[symbol(group.prior.name)].member[chosen]
            self.places[group.free] = group.start + index.clip(0)
            # The values that share an unknown share the log of its prior, which saves a formula of another length.
            shares = (index >= 0) / np.bincount(index + 1)[index + 1]
            formula = plus(formula, times(Given(shares), group.log_density))
        self.formula = substitute(formula, unknowns.formulas)
        self.inputs = [*self.fields, *self.places]
        self.slopes = [slope(self.formula, name) for name in self.inputs]
        self.free_slopes = [slope(self.formula, z) for z in self.free]


class PointwiseTerm:
    """A `Pointwise` and its gradient in numpy. The compiled back end changes only how the formulas are evaluated."""

    def __init__(self, pointwise: Pointwise) -> None:
        self.pointwise, self.steps = pointwise, pointwise.steps

    def _evaluated(self, formulas: list[Expression]) -> list[Floats]:
        return Program(formulas)({**self._inputs, **dict(zip(self.pointwise.free, self._z, strict=False))})

    def _total(self) -> Floats | float:
        return np.asarray(self._evaluated([self.pointwise.formula])[0].sum(axis=-1))

    def _bars(self) -> tuple[Floats, Floats]:
        """Return the gradient in the inputs, and that in the unknowns without labels."""
        pointwise = self.pointwise
        slopes = self._evaluated([*pointwise.slopes, *pointwise.free_slopes])
        table = np.array([np.broadcast_to(bar, pointwise.count) for bar in slopes]).reshape(-1, pointwise.count)
        return table[: len(pointwise.inputs)], table[len(pointwise.inputs) :].sum(axis=1)

    @np.errstate(all="ignore")
    def value(self, states: Floats, z: Floats) -> Any:  # (..., times, D) -> (...)
        pointwise, self._z, self._shape = self.pointwise, z, states.shape
        self._inputs: Mapping[str, Floats] = {
            **{name: pointwise.reader.read(states[..., entries]) for name, entries in pointwise.fields.items()},
            **{name: z.take(indices) for name, indices in pointwise.places.items()},
        }
        return self._total()

    @np.errstate(all="ignore")
    def gradient(self) -> tuple[Floats, Floats]:  # (times, D), (P,)
        """Return the gradient of the last `value`, in the states and in z."""
        pointwise, (bars, free_bars) = self.pointwise, self._bars()
        states_bar, z_bar = np.zeros(self._shape), np.zeros(len(self._z))
        z_bar[: len(free_bars)] = free_bars
        for entries, bar in zip(pointwise.fields.values(), bars, strict=False):
            states_bar[:, entries] = pointwise.reader.transpose(bar)
        for indices, bar in zip(pointwise.places.values(), bars[len(pointwise.fields) :], strict=True):
            z_bar += np.bincount(indices, bar, len(z_bar))
        return states_bar, z_bar
