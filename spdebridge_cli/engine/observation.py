"""Linear observations of the state at grid times."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Indices
from .correlation import Correlation
from .distribution import Distribution, Part
from .formulas.algebra import plus, times, where
from .formulas.expression import Expression, Given, call, evaluate
from .reader import Image, Reader

MEAN = "the mean"  # the one reading of a value under `noise_sd`


@dataclass(frozen=True)
class Observation:
    """The observed values, and how they read the state.

    values[i, k] = rows[site[i, k]] @ x[steps[i]] + noise_sd[i, k] * standard normal, or NaN if it is missing.

    A *site* is one way of reading the state, such as a position. Replicates share one, and a moving sensor has many.
    A `likelihood` takes the place of that noise, and `noise_sd` is then NaN.
    """

    rows: Floats  # (sites, D)
    steps: Indices  # (times,), increasing
    site: Indices  # (times, k)
    noise_sd: Floats  # (times, k)
    values: Floats  # (times, k)
    unknown_sd: tuple[Expression, ...] = ()  # none, or for each component a further noise that depends on unknowns
    likelihood: Distribution | None = None
    censored: Floats | None = None  # (times, k), as in a `Distribution`
    image: Image | None = None
    correlation: Correlation | None = None  # of the noise of `noise_sd`; a likelihood has its own

    @property
    def is_plain(self) -> bool:
        """Tell whether all noise is that of `noise_sd` and independent, and no value is censored."""
        return self.likelihood is None and self.censored is None and self.correlation is None

    @cached_property
    def distribution(self) -> Distribution:
        """Return the distribution of the noisy values: the `likelihood`, or else a normal one with their sd."""
        if self.likelihood:
            return self.likelihood
        sd: Expression = Given(self.noise_sd)
        if formulas := [formula for formula in dict.fromkeys(self.unknown_sd) if formula != 0]:
            masks = ([[1.0 * (other == formula) for other in self.unknown_sd]] for formula in formulas)
            more = plus(
                *(where(Given(np.array(mask)), formula, 0.0) for mask, formula in zip(masks, formulas, strict=True))
            )
            more = more if len(set(self.unknown_sd)) > 1 else formulas[0]
            sd = call("sqrt", plus(Given(self.noise_sd**2), times(more, more))) if self.noise_sd.any() else more
        entries = self.image.entries if self.image else slice(None)
        censored = np.zeros(self.values.shape) if self.censored is None else self.censored
        parts = (Part("normal", (MEAN, sd), self.is_noisy),)
        return Distribution({MEAN: self.rows[:, entries]}, {MEAN: entries}, parts, censored, {}, self.correlation)

    def readers(self, chosen: NDArray[np.bool_]) -> dict[str, Reader]:
        """Return a reader of the chosen values, for each reading of the distribution."""
        rows, cells = self.distribution.rows, (len(self.steps), np.nonzero(chosen)[0], self.site[chosen])
        by_table = {
            id(table): Reader(table, self.image, *cells) for table in {id(t): t for t in rows.values()}.values()
        }
        return {name: by_table[id(table)] for name, table in rows.items()}

    @cached_property
    def _whole_readers(self) -> dict[str, Reader]:
        return self.readers(np.ones(self.values.shape, dtype=bool))

    def readings(self, path: Floats) -> dict[str, Floats]:  # (..., N + 1, D) -> each (..., times, k)
        """Return what the sites read of each field along a path, as the distribution's methods take it."""
        states, shape = path[..., self.steps, :], (*path.shape[:-2], *self.values.shape)
        fields = self.distribution.fields.items()
        return {name: self._whole_readers[name].read(states[..., entries]).reshape(shape) for name, entries in fields}

    def at(self, unknowns: Mapping[str, float]) -> "Observation":
        """Return the observation with its noise fixed at these values of the unknowns."""
        if not self.unknown_sd:
            return self
        found = {formula: float(evaluate(formula, **unknowns)) for formula in set(self.unknown_sd)}
        return replace(self, noise_sd=np.hypot(self.noise_sd, [found[sd] for sd in self.unknown_sd]), unknown_sd=())

    def of(self, path: Floats) -> Floats:  # (..., N + 1, D) -> (..., times, k)
        """Return the values that a path would give without noise."""
        readings = [path[..., n, :] @ self.rows[sites].T for n, sites in zip(self.steps, self.site, strict=True)]
        return np.stack(readings, axis=-2)

    @property
    def is_exact(self) -> NDArray[np.bool_]:  # (times, k)
        is_known = np.array([sd == 0 for sd in self.unknown_sd] or True)
        return np.asarray(~np.isnan(self.values) & is_known & (self.noise_sd == 0))

    @property
    def is_noisy(self) -> NDArray[np.bool_]:  # (times, k)
        return np.asarray(~np.isnan(self.values) & ~self.is_exact)

    @property
    def moves(self) -> bool:
        """Tell whether any component changes its site."""
        return bool((self.site != self.site[0]).any())

    @property
    def projected_modes(self) -> Indices | None:
        """Return the mode that each component picks, or None unless they pick distinct modes."""
        if self.moves:
            return None
        rows = self.rows[self.site[0]]
        modes = rows.argmax(axis=1)
        picks = (rows.max(axis=1) == 1).all() and (np.count_nonzero(rows, axis=1) == 1).all()
        return modes if picks and len(set(modes)) == len(modes) else None


def conflicting_rows(rows: Floats, s: Floats) -> Indices:
    """Return the rows that one step's noise, of sd `s`, cannot move independently.

    Exact values for them have no density.
    """
    reach = rows * s
    size = np.linalg.norm(reach, axis=1).clip(1e-300)
    directions, singular, _ = np.linalg.svd(reach / size[:, None], full_matrices=len(rows) > len(s))
    rank = np.count_nonzero(singular > 1e-9)
    return np.flatnonzero(np.linalg.norm(directions[:, rank:], axis=1) > 1e-6)
