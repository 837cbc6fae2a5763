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
from .sampler import Draw, Handover, Plan, Sampler, State

BATCH_SHARE_OF_DRAWS = 0.1  # the length of a batch, as a share of all the draws before it


def chance(log_ratio: float) -> float:
    """Return the Metropolis acceptance probability, which is 0 if the ratio is NaN."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(0.0, log_ratio))


@dataclass
class BatchMeans:
    """The Monte Carlo variance of a chain's mean, for every point and time, in two arrays however long the chain.

    The draws fall into batches of growing length. At the end of each, the step that the chain's mean has taken gives
    one estimate of `draws * var(mean)`, independent of the others (Helmert's contrasts). Long batches count for more.
    """

    draws: int = 0  # up to the end of the last batch
    mean: Floats = field(default_factory=lambda: np.zeros(0))  # of those draws
    weight: int = 0
    total: Floats | float = 0.0  # of the weighted estimates

    def is_due(self, draws: int) -> bool:
        return draws >= (1 + BATCH_SHARE_OF_DRAWS) * self.draws

    def add(self, draws: int, mean: Floats) -> None:
        """End a batch, given the number and the mean of all draws so far."""
        if self.draws:
            self.total += (mean - self.mean) ** 2 * (self.draws * draws)
            self.weight += draws - self.draws
        self.draws, self.mean = draws, mean.copy()


@dataclass
class Chain(Generic[State]):
    """All that a chain needs to go on, in another process or after a checkpoint."""

    random_state: dict[str, Any]
    state: State | None = None
    draw: Draw | None = None
    plan: int = -1  # the number of the last plan that it entered
    iteration: int = 0
    sweeps: int = 0
    warmup_divergences: int = 0
    moments: Moments | None = None  # of the draws before the current state
    held: int = 0  # draws spent in the current state; they enter the moments together, when it is left
    batch_means: BatchMeans = field(default_factory=BatchMeans)
    visits: list[int] = field(default_factory=list)  # the number of its draws in each of the plan's regions

    def settle(self) -> None:
        """Add the current state to the moments, weighted by the number of draws that were spent in it."""
        if self.held and self.draw and self.draw.field is not None:
            self.moments = self.moments or Moments.empty(*self.draw.field.shape)
            self.moments.add(math.log(self.held), self.draw.field)
        self.held = 0

    def all_moments(self) -> Moments | None:
        """Return the moments of all draws. A copy is settled, so that asking does not change later round-off."""
        settled = replace(self, moments=copy.deepcopy(self.moments))
        settled.settle()
        return settled.moments


class Slice(NamedTuple, Generic[State]):
    """The outcome of `advance`: the chain afterwards, and what it drew meanwhile."""

    chain: Chain[State]
    records: dict[str, Floats]  # by name, one row for each draw
    acceptance: float | None


def _record(rows: dict[str, list[Any]], draw: Draw) -> None:
    rows["monitored"].append(draw.monitored)
    rows["log_weight"].append(draw.log_weight)
    if len(draw.z):
        rows["z"].append(draw.z)


def advance(
    sampler: Sampler[State], plan: Plan, chain: Chain[State], stop: int, stored: Container[int], seconds: float
) -> Slice[State]:
    """Run a copy of the chain up to the iteration `stop`, or for about `seconds`, and return it with its records.

    Whole paths are recorded only for the draws whose indices are in `stored`.
    """
    chain, rng = copy.deepcopy(chain), np.random.default_rng(0)  # a cluster may run the same task twice
    rng.bit_generator.state = chain.random_state
    kernel = sampler.kernel(plan)
    if chain.plan != plan.number:
        chain.state, info = kernel.enter(chain.state, rng)
        chain.plan, chain.draw, chain.sweeps = plan.number, info.draw or chain.draw, chain.sweeps + info.sweeps
    rows, first, accepted = defaultdict[str, list[Any]](list), chain.iteration, 0
    deadline, quantities = time.monotonic() + seconds, dict[int, Floats]()
    has_quantities = any(part.quantities for part in sampler.target.parts)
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
        _record(rows, chain.draw)
        if has_quantities and chain.draw.field is not None:
            quantities = (
                sampler.target.quantities_of(chain.draw.path, chain.draw.z)
                if info.draw or not quantities
                else quantities
            )
            for i, values in quantities.items():
                rows[f"quantities_{i}"].append(values)
        rows["accepted"].append(info.draw is not None)
        rows["diverging"].append(info.diverged)
        if chain.draw.field is not None and chain.batch_means.is_due(index + 1):
            chain.settle()
            assert chain.moments is not None
            chain.batch_means.add(index + 1, chain.moments.mean)
        if index in stored:
            rows["path"].append(chain.draw.path)
            rows["path_draw"].append(index)
    chain.random_state = dict(rng.bit_generator.state)
    records = {name: np.array(values, dtype=float) for name, values in rows.items()}
    if "z" in records:  # for all draws at once, since one at a time would rival a small model's trajectory
        before = chain.visits or [0] * len(plan.regions)
        chain.visits = [count + region.visits(records["z"]) for count, region in zip(before, plan.regions, strict=True)]
        unknowns = sampler.target.prior
        values = unknowns.values(np.asfortranarray(records.pop("z")))
        records |= {f"unknown_{i}": values[:, column].copy() for i, column in enumerate(unknowns.places.values())}
    return Slice(chain, records, accepted / (chain.iteration - first) if chain.iteration > first else None)


def next_stage(
    sampler: Sampler[State], plan: Plan | None, states: list[State | None], rng: np.random.Generator
) -> Handover:
    """Return the sampler's handover to the next stage, with the new plan numbered. The arguments stay unchanged."""
    handover = sampler.next_stage(plan, copy.deepcopy(states), copy.deepcopy(rng))
    return handover._replace(plan=replace(handover.plan, number=plan.number + 1 if plan else 0))
