"""One Markov chain, advanced in slices. Where the slices end has no effect on the result."""

import copy
import math
import time
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..engine.arrays import Floats
from ..engine.moments import Moments


@dataclass
class Draw:
    """What a chain shows of its current state."""

    path: Floats
    field: Floats | None  # None: this sampler keeps no mean and sd
    monitored: Floats
    log_weight: float


class Info(NamedTuple):
    draw: Draw | None  # None: the proposal was rejected
    sweeps: int
    diverged: bool = False


class Kernel(Protocol):
    """A sampler. Its state is a dataclass of arrays and numbers, which `step` updates."""

    warmup: int

    def start(self, rng: np.random.Generator) -> tuple[Any, Info]: ...

    def step(self, state: Any, rng: np.random.Generator, iteration: int) -> Info: ...


def chance(log_ratio: float) -> float:
    """The Metropolis acceptance probability."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(0.0, log_ratio))


@dataclass
class Chain:
    random_state: dict[str, Any]
    state: Any = None
    draw: Draw | None = None
    iteration: int = 0
    sweeps: int = 0
    warmup_divergences: int = 0
    moments: Moments | None = None  # of the draws before the current state
    held: int = 0  # draws spent in the current state; they enter the moments together, when it is left

    def settle(self) -> None:
        if self.held and self.draw and self.draw.field is not None:
            self.moments = self.moments or Moments.empty(*self.draw.field.shape)
            self.moments.add(math.log(self.held), self.draw.field)
        self.held = 0

    def all_moments(self) -> Moments | None:
        settled = copy.deepcopy(self)
        settled.settle()
        return settled.moments


class Slice(NamedTuple):
    chain: Chain
    records: dict[str, Floats]  # by name, one row for each draw
    acceptance: float


def advance(kernel: Kernel, chain: Chain, draws: int, stored: Container[int], seconds: float) -> Slice:
    """Run until the chain has `draws` draws after warm-up, or for about `seconds`. Keeps the paths in `stored`."""
    chain, rng = copy.deepcopy(chain), np.random.default_rng(0)  # a cluster may run the same task twice
    rng.bit_generator.state = chain.random_state
    if chain.state is None:
        chain.state, (chain.draw, chain.sweeps, _) = kernel.start(rng)
    rows, first, accepted = defaultdict[str, list[Any]](list), chain.iteration, 0
    deadline = time.monotonic() + seconds
    while True:
        info = kernel.step(chain.state, rng, chain.iteration)
        if info.draw:
            chain.settle()
            chain.draw = info.draw
            accepted += 1
        assert chain.draw is not None
        index = chain.iteration - kernel.warmup
        chain.iteration += 1
        chain.sweeps += info.sweeps
        if index < 0:
            chain.warmup_divergences += info.diverged
        else:
            chain.held += 1
            rows["monitored"].append(chain.draw.monitored)
            rows["log_weight"].append(chain.draw.log_weight)
            rows["accepted"].append(info.draw is not None)
            rows["diverging"].append(info.diverged)
            if index in stored:
                rows["path"].append(chain.draw.path)
                rows["path_draw"].append(index)
        if index + 1 >= draws or time.monotonic() > deadline:
            break
    chain.random_state = dict(rng.bit_generator.state)
    records = {name: np.array(values, dtype=float) for name, values in rows.items()}
    return Slice(chain, records, accepted / (chain.iteration - first))
