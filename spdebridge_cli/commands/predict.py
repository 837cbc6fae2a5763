"""`predict`: what a fit says at new rows, beyond its horizon, and under other inputs."""

import contextlib
import json
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..config.faults import Fault, dotted, renamed
from ..config.formulas.parameters import is_literal
from ..config.new_table import table_keys
from ..diagnostics.scores import Accuracy
from ..engine.arrays import BAND, Floats
from ..engine.noise import REPLICAS, stream
from ..errors import InputError, RunError
from ..paths import expanded, require_free
from ..prediction.fitted import Fitted
from ..prediction.rows import COVARIATE, LABEL, NewRows, measured_rows
from ..prediction.scenario import Scenario
from ..prediction.table import NewTable, Section
from ..prediction.values import Predictor
from ..reports.csv_file import write_csv
from ..reports.export import predictions_table
from ..reports.report import Report
from ..scheduling.workers import one_blas_thread
from ..storage.filtered import is_filtered
from ..storage.netcdf import Group, new_file
from ..storage.predictions import PredictionWriter, joined_columns, write_rows
from ..storage.records import move_into_place
from ..storage.result import FORMAT_VERSION, Result
from ..storage.sections import groups_for
from ..storage.times import mark_dates
from ..version import __version__

STREAM_KEY = 2**20  # among the random streams of new values


@dataclass(frozen=True)
class Question:
    """Its fields are the command's flags."""

    at: Any = None  # a file, a data frame, or the keys of a table
    assignments: Sequence[str] = ()
    overrides: Mapping[str, Any] = field(default_factory=dict)
    weights: str | None = None  # of the sum: a column, or a number
    are_true: bool = False
    seed: int | None = None


def _default_rows(sections: Sequence[Section], notes: list[str]) -> list[NewRows]:
    """Return the blank cells of the fit's tables that have all they need, or without any, its values."""
    blanks = []
    for rows in (every := [measured_rows(section.instrument) for section in sections]):
        present, is_whole = rows.only(~np.isnan(rows["value"])), np.isnan(rows["value"])
        for cells in (*rows.of_kind(COVARIATE).values(), *rows.of_kind(LABEL).values()):
            is_whole &= (cells == cells) & (cells != "")
        typical = {"sd": np.full(len(rows), np.median(present["sd"]))} if "sd" in rows.columns else {}
        blanks.append(rows.with_columns(typical).only(is_whole))
    if any(map(len, blanks)):
        notes.append("the blank cells of the fit's tables")
        return blanks
    notes.append("those of the fit, which has no blank cell; give others with --at")
    return [rows.with_columns({"value": np.nan * rows["value"]}) for rows in every]


def _weights(given: str, table: NewTable | None, rows: NewRows) -> Floats:
    if is_literal(given):
        return np.full(len(rows), float(given))
    if table is None:
        raise InputError(f"--sum {given}: names a column, but there is no table; give --at, or a number")
    return np.asarray(table.numbers(table.table.find([given], "--sum")[0])[rows["row"]])


def _write_series(file: Any, name: str, fitted: Fitted, times: Floats, tables: Mapping[str, Floats]) -> None:
    group = Group(file, name, chain=np.arange(fitted.chains), draw=fitted.draws, time=times)
    for label, table in tables.items():
        group.add(label, "chain draw time", table)


