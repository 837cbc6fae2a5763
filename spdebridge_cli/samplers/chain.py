"""One Markov chain, advanced in slices. Where the slices end has no effect on the result."""

import copy
import math
import time
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple

import numpy as np

from ..engine.arrays import Floats
from ..engine.moments import Moments
from .plan import Draw, Meeting, Method, Plan, State

MOST_BATCHES = 64


def chance(log_ratio: float) -> float:
    """The Metropolis acceptance probability."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(0.0, log_ratio))


@dataclass
class Batches:
    """Sums over consecutive draws. Neighbours merge as the chain grows, so that they take bounded room."""

    size: int = 1
    draws: int = 0
    sums: Floats = field(default_factory=lambda: np.zeros(0))

    def add(self, values: Floats) -> None:
        if not self.draws:
            self.sums = np.zeros((MOST_BATCHES, *values.shape))
        self.sums[self.draws // self.size] += values
        self.draws += 1
        if self.draws == MOST_BATCHES * self.size:
            merged = self.sums[::2] + self.sums[1::2]
            self.sums, self.size = np.concatenate([merged, 0 * merged]), 2 * self.size

    def means(self) -> Floats:
        """Of the full batches."""
        return self.sums[: self.draws // self.size] / self.size


@dataclass
class Chain(Generic[State]):
    random_state: dict[str, Any]
    state: State | None = None
    draw: Draw | None = None
    plan: int = -1  # the number of the last one that it entered
    iteration: int = 0
    sweeps: int = 0
    warmup_divergences: int = 0
    moments: Moments | None = None  # of the draws before the current state
    held: int = 0  # draws spent in the current state; they enter the moments together, when it is left
    batches: Batches = field(default_factory=Batches)  # of the snapshots

    def settle(self) -> None:
        if self.held and self.draw and self.draw.field is not None:
            self.moments = self.moments or Moments.empty(*self.draw.field.shape)
            self.moments.add(math.log(self.held), self.draw.field)
        self.held = 0

    def all_moments(self) -> Moments | None:
        settled = replace(self, moments=copy.deepcopy(self.moments))
        settled.settle()
        return settled.moments


class Slice(NamedTuple, Generic[State]):
    chain: Chain[State]
    records: dict[str, Floats]  # by name, one row for each draw
    acceptance: float | None


def _note(rows: dict[str, list[Any]], draw: Draw) -> None:
    rows["monitored"].append(draw.monitored)
    rows["log_weight"].append(draw.log_weight)
    if len(draw.z):
        rows["z"].append(draw.z)


def advance(
    method: Method[State], plan: Plan, chain: Chain[State], stop: int, stored: Container[int], seconds: float
) -> Slice[State]:
    """Run up to the iteration `stop`, or for about `seconds`. Keeps the paths of the draws in `stored`."""
    chain, rng = copy.deepcopy(chain), np.random.default_rng(0)  # a cluster may run the same task twice
    rng.bit_generator.state = chain.random_state
    kernel = method.kernel(plan)
    if chain.plan != plan.number:
        chain.state, info = kernel.enter(chain.state, rng)
        chain.plan, chain.draw, chain.sweeps = plan.number, info.draw or chain.draw, chain.sweeps + info.sweeps
    rows, first, accepted = defaultdict[str, list[Any]](list), chain.iteration, 0
    deadline = time.monotonic() + seconds
    while chain.iteration < stop and (chain.iteration == first or time.monotonic() < deadline):
        assert chain.state is not None
        info = kernel.step(chain.state, rng, chain.iteration)
        if info.draw:
            chain.settle()
            chain.draw = info.draw
            accepted += 1
        index = chain.iteration - plan.warmup
        chain.iteration += 1
        chain.sweeps += info.sweeps
        if index < 0:
            chain.warmup_divergences += info.diverged
            continue
        assert chain.draw is not None
        chain.held += 1
        _note(rows, chain.draw)
        rows["accepted"].append(info.draw is not None)
        rows["diverging"].append(info.diverged)
        if chain.draw.snapshots is not None:
            chain.batches.add(chain.draw.snapshots)
        if index in stored:
            rows["path"].append(chain.draw.path)
            rows["path_draw"].append(index)
    chain.random_state = dict(rng.bit_generator.state)
    records = {name: np.array(values, dtype=float) for name, values in rows.items()}
    if "z" in records:  # for all draws at once, since one at a time would rival a small model's trajectory
        values = method.target.model.unknowns.values(np.asfortranarray(records.pop("z")))
        records |= {f"unknown_{i}": column.copy() for i, column in enumerate(values.T)}
    return Slice(chain, records, accepted / (chain.iteration - first) if chain.iteration > first else None)


def meet(
    method: Method[State], plan: Plan | None, states: list[State | None], rng: np.random.Generator
) -> Meeting[State]:
    """The next plan, with its number."""
    meeting = method.meet(plan, copy.deepcopy(states), copy.deepcopy(rng))
    return meeting._replace(plan=replace(meeting.plan, number=plan.number + 1 if plan else 0))
