"""The time loops. Each follows its namesake in `engine.reference`, with the same symbols."""

import math
from typing import NamedTuple

from numba import int64

from ..arrays import Floats, Indices, Seeds
from ..readout import Readout
from ..stepping import Step
from .amplitude import AmplitudePlan, amplify, amplify_adjoint
from .drift import DriftPlan, finish, read
from .flow import PREDICTION, WHOLE, FlowPlan, flow, flow_adjoint
from .innovations import mix_normals
from .jit import inline, kernel, routine
from .misfit import MisfitPlan, misfit, misfit_adjoint
from .products import clear, copy, dot
from .simd import LANES, Vector, broadcast, finite_or_zero, load, load_before, store, store_before, total
from .steering import Steering, follow, follow_adjoint, steer, steer_plainly, steered_entries, unsteer
from .tape import Tape, add_last, begin, run

ROWS = len(Step._fields)
ON_X, ON_F, HELD_F, S, OVER_S, PULL, ON_F0, HELD_F0, HELD_X, PAPER_X, PAPER_F = range(11)
E, PHI, LATE, C, PROCESS, ERROR, OVER_OWN = range(11, ROWS)


class Tables(NamedTuple):
    steps: Floats  # a `Step` for the start and for each kind, each interleaved, without rows that go unused
    kinds: Indices  # (N + 2,): the one of those that leads to each state
    flow: FlowPlan
    precision: Floats  # of each level of the data
    steering: Steering
    data: MisfitPlan
    size: int  # D, without padding
    uncertain: bool  # the start has innovations
    continuous: bool
    targets: int  # 2 if F0 is needed
    reads: int  # of F
    stages: int


class UnknownTapes(NamedTuple):
    """The tapes whose outputs are `Tables.steps` and `precision`; or those of their adjoints, with bars as inputs."""

    whitening: Floats  # (1 + P, P): z, then the root's columns; or for the adjoint, its rows
    steps: Tape
    levels: Tape


class Trace(NamedTuple):
    """What a sweep leaves behind. Unless it records, it keeps only the start and the current step of F and push."""

    path: Floats  # (N + 2, 1, D), from the ones before the start
    reads: Floats  # (stages * N + 1, ports, *slots)
    F: Floats  # (N + 1, targets, 1, D)
    change: Floats  # like F, with two stages: the drift at the prediction, less that at the start
    push: Floats  # (N + 1, D)
    F_bar: Floats  # (stages * N + 1, 2, 1, D), or only (1, ...) if nothing reads it afterwards
    z: Floats  # (2, P): the unknowns; and the gradient in them, to which the adjoint adds
    bars: Floats  # the gradient in `Tables.steps`
    scratch: Floats  # (7, 1, D)
    path_bar: Floats  # (N + 1 or 0, D): the gradient of what is added to log Psi after the sweep


@inline
def _at(row: int, j: int) -> int:
    return ROWS * j + LANES * row


@inline
def _get(m: Floats, row: int, j: int) -> Vector:
    return load(m, m.shape[1] * j + LANES * row)


@routine
def _add_product(vector: Floats, matrix: Floats, out: Floats) -> None:
    for i in range(len(vector)):
        factor, row = vector[i], matrix[i]
        for j in range(len(out)):
            out[j] += factor * row[j]


@inline
def _settle(unknowns: UnknownTapes, tables: Tables, y: Floats, z: Floats) -> float:
    """Fill the tables that depend on the unknowns, and return their own part of log Psi."""
    log_weight, first = 0.0, tables.steering.first
    for i in range(len(z)):
        z[i] = unknowns.whitening[0, i]
        log_weight += y[i] ** 2 / 2
    _add_product(y, unknowns.whitening[1:], z)
    begin(unknowns.steps, z)
    begin(unknowns.levels, z)
    for kind in range(len(tables.steps)):
        if kind:
            run(unknowns.steps, kind - 1)
        m = tables.steps[kind]
        for row in range(ROWS):
            for j in range(0, tables.size, LANES):
                store(m, _at(row, j), load(unknowns.steps.rows[min(kind, 1) * ROWS + row], j))
    for kind in range(2):  # the gains are the same for all steps but the start
        m, end = tables.steps[kind], first[-1] if kind else first[1]
        log_weight += follow(
            tables.steering.by_row, first[kind], end, m[0, PROCESS, 0], m[0, ERROR, 0], m[0, OVER_OWN, 0]
        )
    return float(log_weight + unknowns.steps.rows[-1, 0, 0] + unknowns.levels.rows[-1, 0, 0])


