"""The forms of `spde.initial`: a formula, coefficients of modes, or a profile in lists or in a file."""

from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from ..faults import Fault, Key, Origins
from .data_file import DataFile, Name, OpenTable
from .domain import Domain
from .kinds import SOME, InitialFormula, Quantity, Real, Spec, one_of


class InitialModes(Spec):
    """The first coefficients of the initial state; the rest are zero"""

    modes: Annotated[tuple[Quantity, ...], SOME]


class InitialProfile(Spec):
    """The initial state at points, interpolated linearly; on a rectangle the points fill a grid"""

    x: tuple[Real, ...]
    y: tuple[Real, ...] | None = None
    u: tuple[Quantity, ...]


class ProfileFile(DataFile):
    """The initial state from a table"""

    x: Name = "x"
    y: Name = "y"
    value: Name = "u"


def _form_of_initial(value: Any) -> str | None:
    if isinstance(value, dict):
        return "file" if value.keys() & {"file", "text"} else "profile" if value.keys() & {"x", "u"} else "modes"
    return None if isinstance(value, list) else "formula"


if TYPE_CHECKING:
    Initial = str | InitialModes | InitialProfile | ProfileFile
else:
    Initial = one_of(
        _form_of_initial,
        "give a formula in x, or {modes: [...]}, or {file: profile.csv}",
        formula=InitialFormula,
        modes=InitialModes,
        profile=InitialProfile,
        file=ProfileFile,
    )


def read_profile(
    source: ProfileFile, key: Key, domain: Domain, origins: Origins, faults: list[Fault]
) -> InitialProfile:
    """Read the initial state from a table, and return it sorted by position."""
    roles = {role: getattr(source, role) for role in (*domain.coordinates, "value")}
    opened = OpenTable(source, key, origins, faults, list(roles.values()))
    columns = [opened.take(role, [name])[0] for role, name in roles.items()]
    opened.table.check_decimal_mark(columns)
    rows = np.column_stack([*(opened.positions(axis, domain) for axis in [*roles][:-1]), opened.values(columns[-1:])])
    for column, numbers in zip(columns, rows.T, strict=True):
        opened.table.require(column, np.isnan(numbers))
    rows = rows[np.lexsort(rows.T[::-1])]
    opened.give_account(rows[[0, -1], 0].tolist(), values=len(rows), missing=0)
    *axes, u = map(tuple, rows.T.tolist())
    return InitialProfile.model_construct(x=axes[0], y=axes[1] if len(axes) == 2 else None, u=u)
