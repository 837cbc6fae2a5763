"""Holds the one loop that runs every command: hand out tasks, take in results, checkpoint, publish."""

import json
import time
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..checks.stability import UNSTABLE
from ..checks.trials import stiffness_of_run
from ..config.experiment import Experiment
from ..config.specs.spde import parameters_of
from ..discretisation.cautions import cautions_of
from ..discretisation.discrete import Discrete, Simulated, discretise
from ..discretisation.grid import Grid
from ..discretisation.truth import with_truth
from ..engine.arrays import Floats
from ..engine.moments import Moments
from ..engine.priors import Unknowns
from ..errors import RunError
from ..problem.problem import problem_of
from ..storage.field import write_truth
from ..storage.netcdf import Group, new_file
from ..storage.observed import write_columns, write_observed
from ..storage.predictive import has_new_values, write_replicas
from ..storage.records import Records, move_into_place
from ..storage.result import FORMAT_VERSION, Result
from ..storage.times import mark_dates
from ..storage.unknowns import stored_draws, unknowns_of, write_derived, write_priors
from ..version import __version__
from . import libraries, migration
from .archive import pack
from .command import Command
from .job import Progress, Task
from .resuming import ANEW, STATE_VERSION, Saved, identity, other_release
from .signals import Stop
from .workers import Workers, perform
from .workspace import Workspace


def _draws(file: Any, unknowns: Unknowns) -> Floats:  # (chains, draws, P)
    return stored_draws(file, unknowns) if unknowns and file.attrs["draws"] else np.zeros((0, 0, len(unknowns)))


def _outermost(draws: Floats, share: float, count: int) -> Floats:
    """Returns the draws at either end of the range of the first `count` unknowns, leaving out a share at each end."""
    if not draws.size:
        return np.zeros((0, draws.shape[-1]))
    pooled = np.concatenate(draws)
    rank = int(share * len(pooled))
    return pooled[np.unique(pooled[:, :count].argsort(axis=0)[[rank, -1 - rank]])]


