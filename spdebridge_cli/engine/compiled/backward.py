"""The compiled backward pass, for noisy data and a small state, where Python would take most of the time.

It computes the same tables as `guides.backward.dense_pass`, which is the definition. The likelihood of all later data
is held as rows of a regression, b = H x + e, with e standard normal and x the K steered entries of the state. An
orthogonal mix of the rows leaves e standard normal, so the rows can be rotated freely.

A step of the model is x = m + s w, with the mean m = M x_before + o. Going back through it takes five parts:

1. Append a row for each value that is observed at this step.
2. If there are more than K rows, rotate H to a triangle. The rows beyond K then say nothing about x, and their
   squared targets go into the misfit.
3. Rotate the rows until those of U = H s are orthogonal. Given m, b has the covariance I + U U', now diagonal.
4. Scale row i by c_i = 1 / sqrt(1 + |U_i|^2), which makes that covariance I. The rows are now A_n and b_n, and go
   into the tables. Parts 2 to 4 together are the matrix Z of docs/method.md.
5. Subtract A_n o from b, and replace H by A_n M, so that the rows read the state before.

Plane rotations thus do the work of both the QR and the eigendecomposition (one-sided Jacobi). They need few rounds,
since a step changes the rows little, and they keep the digits of rows that differ vastly in size.

All that a rotation must mix lies side by side in one row of `_Work.rows`, in whole SIMD vectors of LANES numbers:

    column 0              b_column = round_up(K)      mix_column = b_column + LANES
    | H, then zeros       | b, then zeros             | this step's Z so far

The last block is used only if `shares` are wanted. It starts each step as the identity, and so ends it as Z. That
carries along the part of e's covariance that is observation noise, by which `guides.gains` follows the noise levels.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..guides.affine import Affine
from ..guides.backward import Pass, Rows
from ..guides.reduction import Whitened
from .jit import inline, kernel, routine
from .products import clear, copy, dot, multiply
from .simd import LANES, broadcast, load, padded, round_up, store, total, zeros

# Beyond either of these two sizes, LAPACK is faster.
MOST_STEERED_ENTRIES = 64
MOST_VALUES_PER_STEP = 100
CELLS_PER_STRETCH = 2**19  # steps times steered entries times nodes, for the step matrices that are built at once
MOST_JACOBI_ROUNDS = 30  # each visits every pair of rows
MOST_CORRELATION = 1e-15  # the correlation in I + U U' below which two rows are left as they are
B, C, SHARE = range(3)  # the rows of `_Tables.by_row`, named as the fields of `Rows`


class _Work(NamedTuple):
    """The state of the recursion and its work space. Kernels cannot allocate, so even the counters are arrays."""

    rows: Floats  # (most rows, columns), as drawn above; only the first counts[0] are in use
    noise: Floats  # (most rows, most rows): the part of the rows' covariance I that is observation noise
    scratch: Floats  # (2, most rows, most rows), for matrix products
    lengths: Floats  # (most rows,): the squared length of each row of U
    counts: Indices  # (2,): the number of rows in use, and the number of rows of the tables that are still free
    sums: Floats  # (2,): log |det Z| and the squared misfit, each summed over the steps so far


class _Tables(NamedTuple):
    """The output. It is filled from the end, so that the steps are in order although the last is computed first."""

    A: Floats  # (table rows, round_up(K))
    by_row: Floats  # (3, table rows), indexed by B, C and SHARE
    first: Indices  # (N + 2,): step n has the table rows from first[n] up to first[n + 1]


@inline
def _rotate(rows: Floats, i: int, j: int, cos: float, sin: float, width: int) -> None:
    """Apply a Givens rotation to rows i and j in place, over `width` columns rounded up to whole vectors."""
    for k in range(0, width, LANES):
        a, b = load(rows[i], k), load(rows[j], k)
        store(rows[i], k, cos * a + sin * b)
        store(rows[j], k, cos * b - sin * a)


@inline
def _product(rows: Floats, i: int, j: int, variance: Floats) -> float:
    """Return the inner product of rows i and j of U = H s, where `variance` is s^2. U itself is never formed."""
    sums = broadcast(0.0)
    for k in range(0, variance.size, LANES):
        sums += load(rows[i], k) * load(rows[j], k) * load(variance, k)
    return float(total(sums))


@routine
def _triangulate(rows: Floats, count: int, size: int, width: int) -> None:
    """Rotate the first `count` rows until H, their first `size` columns, is upper triangular (Givens QR)."""
    for i in range(size):
        for j in range(i + 1, count):
            if rows[j, i]:
                length = math.hypot(rows[i, i], rows[j, i])
                _rotate(rows, i, j, rows[i, i] / length, rows[j, i] / length, width)


@routine
def _orthogonalise(rows: Floats, count: int, variance: Floats, lengths: Floats, width: int) -> None:
    """Rotate the first `count` rows until those of U = H s are orthogonal, and put their squared lengths in `lengths`.

    Each rotation leaves the longer row first, so the rows end up sorted by falling length.
    """
    for _ in range(MOST_JACOBI_ROUNDS):
        is_done = True
        for i in range(count):
            lengths[i] = _product(rows, i, i, variance)
        for i in range(count):
            for j in range(i + 1, count):
                a, b, cross = lengths[i], lengths[j], _product(rows, i, j, variance)
                # Rotate a pair that is not orthogonal, or is out of order.
                if cross**2 > MOST_CORRELATION**2 * (1 + a) * (1 + b) or b > a * (1 + 1e-9) + MOST_CORRELATION**2:
                    # The Gram matrix [[a, cross], [cross, b]] has the eigenvalues (a + b) / 2 +- gap. (cos, sin) is the
                    # eigenvector of the larger, in whichever of its two forms has no cancellation.
                    half = (a - b) / 2
                    gap = math.sqrt(half**2 + cross**2)
                    cos, sin = (gap + half, cross) if half > 0 else (cross, gap - half)
                    scale = 1 / math.sqrt(cos**2 + sin**2)
                    _rotate(rows, i, j, cos * scale, sin * scale, width)
                    lengths[i], lengths[j] = (a + b) / 2 + gap, _product(rows, j, j, variance)
                    is_done = False
        if is_done:
            return


@kernel
def _steps_back(
    work: _Work,
    tables: _Tables,
    data: Whitened,
    variances: Floats,
    offsets: Floats,
    kinds: Indices,
    matrices: Floats,
    matrix_of_step: Indices,
    start: int,
    stop: int,
    negligible: float,
    shares: bool,
) -> None:
    """Take the recursion through the steps stop - 1 down to start, and update `work` and `tables` in place.

    `variances` is s^2, (1 + kinds, padded K), and `kinds` has its row for each step.
    `offsets` is o, (N + 1, padded K).
    `matrices` is M, (any, K, padded K), and `matrix_of_step` picks one for each step from max(start, 1) on. The
    numbered comments refer to the list at the top of this file.
    """
    rows, noise, size, b_column = work.rows, work.noise, matrices.shape[1], variances.shape[1]
    count, mix_column = work.counts[0], b_column + LANES
    for n in range(stop - 1, start - 1, -1):
        # 1. Append this step's values. Their noise is independent of that of the other rows.
        for i in range(data.bounds[n], data.bounds[n + 1]):
            for k in range(0, b_column, LANES):
                store(rows[count], k, data.weight[i] * load(data.rows[data.row[i]], k))
            for j in range(count):
                noise[count, j] = noise[j, count] = 0
            rows[count, b_column], noise[count, count] = data.target[i], data.share[i]
            count += 1
        # Start Z as the identity. Here and below, a factor `shares` of False switches that block off.
        count_before_qr, width = count, mix_column + count * shares
        for i in range(count * shares):
            clear(rows[i, mix_column:], count)
            rows[i, mix_column + i] = 1
        # 2. Reduce the rows to as many as the state has entries.
        if count > size:
            _triangulate(rows, count, size, width)
            for i in range(size, count):
                work.sums[1] += rows[i, b_column] ** 2
            count = size
        # 3. Make the covariance diagonal.
        _orthogonalise(rows, count, variances[kinds[n]], work.lengths, width)
        # The shortest rows would hardly steer. They stay in the recursion, but are left out of the tables.
        kept, left_out = count, 0.0
        while kept and left_out + work.lengths[kept - 1] <= negligible:
            kept, left_out = kept - 1, left_out + work.lengths[kept - 1]
        tables.first[n] = first_row = work.counts[1] = work.counts[1] - kept
        # 4. Whiten and store each row.
        for i in range(count):
            c = 1 / math.sqrt(1 + work.lengths[i])
            for k in range(0, width, LANES):
                store(rows[i], k, c * load(rows[i], k))
            if i < kept:
                copy(rows[i], tables.A[first_row + i], b_column)
                tables.by_row[B, first_row + i], tables.by_row[C, first_row + i] = rows[i, b_column], c
                work.sums[0] += math.log(c)
            # 5. Subtract the offset from the target. H follows at the end of the step.
            rows[i, b_column] -= total(dot(rows[i], 0, offsets[n]))
            copy(rows[i, mix_column:], work.scratch[0, i], count_before_qr * shares)
        if shares:
            # Replace noise by Z noise Z', with Z in scratch[0]. A row's share is its diagonal entry over c^2.
            multiply(work.scratch[0, :count], noise[:count_before_qr], work.scratch[1])
            for i in range(count):
                for j in range(i + 1):
                    value = 0.0
                    for k in range(count_before_qr):
                        value += work.scratch[1, i, k] * work.scratch[0, j, k]
                    noise[i, j] = noise[j, i] = value
                if i < kept:
                    tables.by_row[SHARE, first_row + i] = min(max(noise[i, i] * (1 + work.lengths[i]), 0.0), 1.0)
        if n:  # step 0 is the start, which has no state before it
            multiply(rows[:count], matrices[matrix_of_step[n - max(start, 1)]], work.scratch[0])
            for i in range(count):
                copy(work.scratch[0, i], rows[i], b_column)
    work.counts[0] = count


def suits(model: Affine, data: Whitened) -> bool:
    """Tell whether the problem is small enough for this pass to be faster than the one in numpy."""
    return len(model.entries) <= MOST_STEERED_ENTRIES and np.diff(data.bounds).max() <= MOST_VALUES_PER_STEP


def dense_pass(model: Affine, data: Whitened, negligible: float, shares: bool) -> Pass:
    """Return the tables of the backward pass, for one set of data with no exact values.

    The tables leave out those rows of a step whose squared lengths in U add up to at most `negligible`. Each row's
    share of observation noise is computed only if `shares` is true, and is 0 otherwise.
    """
    K, N = len(model.entries), model.steps
    # The work space holds K rows and one step's values. The tables get room for the most rows that each step can have.
    most, free = K + int(np.diff(data.bounds).max()), (N + 1) * min(K, len(data.row))
    rows, square = zeros(most, round_up(K) + LANES + most), (zeros(most, most), zeros(2, most, most))
    work = _Work(rows, *square, np.zeros(most), np.array([0, free]), np.zeros(2))
    tables = _Tables(zeros(free, K), np.zeros((3, free)), np.full(N + 2, free))
    inputs = data._replace(rows=padded(data.rows)), padded(model.sd[:, model.entries] ** 2), padded(model.offsets)
    # The matrices of an unsteady model are built for a stretch of steps at a time, which bounds their memory.
    stride = (
        N + 1
        if model.has_few_matrices
        else max(2, CELLS_PER_STRETCH // max(1, K * len(model.drift.space.basis.weights)))
    )
    for start in reversed(range(0, N + 1, stride)):
        stop = min(start + stride, N + 1)
        matrices, of_step = model.matrices(slice(max(start, 1) - 1, stop - 1))
        _steps_back(
            work, tables, *inputs, model.kind_before, padded(matrices), of_step, start, stop, negligible, shares
        )
    count, free = work.counts
    # What is left of the targets after step 0 is the whitened residual of the affine model's forecast.
    misfit = np.append(np.sqrt(work.sums[1]), rows[:count, round_up(K)])[:, None]
    if not np.isfinite(misfit).all():
        raise np.linalg.LinAlgError("the coefficients are not finite")
    b, c, share = tables.by_row[:, free:]
    table_rows = Rows(tables.A[free:, :K].copy(), b[:, None], c, share, np.zeros_like(c))
    return Pass(table_rows, tables.first - free, float(work.sums[0]), misfit)