@inline
def _innovations(tables: Tables, n: int) -> tuple[int, int]:
    """Return where those of step n lie in a position."""
    start = (n - 1 + tables.uncertain) * tables.size
    return (start, start + tables.size) if start >= 0 else (0, 0)


@inline
def _mean(m: Floats, j: int, x: Floats, F: Floats, both: bool) -> Vector:
    mean = _get(m, ON_X, j) * load(x, j) + _get(m, ON_F, j) * load(F[0], j)
    return mean + _get(m, ON_F0, j) * load(F[1], j) if both else mean


@inline
def _advance(
    m: Floats,
    j: int,
    x: Floats,
    F: Floats,
    w: Vector,
    pull: Vector,
    free: bool,
    both: bool,
    out: Floats,
    push: Floats,
) -> Vector:
    """Step eight entries of the state, and return what they take from log Psi. `free` is whether there are unknowns."""
    held = _get(m, HELD_F, j) * load(F, j)
    if free:
        held += _get(m, HELD_X, j) * load(x, j)
    if both:
        held += _get(m, HELD_F0, j) * load(F[1], j)
    store(out, j, _mean(m, j, x, F, both) + _get(m, S, j) * w + pull)
    store(push, j, pull - held)
    shift = _get(m, OVER_S, j) * (pull - held)
    return shift * (w + 0.5 * shift)


@inline
def _predict(m: Floats, x: Floats, F: Floats, out: Floats) -> None:
    for j in range(0, x.size, LANES):
        store(out, j, _get(m, E, j) * load(x, j) + _get(m, PHI, j) * load(F, j))


@inline
def _correct(m: Floats, F: Floats, late: Floats) -> None:
    """Move each drift towards that at the prediction, and leave their difference in `late`."""
    for target in range(len(F)):
        for j in range(0, F[target].size, LANES):
            change = load(late[target], j) - load(F[target], j)
            store(late[target], j, change)
            store(F[target], j, load(F[target], j) + _get(m, LATE, j) * change)


