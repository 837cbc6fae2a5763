"""Scheduling Markov chains: they advance in slices, on whichever worker is free, and meet at each goal."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..analysis.diagnostics import ESS, Diagnostics
from ..config.specs.experiment import ExperimentSpec
from ..config.specs.sampler import Until
from ..engine.moments import Moments
from ..engine.noise import CHAIN, stream
from ..result import Result
from ..samplers.chain import Chain, Kernel, Slice, advance
from .chain_recorder import ChainRecorder
from .job import Progress, Task
from .layout import evenly_spaced

FIRST_LOOK, LOOK_GROWTH = 200, 1.25  # the draws at which `until` looks at the diagnostics


class ChainJob:
    def __init__(
        self,
        spec: ExperimentSpec,
        build_kernel: Callable[[], Kernel],
        recorder: ChainRecorder,
        *,
        family: int,
        warmup: int,
        draws: int,
        until: Until | None = None,
    ) -> None:
        """`family` numbers the command's random streams. With `until`, `draws` is a cap."""
        self.build_sampler: Callable[[], Any] = build_kernel
        self.recorder, self.warmup, self.cap, self.until = recorder, warmup, draws, until
        self.slice_seconds = min(1.0, spec.output.checkpoint_seconds / 3)
        streams = (stream(spec.seed or 0, CHAIN, family, i) for i in range(spec.sampler.chains))
        self.chains = [Chain(dict(rng.bit_generator.state)) for rng in streams]
        self.most_workers = len(self.chains)
        self._running: set[int] = set()
        self._acceptance: dict[int, float] = {}
        self._latest: tuple[int, Diagnostics] | None = None
        self._aim(0)

    @property
    def draws(self) -> int:
        return max(0, min(chain.iteration for chain in self.chains) - self.warmup)

    @property
    def finished(self) -> bool:
        return self.draws >= self.goal

    def _aim(self, at_least: int) -> None:
        """Set the length that all chains run to next. The looks do not depend on the cap, nor on any timing."""
        look = FIRST_LOOK if self.until else self.cap
        while look < at_least:
            look = math.ceil(look * LOOK_GROWTH)
        self.goal = min(look, self.cap)
        self._stored = frozenset(evenly_spaced(self.goal, self.recorder.paths).tolist())

    def _diagnostics(self) -> Diagnostics:
        if self._latest is None or self._latest[0] != self.draws:
            wanted_ess = self.until.ess if self.until else ESS
            self._latest = self.draws, self.recorder.diagnose(self.chains, self.draws, wanted_ess)
        return self._latest[1]

    def _look(self) -> None:
        due = self.draws == self.goal < self.cap
        if self.until and due and not self._diagnostics().reaches(self.until.rhat, self.until.ess):
            self._aim(self.goal + 1)

    def next_task(self) -> Task | None:
        behind = [i for i, chain in enumerate(self.chains) if chain.iteration < self.warmup + self.goal]
        idle = [i for i in behind if i not in self._running]
        if not idle:
            return None
        i = min(idle, key=lambda i: self.chains[i].iteration)
        self._running.add(i)
        return Task(i, advance, (self.chains[i], self.goal, self._stored, self.slice_seconds))

    def absorb(self, task: Task, outcome: Slice) -> None:
        self.recorder.record(task.key, outcome.records)
        self.chains[task.key], self._acceptance[task.key] = outcome.chain, outcome.acceptance
        self._running.remove(task.key)
        self._look()

    def progress(self) -> Progress:
        notes = ["warm-up"] if min(chain.iteration for chain in self.chains) < self.warmup else []
        if self._acceptance:
            notes.append(f"acceptance {np.mean(list(self._acceptance.values())):.0%}")
        if self._latest:
            notes.append(f"R-hat {np.nanmax(self._latest[1].rhat, initial=1):.3f}")
        total = len(self.chains) * (self.warmup + (self.goal if self.finished else self.cap))
        return Progress(sum(chain.iteration for chain in self.chains), total, ", ".join(notes))

    def state(self) -> dict[str, Any]:
        return {"chains": self.chains}

    def restore(self, state: dict[str, Any]) -> None:
        self.chains = state["chains"]
        self._aim(max(chain.iteration for chain in self.chains) - self.warmup)
        self._look()

    def reread(self, result: Result) -> None:
        self.recorder.reread(result)

    def write(self, file: Any) -> Moments:
        diagnostics = self._diagnostics()
        mixed = int(self.finished and diagnostics.reaches())
        file.attrs.update(
            draws=self.draws,
            sweeps=sum(chain.sweeps for chain in self.chains),
            warmup_divergences=sum(chain.warmup_divergences for chain in self.chains),
            mixed=mixed,
            converged=mixed,  # unless the step turns out to be unstable
        )
        return self.recorder.write(file, self.chains, self.draws, diagnostics)