class Run:
    def __init__(
        self, command: Command, experiment: Experiment, backend: str, workspace: Workspace, saved: Saved | None
    ) -> None:
        self.command, self.experiment, self.backend, self.workspace = command, experiment, backend, workspace
        self.began = time.monotonic() - (saved.state["seconds"] if saved else 0)
        source = saved.source if saved else None
        self.records = source if isinstance(source, Records) else workspace.fresh_records()
        built = self._discrete(source if isinstance(source, Result) else None)
        self.experiment = experiment.with_linear(built.grid.linear)
        self.discrete = command.adapted(experiment.spec, built)
        self.job = command.job(experiment.spec, self.discrete, backend, self.records)
        self.library_changes: list[str] = []
        if isinstance(source, Result):
            self.job.reread(source)
        if saved:
            job, changes = saved.state["job"], [libraries.change_warning(saved.state["libraries"])]
            if (version := saved.state["version"]) != STATE_VERSION:
                job, changes = migration.migrated(job, version, self.discrete.model), [*changes, migration.WARNING]
            if job is None:
                raise other_release(workspace.folder.with_suffix(""))
            self.job.restore(job)
            self.library_changes = saved.state["library_changes"] + [change for change in changes if change]
        if isinstance(source, Records) and source.is_truncated:  # the last checkpoint counts rows that will now change
            self.checkpoint()
        cautions = cautions_of(built)
        self.warnings = experiment.warnings(cautions) + self.library_changes

    def _discrete(self, result: Result | None) -> Discrete:
        """Data are simulated once, and then kept: under other libraries they could come out differently."""
        spec, records = self.experiment.spec, self.records
        if result and "truth/modes" in result:
            path, unknowns = result["truth/modes"], [unknown.truth for unknown in unknowns_of(result)]
            self._keep(Simulated(path.reshape(len(path), -1), np.array(unknowns), result["observed_data/y"]))
        is_kept = records.count("true_path") > 0
        kept = Simulated._make(records.read(f"true_{name}") for name in Simulated._fields) if is_kept else None
        discrete = with_truth(discretise(problem_of(spec), Grid.of(spec.grid)), kept)
        if discrete.truth and not is_kept:
            self._keep(discrete.truth)
        return discrete

    def _keep(self, truth: Simulated) -> None:
        for name, rows in truth._asdict().items():
            self.records.append(f"true_{name}", rows)

    def _judge_step(self, file: Any, field: Moments, medians: dict[str, float], draws: Floats) -> None:
        prior, is_posterior = self.discrete.prior, "posterior" in file
        centres = [medians]
        if is_posterior and (truth := self.discrete.truth) and prior:  # a stiff one can mimic a slow one
            centres.append(prior.by_symbol(truth.unknowns))
        if is_posterior and draws.size and not file.attrs["mixed"]:  # a long step can make a false mode for one chain
            centres += map(prior.by_symbol, np.median(draws, axis=1))
        # One unstable forward path is enough to spoil the summary.
        outliers = map(prior.by_symbol, _outermost(draws, 0.05 * is_posterior, len(prior.free)))
        rate, steps = stiffness_of_run(self.discrete, field, centres, [*outliers], self.job.finished)
        file.attrs.update(stiffness=rate, **{"steps_needed": steps} if steps else {})
        if rate > UNSTABLE and "converged" in file.attrs:
            file.attrs["converged"] = 0

    def state(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "command": self.command.name,
            "backend": self.backend,
            "identity": identity(self.command, self.experiment.spec),
            "libraries": libraries.versions(),
            "library_changes": self.library_changes,
            "seconds": time.monotonic() - self.began,
            "job": self.job.state(),
        }

    def checkpoint(self) -> None:
        self.workspace.save(self.state(), self.records)

    def work(self, workers: Workers, stop: Stop, show: Callable[[Progress], None]) -> None:
        job, name, interval = self.job, uuid.uuid4().hex, self.experiment.spec.output.checkpoint_seconds
        running: dict[Future[Any], Task] = {}
        saved = previous = time.monotonic()
        while not job.finished and not stop.number:
            wanted = workers.room()
            while len(running) < wanted and (task := job.next_task()):
                running[workers.pool.submit(perform, __version__, name, job.build_sampler, task)] = task
            done = wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done
            for future in done:
                if not (stop.number and future.exception()):  # the signal may have cut the task short
                    job.absorb(running.pop(future), future.result())
            now = time.monotonic()
            if done and now + 2 * (now - previous) >= saved + interval:  # the next round could be too late
                self.checkpoint()
                saved = now
            previous = time.monotonic()
            show(job.progress())

    def publish(self, path: Path) -> Result:
        if damaged := self.records.damaged_file():
            raise RunError(f"{damaged} was damaged while the run went on; check the disk, and {ANEW}")
        with new_file(self.workspace.draft) as file:
            file.attrs.update(
                format_version=FORMAT_VERSION,
                spdebridge_version=__version__,
                libraries=json.dumps(libraries.versions()),
                command=self.command.name,
                config=self.experiment.to_yaml(),
                seed=str(self.experiment.spec.seed),
                status="complete" if self.job.finished else "interrupted",
                backend=self.backend,
                warnings=json.dumps(self.warnings),
            )
            field, model, prior = self.job.write(file), self.discrete.model, self.discrete.prior
            draws, medians = _draws(file, prior), prior.typical
            if "posterior" in file and len(draws):
                medians = prior.by_symbol(np.median(draws, axis=(0, 1)))
            self._judge_step(file, field, medians, draws)
            if self.job.finished:
                check = self.command.check_grid(self.discrete, self.job, field, self.backend)
                file.attrs["grid_check"] = json.dumps(asdict(check))
            if observation := self.experiment.spec.observation:
                write_observed(file, self.discrete, observation, medians)
                write_columns(file, self.experiment.origins.tables)
            if (observed := self.discrete.observation) and observed.likelihood and not has_new_values(file):
                name = "prior_predictive" if "prior" in file else "posterior_predictive"
                write_replicas(file, name, model, prior, observed, self.experiment.spec.seed or 0)
            if truth := self.discrete.truth:
                write_truth(file, model, prior, truth.path, truth.unknowns)
            if prior:
                write_priors(file, prior, self.experiment.spec.spde.parameters)
                write_derived(file, parameters_of(self.experiment.spec.spde))
            mark_dates(file, self.experiment.spec.grid.clock)
            if self.job.finished:
                state = np.frombuffer(pack(self.state()), dtype=np.uint8)
                Group(file, "resume", byte=len(state)).add("state", "byte", state)
            file.attrs["seconds"] = time.monotonic() - self.began
        move_into_place(self.workspace.draft, path)
        return Result(path)
