"""An observation's rows as they were given, whatever their source."""

from dataclasses import dataclass, replace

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

    def only(self, rows: Indices) -> "Records":
        return replace(
            self,
            times=self.times._replace(model=self.times.model[rows]),
            values=self.values[rows],
            sd=None if self.sd is None else self.sd[rows],
            positions=None if self.positions is None else self.positions[rows],
            fields=None if self.fields is None else self.fields[rows],
        )
