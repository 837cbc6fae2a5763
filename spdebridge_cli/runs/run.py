"""The one loop that runs every command: hand out tasks, take in results, checkpoint, publish."""

import json
import time
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.stability import UNSTABLE, stiffness
from ..config.experiment import Experiment
from ..config.problem.build import Problem, Simulated, build_problem
from ..config.problem.resolution import resolution_cautions
from ..result import FORMAT_VERSION, Result
from ..version import __version__
from . import libraries
from .archive import pack
from .command import Command
from .dates import mark_dates
from .job import Progress, Task
from .layout import write_truth
from .netcdf import Group, new_file
from .observed import write_observed
from .resuming import STATE_VERSION, Saved, identity
from .stopping import Stop
from .workers import Workers, perform
from .workspace import Records, Workspace, move_into_place

_SIMULATED = {"truth": "truth/modes", "values": "observed_data/y"}  # records, and their places in a result


class Run:
    def __init__(
        self, command: Command, experiment: Experiment, backend: str, workspace: Workspace, saved: Saved | None
    ) -> None:
        self.command, self.experiment, self.backend, self.workspace = command, experiment, backend, workspace
        self.began = time.monotonic() - (saved.state["seconds"] if saved else 0)
        source = saved.source if saved else None
        self.records = source if isinstance(source, Records) else workspace.fresh_records()
        self.problem = self._problem(source if isinstance(source, Result) else None)
        self.job = command.job(experiment.spec, self.problem, backend, self.records)
        self.library_changes: list[str] = []
        if isinstance(source, Result):
            self.job.reread(source)
        if saved:
            self.job.restore(saved.state["job"])
            latest = libraries.change_warning(saved.state["libraries"])
            self.library_changes = saved.state["library_changes"] + ([latest] if latest else [])
        cautions = resolution_cautions(experiment.spec, self.problem.model)
        self.warnings = experiment.warnings(cautions) + self.library_changes

    def _problem(self, result: Result | None) -> Problem:
        """Data are simulated once, and then kept: under other libraries they could come out differently."""
        spec, records = self.experiment.spec, self.records
        if result and "truth/modes" in result:
            for name, place in _SIMULATED.items():
                records.append(name, result[place])
        kept = Simulated(records.read("truth"), records.read("values")) if records.count("truth") else None
        problem = build_problem(spec, self.command.needs_slopes(spec), kept)
        if problem.observation and problem.truth is not None and not kept:
            records.append("truth", problem.truth)
            records.append("values", problem.observation.values)
        return problem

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
            field = self.job.write(file)
            one_sd_out = field.mean + np.multiply.outer([-1, 1], np.sqrt(field.variance))
            file.attrs["stiffness"] = stiffness(self.problem.model, one_sd_out)
            if file.attrs["stiffness"] > UNSTABLE and "converged" in file.attrs:
                file.attrs["converged"] = 0
            if observation := self.experiment.spec.observation:
                write_observed(file, self.problem, observation)
            if self.problem.truth is not None:
                write_truth(file, self.problem.model, self.problem.truth)
            mark_dates(file, self.experiment.spec.grid.clock)
            if self.job.finished:
                state = np.frombuffer(pack(self.state()), dtype=np.uint8)
                Group(file, "resume", byte=len(state)).add("state", "byte", state)
            file.attrs["seconds"] = time.monotonic() - self.began
        move_into_place(self.workspace.draft, path)
        return Result(path)