@kernel
def sweep(
    plan: DriftPlan,
    amplitude: AmplitudePlan | None,
    tables: Tables,
    unknowns: UnknownTapes,
    trace: Trace,
    w: Floats,
    record: bool,
    all_fields: bool,
) -> float:
    """numba drops the branches for an amplitude where it is None, and so compiles them only on demand."""
    steps, z, log_weight, sums = len(trace.push) - 1, trace.z[0], 0.0, broadcast(0.0)
    first, second, steered, both = trace.scratch[0], trace.scratch[1], trace.scratch[2], tables.targets == 2
    is_exact = len(tables.flow.entries) > 0
    if len(z):
        log_weight += _settle(unknowns, tables, w[len(w) - len(z) :], z)
    begin(plan.tape, z)
    if amplitude is not None:
        begin(amplitude.forward.tape, z)
    for n in range(steps + 1 + all_fields):
        x, m, kept = trace.path[n], tables.steps[tables.kinds[n]], n if record else min(n, 1)
        for stage in range(tables.stages if n else 0):
            row, state, out = tables.stages * (n - 1) + stage, trace.path[n : n + 1], trace.F[kept][: tables.targets]
            if stage:
                if not is_exact:
                    _predict(m, x, out, trace.scratch[3])
                elif tables.reads:
                    flow(tables.flow, int64(0), n - 1, int64(PREDICTION), x, out[0], x, trace.scratch[3])
                state, out = trace.scratch[3:4], trace.change[kept][: tables.targets]
            read(plan, len(plan.reads) if all_fields and not stage else tables.reads, state, plan.tape.rows)
            if record or all_fields:
                copy(plan.tape.rows, trace.reads[row], trace.reads[row].size)
            if n > steps:
                break
            finish(plan, row, out)
            if stage:
                _correct(m, trace.F[kept][: tables.targets], out)
                for target in range(tables.targets if is_exact else 0):
                    mean_F = trace.F[kept, target]
                    flow(tables.flow, target, n - 1, int64(WHOLE), x, mean_F, out[target], mean_F)
        if n > steps:
            break
        F, paper, guided = trace.F[kept], tables.continuous and n > 0, steered_entries(tables.steering, n, x.size)
        start, end = _innovations(tables, n)
        step_sums = broadcast(0.0)  # a local sum stays in a register
        if tables.steering.diagonal and tables.steering.plain[n]:
            for j in range(0, guided, LANES):
                mean, noise = _mean(m, j, x, F, both), _get(m, S, j) * load_before(w, start + j, end)
                store(steered, j, steer_plainly(tables.steering, tables.steering.first[n] + j, mean, noise))
        else:
            for j in range(0, guided, LANES):
                if paper:
                    store(first, j, _get(m, PAPER_X, j) * load(x, j))
                    store(second, j, _get(m, PAPER_F, j) * load(F, j))
                else:
                    store(first, j, _mean(m, j, x, F, both))
                    store(second, j, _get(m, S, j) * load_before(w, start + j, end))
            step_sums = steer(tables.steering, n, paper, first, second, steered)
        after, push, simple = trace.path[n + 1], trace.push[kept], x.size if len(z) or both else guided
        for j in range(0, simple, LANES):
            pull = _get(m, PULL, j) * load(steered, j) if j < guided else broadcast(0.0)
            step_sums -= _advance(m, j, x, F, load_before(w, start + j, end), pull, len(z) > 0, both, after, push)
        for j in range(simple, x.size, LANES):  # the same, compiled without its branches
            step_sums -= _advance(
                m, j, x, F, load_before(w, start + j, end), broadcast(-0.0), False, False, after, push
            )
        if amplitude is not None and n:
            for j in range(0, x.size, LANES):
                noise = _get(m, S, j) * load_before(w, start + j, end) + load(push, j)
                store(amplitude.noise[n], j, noise / _get(m, C, j))
            amplify(amplitude, n, x)
            for j in range(0, x.size, LANES):
                store(after, j, _mean(m, j, x, F, both) + _get(m, C, j) * load(amplitude.added[n], j))
        sums += step_sums
        log_weight -= misfit(tables.data, n, trace.path[n + 1], tables.precision)
    log_weight += total(sums)
    last = trace.path[steps + 1]
    return log_weight if math.isfinite(log_weight + total(dot(last, 0, last))) else -math.inf


@inline
def _add(out: Floats, j: int, values: Vector) -> None:
    store(out, j, load(out, j) + values)


@inline
def _unsettle(adjoints: UnknownTapes, tables: Tables, bars: Floats, z: Floats, z_bar: Floats) -> None:
    first = tables.steering.first
    for kind in range(2):
        m, bar, end = tables.steps[kind], bars[kind], first[-1] if kind else first[1]
        found = follow_adjoint(tables.steering.by_row, first[kind], end, m[0, PROCESS, 0], m[0, ERROR, 0])
        bar[0, PROCESS, 0], bar[0, ERROR, 0], bar[0, OVER_OWN, 0] = found
    for tape in (adjoints.steps, adjoints.levels):
        store(tape.rows[tape.inputs - 1], 0, broadcast(1.0))
        begin(tape, z)
    run(adjoints.levels, int64(0))
    add_last(adjoints.levels, z_bar)
    tape = adjoints.steps
    for kind in range(len(bars)):
        for row in range(ROWS):
            for j in range(0, tables.size, LANES):
                store(tape.rows[min(kind, 1) * ROWS + row], j, _get(bars[kind], row, j))
        if kind:
            run(tape, kind - 1)
            add_last(tape, z_bar)
        if kind == 1 and len(bars) > 2:  # the start and the factor count only once
            clear(tape.rows[:ROWS], tape.rows[:ROWS].size)
            store(tape.rows[tape.inputs - 1], 0, broadcast(0.0))


