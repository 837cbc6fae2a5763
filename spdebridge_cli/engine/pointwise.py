"""The log likelihood of any distribution, as a term of log Psi.

It does not act on the path, so it follows the time loop as one formula over all values, and its gradient enters the
adjoint loop as a source.
"""

from typing import Any

import numpy as np

from .arrays import Floats, Indices
from .distribution import VALUE
from .formulas.algebra import plus, times
from .formulas.derivative import Output, pullback, slope
from .formulas.expression import Expression, Given, Program, bind, substitute, with_arrays
from .observation import Observation
from .priors import Unknowns, symbol


def _before(name: str) -> str:
    return f"before {name}"


class Pointwise:
    """A formula with one entry for each value. Its inputs are the readings, and the z of the parameters with labels.

    Where errors are correlated, those of the `previous` value follow as further inputs.
    """

    def __init__(self, observation: Observation, unknowns: Unknowns) -> None:
        distribution, chosen = observation.distribution, observation.is_noisy
        self.steps, self.readers, self.count = observation.steps, observation.readers(chosen), int(chosen.sum())
        self.fields, self.free = distribution.fields, unknowns.free

        def flat(tree: Expression) -> Expression:
            tree = with_arrays(tree, lambda array: np.broadcast_to(array, chosen.shape)[chosen])
            return substitute(bind(tree, **{VALUE: observation.values[chosen]}), unknowns.formulas)

        self.formula = flat(distribution.log_density_formula)
        self.places = {}  # for each parameter with labels, the index in z of each value's unknown
        for group in unknowns.groups:
            index = distribution.members[symbol(group.prior.name)].member[chosen]
            self.places[group.free] = places = group.start + index.clip(0)
            # The values that share an unknown share the log of its prior, which saves a formula of another length.
            shares = (index >= 0) / np.bincount(index + 1)[index + 1] * unknowns.shares[places]
            self.formula = plus(self.formula, times(Given(shares), group.log_density))
        self.inputs = [*self.fields, *self.places]
        self.previous: Indices | None = None
        if correlation := distribution.correlation:
            self.previous = previous = (np.cumsum(chosen) - 1)[correlation.previous[chosen]]
            z, renamed = flat(distribution.error_formula), {name: _before(name) for name in self.inputs}
            before = substitute(with_arrays(z, lambda array: array[previous]), renamed)
            log_ratio = correlation._replace(distance=flat(correlation.distance)).log_ratio(z, before)
            self.formula, self.inputs = plus(self.formula, log_ratio), [*renamed, *renamed.values()]
        total = Output(self.formula, Given(np.ones(self.count)), True)
        self.slopes = [slope(self.formula, name) for name in self.inputs]
        self.free_slopes = pullback([total], self.free)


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
        found, count = self._evaluated([*pointwise.slopes, *pointwise.free_slopes]), len(pointwise.inputs)
        table = np.array([np.broadcast_to(bar, pointwise.count) for bar in found[:count]])
        return table, np.array([bar.item() for bar in found[count:]])

    @np.errstate(all="ignore")
    def value(self, states: Floats, z: Floats) -> Any:  # (..., times, D) -> (...)
        pointwise, self._z, self._shape = self.pointwise, z, states.shape
        self._inputs: dict[str, Floats] = {
            **{name: pointwise.readers[name].read(states[..., entries]) for name, entries in pointwise.fields.items()},
            **{name: z.take(indices) for name, indices in pointwise.places.items()},
        }
        if pointwise.previous is not None:
            self._inputs |= {_before(name): values[..., pointwise.previous] for name, values in self._inputs.items()}
        return self._total()

    @np.errstate(all="ignore")
    def gradient(self) -> tuple[Floats, Floats]:  # (times, D), (P,)
        """Return the gradient of the last `value`, in the states and in z."""
        pointwise, (bars, free_bars) = self.pointwise, self._bars()
        states_bar, z_bar = np.zeros(self._shape), np.zeros(len(self._z))
        z_bar[: len(free_bars)] = free_bars
        if pointwise.previous is not None:
            bars, of_before = np.split(bars, 2)
            bars = bars + [np.bincount(pointwise.previous, bar, pointwise.count) for bar in of_before]
        for (name, entries), bar in zip(pointwise.fields.items(), bars, strict=False):
            states_bar[:, entries] += pointwise.readers[name].transpose(bar)
        for indices, bar in zip(pointwise.places.values(), bars[len(pointwise.fields) :], strict=True):
            z_bar += np.bincount(indices, bar, len(z_bar))
        return states_bar, z_bar
