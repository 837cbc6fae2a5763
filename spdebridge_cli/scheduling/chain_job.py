"""Schedules Markov chains.

They advance in slices, on whichever worker is free, and wait for each other at the end of each stage of warm-up and at
each goal.
"""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..config.specs.experiment import ExperimentSpec
from ..config.specs.sampler import Until
from ..diagnostics.convergence import ESS, MOST_DIVERGED, Diagnostics, round_off
from ..engine.moments import Moments
from ..engine.noise import CHAIN, HANDOVER, stream
from ..samplers.chain import Chain, Slice, advance, next_stage
from ..samplers.evidence.estimate import Posterior
from ..samplers.regions import Region
from ..samplers.sampler import Handover, Plan, Sampler
from ..storage.chain_recorder import ChainRecorder
from ..storage.field import evenly_spaced
from ..storage.result import Result
from .job import Progress, Task

FIRST_LOOK_DRAWS, LOOK_GROWTH = 200, 1.25  # when `until` looks at the diagnostics, which takes time
LADDER_LOOK_GROWTH = 1.1  # beside a ladder's draws, a look costs nothing
TYPICAL_LADDER_DRAWS = 5000  # for the progress line, until the first look
PATH_CELLS_PER_SLICE_SECOND = 1e5  # a chain with a large path takes long to send to its worker
MOST_FITTED_DRAWS_PER_CHAIN = 1000  # more would hardly improve a law that is fitted to them
HANDOVER_TASK = -1  # the key of the task between two stages