@inline
def _late_bars(m: Floats, F_bar: Floats, change: Floats, out: Floats, bar: Floats, free: bool) -> None:
    """Take the adjoint of `_correct`, for the drifts at the prediction."""
    for target in range(len(F_bar)):
        for j in range(0, F_bar[target].size, LANES):
            store(out[target], j, _get(m, LATE, j) * load(F_bar[target], j))
            if free:
                _add(bar, _at(LATE, j), load(F_bar[target], j) * load(change[target], j))


@inline
def _early_bars(
    m: Floats,
    x: Floats,
    F: Floats,
    change: Floats,
    F_bar: Floats,
    predicted_bar: Floats,
    out: Floats,
    x_bar: Floats,
    bar: Floats,
    free: bool,
) -> None:
    """Take that for the drifts at the start of the step, with the adjoint of `_predict`."""
    for j in range(0, x.size, LANES):
        late, p_bar = _get(m, LATE, j), load(predicted_bar, j)
        for target in range(len(F_bar)):
            store(out[target], j, (1.0 - late) * load(F_bar[target], j))
        _add(out, j, _get(m, PHI, j) * p_bar)
        _add(x_bar, j, _get(m, E, j) * p_bar)
        if free:
            _add(bar, _at(E, j), p_bar * load(x, j))
            _add(bar, _at(PHI, j), p_bar * (load(F, j) - late * load(change, j)))


@routine
def _flow_bars(
    plan: FlowPlan,
    targets: int,
    predicts: bool,
    n: int,
    stage: int,
    F_bar: Floats,
    predicted_bar: Floats,
    scratch: Floats,
    out: Floats,
    x_bar: Floats,
) -> None:
    """Write the bars of one stage's drifts into `out`, where the linear part is exact.

    The later stage comes first. It turns `F_bar` from the bars of the step's means into those of the first drifts.
    """
    for target in range(targets):
        if stage:
            copy(F_bar[target], scratch[0], x_bar.size)
            clear(F_bar[target], x_bar.size)
            clear(out[target], x_bar.size)
            flow_adjoint(plan, target, n, int64(WHOLE), scratch[0], x_bar, F_bar[target], out[target])
            for j in range(0, x_bar.size, LANES):
                _add(F_bar[target], j, 0.0 - load(out[target], j))
        else:
            copy(F_bar[target], out[target], x_bar.size)
    if not stage and predicts:
        flow_adjoint(plan, int64(0), n, int64(PREDICTION), predicted_bar, x_bar, out[0], scratch[1])


@inline
def _unamplify(plan: AmplitudePlan, n: int, m: Floats, x: Floats, x_bar: Floats, bar: Floats, varies: bool) -> None:
    """Leave the bars of x and of the noise in `plan.bars`."""
    noise_bar = plan.bars[1]
    for j in range(0, x.size, LANES):
        store(noise_bar, j, _get(m, C, j) * load(x_bar, j))
    amplify_adjoint(plan, n, x, noise_bar)
    for j in range(0, x.size, LANES):
        scaled = finite_or_zero(load(noise_bar, j) / _get(m, C, j))  # c is 0 in the padding
        store(noise_bar, j, scaled)
        if varies:
            _add(
                bar,
                _at(C, j),
                load(x_bar, j) * load(plan.added[n], j) - finite_or_zero(scaled * load(plan.noise[n], j)),
            )


