"""Linear observations of the state at grid times."""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Indices


@dataclass(frozen=True)
class Observation:
    """values[i] = rows @ x[steps[i]] + noise_sd * standard normal, with NaN where a value is missing."""

    rows: Floats  # (k, J)
    steps: Indices  # (times,), increasing, from 1
    noise_sd: Floats  # (k,)
    values: Floats  # (times, k)

    def of(self, path: Floats) -> Floats:  # (..., N + 1, J) -> (..., times, k)
        return path[..., self.steps, :] @ self.rows.T

    @property
    def projected_modes(self) -> Indices | None:
        """The mode that each row picks, if the rows pick distinct modes."""
        modes = self.rows.argmax(axis=1)
        picks = (self.rows.max(axis=1) == 1).all() and (np.count_nonzero(self.rows, axis=1) == 1).all()
        return modes if picks and len(set(modes)) == len(modes) else None


def conflicting_rows(rows: Floats, s: Floats) -> Indices:
    """Rows that one step's noise cannot move independently, so that exact values for them have no density."""
    reach = rows * s
    size = np.linalg.norm(reach, axis=1)
    if not size.all():
        return np.flatnonzero(size == 0)
    directions, singular, _ = np.linalg.svd(reach / size[:, None], full_matrices=len(rows) > len(s))
    rank = np.count_nonzero(singular > 1e-9)
    return np.flatnonzero(np.linalg.norm(directions[:, rank:], axis=1) > 1e-6)
