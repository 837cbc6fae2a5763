"""The amplitude of the noise, on the code of F. Only a model that has one compiles this."""

from collections.abc import Sequence
from typing import NamedTuple

from ..arrays import Floats
from ..drift import Drift
from .drift import DriftPlan, Planner, finish, read, shared_transform
from .jit import inline, routine
from .simd import LANES, load, load_before, store, store_before, zeros


class AmplitudePlan(NamedTuple):
    forward: DriftPlan
    adjoint: DriftPlan
    reads: int
    size: int  # D, without padding
    noise: Floats  # (N + 1, D): over c, for each step
    added: Floats  # likewise
    bars: Floats  # (2, D): of x, and of `noise`
    doubled: Floats  # scratch: (3, 1, 1, 2 D)


def plan_amplitude(drift: Drift, free: Sequence[str], steps: int) -> AmplitudePlan:
    planner, D = Planner(drift, free, shared_transform(drift)), drift.space.size // 2
    arrays = zeros(steps + 1, D), zeros(steps + 1, D), zeros(2, D), zeros(3, 1, 1, 2 * D)
    return AmplitudePlan(planner.forward, planner.adjoint(), len(planner.drift.reads), D, *arrays)


@routine
def _read(plan: DriftPlan, count: int, states: Floats, out: Floats) -> None:
    read(plan, count, states, out)


@routine
def _finish(plan: DriftPlan, n: int, out: Floats) -> None:
    finish(plan, n, out)


@inline
def _put(x: Floats, size: int, out: Floats, start: int) -> None:
    for j in range(0, size, LANES):
        store_before(out, start + j, start + size, load(x, j))


@inline
def _take(both: Floats, start: int, size: int, out: Floats) -> None:
    for j in range(0, size, LANES):
        store(out, j, load_before(both, start + j, start + size))


@inline
def _read_step(plan: AmplitudePlan, n: int, x: Floats, out: Floats) -> None:
    _put(x, plan.size, plan.doubled[0], 0)
    _put(plan.noise[n], plan.size, plan.doubled[0], plan.size)
    _read(plan.forward, plan.reads, plan.doubled[0], out)


@inline
def amplify(plan: AmplitudePlan, n: int, x: Floats) -> None:
    """Fill `added` from `noise`, for the step from x to x_n."""
    _read_step(plan, n, x, plan.forward.tape.rows)
    _finish(plan.forward, n - 1, plan.doubled[2])
    _take(plan.doubled[2], 0, plan.size, plan.added[n])


@inline
def amplify_adjoint(plan: AmplitudePlan, n: int, x: Floats, added_bar: Floats) -> None:
    """Fill `bars`."""
    adjoint = plan.adjoint
    _read_step(plan, n, x, adjoint.tape.rows)
    _put(added_bar, plan.size, plan.doubled[1], 0)
    _read(adjoint, len(adjoint.reads), plan.doubled[1], adjoint.tape.rows[plan.reads :])
    _finish(adjoint, n - 1, plan.doubled[2])
    for i in range(2):
        _take(plan.doubled[2], i * plan.size, plan.size, plan.bars[i])
