"""The time loops. Each follows its namesake in `engine.reference`, with the same symbols."""

import math
from typing import NamedTuple

import numba

from ..arrays import Floats, Indices, Seeds
from ..reference import Readout
from .drift import Drift, drift, drift_adjoint
from .innovations import mix_normals
from .jit import inline, kernel
from .simd import LANES, broadcast, load, load_before, store, store_before, total
from .transforms import to_grid

# The rows of `Tables.by_mode`. Those that multiply F hold the quadrature weight too.
X0, E, S, STEPPED, WEIGHED, FORESEEN, GUIDE_E, PULL = range(8)


class Tables(NamedTuple):
    by_mode: Floats  # (8, J)
    A: Floats  # (N, K, J); or (N, 1, K) if diagonal
    b: Floats  # (N, K)
    shrink: Floats  # (N, K)
    rank: Indices
    diagonal: bool
    discrete: float


class Trace(NamedTuple):
    """What a sweep leaves behind. Unless it records, it keeps only the current step of the last four."""

    path: Floats  # (N + 1, 1, J)
    field: Floats  # (N + 1, *slots)
    F: Floats  # (N, 1, J)
    xi: Floats  # (N, J)
    r0: Floats  # (N, K)
    d: Floats  # (N, K)
    scratch: Floats  # (7, 1, J)


@inline
def _guide_diagonal(tables: Tables, n: int, x: Floats, F: Floats, xi: Floats, r0s: Floats, ds: Floats) -> float:
    m, log_weight = tables.by_mode, broadcast(0.0)
    for j in range(0, tables.rank[n], LANES):
        a, w = load(tables.A[n], j), load(xi, j)
        r0 = load(tables.b[n], j) - a * load(m[GUIDE_E], j) * load(x, j)
        d = a * load(m[FORESEEN], j) * load(F, j)
        log_weight += d * (r0 - 0.5 * tables.discrete * d)
        z = r0 - tables.discrete * d - load(tables.shrink[n], j) * a * load(m[S], j) * w
        store(xi, j, w + load(m[PULL], j) * a * z)
        store(r0s, j, r0)
        store(ds, j, d)
    return float(total(log_weight))


@inline
def _guide_dense(
    tables: Tables, n: int, x: Floats, F: Floats, xi: Floats, r0s: Floats, ds: Floats, scratch: Floats
) -> float:
    """Each row of A is used while it is in cache, for its three products and then for its pull."""
    m, log_weight = tables.by_mode, 0.0
    free, pushed, noise, pull = scratch[0], scratch[1], scratch[2], scratch[3]
    for j in range(0, x.size, LANES):
        store(free, j, load(m[GUIDE_E], j) * load(x, j))
        store(pushed, j, load(m[FORESEEN], j) * load(F, j))
        store(noise, j, load(m[S], j) * load(xi, j))
        store(pull, j, broadcast(0.0))
    for i in range(tables.rank[n]):
        row = tables.A[n, i]
        a_free = a_pushed = a_noise = broadcast(0.0)
        for j in range(0, x.size, LANES):
            a = load(row, j)
            a_free += a * load(free, j)
            a_pushed += a * load(pushed, j)
            a_noise += a * load(noise, j)
        r0s[i] = r0 = tables.b[n, i] - total(a_free)
        ds[i] = d = total(a_pushed)
        log_weight += d * (r0 - 0.5 * tables.discrete * d)
        z = r0 - tables.discrete * d - tables.shrink[n, i] * total(a_noise)
        for j in range(0, x.size, LANES):
            store(pull, j, load(pull, j) + z * load(row, j))
    for j in range(0, x.size, LANES):
        store(xi, j, load(xi, j) + load(m[PULL], j) * load(pull, j))
    return log_weight


@kernel
def sweep(plan: Drift, tables: Tables, trace: Trace, w: Floats, stride: int) -> float:
    """`stride` is 1 to record every step for the gradient, and 0 otherwise."""
    steps, J = w.shape
    m, log_weight, girsanov = tables.by_mode, 0.0, broadcast(0.0)
    for j in range(0, J, LANES):
        store(trace.path, j, load(m[X0], j))
    for n in range(steps + 1):
        x = trace.path[n]
        to_grid(plan.transform, x, trace.field[n])
        if n == steps:
            break
        kept = n * stride
        F, xi, r0, d = trace.F[kept], trace.xi[kept], trace.r0[kept], trace.d[kept]
        for j in range(0, J, LANES):
            store(xi, j, load_before(w[n], j, J))
        drift(plan, n, trace.field[n], F)
        if tables.diagonal:
            log_weight += _guide_diagonal(tables, n, x, F, xi, r0, d)
        else:
            log_weight += _guide_dense(tables, n, x, F, xi, r0, d, trace.scratch)
        for j in range(0, J, LANES):
            force, noise = load(F, j), load(xi, j)
            f = load(m[WEIGHED], j) * force
            girsanov += f * (noise - 0.5 * f)
            moved = load(m[E], j) * load(x, j) + load(m[STEPPED], j) * force + load(m[S], j) * noise
            store(trace.path[n + 1], j, moved)
    log_weight += total(girsanov)
    size = 0.0
    for j in range(J):
        size += trace.path[steps, 0, j] ** 2
    return log_weight if math.isfinite(log_weight + size) else -math.inf


