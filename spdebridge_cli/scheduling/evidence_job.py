"""Runs Markov chains, and then estimates the evidence, from a law that is fitted to their draws."""

from collections.abc import Callable
from typing import Any

from ..diagnostics.convergence import FEWEST_DRAWS
from ..engine.moments import Moments
from ..engine.noise import ANNEALING, stream
from ..samplers.evidence.annealing import Runs
from ..samplers.evidence.estimate import Estimator, Evidence
from ..storage.evidence import write_evidence
from .chain_job import ChainJob
from .job import Progress, Task
from .rounds import Rounds


class EvidenceJob:
    """Estimates the evidence once the chains have finished. `effort` is that of `sampler.bridge.evidence`."""

    def __init__(self, chains: ChainJob, effort: str) -> None:
        self.chains, self.effort, self.most_workers = chains, effort, chains.most_workers
        self.build_sampler: Callable[[], Any] = chains.build_sampler
        self._estimator: Estimator | None = None
        self._rounds: Rounds[Evidence] | None = None
        self._history: list[list[Runs]] = []  # a resumed run replays these outcomes

    def _begin(self) -> None:
        job = self.chains
        if self._rounds or not job.finished or job.draws < FEWEST_DRAWS or self.effort == "none":
            return
        if self.effort == "auto" and not job.has_mixed:
            return
        assert job.plan is not None
        tunings = [chain.state.tuning() for chain in job.chains if chain.state]
        rng, is_full = stream(job.seed, ANNEALING), self.effort == "full"
        self._estimator = Estimator(job.recorder.target, job.plan, job.posterior(), rng)
        self._rounds = Rounds(self._estimator.run(tunings, job.sweeps, is_full))
        for outcomes in self._history:
            self._rounds.send(outcomes)

    @property
    def finished(self) -> bool:
        return self.chains.finished and (self._rounds is None or self._rounds.value is not None)

    def next_task(self) -> Task | None:
        return (self._rounds or self.chains).next_task()

    def absorb(self, task: Task, outcome: Any) -> None:
        if self._rounds is None:
            self.chains.absorb(task, outcome)
            self._begin()
        elif outcomes := self._rounds.absorb(task, outcome):
            self._history.append(outcomes)

    def progress(self) -> Progress:
        if self._estimator is None or self.finished:
            return self.chains.progress()
        estimator = self._estimator
        note = f"evidence, round {estimator.rounds}; {estimator.spent:,} of at most {estimator.budget:,} sweeps"
        return Progress(estimator.spent, max(estimator.spent + 1, estimator.planned), note, pace=-estimator.rounds)

    def state(self) -> dict[str, Any]:
        return self.chains.state() | {"evidence": [self.effort, self.chains.draws, self._history]}

    def restore(self, state: dict[str, Any]) -> None:
        self.chains.restore(state)
        effort, draws, history = state.get("evidence", [None] * 3)
        self._history = history if (effort, draws) == (self.effort, self.chains.goal) else []
        self._begin()

    def reread(self, result: Any) -> None:
        self.chains.reread(result)

    def write(self, file: Any) -> Moments:
        write_evidence(file, self._rounds.value if self._rounds else None)
        return self.chains.write(file)
