"""The guide's part of a step, and its adjoint. Rows go eight at a time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from ..guides.gains import Gains
from ..guides.guide import Guide
from .elementary import log
from .jit import inline, kernel, routine
from .products import add_rows, clear, dots
from .simd import LANES, Vector, broadcast, load, round_up, sqrt, store, total, zeros

# The rows of `Steering.by_row`. B, C, SHARE and EXACT come from the guide's rows, and G, H and IDLE from its `Gains`.
# The last three are recorded for the adjoint: the mean's residual r, the noise p, and the gradient in q = g r - h p.
B, G, H, IDLE, C, SHARE, EXACT, R, P, Q_BAR = range(10)


class Steering(NamedTuple):
    A: Floats  # (rows, steered entries); or (1, rows) if diagonal
    U: Floats  # for the noise; the same array, unless that has an amplitude
    by_row: Floats  # (10, rows)
    first: Indices  # each step has a whole number of vectors of rows
    plain: NDArray[np.bool_]  # for each step: g is 1, and its rows add nothing to the weight. Less is then read.
    diagonal: bool
    factors: Floats  # scratch: (2, 8)
    entries: Indices  # that are steered; none if all are


def plan_steering(guide: Guide, gains: Gains) -> tuple[Steering, Indices]:
    """Lay out a guide for the kernels. Also return the index of each of its rows among the padded ones."""
    counts, rows = np.diff(guide.first), guide.rows
    first = np.cumsum([0, *map(round_up, counts)])
    padded_row = np.arange(len(rows.c)) + np.repeat(first[:-1] - guide.first[:-1], counts)
    A, by_row = zeros(1, first[-1]) if guide.diagonal else zeros(first[-1], rows.A.shape[1]), zeros(10, first[-1])
    A[(0, padded_row) if guide.diagonal else (padded_row, slice(rows.A.shape[1]))] = rows.A
    U = A if guide.U is rows.A else zeros(*A.shape)
    if U is not A:
        U[padded_row, : rows.A.shape[1]] = guide.U
    by_row[C] = 1
    by_row[:R, padded_row] = rows.b, gains.g, gains.h, gains.idle, rows.c, rows.share, rows.exact
    has_exact = np.diff(np.cumsum([0, *rows.exact])[guide.first]) > 0
    plain = ~(has_exact | guide.continuous | (len(guide.approximation.z) > 0))
    entries = np.arange(0) if guide.affine.steered is None else guide.affine.steered
    return Steering(A, U, by_row, first, plain, guide.diagonal, zeros(2, LANES), entries), padded_row


@inline
def steered_entries(plan: Steering, n: int, size: int) -> int:
    """Return how many entries of the state the guide reads and moves at step n."""
    rows = plan.first[n + 1] - plan.first[n]
    return int(rows if plan.diagonal or not rows else size)


@inline
def _gather(plan: Steering, x: Floats) -> None:
    """Move the steered entries of a (1, D) state to its front."""
    for j in range(len(plan.entries)):
        x[0, j] = x[0, plan.entries[j]]


@inline
def _scatter(plan: Steering, x: Floats) -> None:
    """Move the entries that `_gather` put in front back to where they belong, and leave zeros behind."""
    for j in range(len(plan.entries) - 1, -1, -1):
        value, x[0, j] = x[0, j], 0.0
        x[0, plan.entries[j]] = value


@inline
def _apply(plan: Steering, A: Floats, n: int, i: int, x: Floats) -> Vector:
    return load(A, i) * load(x, i - plan.first[n]) if plan.diagonal else dots(A, i, x)


@inline
def _add_transposed(plan: Steering, A: Floats, n: int, i: int, q: Vector, scratch: Floats, out: Floats) -> None:
    if plan.diagonal:
        store(out, i - plan.first[n], load(A, i) * q)
    else:
        store(scratch, 0, q)
        add_rows(A, i, scratch, out)


@inline
def steer(plan: Steering, n: int, paper: bool, mean: Floats, noise: Floats, out: Floats) -> Vector:
    """Set out = U' q, and return a vector whose lanes add up to the rows' part of log Psi.

    `mean` and `noise` may be overwritten. `paper` selects the weight of the paper's continuous guide.
    """
    m, log_weight, plain = plan.by_row, broadcast(0.0), plan.plain[n]
    if not plan.diagonal:
        clear(out, out.size)
        _gather(plan, mean)
        _gather(plan, noise)
    for i in range(plan.first[n], plan.first[n + 1], LANES):
        r, p = load(m[B], i) - _apply(plan, plan.A, n, i, mean), _apply(plan, plan.U, n, i, noise)
        if not plain:
            store(m[R], i, r)
            store(m[P], i, p)
            log_weight += p * (r if paper else -0.5 * load(m[IDLE], i) * p)
            r *= load(m[G], i)
        _add_transposed(plan, plan.U, n, i, r - load(m[H], i) * p, plan.factors[0], out)
    _scatter(plan, out)
    return log_weight


@inline
def steer_plainly(plan: Steering, i: int, mean: Vector, noise: Vector) -> Vector:
    """Return the pull of `steer` for eight rows of a diagonal guide at a plain step."""
    a = load(plan.A, i)
    return a * (load(plan.by_row[B], i) - a * mean - load(plan.by_row[H], i) * (a * noise))


@inline
def unsteer(plan: Steering, n: int, paper: bool, bar: Floats, via_r: Floats, via_p: Floats) -> None:
    """Apply the adjoint of `steer` to `bar`. Write the gradient in the mean to `via_r`, and in the noise to `via_p`."""
    m, plain = plan.by_row, plan.plain[n]
    if not plan.diagonal:
        clear(via_r, via_r.size)
        clear(via_p, via_p.size)
        _gather(plan, bar)
    for i in range(plan.first[n], plan.first[n + 1], LANES):
        r_bar = q_bar = _apply(plan, plan.U, n, i, bar)
        p_bar = 0.0 - load(m[H], i) * q_bar
        if not plain:
            store(m[Q_BAR], i, q_bar)
            r_bar, p_bar = load(m[G], i) * q_bar, p_bar - load(m[IDLE], i) * load(m[P], i)
        if paper:
            r_bar, p_bar = r_bar + load(m[P], i), p_bar + load(m[R], i)
        _add_transposed(plan, plan.A, n, i, 0.0 - r_bar, plan.factors[0], via_r)
        _add_transposed(plan, plan.U, n, i, p_bar, plan.factors[1], via_p)
    _scatter(plan, via_r)
    _scatter(plan, via_p)


@kernel
def shrinkage(plan: Steering, moves: Floats, out: Floats) -> None:
    """Apply A' h A to one move for each step after the start. `moves` and `out` have the steered entries alone."""
    for n in range(1, len(moves) + 1):
        for i in range(plan.first[n], plan.first[n + 1], LANES):
            q = load(plan.by_row[H], i) * _apply(plan, plan.A, n, i, moves[n - 1])
            _add_transposed(plan, plan.A, n, i, q, plan.factors[0], out[n - 1])


