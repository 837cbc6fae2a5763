"""The backward pass: the likelihood of all later data under an affine model, tabulated for every step.

Step n leads to x_n, and step 0 is the start. For a step whose mean is m, that likelihood is proportional to
N(b_n; A_n m, I). docs/method.md derives the recursion.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from .affine import Affine
from .data import Exact
from .reduction import Whitened

MOST_VARIANCE_RATIO_TO_SQUARE = 1e5  # up to this sum of squares in U, forming U U' loses no digits that matter


class Rows(NamedTuple):
    """The guide's tables, with one entry for each row of A.

    With s the sd of a step, the rows of U = A s are orthogonal, and have the squared length 1 - c^2.
    """

    A: Floats  # (rows, steered entries); or (rows,), the diagonal over the first entries of the state
    b: Floats  # (rows, sets of data)
    c: Floats  # the sd, along the row, of all that comes after the step
    share: Floats  # the share of c^2 that is observation noise
    exact: Floats  # 1 if the row is an exact observation, else 0


class Pass(NamedTuple):
    """The result of a backward pass: the tables, and what the density of the data needs besides."""

    rows: Rows  # of all steps, one after the other
    first: Indices  # (N + 2,): where each step's rows begin
    log_det: float  # log |det Z|, summed over the steps
    misfit: Floats  # (any, sets of data): the whitened residuals of the affine model's forecast


class DataSets(NamedTuple):
    """The data of a pass, with several sets of targets if the exact values are to be varied afterwards.

    Set 0 is the data themselves. If `free` exact values may vary, each is 0 there and 1 in a further set. The pass is
    linear in the targets, so those sets give the tables for any exact values.
    """

    whitened: Whitened
    exact_by_step: dict[int, Exact]
    free: int

    def noisy(self, n: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the rows, weights, targets and shares of observation noise of the noisy values at step n."""
        data = self.whitened
        span = slice(data.bounds[n], data.bounds[n + 1])
        return (
            data.rows[data.row[span]],
            data.weight[span],
            np.outer(data.target[span], self._first_set),
            data.share[span],
        )

    def exact(self, n: int) -> tuple[Floats, Floats]:
        """Return the rows and the targets of the exact values at step n."""
        if n not in self.exact_by_step:
            return self.whitened.rows[:0], np.zeros((0, 1 + self.free))
        rows, target = self.exact_by_step[n]
        return rows, np.eye(self.free, 1 + self.free, 1) if self.free else target[:, None]

    @property
    def _first_set(self) -> Floats:
        return np.eye(1, 1 + self.free).ravel()


def _whitening(U: Floats, exact: int, augmented: Floats) -> tuple[Floats, Floats, float]:
    """Return Z @ augmented, c and log |det Z|, for the Z with Z (V + U U') Z' = I and Z V Z' = diag(c^2).

    V is diagonal, with 0 for the last `exact` rows and 1 for the others. The rows come back with c ascending.
    """
    if not exact and np.vdot(U, U) < MOST_VARIANCE_RATIO_TO_SQUARE:
        squares, rotation = np.linalg.eigh(U @ U.T)
        c = 1 / np.sqrt(1 + squares[::-1].clip(0))
        return c[:, None] * (rotation[:, ::-1].T @ augmented), c, float(np.log(c).sum())
    # Otherwise factorise a square root of V + U U'. Its rows are scaled to unit length, so the data's units drop out.
    root = np.hstack([np.diag(1.0 * (np.arange(len(U)) < len(U) - exact)), U])
    size = np.linalg.norm(root, axis=1, keepdims=True)
    Q, T = np.linalg.qr((root / size).T)
    rotation, c, _ = np.linalg.svd(Q[: len(U)].T)  # Q[:k]' = Z V^(1/2)
    c[len(c) - exact :] = 0
    log_det = -np.log(np.abs(T.diagonal())).sum() - np.log(size).sum()
    return rotation[:, ::-1].T @ np.linalg.solve(T.T, augmented / size), c[::-1], float(log_det)


def _joined(by_step: list[Rows], log_det: float, misfit: list[Floats]) -> Pass:
    """Return the pass from the rows of each step, which are given last step first."""
    first = np.cumsum([0, *(len(rows.c) for rows in by_step[::-1])])
    return Pass(Rows._make(map(np.concatenate, zip(*by_step[::-1], strict=True))), first, log_det, np.vstack(misfit))


