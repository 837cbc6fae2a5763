"""Reads the table of `--at`. What it leaves out of a row comes from the fit."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..config.faults import Fault, Origins, listed, shown, suggest
from ..config.formulas.parameters import SENSOR
from ..config.specs.data_file import OpenTable, as_label
from ..config.specs.kinds import as_tuple
from ..config.specs.observation import ValuesFile
from ..config.specs.operator import Operator
from ..config.specs.table_times import read_times
from ..discretisation.discrete import Discrete
from ..discretisation.instruments import Instrument
from ..engine.arrays import Floats, Indices
from ..engine.priors import symbol
from ..errors import InputError
from .rows import COVARIATE, LABEL, NewRows, measured_rows, site_columns

KEY = ("--at",)
MOST_ROWS = 5_000_000  # after each has got all times and all sensors


class Section(NamedTuple):
    """One instrument of one experiment."""

    names: tuple[str, str]
    member: Discrete
    instrument: Instrument
    operator: Operator
    headings: Mapping[str, list[str]]  # of the fit's own table, by role


def _cross(rows: NewRows, columns: Mapping[str, NDArray[Any]]) -> NewRows:
    """Return each row with each entry of these columns."""
    count, given = len(next(iter(columns.values()))), len(rows["row"])
    if given * count > MOST_ROWS:
        trouble = f"its {given:,} rows would each be predicted {count:,} times, and the limit is {MOST_ROWS:,} in all"
        raise Fault(KEY, f"{trouble}; give it a column `{next(iter(columns))}`")
    repeated = rows.only(np.arange(given).repeat(count))
    return repeated.with_columns({role: np.tile(column, given) for role, column in columns.items()})


def _from_fit(role: str, rows: NewRows, fit: NewRows, by: Sequence[str]) -> list[Any]:
    """Return for each row what all of the fit's rows that agree with it in some roles have in this one, or None."""
    seen: dict[tuple[Any, ...], Any] = {}
    for *key, cell in zip(*(fit[name].tolist() for name in (*by, role)), strict=True):
        seen[*key,] = cell if seen.get((*key,), cell) == cell else None
    keys = zip(*(rows[name].tolist() for name in by), strict=True) if by else [()] * len(rows)
    return [seen.get(key) for key in keys]


