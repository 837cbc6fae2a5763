"""The distribution of each observed value, given what the sensors read and the unknowns. All in plain numpy."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Indices
from .correlation import Correlation
from .families import FAMILIES, Family, log_density, outside
from .formulas.algebra import plus, where
from .formulas.expression import Expression, Given, Program
from .formulas.operations import special

VALUE = "the value"  # its variable in formulas
Inputs = Mapping[str, Floats | float]


def normal_score(lower: Floats, higher: Floats) -> Floats:
    """Return the standard normal number that has these two tails, from the smaller, which has the digits."""
    return np.asarray(np.sign(higher - lower) * special().ndtri(np.minimum(lower, higher).clip(1e-300)))


class Part(NamedTuple):
    """Some values that share a formula."""

    family: str
    arguments: tuple[Expression, ...]  # in the readings and the unknowns' symbols; known arrays are (times, k)
    chosen: NDArray[np.bool_]  # (times, k)


class Members(NamedTuple):
    """The unknowns of a parameter that has one for each label."""

    symbols: tuple[str, ...]
    member: Indices  # (times, k): the one that each value has, or -1


@dataclass(frozen=True, eq=False)
class Distribution:
    """The distribution of the observed values, given the readings and the unknowns.

    A *reading* is what a site reads of one field, or of its slope. Formulas have it under that name. The methods take
    the readings, each (..., times, k), and the unknowns by symbol, each a number or (draws, 1, 1). They give NaN where
    no part holds.
    """

    rows: Mapping[str, Floats]  # for each reading: (sites, entries)
    fields: Mapping[str, slice]  # the entries of the state, for each reading
    parts: tuple[Part, ...]
    censored: Floats  # (times, k): -1 where the true value lies below the given one, 1 above it, and otherwise 0
    members: Mapping[str, Members] = field(default_factory=dict)  # by the parameter's symbol
    correlation: Correlation | None = None

    @cached_property
    def chosen(self) -> NDArray[np.bool_]:  # (times, k)
        return np.asarray(np.any([part.chosen for part in self.parts], axis=0))

    def joined(self, formula: Callable[[Part], Expression]) -> Expression:
        """Return one formula for all values, which is `formula(part)` at those of each part."""
        if len(self.parts) == 1:
            return formula(self.parts[0])
        return plus(*(where(mask, formula(part), 0.0) for mask, part in zip(self._masks, self.parts, strict=True)))

    @cached_property
    def _masks(self) -> list[Given]:
        return [Given(part.chosen.astype(float)) for part in self.parts]

    @cached_property
    def log_density_formula(self) -> Expression:
        """Return the log density of each value alone."""
        censored = Given(self.censored) if self.censored.any() else 0.0
        return self.joined(lambda part: log_density(part.family, VALUE, part.arguments, censored))

    @cached_property
    def expectation_formula(self) -> Expression:
        return self.joined(lambda part: FAMILIES[part.family].expected(*part.arguments))

    @cached_property
    def error_formula(self) -> Expression:
        """Return each value's standard normal error, or 0 where its family has none."""
        return self.joined(
            lambda part: (FAMILIES[part.family].standardised or (lambda *_: 0.0))(VALUE, *part.arguments)
        )

    @property
    def information(self) -> Expression:
        """Return the power to which a guide raises each value's density, since it takes them for independent."""
        return self.correlation.information if self.correlation else 1.0

    def _with_before(
        self, formula: Callable[[str, str], Expression], values: Floats, readings: Inputs, unknowns: Inputs
    ) -> Floats:
        """Evaluate a formula in each error and the one before it."""
        assert self.correlation is not None
        z = np.nan_to_num(self.evaluated([self.error_formula], {**readings, VALUE: values}, unknowns)[0])
        errors = {"the error": z, "the one before": self.correlation.before(z)}
        return self.evaluated([formula(*errors)], errors, unknowns)[0]

    @cached_property
    def _programs(self) -> dict[tuple[Expression, ...], Program]:
        return {}

    def labelled_values(self, unknowns: Inputs, time: int | slice = slice(None)) -> dict[str, Floats]:
        """Return a table for each parameter with labels, which holds the member that each value has."""
        tables = (
            (name, np.array([unknowns[s] for s in m.symbols]), m.member[time]) for name, m in self.members.items()
        )
        return {name: (t if t.ndim == 1 else t[..., 0, 0].T)[..., member] for name, t, member in tables}

    def evaluated(
        self, formulas: Sequence[Expression], inputs: Inputs, unknowns: Inputs, time: int | None = None
    ) -> list[Floats]:
        """Return the value of each formula at every observed value.

        With `time`, the index of one observed time, the inputs and the results lack that axis.
        """
        if (key := tuple(formulas)) not in self._programs:
            self._programs[key] = Program(key)
        at = slice(None) if time is None else time
        known = {**unknowns, **self.labelled_values(unknowns, at), **inputs}
        shape = np.broadcast_shapes(self.chosen[at].shape, *map(np.shape, inputs.values()))
        return [np.broadcast_to(found, shape) for found in self._programs[key](known, at)]

    def _by_part(
        self, inputs: Inputs, unknowns: Inputs, time: int | None
    ) -> Iterator[tuple[Part, Family, Any, list[Floats]]]:
        """Yield each part, its family, the mask of where it holds with its arguments in range, and those arguments."""
        for part in self.parts:
            family, arguments = FAMILIES[part.family], self.evaluated(part.arguments, inputs, unknowns, time)
            is_outside = np.any([*map(outside, arguments, family.arguments.values())], axis=0)
            yield part, family, part.chosen[slice(None) if time is None else time] & ~is_outside, arguments

    def log_density(self, values: Floats, readings: Inputs, unknowns: Inputs, time: int | None = None) -> Floats:
        """Return each value's log density given those before it, or its log probability if it is censored.

        An argument out of range gives -inf.
        """
        (found,) = self.evaluated([self.log_density_formula], {**readings, VALUE: values}, unknowns, time)
        if self.correlation:
            found = found + self._with_before(self.correlation.log_ratio, values, readings, unknowns)
        is_defined = self.chosen[slice(None) if time is None else time] & ~np.isnan(values)
        return np.where(is_defined, np.where(np.isnan(found), -np.inf, found), np.nan)

    @np.errstate(all="ignore")
    def draw(self, rng: np.random.Generator, readings: Inputs, unknowns: Inputs, time: int | None = None) -> Floats:
        """Draw new values, which are never censored."""
        found: Any = np.nan
        if correlation := self.correlation:
            r, variance = self.evaluated([correlation.coefficient, correlation.fresh_variance], readings, unknowns)
            errors = correlation.coloured(np.sqrt(variance) * rng.standard_normal(r.shape), r)
        for _, family, holds, arguments in self._by_part(readings, unknowns, time):
            if correlation and family.from_standard:
                drawn = family.from_standard(errors, *arguments)
            else:
                drawn = family.draw(rng, *(np.where(holds, argument, 1.0) for argument in arguments))
            found = np.where(holds, drawn, found)
        return np.asarray(found)

    @np.errstate(all="ignore")
    def tails(self, values: Floats, readings: Inputs, unknowns: Inputs, time: int | None = None) -> Floats:  # (2, ...)
        """Return the probabilities that a new value is lower, and that it is higher. The cdf is 1 less the second."""
        found: Any = np.nan
        for part, family, holds, arguments in self._by_part(readings, unknowns, time):
            if family.tails is None:
                z = self._standardised(part, values, readings, unknowns, time)
                found = np.where(holds, special().ndtr([z, -z]), found)
            else:
                found = np.where(holds, family.tails(values, *arguments), found)
        return np.asarray(found)

    def _standardised(self, part: Part, values: Floats, readings: Inputs, unknowns: Inputs, time: int | None) -> Floats:
        standardised = FAMILIES[part.family].standardised
        assert standardised is not None
        return self.evaluated([standardised(VALUE, *part.arguments)], {**readings, VALUE: values}, unknowns, time)[0]

    @np.errstate(all="ignore")
    def residuals(self, rng: np.random.Generator, values: Floats, readings: Inputs, unknowns: Inputs) -> Floats:
        """Return randomised quantile residuals (Dunn and Smyth, 1996), which the model makes standard normal."""
        found: Any = np.nan
        for part, family, holds, arguments in self._by_part(readings, unknowns, None):
            if family.tails is None:
                z = self._standardised(part, values, readings, unknowns, None)
                if self.correlation:
                    z = self._with_before(self.correlation.whitened, values, readings, unknowns)
                if (side := -self.censored).any():
                    log_tail = special().log_ndtr(side * z) - rng.standard_exponential(z.shape)
                    z = np.where(side, side * special().ndtri_exp(log_tail), z)
            else:
                lower, higher = family.tails(values, *arguments)
                if (has_mass := family.has_mass(values)).any():
                    mass = np.where(has_mass, np.exp(self.log_density(values, readings, unknowns)), 0)
                    share = rng.random(holds.shape)
                    lower, higher = lower + share * mass, higher + (1 - share) * mass
                z = normal_score(lower, higher)
            found = np.where(holds, z, found)
        return np.asarray(found)
