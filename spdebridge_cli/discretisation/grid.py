"""The sizes of a discrete model."""

from typing import NamedTuple

from ..config.specs.grid import SECOND_ORDER, GridSpec
from ..config.specs.kinds import as_tuple


class Grid(NamedTuple):
    modes: tuple[int, ...]
    points: tuple[int, ...]
    steps: int
    scheme: str

    @classmethod
    def of(cls, grid: GridSpec) -> "Grid":
        return cls(as_tuple(grid.modes), as_tuple(grid.points), grid.steps or 1, grid.scheme)

    def keys(self) -> dict[str, object]:
        """Return it as the keys of the `grid` section."""
        return {k: v[0] if isinstance(v, tuple) and len(v) == 1 else v for k, v in self._asdict().items()}

    def shown(self, beside: "Grid | None" = None) -> str:
        """Write the keys that differ from the other's. Steps need their scheme, whose default they change."""
        others = beside.keys() if beside else {}
        if self.steps != others.get("steps") and self.scheme == SECOND_ORDER:
            others.pop("scheme", None)
        keys = ((name, value) for name, value in self.keys().items() if value != others.get(name))
        return ", ".join(f"{name}: {list(value) if isinstance(value, tuple) else value}" for name, value in keys)
