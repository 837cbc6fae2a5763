"""The affine model that a guide is built for, on the entries of the state that it steers."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..amplitude import Amplitude
from ..arrays import Floats, Indices
from ..drift import Drift, Steps, stretches
from ..formulas.expression import is_steady
from ..scheme import Coefficients, Stages

MOST_KEPT_MATRICES = 32  # one for each kind of step; more are built together, step by step, and not kept


@dataclass(frozen=True)
class Affine:
    """x_0 ~ N(x0, sd[0]^2), and each step adds noise of the sd of its kind to the mean that `stages` give.

    Their drift is affine. The guide steers K entries, and takes the others to follow a given path.
    """

    x0: Floats
    stages: Stages
    sd: Floats  # (1 + kinds, D)
    times: Floats  # (N + 1,)
    decay: Floats  # (D,): the rate at which each entry forgets, if F is left out
    steered: Indices | None = None  # None: all
    path: Floats | None = None  # (N + 1, D); None: the one without noise
    amplitude: Amplitude | None = None  # it acts on the noise of each step, and does not depend on the state
    rms_amplitude: Floats | float = 1.0

    @property
    def drift(self) -> Drift:
        return self.stages.drift

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @cached_property
    def kind_before(self) -> Indices:  # (N + 1,)
        """Return the row of `sd` for the step that leads to each state."""
        return np.append(0, 1 + self.stages.kind)

    def on_noise(self, n: int, rows: Floats) -> Floats:  # (rows, K) both
        """Turn rows that read x_n into those that read the noise of that step."""
        if self.amplitude is None or not n or not len(rows):
            return rows
        whole = np.zeros((len(rows), len(self.x0)))
        whole[:, self.entries] = rows
        return self.amplitude.adjoint(n - 1, self.x0, self.x0, whole)[1][:, self.entries]

    @cached_property
    def entries(self) -> Indices:  # (K,)
        return np.arange(len(self.x0)) if self.steered is None else self.steered

    def _means(self, states: Floats) -> Floats:  # (N + 1, D) both
        runs = stretches(self.steps, self.drift.space.points)
        return np.vstack([self.x0, *(self.stages.mean(n, states[n]) for n in runs)])

    @cached_property
    def unsteered(self) -> Floats:  # (N + 1, D)
        """Return the path with 0 in the steered entries. Without a given one, F is taken to couple no entries."""
        path = np.zeros((self.steps + 1, len(self.x0)))
        if self.steered is not None and self.path is not None:
            path[:] = self.path
        elif self.steered is not None:
            path, flows = self._means(path), self.stages.flows
            for n, (before, after) in enumerate(pairwise(path)):
                after += (
                    flows[0].step(n, before, 0 * before, 0 * before)
                    if flows
                    else self.stages.at(n).E.clip(max=1) * before
                )
        path[:, self.entries] = 0
        return path

    @cached_property
    def offsets(self) -> Floats:  # (N + 1, K)
        """Return each step's mean where the steered entries before it are 0."""
        return self._means(self.unsteered)[:, self.entries]

    @cached_property
    def _small(self) -> tuple[Stages, Indices]:
        """Return the step on hardly more modes than are steered, which is far cheaper, and their places in it."""
        if self.stages.flows:
            return self.stages, self.entries
        drift, kept = self.drift.around(1 + int((self.entries % self.drift.space.block).max(initial=0)))
        k: Coefficients[Floats] = Coefficients._make(table[:, kept] for table in self.stages.k)
        order = np.argsort(kept)
        return self.stages._replace(drift=drift, k=k), order[np.searchsorted(kept, self.entries, sorter=order)]

    @property
    def _couples(self) -> bool:
        return bool(self.drift.reads or self.stages.flows)

    def _pulled(self, n: Steps, rows: Floats) -> Floats:
        if not self._couples:
            return np.asarray(rows * self.stages.at(n).E[..., self.entries])
        stages, entries = self._small
        k, whole = stages.at(n), np.zeros((*rows.shape[:-1], stages.drift.space.size))
        whole[..., entries] = rows
        if not self.drift.reads:
            return stages.flows[0].step_adjoint(n, whole)[0][..., entries]
        anywhere = np.zeros(whole.shape[-2:] if isinstance(n, slice) else whole.shape[-1])
        return np.asarray(whole * k.E + stages.adjoint(n, anywhere, (whole * k.Phi)[None])[0])[..., entries]

    @cached_property
    def is_steady(self) -> bool:
        """Tell whether all steps of one kind have the same matrix."""
        return is_steady(*self.drift.adjoint_program.outputs)

    @cached_property
    def _by_kind(self) -> dict[int, Floats]:
        return {}

    def _steady_matrix(self, n: int) -> Floats:
        if (kind := int(self.stages.kind[n])) not in self._by_kind:
            self._by_kind[kind] = self._pulled(n, np.eye(len(self.entries)))
        return self._by_kind[kind]

    def matrices(self, steps: slice) -> tuple[Floats, Indices]:  # (any, K, K), (steps,)
        """Return the distinct matrices that take x_n to the next mean in these steps, and the one of each step."""
        _, first, place = np.unique(self.stages.kind[steps], return_index=True, return_inverse=True)
        if self.is_steady and len(first) <= MOST_KEPT_MATRICES:
            return np.array([self._steady_matrix(steps.start + int(n)) for n in first]), place
        units = np.eye(len(self.entries))[:, None].repeat(len(place), axis=1)
        return self._pulled(steps, units).swapaxes(0, 1), np.arange(len(place))

    @property
    def has_few_matrices(self) -> bool:
        return self.is_steady and len(self.sd) <= MOST_KEPT_MATRICES

    def pull_back(self, n: int, rows: Floats) -> Floats:  # (rows, K)
        """Return `rows` times the matrix of step n."""
        by_matrix = self._couples and self.has_few_matrices and len(self.entries) < 8 * len(rows)
        return rows @ self._steady_matrix(n) if by_matrix else self._pulled(n, rows)

    @cached_property
    def diagonals(self) -> Floats | None:  # (N, K)
        """Return the diagonals of the matrices, if they have nothing else."""
        if self.amplitude:
            return None
        ones, space = np.ones((self.steps, len(self.entries))), self.drift.space
        uneven = ones * np.cos(self.entries)
        diagonals, probed = (self._pulled(slice(None), rows) for rows in (ones, uneven))
        # No link between two fields is small, since its size is a matter of their units.
        for field in range(len(space.fields)) if len(space.fields) > 1 else ():
            in_field = self.entries // space.block == field
            if self._pulled(slice(None), uneven * in_field)[:, ~in_field].any():
                return None
        return diagonals if np.abs(probed - diagonals * uneven).max() <= 1e-13 * np.abs(diagonals).max() else None
