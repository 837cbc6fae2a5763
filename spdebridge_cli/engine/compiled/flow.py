"""The steps of an exact linear part, as in `engine.flow`. Its ladder is built in numpy, for both back ends."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..flow import Flow
from .jit import inline, routine
from .products import clear, copy, dot, multiply
from .simd import LANES, load, padded, store, total, zeros

PREDICTION, WHOLE = range(2)  # the two flows of a step: under the first drift, and under the change in it too


class FlowPlan(NamedTuple):
    entries: Indices  # (blocks, size), and -1 for a place that fills a block up. No blocks: there is no such part.
    inputs: Floats  # (blocks, rank, size)
    tables: Floats  # (2, rungs, blocks, size + 2 rank, size): for the model, and for the guide's
    bars: Floats  # the gradient in the model's tables; no rungs, unless they depend on unknowns
    spans: Floats  # (rungs,)
    lengths: Floats  # (N,)
    first: Indices  # (N + 1,): where each step's entries begin in `rungs` and `kept`
    rungs: Indices
    kept: Floats  # (2, rungs of all steps, blocks, size + 2 rank): y before each rung of a recorded sweep
    scratch: Floats  # (3, 1, size + 2 rank)


def plan_flow(model: Flow | None, guide: Flow | None, size: int) -> FlowPlan:
    """Lay out the model's flow and the guide's. Without a flow, return an empty plan of the same types."""
    if model is None:
        tables, numbers, indices = (zeros(2, 0, 0, 0, 0), zeros(0, 0, 0, 0)), np.zeros(0), np.arange(0)
        entries = indices.reshape(0, 0)
        return FlowPlan(
            entries, zeros(0, 0, 0), *tables, numbers, numbers, indices, indices, zeros(2, 0, 0, 0), zeros(3, 1, 0)
        )
    part, (lengths, of_step), (_, blocks, width, _) = model.part, model.kinds, model.tables.shape
    steps, rungs = np.nonzero(model.ladder.uses[of_step])
    return FlowPlan(
        entries=np.where(part.entries < size, part.entries, -1),
        inputs=padded(part.inputs),
        tables=padded(np.array([model.tables, (guide or model).tables])),
        bars=zeros(len(model.tables) * part.has_unknowns, *model.tables.shape[1:]),
        spans=model.ladder.spans,
        lengths=lengths[of_step],
        first=np.searchsorted(steps, np.arange(len(of_step) + 1)),
        rungs=np.ascontiguousarray(rungs),
        kept=zeros(2, len(rungs) * part.has_unknowns, blocks, width),
        scratch=zeros(3, 1, width),
    )


@inline
def _gather(entries: Indices, x: Floats, out: Floats) -> None:
    for i in range(len(entries)):
        out[i] = x.flat[entries[i]] if entries[i] >= 0 else 0.0


@inline
def _scatter(entries: Indices, values: Floats, x: Floats) -> None:
    for i in range(len(entries)):
        if entries[i] >= 0:
            x.flat[entries[i]] += values[i]


@routine
def flow(plan: FlowPlan, target: int, n: int, which: int, x: Floats, F: Floats, change: Floats, out: Floats) -> None:
    """Write the state after step n into `out`, which may be F itself. A prediction does not read `change`."""
    rank, size = plan.inputs.shape[1], plan.entries.shape[1]
    y, part = plan.scratch[0], plan.scratch[1]
    for block in range(len(plan.entries)):
        entries, inputs = plan.entries[block], plan.inputs[block]
        _gather(entries, x, y[0])
        _gather(entries, F, part[0])
        for i in range(rank):
            y[0, size + i], y[0, size + rank + i] = total(dot(part, 0, inputs[i])), 0.0
        _gather(entries, change, part[0])
        for i in range(rank if which == WHOLE else 0):
            y[0, size + rank + i] = total(dot(part, 0, inputs[i])) / plan.lengths[n]
        for place in range(plan.first[n], plan.first[n + 1]):
            rung = plan.rungs[place]
            if len(plan.bars) and not target:
                copy(y, plan.kept[which, place, block], y.size)
            multiply(y, plan.tables[target, rung, block], part)
            for j in range(0, size, LANES):
                store(y, j, load(y, j) + load(part, j))
            for i in range(size, size + rank):
                y[0, i] += plan.spans[rung] * y[0, i + rank]
        for i in range(size):
            if entries[i] >= 0:
                out.flat[entries[i]] = y[0, i]


@routine
def flow_adjoint(
    plan: FlowPlan, target: int, n: int, which: int, bar: Floats, x_bar: Floats, F_bar: Floats, change_bar: Floats
) -> None:
    """Add to the gradients in x, in F, in the change and in the tables, from that in the result of `flow`."""
    rank, size = plan.inputs.shape[1], plan.entries.shape[1]
    y_bar, after_bar, part = plan.scratch[0, 0], plan.scratch[1, 0, :size], plan.scratch[2]
    for block in range(len(plan.entries)):
        entries, inputs = plan.entries[block], plan.inputs[block]
        clear(y_bar, y_bar.size)
        _gather(entries, bar, y_bar)
        for place in range(plan.first[n + 1] - 1, plan.first[n] - 1, -1):
            rung = plan.rungs[place]
            copy(y_bar, after_bar, size)
            for i in range(size, size + rank):
                y_bar[i + rank] += plan.spans[rung] * y_bar[i]
            table = plan.tables[target, rung, block]
            for i in range(size + 2 * rank):
                y_bar[i] += total(dot(table, i * size, after_bar))
            for i in range(size + 2 * rank if len(plan.bars) and not target else 0):
                before, row = plan.kept[which, place, block, i], plan.bars[rung, block, i]
                for j in range(0, size, LANES):
                    store(row, j, load(row, j) + before * load(after_bar, j))
        _scatter(entries, y_bar, x_bar)
        for half in range(2 if which == WHOLE else 1):
            clear(part, size)
            for i in range(rank):
                factor = y_bar[size + half * rank + i] / (plan.lengths[n] if half else 1.0)
                for j in range(0, size, LANES):
                    store(part, j, load(part, j) + factor * load(inputs[i], j))
            _scatter(entries, part[0], change_bar if half else F_bar)