def dense_pass(model: Affine, data: DataSets, negligible: float, shares: bool) -> Pass:
    """Return the tables of the backward pass, for any affine model and data.

    The tables leave out those rows of a step whose squared lengths in U add up to less than `negligible`. The share of
    observation noise in each noisy row is followed only if `shares` is true.
    """
    D, sets = len(model.entries), 1 + data.free
    # Each row holds H, the targets b, and a root of that part of the covariance I which is observation noise.
    later, by_step, log_det, misfit = np.zeros((0, D + sets)), [], 0.0, []
    for n in reversed(range(model.steps + 1)):
        (row, weight, target, share), (exact_row, exact_target) = data.noisy(n), data.exact(n)
        if len(row):
            observed = np.hstack([weight[:, None] * row, target])
            later = np.vstack([later, np.pad(observed, ((0, 0), (0, later.shape[1] - D - sets)))])
            if shares:
                later = np.hstack([later, np.eye(len(later), len(row), len(row) - len(later)) * np.sqrt(share)])
        if len(later) > D:
            # QR leaves D rows, and the rest is misfit. Putting the heavy rows first keeps the digits of the light ones.
            heavy_first = later[np.argsort(-np.abs(later[:, :D]).max(axis=1, initial=0))]
            Q, _ = np.linalg.qr(heavy_first[:, :D])
            later, targets = Q.T @ heavy_first, heavy_first[:, D : D + sets]
            misfit.append(targets - Q @ later[:, D : D + sets])
        # The root gains a column with every value, so reduce it to a square one.
        if later.shape[1] > D + sets + len(later):
            later = np.hstack([later[:, : D + sets], np.transpose(np.linalg.qr(later[:, D + sets :].T, mode="r"))])
        if len(exact_row):
            exact_block = np.hstack([exact_row, exact_target])
            later = np.vstack([later, np.pad(exact_block, ((0, 0), (0, later.shape[1] - D - sets)))])
        s = model.sd[model.kind_before[n], model.entries]
        later, c, log_det_Z = _whitening(model.on_noise(n, later[:, :D]) * s, len(exact_row), later)
        A, b, noise = later[:, :D], later[:, D : D + sets], later[:, D + sets :]
        lengths = 1 - c**2 if model.amplitude else np.vecdot(A * s, A * s)
        kept = np.count_nonzero(np.cumsum(lengths[::-1]) > negligible)
        log_det += log_det_Z - np.log(c[kept:]).sum()
        share = np.divide(np.vecdot(noise, noise), c**2, out=np.zeros_like(c), where=c > 0).clip(0, 1)
        is_exact = 1.0 * (np.arange(len(c)) < len(exact_row))
        by_step.append(Rows._make(column[:kept].copy() for column in (A, b, c, share, is_exact)))
        # Make the rows read the state before this step. A and b are views of `later`.
        b[:, 0] -= A @ model.offsets[n]
        if n and len(A):
            A[:] = model.pull_back(n - 1, A)
    return _joined(by_step, log_det, [*misfit, later[:, D : D + sets]])


def diagonal_pass(model: Affine, data: DataSets, diagonals: Floats) -> Pass:
    """Return the tables of the backward pass where each row of the data picks a mode, and the modes evolve apart.

    The recursion is that of `dense_pass`, with one row for each mode, so H, V and Z are vectors.
    """
    noisy, exact = data.whitened, data.exact_by_step
    K = 1 + int(np.vstack([noisy.rows, *(at_step.rows for at_step in exact.values())]).argmax(axis=1).max())
    last = max([*exact, *np.flatnonzero(np.diff(noisy.bounds))])
    H, b, noise = np.zeros(K), np.zeros((K, 1 + data.free)), np.zeros(K)
    by_step, log_det, misfit = [], 0.0, []
    for n in reversed(range(model.steps + 1)):
        row, weight, target, _ = data.noisy(n)
        j = row.argmax(axis=1)
        # A plane rotation merges each noisy value into its mode's row, and leaves a residual.
        length = np.hypot(H[j], weight)
        old, new = (H[j] / length)[:, None], (weight / length)[:, None]
        misfit.append(new * b[j] - old * target)
        H[j], b[j], noise[j] = length, old * b[j] + new * target, old[:, 0] ** 2 * noise[j] + new[:, 0] ** 2
        # An exact value replaces its mode's row.
        row, target = data.exact(n)
        j, V = row.argmax(axis=1), np.ones(K)
        misfit.append(b[j] - H[j, None] * target)
        H[j], b[j], noise[j], V[j] = 1, target, 0, 0
        Z = 1 / np.hypot(V, H * model.sd[model.kind_before[n], :K])
        log_det += np.log(Z).sum()
        A, b = Z * H, Z[:, None] * b
        kept = K if n <= last else 0
        by_step.append(Rows._make(column[:kept].copy() for column in (A, b, Z * V, noise, 1 - V)))
        b[:, 0] -= A * model.offsets[n, :K]
        H, noise = A * diagonals[n - 1, :K], Z**2 * noise
    return _joined(by_step, log_det, [*misfit, b])
