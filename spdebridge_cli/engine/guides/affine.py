"""The affine model that a guide is built for, on the entries of the state that it steers."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..amplitude import Amplitude
from ..arrays import Floats, Indices
from ..drift import Drift, Steps, stretches
from ..formulas.expression import Given, parts
from ..scheme import Coefficients, Stages


@dataclass(frozen=True)
class Affine:
    """x_0 ~ N(x0, sd[0]^2) and x_{n+1} ~ N(E x_n + Phi F, sd[1]^2), where F is affine.

    The guide steers K entries, and takes the others to follow a given path.
    """

    x0: Floats
    k: Coefficients[Floats]
    sd: Floats  # (2, D)
    drift: Drift
    steps: int
    steered: Indices | None = None  # None: all
    path: Floats | None = None  # (N + 1, D); None: the one that no entry's coupling to another has moved
    amplitude: Amplitude | None = None  # it acts on the noise of each step, and does not depend on the state
    rms_amplitude: Floats | float = 1.0

    def on_noise(self, n: int, rows: Floats) -> Floats:  # (rows, K) both
        """Rows that read x_n, as they read the noise of that step."""
        if self.amplitude is None or not n or not len(rows):
            return rows
        whole = np.zeros((len(rows), len(self.x0)))
        whole[:, self.entries] = rows
        return self.amplitude.adjoint(n - 1, self.x0, self.x0, whole)[1][:, self.entries]

    @cached_property
    def entries(self) -> Indices:  # (K,)
        return np.arange(len(self.x0)) if self.steered is None else self.steered

    def _means(self, states: Floats) -> Floats:  # (N + 1, D) both
        means, stages = np.vstack([self.x0, self.k.E * states[:-1]]), Stages(self.drift, self.k)
        for n in stretches(self.steps, self.drift.space.points):
            means[1:][n] += self.k.Phi * stages.value(n, states[n])[0]
        return means

    @cached_property
    def unsteered(self) -> Floats:  # (N + 1, D)
        """The path, with 0 in the steered entries."""
        path = np.zeros((self.steps + 1, len(self.x0)))
        if self.steered is not None and self.path is not None:
            path[:] = self.path
        elif self.steered is not None:
            path = self._means(path)
            for before, after in pairwise(path):
                after += self.k.E.clip(max=1) * before
        path[:, self.entries] = 0
        return path

    @cached_property
    def offsets(self) -> Floats:  # (N + 1, K)
        """Each step's mean where the steered entries before it are 0."""
        return self._means(self.unsteered)[:, self.entries]

    @cached_property
    def _small(self) -> tuple[Stages, Indices]:
        """The step on hardly more modes than are steered, which is far cheaper; and their places in its state."""
        drift, kept = self.drift.around(len(self.entries) // len(self.drift.space.fields))
        k: Coefficients[Floats] = Coefficients._make(np.broadcast_to(own, len(self.x0))[kept] for own in self.k)
        order = np.argsort(kept)
        return Stages(drift, k), order[np.searchsorted(kept, self.entries, sorter=order)]

    def _pulled(self, n: Steps, rows: Floats) -> Floats:
        if not self.drift.reads:
            return rows * self.k.E[self.entries]
        stages, entries = self._small
        k, whole = stages.k, np.zeros((*rows.shape[:-1], stages.drift.space.size))
        whole[..., entries] = rows
        anywhere = np.zeros(whole.shape[-2:] if isinstance(n, slice) else len(k.E))
        return (whole * k.E + stages.adjoint(n, anywhere, (whole * k.Phi)[None])[0])[..., entries]

    @cached_property
    def is_steady(self) -> bool:
        """Whether all steps have the same matrix."""
        tables = (node.array for node in parts(*self.drift.adjoint_program.outputs) if isinstance(node, Given))
        return all(len(table) == 1 for table in tables)

    def matrices(self, steps: slice) -> Floats:  # (steps, K, K)
        """They take x_n to the next mean. A steady model gives only one."""
        units = np.eye(len(self.entries))
        if self.is_steady:
            return self._pulled(0, units)[None]
        return self._pulled(steps, units[:, None].repeat(steps.stop - steps.start, axis=1)).swapaxes(0, 1)

    @cached_property
    def _steady_matrix(self) -> Floats:
        return self.matrices(slice(0, 1))[0]  # type: ignore[no-any-return]

    def pull_back(self, n: int, rows: Floats) -> Floats:  # (rows, K)
        """`rows` times the matrix of step n."""
        by_matrix = self.drift.reads and self.is_steady and len(self.entries) < 8 * len(rows)
        return rows @ self._steady_matrix if by_matrix else self._pulled(n, rows)

    @cached_property
    def diagonals(self) -> Floats | None:  # (N, K)
        """Of the matrices, if they have nothing else."""
        if self.amplitude:
            return None
        ones, space = np.ones((self.steps, len(self.entries))), self.drift.space
        uneven = ones * np.cos(self.entries)
        diagonals, probed = (self._pulled(slice(None), rows) for rows in (ones, uneven))
        # No link between two fields is small, since its size is a matter of their units.
        for field in range(len(space.fields)) if len(space.fields) > 1 else ():
            own = self.entries // space.block == field
            if self._pulled(slice(None), uneven * own)[:, ~own].any():
                return None
        return diagonals if np.abs(probed - diagonals * uneven).max() <= 1e-13 * np.abs(diagonals).max() else None