@routine
def follow(m: Floats, start: int, end: int, process: float, error: float, step_precision: float) -> float:
    """Update the gains of some rows for these noise levels, and return their log Jacobian, as `gains.gains` does."""
    log_jacobian = broadcast(0.0)
    for i in range(start, end, LANES):
        c, exact, t = load(m[C], i), load(m[EXACT], i), process + (error - process) * load(m[SHARE], i)
        g = 1.0 / (1.0 + c * c * (t - 1.0))
        store(m[G], i, g)
        store(m[H], i, g / (1.0 + c * sqrt(t * g)))
        store(m[IDLE], i, exact * step_precision)
        log_jacobian += (1.0 - exact) * log(t * g)
    return float(total(log_jacobian)) / 2


@routine
def follow_adjoint(m: Floats, start: int, end: int, process: float, error: float) -> tuple[float, float, float]:
    """Return the gradient in the three noise levels that `follow` takes."""
    process_bar = error_bar = precision_bar = broadcast(0.0)
    for i in range(start, end, LANES):
        c, share, exact, p = load(m[C], i), load(m[SHARE], i), load(m[EXACT], i), load(m[P], i)
        g, h, t = load(m[G], i), load(m[H], i), process + (error - process) * share
        growth, g_slope, ratio = (1.0 - c * c) * g / (2.0 * t), 0.0 - c * g * c * g, h / g  # which is 1 / (1 + gamma)
        h_slope = g_slope * ratio - h * (1.0 - ratio) * growth
        t_bar = load(m[Q_BAR], i) * (load(m[R], i) * g_slope - p * h_slope) + (1.0 - exact) * growth
        process_bar, error_bar = process_bar + t_bar * (1.0 - share), error_bar + t_bar * share
        precision_bar -= 0.5 * exact * p * p
    return total(process_bar), total(error_bar), total(precision_bar)
