"""`spde.initial`"""

from typing import TYPE_CHECKING, Annotated, Any

from ..faults import Key, Origins
from .data_file import DataFile, table_of
from .domain import Domain
from .kinds import SOME, FormulaInX, Real, Spec, one_of


class InitialModes(Spec):
    """The first coefficients of the initial state; the rest are zero"""

    modes: Annotated[tuple[Real, ...], SOME]


class InitialProfile(Spec):
    """The initial state at points, interpolated linearly; on a rectangle the points fill a grid"""

    x: tuple[Real, ...]
    y: tuple[Real, ...] | None = None
    u: tuple[Real, ...]


def _form_of_initial(value: Any) -> str | None:
    if isinstance(value, dict):
        return "file" if "file" in value else "profile" if value.keys() & {"x", "u"} else "modes"
    return None if isinstance(value, list) else "formula"


if TYPE_CHECKING:
    Initial = str | InitialModes | InitialProfile | DataFile
else:
    Initial = one_of(
        _form_of_initial,
        "give a formula in x, or {modes: [...]}, or {file: profile.csv}",
        formula=FormulaInX,
        modes=InitialModes,
        profile=InitialProfile,
        file=DataFile,
    )


def read_profile(source: DataFile, key: Key, domain: Domain, origins: Origins) -> InitialProfile:
    table = table_of(source, key, origins, "x")
    names = ["x", "y", "u"] if len(domain.lengths) == 2 else ["x", "u"]
    rows = sorted(zip(*map(table.column, names), strict=True))
    return InitialProfile.model_validate(dict(zip(names, zip(*rows, strict=True), strict=True)))