class ChainJob:
    def __init__(
        self,
        spec: ExperimentSpec,
        build_method: Callable[[], Sampler[Any]],
        recorder: ChainRecorder,
        *,
        family: int,
        warmup: int,
        draws: int,
        until: Until | None = None,
    ) -> None:
        """`family` numbers the command's random streams. With `until`, `draws` is a cap."""
        self.build_sampler: Callable[[], Any] = build_method
        self.recorder, self.cap, self.until, self._first_warmup = recorder, draws, until, warmup
        self.seed, self.family = spec.seed or 0, family
        seconds = max(
            1.0, sum(math.prod(part.model.shape) for part in recorder.target.parts) / PATH_CELLS_PER_SLICE_SECOND
        )
        self.slice_seconds = min(seconds, spec.output.checkpoint_seconds / 3)
        streams = (stream(self.seed, CHAIN, family, i) for i in range(spec.sampler.chains))
        self.chains: list[Chain[Any]] = [Chain(dict(rng.bit_generator.state)) for rng in streams]
        self.plan: Plan | None = None
        self.shared_sweeps = 0
        self.most_workers = len(self.chains)
        self._running: set[int] = set()
        self._acceptance: dict[int, float] = {}
        self._latest: tuple[int, Diagnostics] | None = None
        self._aim(0)

    @property
    def warmup(self) -> int:
        """Return the length of warm-up, which a stage may have raised."""
        return self.plan.warmup if self.plan else self._first_warmup

    @property
    def _levels(self) -> int:
        return len(self.plan.strengths) if self.plan else 1

    @property
    def draws(self) -> int:
        return max(0, min(chain.iteration for chain in self.chains) - self.warmup)

    @property
    def finished(self) -> bool:
        return self.draws >= self.goal

    @property
    def has_mixed(self) -> bool:
        is_smooth = self.recorder.diverged_share(len(self.chains), self.draws) <= MOST_DIVERGED
        return self.finished and self.diagnostics().reaches() and is_smooth and not self._missed()

    @property
    def sweeps(self) -> int:
        return self.shared_sweeps + sum(chain.sweeps for chain in self.chains)

    def _aim(self, at_least: int) -> None:
        """Set the length that all chains run to next. The looks do not depend on the cap, nor on any timing."""
        look = FIRST_LOOK_DRAWS if self.until else self.cap
        while look < at_least:
            look = math.ceil(look * (LADDER_LOOK_GROWTH if self._levels > 1 else LOOK_GROWTH))
        self.goal = min(look, self.cap)
        self._stored = frozenset(evenly_spaced(self.goal, self.recorder.paths).tolist())

    def diagnostics(self) -> Diagnostics:
        if self._latest is None or self._latest[0] != self.draws:
            wanted_ess = self.until.ess if self.until else ESS
            self._latest = self.draws, self.recorder.diagnose(self.chains, self.draws, wanted_ess)
        return self._latest[1]

    def posterior(self) -> Posterior:
        """Return some draws of the free unknowns, and the moments of those and of the field at the probes."""
        prior, every = self.recorder.target.prior, -(-self.draws // MOST_FITTED_DRAWS_PER_CHAIN)
        tables = self.recorder.tables(len(self.chains), self.draws, every)
        *values, probes = (table.reshape(-1, *table.shape[2:]) for table in tables)
        columns = (table.reshape(len(table), -1) for table in values[: len(prior.places)])
        z = prior.free_of(np.hstack([np.zeros((len(probes), 0)), *columns]))
        sd = np.append(z.std(axis=0), np.maximum(probes.std(axis=0), 1e3 * round_off(probes).max(axis=0)))
        ess = float(np.nanmin(self.diagnostics().ess_bulk, initial=len(z)))
        return Posterior(z, np.append(z.mean(axis=0), probes.mean(axis=0)), sd, ess)

    def _missed(self) -> list[Region]:
        regions = self.plan.regions if self.plan else []
        visits = np.sum([chain.visits or [0] * len(regions) for chain in self.chains], axis=0)
        draws = sum(max(0, chain.iteration - self.warmup) for chain in self.chains)
        return [region for region, count in zip(regions, visits, strict=True) if region.is_missed(count, draws)]

    def _look(self) -> None:
        due = self.draws == self.goal < self.cap
        if self.until and due and (self._missed() or not self.diagnostics().reaches(self.until.rhat, self.until.ess)):
            self._aim(self.goal + 1)

    def _handover(self) -> Task | None:
        if self._running:
            return None
        self._running.add(HANDOVER_TASK)
        rng = stream(self.seed, HANDOVER, self.family, self.plan.number + 1 if self.plan else 0)
        return Task(HANDOVER_TASK, next_stage, (self.plan, [chain.state for chain in self.chains], rng))

    def next_task(self) -> Task | None:
        if (plan := self.plan) is None:
            return self._handover()
        stop = plan.warmup + self.goal if plan.end is None else plan.end
        behind = [i for i, chain in enumerate(self.chains) if chain.iteration < stop or chain.plan != plan.number]
        if not behind and plan.end is not None:
            return self._handover()
        idle = [i for i in behind if i not in self._running]
        if not idle:
            return None
        i = min(idle, key=lambda i: self.chains[i].iteration)
        self._running.add(i)
        return Task(i, advance, (plan, self.chains[i], stop, self._stored, self.slice_seconds))

    def absorb(self, task: Task, outcome: Slice[Any] | Handover) -> None:
        self._running.remove(task.key)
        if isinstance(outcome, Handover):
            self.plan, self.shared_sweeps = outcome.plan, self.shared_sweeps + outcome.sweeps
            self.chains = [
                replace(chain, state=state) for chain, state in zip(self.chains, outcome.states, strict=True)
            ]
            self._acceptance.clear()
            return
        self.recorder.record(task.key, outcome.records)
        self.chains[task.key] = outcome.chain
        if outcome.acceptance:
            self._acceptance[task.key] = outcome.acceptance
        self._look()

    def _likely_draws(self) -> int:
        """Return the draws that the run will need.

        Under `until`, they follow from how far the last look fell short.
        """
        if self.finished or not self.until:
            return self.goal
        if self._latest:
            likely = self._latest[0] * self._latest[1].shortfall(self.until.rhat, self.until.ess)
        else:
            likely = TYPICAL_LADDER_DRAWS if self._levels > 1 else 2 * self.goal
        return int(min(max(likely, 1.02 * self.goal), self.cap))  # the next look may not be the last

    def progress(self) -> Progress:
        notes = []
        if self.plan is None:
            notes.append("preparing the sampler")
        elif min(chain.iteration for chain in self.chains) < self.warmup or self.plan.end is not None:
            notes.append(self.plan.activity)
        if self._levels > 1:
            notes.append(f"{self._levels} levels")
        elif self._acceptance:
            notes.append(f"acceptance {np.mean(list(self._acceptance.values())):.0%}")
        if self._latest:
            notes.append(f"R-hat {np.nanmax(self._latest[1].rhat, initial=1):.3f}")
        total = len(self.chains) * (self.warmup + self._likely_draws())
        return Progress(sum(chain.iteration for chain in self.chains), total, ", ".join(notes), pace=self._levels)

    def state(self) -> dict[str, Any]:
        return {"chains": self.chains, "plan": self.plan, "shared_sweeps": self.shared_sweeps}

    def restore(self, state: dict[str, Any]) -> None:
        self.chains, self.plan, self.shared_sweeps = state["chains"], state["plan"], state["shared_sweeps"]
        self._aim(max(chain.iteration for chain in self.chains) - self.warmup)
        self._look()

    def reread(self, result: Result) -> None:
        self.recorder.reread(result)

    def write(self, file: Any) -> Moments:
        diagnostics, mixed = self.diagnostics(), int(self.has_mixed)
        if missed := self._missed():
            file.attrs["unvisited"] = json.dumps([region.described(self.recorder.target.prior) for region in missed])
        file.attrs.update(
            draws=self.draws,
            warmup=self.warmup,
            sweeps=self.sweeps,
            warmup_divergences=sum(chain.warmup_divergences for chain in self.chains),
            mixed=mixed,
            converged=mixed,  # unless the step turns out to be unstable
        )
        return self.recorder.write(file, self.chains, self.plan, self.draws, diagnostics)