class _Answer:
    def __init__(self, fitted: Fitted, question: Question) -> None:
        self.fitted, self.question, self.notes = fitted, question, list[str]()
        self.seed = int(fitted.result.attrs["seed"]) if question.seed is None else question.seed
        self.experiment = fitted.changed(question.assignments, question.overrides)

    def _rows(self, sections: list[Section]) -> tuple[NewTable | None, list[NewRows]]:
        if not sections:
            raise InputError(f"{self.fitted.result.path}: has no observation, so nothing says what to predict; add one")
        if self.question.at is None:
            return None, _default_rows(sections, self.notes)
        table = NewTable(*table_keys(self.question.at), [section.headings for section in sections])
        self.notes.append(table.table.source)
        return table, [table.rows_for(section, sections) for section in sections]

    def write(self, file: Any) -> None:
        fitted, question = self.fitted, self.question
        sections = fitted.sections(self.experiment, study := fitted.study_for(self.experiment))
        table, each = self._rows(sections)
        warnings = [f"--at: {caution}" for caution in (table.cautions if table else ())]
        order = np.concatenate([rows.columns.get("row", np.zeros(len(rows))) for rows in each]).argsort(kind="stable")
        places = np.split(order.argsort(), np.cumsum([*map(len, each)])[:-1])
        writer, scores = PredictionWriter(file, fitted.chains, fitted.draws, len(order)), np.empty((4, len(order)))
        groups, new_labels, failed = groups_for(file, study.members), set[str](), 0
        for i, (group, (key, member), paths) in enumerate(
            zip(groups, study.members.items(), fitted.paths(), strict=True)
        ):
            mine = [(s, rows, at) for s, rows, at in zip(sections, each, places, strict=True) if s.member is member]
            rng, times = (
                stream(self.seed, REPLICAS, STREAM_KEY, i),
                np.unique(np.hstack([[], *(rows["time"] for _, rows, _ in mine)])),
            )
            with renamed((), key):
                scenario = Scenario(paths, member, times, rng, is_filtered(fitted.result))
                predictor = Predictor(scenario.paths, scenario.states, self.seed, question.are_true)
                sums = np.zeros((len(times) * bool(question.weights), len(paths.states)))
                for section, rows, at in mine:
                    weights = _weights(question.weights, table, rows) if question.weights else None
                    for some, predicted, accuracy in predictor.blocks(section.instrument.data, rows, rng):
                        writer.add(at[some], predicted)
                        scores[:, at[some]] = accuracy
                        if weights is not None:
                            np.add.at(
                                sums, np.searchsorted(times, rows["time"][some]), (predicted.expected * weights[some]).T
                            )
            if member.quantities:
                _write_series(group, "quantities", fitted, scenario.times, scenario.quantities())
            if len(sums):
                _write_series(group, "sums", fitted, times, {"sum": sums.T})
            warnings += [f"{key[1]}: {text}" if key else text for text in scenario.warnings]
            new_labels, failed = new_labels | predictor.new_labels, max(failed, scenario.failed)
        columns = joined_columns([rows.described(s.names) for s, rows in zip(sections, each, strict=True)])
        columns = {name: cells[order] for name, cells in columns.items()}
        write_rows(file, columns | (dict(zip(Accuracy._fields, scores, strict=True)) if "value" in columns else {}))
        for group, one in zip(groups, self.experiment.each.values(), strict=True):
            mark_dates(group, one.spec.grid.clock)
        changes = [*question.assignments, *(f"{key}={value}" for key, value in question.overrides.items())]
        asked = {
            "rows": self.notes[0],
            "changes": changes,
            "new_labels": sorted(new_labels),
            "are_true": question.are_true,
        }
        file.attrs.update(question=json.dumps(asked), blown_up=failed, warnings=json.dumps(warnings))


def _write(answer: _Answer, fit: Report, path: Path) -> None:
    began = time.monotonic()
    try:
        with new_file(path) as file, one_blas_thread():
            file.attrs.update(
                format_version=FORMAT_VERSION,
                spdebridge_version=__version__,
                command="predict",
                config=answer.experiment.to_yaml(),
                seed=str(answer.seed),
                status="complete",
                draws=len(answer.fitted.draws),
                sweeps=0,
                stiffness=0.0,
                fit=json.dumps({"output": fit.facts["output"], "trusted": fit.trusted, "verdict": fit.verdict}),
            )
            answer.write(file)
            file.attrs["seconds"] = time.monotonic() - began
    except Fault as fault:
        if "--at" in fault.key:
            raise InputError(f"{dotted(fault.key[fault.key.index('--at') :])}: {fault}") from None
        raise answer.experiment.origins.report([fault]) from None
    except MemoryError:
        raise RunError("out of memory; predict fewer rows, or from a result with fewer paths") from None


@contextlib.contextmanager
def answered(
    result: Result, question: Question, fit: Report, output: Path | None, force: bool
) -> Iterator[tuple[Result, Path]]:
    """Yield the answer, and the file that gets it. If that is a CSV table, the answer itself is gone afterwards."""
    output = expanded(output or result.path.with_suffix(".predict.h5"))
    require_free(output, force, result.path, *([expanded(question.at)] if isinstance(question.at, str | Path) else []))
    answer, draft = _Answer(Fitted(result), question), output.with_name(f"{output.name}.h5.draft")
    output.parent.mkdir(parents=True, exist_ok=True)
    try:
        _write(answer, fit, draft)
        if output.suffix.lower() == ".csv":
            write_csv(predictions_table(Result(draft), [*BAND]), output)
        else:
            move_into_place(draft, output)
        yield Result(draft if draft.exists() else output), output
    finally:
        draft.unlink(missing_ok=True)
