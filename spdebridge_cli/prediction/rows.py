"""The rows of one instrument at which to predict: their times, their sites, and what a likelihood reads of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..config.formulas.parameters import SENSOR
from ..config.readings.components import Readings, Sites
from ..discretisation.distribution import sensor_labels
from ..discretisation.instruments import Instrument

COVARIATE, LABEL = "covariates.", "by "  # as a table's account names these roles


@dataclass(frozen=True)
class NewRows:
    """Its columns have one length, and are named by their roles.

    All have `time`, `sensor` (the place in the operator's list), `value` and `censored`. They may have `x`, `y`,
    `width_x`, `width_y`, `field`, `sd`, covariates and labels.
    """

    columns: Mapping[str, NDArray[Any]]

    def __len__(self) -> int:
        return len(self.columns["time"])

    def __getitem__(self, role: str) -> NDArray[Any]:
        return self.columns[role]

    def only(self, which: Any) -> "NewRows":
        return NewRows({role: column[which] for role, column in self.columns.items()})

    def with_columns(self, columns: Mapping[str, NDArray[Any]]) -> "NewRows":
        return NewRows({**self.columns, **columns})

    def of_kind(self, kind: str) -> dict[str, NDArray[Any]]:
        return {role.removeprefix(kind): cells for role, cells in self.columns.items() if role.startswith(kind)}

    @property
    def sites(self) -> Sites:
        axes, fields = [axis for axis in "xy" if axis in self.columns], self.columns.get("field")
        centres, widths = (np.column_stack([self[kind + a] for a in axes]) if axes else None for kind in ("", "width_"))
        return Sites(self["sensor"], centres, widths, None if fields is None else tuple(fields))

    def described(self, names: Sequence[str]) -> dict[str, NDArray[Any]]:
        """Return the columns that a result keeps, after those that name the experiment and the instrument."""
        kinds = zip(("experiment", "observation"), names, strict=True)
        columns = {kind: np.full(len(self), name, object) for kind, name in kinds if name}
        columns |= {"table_row": self["row"] + 1} if "row" in self.columns else {}
        columns |= {role: self[role] for role in ("time", *"xy", "field") if role in self.columns}
        columns |= {} if "x" in columns else {"sensor": self["sensor"] + 1}
        columns |= {f"covariate_{name}": cells for name, cells in self.of_kind(COVARIATE).items()}
        columns |= {f"label_{name}": cells for name, cells in self.of_kind(LABEL).items() if name != SENSOR}
        columns |= {} if np.isnan(self["value"]).all() else {"value": self["value"]}
        return columns | ({"censored": self["censored"]} if self["censored"].any() else {})

    def as_readings(self) -> Readings:
        """Return the rows as the components of one time, each with a site of its own."""
        covariates = {name: cells[None] for name, cells in self.of_kind(COVARIATE).items()}
        sd, site = self["sd"][None] if "sd" in self.columns else None, np.arange(len(self))[None]
        tables = np.ones(site.shape), sd, self["time"][None], None, self["censored"][None]
        return Readings(self.sites, True, np.zeros(1, int), site, *tables, covariates, {})


def site_columns(sites: Sites) -> dict[str, NDArray[Any]]:
    columns: dict[str, NDArray[Any]] = {"sensor": sites.sensor}
    if sites.centres is not None and sites.widths is not None:
        for axis, centres, widths in zip("xy", sites.centres.T, sites.widths.T, strict=False):
            columns |= {axis: centres, f"width_{axis}": widths}
    return columns | ({} if sites.fields is None else {"field": np.array(sites.fields, dtype=object)})


def measured_rows(instrument: Instrument) -> NewRows:
    """Return a row for each cell of the instrument's records, the blank ones too."""
    measurements, records = instrument.data.measurements, instrument.data.measurements.records
    labels = np.array(sensor_labels(instrument.data, instrument.readings), dtype=object)
    by_site = site_columns(measurements.sites) | {LABEL + SENSOR: labels}
    columns = {role: column[measurements.site] for role, column in by_site.items()}
    columns |= {"time": records.times.model[:, None], "value": records.values}
    columns |= {"censored": np.zeros(1) if records.censored is None else records.censored}
    columns |= {} if records.sd is None else {"sd": records.sd}
    columns |= {COVARIATE + name: cells for name, cells in records.covariates.items()}
    columns |= {LABEL + name: cells for name, cells in records.labels.items()}
    return NewRows({role: np.broadcast_to(cells, records.values.shape).ravel() for role, cells in columns.items()})