@inline
def _unguide_diagonal(tables: Tables, n: int, trace: Trace, xi_bar: Floats, F_bar: Floats, x_bar: Floats) -> None:
    m = tables.by_mode
    for j in range(0, tables.rank[n], LANES):
        a, r0, d = load(tables.A[n], j), load(trace.r0[n], j), load(trace.d[n], j)
        z_bar = a * load(m[PULL], j) * load(xi_bar, j)
        store(xi_bar, j, load(xi_bar, j) - load(m[S], j) * a * load(tables.shrink[n], j) * z_bar)
        store(F_bar, j, load(F_bar, j) + load(m[FORESEEN], j) * a * (r0 - tables.discrete * (d + z_bar)))
        store(x_bar, j, load(x_bar, j) - load(m[GUIDE_E], j) * a * (d + z_bar))


@inline
def _unguide_dense(tables: Tables, n: int, trace: Trace, xi_bar: Floats, F_bar: Floats, x_bar: Floats) -> None:
    m, pulled = tables.by_mode, trace.scratch[3]
    to_xi, to_F, to_x = trace.scratch[4], trace.scratch[5], trace.scratch[6]
    for j in range(0, x_bar.size, LANES):
        store(pulled, j, load(m[PULL], j) * load(xi_bar, j))
        store(to_xi, j, broadcast(0.0))
        store(to_F, j, broadcast(0.0))
        store(to_x, j, broadcast(0.0))
    for i in range(tables.rank[n]):
        row, sums = tables.A[n, i], broadcast(0.0)
        for j in range(0, x_bar.size, LANES):
            sums += load(row, j) * load(pulled, j)
        z_bar = total(sums)
        r0_bar = trace.d[n, i] + z_bar
        d_bar, noise_bar = trace.r0[n, i] - tables.discrete * r0_bar, tables.shrink[n, i] * z_bar
        for j in range(0, x_bar.size, LANES):
            a = load(row, j)
            store(to_xi, j, load(to_xi, j) + noise_bar * a)
            store(to_F, j, load(to_F, j) + d_bar * a)
            store(to_x, j, load(to_x, j) + r0_bar * a)
    for j in range(0, x_bar.size, LANES):
        store(xi_bar, j, load(xi_bar, j) - load(m[S], j) * load(to_xi, j))
        store(F_bar, j, load(F_bar, j) + load(m[FORESEEN], j) * load(to_F, j))
        store(x_bar, j, load(x_bar, j) - load(m[GUIDE_E], j) * load(to_x, j))


@kernel
def gradient(plan: Drift, tables: Tables, trace: Trace, w_bar: Floats) -> None:
    steps, J = w_bar.shape
    m, x_bar, xi_bar, F_bar = tables.by_mode, trace.scratch[0], trace.scratch[1], trace.scratch[2]
    for j in range(0, J, LANES):
        store(x_bar, j, broadcast(0.0))
    for n in range(steps - 1, -1, -1):
        for j in range(0, J, LANES):
            later, f = load(x_bar, j), load(m[WEIGHED], j) * load(trace.F[n], j)
            store(xi_bar, j, load(m[S], j) * later + f)
            store(F_bar, j, load(m[STEPPED], j) * later + load(m[WEIGHED], j) * (load(trace.xi[n], j) - f))
            store(x_bar, j, load(m[E], j) * later)
        if tables.diagonal:
            _unguide_diagonal(tables, n, trace, xi_bar, F_bar, x_bar)
        else:
            _unguide_dense(tables, n, trace, xi_bar, F_bar, x_bar)
        drift_adjoint(plan, n, trace.field[n], F_bar, F_bar)
        for j in range(0, J, LANES):
            store(x_bar, j, load(x_bar, j) + load(F_bar, j))
            store_before(w_bar[n], j, J, load(xi_bar, j))


@kernel
def gather(field: Floats, slot_of_point: Indices, out: Floats) -> None:
    for n in range(len(out)):
        for m in range(len(slot_of_point)):
            out[n, m] = field[n].flat[slot_of_point[m]]


@inline
def _read(readout: Readout, path: Floats, readings: Floats) -> bool:
    inside = True
    for i in range(len(readout.steps)):
        for k in range(len(readout.rows)):
            sums = broadcast(0.0)
            for j in range(0, readout.rows.shape[1], LANES):
                sums += load(readout.rows[k], j) * load(path[readout.steps[i]], j)
            readings[i, k] = total(sums)
            inside &= readout.low[i, k] < readings[i, k] < readout.high[i, k]
    return inside


@kernel
def ensemble(
    plan: Drift,
    tables: Tables,
    trace: Trace,
    seeds: Seeds,
    readout: Readout,
    w: Floats,
    results: tuple[Floats, Floats, Floats, Floats],
) -> float:
    """Fills the log weights, readings, mean and variance, and returns the log of the moments' total weight."""
    log_weight, readings, mean, variance = results
    log_total = -math.inf
    for p in range(len(seeds)):
        mix_normals(seeds[p], 0.0, w, 1.0, w)
        log_weight[p] = latest = sweep(plan, tables, trace, w, numba.int64(0))  # a literal would compile it again
        if _read(readout, trace.path, readings[p]) and latest > -math.inf:
            earlier = log_total
            log_total = max(earlier, latest) + math.log1p(math.exp(-abs(earlier - latest)))
            new, old = math.exp(latest - log_total), math.exp(earlier - log_total)
            for i in range(0, mean.size, LANES):
                shift = load(trace.field, i) - load(mean, i)
                store(mean, i, load(mean, i) + new * shift)
                store(variance, i, old * (load(variance, i) + new * shift * shift))
    return log_total
