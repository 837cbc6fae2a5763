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

from ..config.experiment import Experiment
from ..discretisation.discrete import Simulated
from ..discretisation.study import Study, study_of
from ..errors import RunError
from ..storage.netcdf import Group, new_file
from ..storage.records import Records, move_into_place
from ..storage.result import FORMAT_VERSION, Result
from ..storage.sections import groups_for
from ..storage.study import stored_truths, write_study
from ..version import __version__
from . import libraries, migration
from .archive import pack
from .command import Command
from .job import Progress, Task
from .resuming import ANEW, STATE_VERSION, Saved, identity, other_release
from .signals import Stop
from .workers import Workers, perform
from .workspace import Workspace


class Run:
    def __init__(
        self, command: Command, experiment: Experiment, backend: str, workspace: Workspace, saved: Saved | None
    ) -> None:
        self.command, self.experiment, self.backend, self.workspace = command, experiment, backend, workspace
        self.began = time.monotonic() - (saved.state["seconds"] if saved else 0)
        source = saved.source if saved else None
        self.records = source if isinstance(source, Records) else workspace.fresh_records()
        built = self._study(source if isinstance(source, Result) else None)
        kinds = (member.grid.linear for member in built.members.values())
        self.experiment = experiment.with_each(map(Experiment.with_linear, experiment.each.values(), kinds))
        self.study = command.adapted(experiment.spec, built)
        self.job = command.job(experiment.spec, self.study, backend, self.records)
        self.library_changes: list[str] = []
        if isinstance(source, Result):
            self.job.reread(source)
        if saved:
            job, changes = saved.state["job"], [libraries.change_warning(saved.state["libraries"])]
            if (version := saved.state["version"]) != STATE_VERSION:
                job, changes = migration.migrated(job, version, self.study.only.model), [*changes, migration.WARNING]
            if job is None:
                raise other_release(workspace.folder.with_suffix(""))
            self.job.restore(job)
            self.library_changes = saved.state["library_changes"] + [change for change in changes if change]
        if isinstance(source, Records) and source.is_truncated:  # the last checkpoint counts rows that will now change
            self.checkpoint()
        self.warnings = experiment.warnings(built.cautions()) + self.library_changes

    def _study(self, result: Result | None) -> Study:
        """Data are simulated once, and then kept: under other libraries they could come out differently."""
        study, records = study_of(self.experiment), self.records
        names = [[f"true_{name}{i or ''}" for name in Simulated._fields] for i in range(len(study.members))]
        kept = [Simulated._make(map(records.read, each)) if records.count(each[0]) else None for each in names]
        study = study.with_truths(stored_truths(result, study) if result else kept)
        for member, each, earlier in zip(study.members.values(), names, kept, strict=True):
            for name, rows in zip(each, member.truth, strict=True) if member.truth and not earlier else ():
                records.append(name, rows)
        return study

    def state(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "command": self.command.name,
            "backend": self.backend,
            "identity": identity(self.command, self.experiment),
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
        builder: Callable[[], Any] | None = job.build_sampler  # no worker has it at first; later those that lack it ask
        while not job.finished and not stop.number:
            wanted = workers.room()
            while len(running) < wanted and (task := job.next_task()):
                running[workers.pool.submit(perform, __version__, name, builder, task)] = task
            builder = None
            done = wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done
            for future in done:
                if stop.number and future.exception():  # the signal may have cut the task short
                    continue
                if (outcome := future.result()) is not NotImplemented:
                    job.absorb(running.pop(future), outcome)
                elif not stop.number:
                    again = running.pop(future)
                    running[workers.pool.submit(perform, __version__, name, job.build_sampler, again)] = again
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
            fields = self.study.target().moments_of_each(self.job.write(file))
            write_study(file, self.experiment, self.study, fields, self.job.finished)
            if self.job.finished:
                checks = self.command.check_grids(self.study, self.job, fields, self.backend)
                for group, check in zip(groups_for(file, self.study.members), checks, strict=True):
                    group.attrs["grid_check"] = json.dumps(asdict(check))
                state = np.frombuffer(pack(self.state()), dtype=np.uint8)
                Group(file, "resume", byte=len(state)).add("state", "byte", state)
            file.attrs["seconds"] = time.monotonic() - self.began
        move_into_place(self.workspace.draft, path)
        return Result(path)