@kernel
def gradient(
    plan: DriftPlan,
    amplitude: AmplitudePlan | None,
    tables: Tables,
    adjoints: UnknownTapes,
    trace: Trace,
    w: Floats,
    w_bar: Floats,
) -> None:
    steps, z, z_bar, both = len(trace.push) - 1, trace.z[0], trace.z[1], tables.targets == 2
    x_bar, pulled, via_r, via_p = trace.scratch[0, 0], trace.scratch[1], trace.scratch[2], trace.scratch[3]
    via_F, precision_bar = trace.scratch[4:5], adjoints.levels.rows[0, 0]
    clear(x_bar, x_bar.size)
    clear(precision_bar, precision_bar.size)
    clear(trace.bars, trace.bars.size)
    clear(tables.flow.bars, tables.flow.bars.size)
    begin(plan.tape, z)
    if amplitude is not None:
        begin(amplitude.adjoint.tape, z)
    for n in range(steps, -1, -1):
        x, F, m, F_bar = (
            trace.path[n],
            trace.F[n],
            tables.steps[tables.kinds[n]],
            trace.F_bar[min(n, len(trace.F_bar) - 1)],
        )
        bar, paper = trace.bars[tables.kinds[n]], tables.continuous and n > 0
        if n and tables.stages == 2:  # the stages then take their parts of it
            F_bar = trace.scratch[5:]
        (start, end), guided = _innovations(tables, n), steered_entries(tables.steering, n, x.size)
        for j in range(0, x.size if len(trace.path_bar) else 0, LANES):
            _add(x_bar, j, load(trace.path_bar[n], j))
        misfit_adjoint(tables.data, n, tables.precision, x_bar, precision_bar)
        added_bar = x_bar  # of the noise and the pull
        if amplitude is not None and n:
            _unamplify(amplitude, n, m, x, x_bar, bar, len(z) > 0)
            added_bar = amplitude.bars[1]
        for j in range(0, guided, LANES):
            shift = _get(m, OVER_S, j) * load(trace.push[n], j)
            held_bar = _get(m, OVER_S, j) * (load_before(w, start + j, end) + shift)
            store(pulled, j, _get(m, PULL, j) * (load(added_bar, j) - held_bar))
        unsteer(tables.steering, n, paper, pulled, via_r, via_p)
        for j in range(0, x.size, LANES):
            w_j, push = load_before(w, start + j, end), load(trace.push[n], j)
            shift, mean_bar, noise_bar = _get(m, OVER_S, j) * push, load(x_bar, j), load(added_bar, j)
            held_bar = _get(m, OVER_S, j) * (w_j + shift)
            if j < guided and not paper:
                mean_bar, noise_bar = mean_bar + load(via_r, j), noise_bar + load(via_p, j)
            store_before(w_bar, start + j, end, _get(m, S, j) * noise_bar - shift)
            store(x_bar, j, _get(m, ON_X, j) * mean_bar)
            store(F_bar, j, _get(m, ON_F, j) * mean_bar + _get(m, HELD_F, j) * held_bar)
            if j < guided and paper:
                _add(x_bar, j, _get(m, PAPER_X, j) * load(via_r, j))
                _add(F_bar, j, _get(m, PAPER_F, j) * load(via_p, j))
            if both:
                store(F_bar[1], j, _get(m, ON_F0, j) * mean_bar + _get(m, HELD_F0, j) * held_bar)
            if len(z):
                _add(x_bar, j, _get(m, HELD_X, j) * held_bar)
                _add(bar, _at(ON_X, j), mean_bar * load(x, j))
                _add(bar, _at(ON_F, j), mean_bar * load(F, j))
                _add(bar, _at(HELD_X, j), held_bar * load(x, j))
                _add(bar, _at(HELD_F, j), held_bar * load(F, j))
                _add(bar, _at(S, j), noise_bar * w_j)
                _add(bar, _at(OVER_S, j), 0.0 - (w_j + shift) * push)
        if amplitude is not None and n:
            for j in range(0, x.size, LANES):
                _add(x_bar, j, load(amplitude.bars, j))
        for stage in range(tables.stages - 1 if n and (len(plan.reads) or tables.stages == 2) else -1, -1, -1):
            row = tables.stages * (n - 1) + stage
            stage_bar = trace.F_bar[min(1 + row, len(trace.F_bar) - 1)] if tables.stages == 2 else F_bar
            if len(tables.flow.entries):
                _flow_bars(
                    tables.flow,
                    tables.targets,
                    tables.reads > 0,
                    n - 1,
                    stage,
                    F_bar,
                    via_F[0],
                    trace.scratch[2:4],
                    stage_bar,
                    trace.scratch[0],
                )
            elif stage:
                _late_bars(m, F_bar[: tables.targets], trace.change[n], stage_bar, bar, len(z) > 0)
            elif tables.stages == 2:
                _early_bars(m, x, F, trace.change[n], F_bar[: tables.targets], via_F, stage_bar, x_bar, bar, len(z) > 0)
            read(plan, len(plan.reads), stage_bar, plan.tape.rows[tables.reads :])
            stored = trace.reads[row][: tables.reads]
            copy(stored, plan.tape.rows, stored.size)
            finish(plan, row, via_F)
            for j in range(0, 0 if stage else x.size, LANES):
                _add(x_bar, j, load(via_F, j))
    if len(z):
        add_last(plan.tape, z_bar)
        if amplitude is not None:
            add_last(amplitude.adjoint.tape, z_bar)
        _unsettle(adjoints, tables, trace.bars, z, z_bar)
        last = len(w) - len(z)
        for j in range(len(z)):
            w_bar[last + j] = w[last + j]
        _add_product(z_bar, adjoints.whitening[1:], w_bar[last:])