class NewTable:
    """Its columns have the headings that `at` gives, or those of the fit's table, or the names of their roles."""

    def __init__(self, at: ValuesFile, origins: Origins, headings: Sequence[Mapping[str, list[str]]]) -> None:
        self.at, self.cautions = at, list[Fault]()
        self._given = {
            role: [*filter(None, as_tuple(getattr(at, role)))]
            for role in ("time", *"xy", "value", "field", "region", "sd")
        }
        self._given |= {COVARIATE + name: [*columns] for name, columns in (at.covariates or {}).items()}
        self._given |= {LABEL + name: [column] for name, column in (at.labels or {}).items()}
        self._given["experiment"] = [*filter(None, [at.experiment])]
        names = [name for roles in (self._given, *headings) for names in roles.values() for name in names]
        keys = at.model_copy(update={"experiment": None})
        self.opened = OpenTable(keys, KEY, origins, self.cautions, ["time", "x", *names])
        self.table = self.opened.table

    def columns(self, role: str, section: Section | None = None) -> list[int]:
        if self._given.get(role):
            return self.table.find(self._given[role], role.split()[0])
        for names in (
            section.headings.get(role, []) if section else [],
            [role.removeprefix(COVARIATE).removeprefix(LABEL)],
        ):
            if (role == "time" or len(names) == 1) and names and all(map(self.table.headed, names)):
                return self.table.find(names, role.split()[0])
        return []

    def _texts(self, column: int, known: Sequence[str]) -> NDArray[np.object_]:
        """Return the cells, with those that are among the `known` spelled like them."""
        spelling, cells = (
            {as_label(name): name for name in known} | dict(zip(known, known, strict=True)),
            self.table.cells(column),
        )
        self.table.require(column, [not cell for cell in cells])
        spelled = {cell: spelling.get(cell) or spelling.get(as_label(cell), cell) for cell in {*cells}}
        return np.array([spelled[cell] for cell in cells], dtype=object)

    def _among(self, column: int, known: Sequence[str], more: str = "") -> NDArray[np.object_]:
        texts = self._texts(column, known)
        for row in np.flatnonzero(~np.isin(texts, np.array(known, dtype=object)))[:1]:
            cure = f"choose from {listed(known)}{more}" if more else suggest(texts[row], known)
            raise self.table.fault(row, column, f"{shown(texts[row])} is not in the fit; {cure}")
        return texts

    def numbers(self, column: int) -> Floats:
        self.table.require(column, np.isnan(numbers := self.opened.values([column])[:, 0]))
        return numbers

    def _chosen(self, section: Section, sections: Sequence[Section]) -> Indices:
        """Return the rows that are for this section. A column of nothing but experiments needs no heading."""
        is_chosen = np.ones(len(self.table.rows), bool)
        for i, role in enumerate(("experiment", "observation")):
            known = [*dict.fromkeys(other.names[i] for other in sections)]
            texts = (j for j in range(len(self.table.headings)) if self.table.is_remark(j))
            columns = self.columns(role, section) or [j for j in texts if {*self.table.cells(j)} <= {*known}]
            if columns and any(known):
                other_inputs = ", and ask for other inputs with --set" * (role == "experiment")
                is_chosen &= self._among(columns[0], known, other_inputs) == section.names[i]
            elif len(known) > 1 and self.columns("value", section):
                raise Fault(KEY, f"has values, but does not say which {role} each is from; add a column `{role}`")
        return np.flatnonzero(is_chosen)

    def _given_columns(self, section: Section, fit: NewRows) -> Iterator[tuple[str, NDArray[Any]]]:
        problem, opened = section.member.problem, self.opened
        roles = [role for role in fit.columns if role in ("sd", *"xy") or role.startswith((COVARIATE, LABEL))]
        roles = [role for role in ("time", "value", "field", *roles) if role != LABEL + SENSOR]
        opened.roles = {role: columns for role in roles if (columns := self.columns(role, section))}
        self.table.check_decimal_mark([c for role, cs in opened.roles.items() if LABEL not in role for c in cs])
        if "time" in opened.roles or self.at.every:
            yield "time", read_times(opened, self.at, problem.clock).model
        for role, (column, *_) in opened.roles.items():
            if role in ("x", "y"):
                self.table.require(column, np.isnan(positions := opened.positions(role, problem.domain)))
                yield role, positions
            elif role == "value":
                yield from (("value", opened.values([column], True)[:, 0]), ("censored", self.table.sides(column)))
            elif role == "field":
                by_name = [name for name in section.instrument.data.likelihoods if name]
                yield (
                    role,
                    self._among(column, by_name or [*dict.fromkeys([*problem.fields, *fit.columns.get(role, ())])]),
                )
            elif role.startswith(LABEL):
                yield role, self._texts(column, [*{*fit[role]}])
            elif role != "time":
                yield role, self.numbers(column)
        is_named = bool(section.operator.names and (columns := self.columns("region", section)))
        if is_named or (not section.operator.is_placed and (columns := self.columns("sensor"))):
            names = section.operator.names if is_named else [str(i + 1) for i in range(section.operator.count)]
            yield "sensor", np.array([*map(names.index, self._among(columns[0], names))])

    def _with_sites(self, rows: NewRows, section: Section) -> NewRows:
        """A new position takes its width, and its entry of `noise_sd`, from the nearest sensor."""
        from scipy.spatial import KDTree

        sites, domain = section.instrument.data.measurements.sites, section.member.problem.domain
        known, axes = site_columns(sites), [axis for axis in "xy" if axis in rows.columns]
        if not axes and "sensor" not in rows.columns:
            if "field" in rows.columns:  # each position once
                first = np.unique(np.column_stack([known[role] for role in known.keys() - {"field"}]), True, axis=0)[1]
                known = {role: column[np.sort(first)] for role, column in known.items() if role != "field"}
            return _cross(rows, known)
        if axes and sites.centres is not None:
            if len(axes) < len(domain.coordinates):
                raise Fault(KEY, f"has {axes[0]}, but not the other coordinate; add a column for it")
            centres = np.column_stack([rows[axis] for axis in axes])
            nearest = KDTree(sites.centres).query(centres)[1]
            rows = rows.with_columns({role: known[role][nearest] for role in known.keys() - {"field", *axes}})
            for i in np.flatnonzero(domain.outside(centres, np.asarray(rows.sites.widths)))[:1]:
                place = self.table.place(rows["row"][i])
                raise InputError(f"{place}: this position lies outside the domain, {domain}; correct or remove the row")
        if "field" in known and "field" not in rows.columns:
            return _cross(rows, {"field": np.unique(known["field"])})
        return rows

    def _completed(self, rows: NewRows, fit: NewRows, role: str) -> NDArray[Any]:
        """Return the column that the fit has at the same time, at the same sensor, or everywhere."""
        site = [name for name in ("sensor", *"xy", "field") if name in fit.columns]
        found = np.full(len(rows), None)
        for by in (site,) if role == LABEL + SENSOR else ((), ["time"], site, ["time", *site]):
            missing = np.equal(found, np.array(None))
            found[missing] = _from_fit(role, rows.only(missing), fit, by)
        for i in np.flatnonzero(np.equal(found, np.array(None))):
            if role != LABEL + SENSOR:
                name = role.removeprefix(COVARIATE).removeprefix(LABEL)
                trouble = f"needs {name}, which the fit does not give for its time or its place"
                raise InputError(f"{self.table.place(rows['row'][i])}: {trouble}; add a column `{name}`")
            found[i] = f"new at {', '.join(str(rows[name][i]) for name in site[1:])}"
        return found.astype(fit[role].dtype)

    def rows_for(self, section: Section, sections: Sequence[Section]) -> NewRows:
        """Return the rows of one section, each with its place in the table as `row`."""
        fit, count = measured_rows(section.instrument), len(self.table.rows)
        blank = {"row": np.arange(count), "value": np.full(count, np.nan), "censored": np.zeros(count)}
        given = NewRows(blank | dict(self._given_columns(section, fit))).only(self._chosen(section, sections))
        rows = self._with_sites(given, section)
        rows = rows if "time" in rows.columns else _cross(rows, {"time": section.instrument.data.measurements.times})
        if len(rows) > len(given["row"]) and not np.isnan(rows["value"]).all():
            raise Fault(KEY, "has values, so each row needs its own time, position and field; add what it lacks")
        data, parameters = section.instrument.data, section.member.problem.parameters
        used = {COVARIATE + name for name in data.variables} | {"sd"}
        used |= {LABEL + by for name, by in parameters.by.items() if symbol(name) in data.variables}
        present = fit.only(~np.isnan(fit["value"]))
        lacking = sorted((used & fit.columns.keys()) - rows.columns.keys())
        return rows.with_columns({role: self._completed(rows, present, role) for role in lacking})
