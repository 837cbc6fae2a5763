"""An observation's rows as they were given, whatever their source."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Floats, Indices
from ..specs.clock import Times


@dataclass(frozen=True)
class Records:
    """In a wide table each column of values is a sensor. In a long one they are replicates at the row's position."""

    times: Times  # (rows,)
    values: Floats  # (rows, columns); NaN where missing
    is_long: bool = False
    sd: Floats | None = None  # (rows, columns)
    positions: Floats | None = None  # (rows, d)
    fields: NDArray[np.object_] | None = None  # (rows,)
    headings: tuple[str, ...] | None = None  # (columns,)
    censored: Floats | None = None  # (rows, columns): -1 for a cell such as <0.2, 1 for >5, and otherwise 0
    covariates: dict[str, Floats] = field(default_factory=dict)  # each (rows, columns or 1)
    labels: dict[str, NDArray[np.object_]] = field(default_factory=dict)  # by `by`; each (rows, 1), empty where missing
    table_rows: Indices | None = None  # (rows,)
    sensors: Indices | None = None  # (rows,): the place of each row's region among the operator's

    def only(self, rows: Indices) -> "Records":
        return replace(
            self,
            times=self.times._replace(model=self.times.model[rows]),
            values=self.values[rows],
            sd=None if self.sd is None else self.sd[rows],
            positions=None if self.positions is None else self.positions[rows],
            fields=None if self.fields is None else self.fields[rows],
            censored=None if self.censored is None else self.censored[rows],
            covariates={name: values[rows] for name, values in self.covariates.items()},
            labels={name: cells[rows] for name, cells in self.labels.items()},
            sensors=None if self.sensors is None else self.sensors[rows],
            table_rows=None if self.table_rows is None else self.table_rows[rows],
        )