@inline
def _read(readout: Readout, path: Floats, readings: Floats) -> bool:
    inside = True
    for i in range(len(readout.steps)):
        x = path[1 + readout.steps[i]]
        for k in range(len(readout.rows)):
            readings[i, k] = total(dot(readout.rows, k * x.size, x))
            inside &= readout.low[i, k] < readings[i, k] < readout.high[i, k]
    return inside


@kernel
def ensemble(
    plan: DriftPlan,
    amplitude: AmplitudePlan | None,
    tables: Tables,
    unknowns: UnknownTapes,
    trace: Trace,
    seeds: Seeds,
    readout: Readout,
    field_rows: Indices,
    w: Floats,
    results: tuple[Floats, Floats, Floats, Floats],
) -> float:
    """Fill the log weights, readings, mean and variance, and return the log of the moments' total weight."""
    log_weight, readings, mean, variance = results
    log_total, yes = -math.inf, len(seeds) > 0  # a literal would compile the sweep again
    for p in range(len(seeds)):
        mix_normals(seeds[p], 0.0, w, 1.0, w)
        log_weight[p] = latest = sweep(plan, amplitude, tables, unknowns, trace, w, not yes, yes)
        if _read(readout, trace.path, readings[p]) and latest > -math.inf:
            earlier = log_total
            log_total = max(earlier, latest) + math.log1p(math.exp(-abs(earlier - latest)))
            new, old = math.exp(latest - log_total), math.exp(earlier - log_total)
            for n in range(len(mean)):
                for field in range(len(field_rows)):
                    u, step_mean, step_variance = (
                        trace.reads[tables.stages * n, field_rows[field]],
                        mean[n, field],
                        variance[n, field],
                    )
                    for i in range(0, u.size, LANES):
                        shift = load(u, i) - load(step_mean, i)
                        store(step_mean, i, load(step_mean, i) + new * shift)
                        store(step_variance, i, old * (load(step_variance, i) + new * shift * shift))
    return log_total
