"""The sizes of a discrete model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..config.specs.grid import SECOND_ORDER, GridSpec, edges_of, split_times, steps_key
from ..engine.arrays import Floats
from ..engine.kinds import kinds_of


class Grid(NamedTuple):
    """Its fields are the keys of the `grid` section."""

    modes: tuple[int, ...]
    points: tuple[int, ...]
    steps: int
    scheme: str
    times: tuple[float, ...] = ()  # none for equal steps
    linear: str | None = None  # None leaves it to `discretise`
    layers: int = 0
    subgrid: bool = False

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> "Grid":
        """Read the keys of a resolved `grid` section."""
        sizes = (tuple(np.atleast_1d(keys.get(name) or np.zeros(0, int)).tolist()) for name in ("modes", "points"))
        times, layers = tuple(map(float, keys.get("times") or ())), keys.get("layers") or 0
        steps, linear, subgrid = keys.get("steps") or 1, keys.get("linear"), bool(keys.get("subgrid"))
        return cls(next(sizes), next(sizes), steps, keys["scheme"], times, linear, layers, subgrid)

    @classmethod
    def of(cls, grid: GridSpec) -> "Grid":
        return cls.from_keys(dict(grid))

    def edges(self, span: tuple[float, float]) -> Floats:  # (steps + 1,)
        return edges_of(span, self.steps, self.times)

    @property
    def times_or_steps(self) -> Floats | int:
        return np.array(self.times) if self.times else self.steps

    def with_times(self, times: Floats) -> "Grid":
        is_even = len(kinds_of(times).lengths) == 1
        return self._replace(steps=len(times) - 1, times=() if is_even else tuple(times.tolist()))

    def split(self, parts: int) -> "Grid":
        """Return the grid with each step divided into so many."""
        return self._replace(steps=parts * self.steps, times=split_times(self.times, parts))

    def divides(self, other: "Grid") -> bool:
        """Tell whether its steps are equal parts of the other's."""
        parts, rest = divmod(self.steps, other.steps)
        return not rest and other.split(parts).times == self.times

    def key_for(self, steps: int) -> str:
        """Name the key that gives so many steps, which are a multiple of its own."""
        if self.times:
            return f"`grid.split: {steps // self.steps}` (times any split that the file gives)"
        return steps_key(steps, self.scheme)

    def keys(self) -> dict[str, object]:
        """Return it as the keys of the `grid` section, without those that have their defaults."""
        used = {name: value for name, value in self._asdict().items() if value}
        return {name: (v[0] if len(v) == 1 else list(v)) if isinstance(v, tuple) else v for name, v in used.items()}

    def shown(self, beside: "Grid | None" = None) -> str:
        """Write the keys that differ from the other's. Steps need their scheme, whose default they change."""
        keys, others = self.keys(), beside.keys() if beside else {}
        if self.times:
            del keys["steps"]
            if beside and self.steps > beside.steps and self.divides(beside):
                keys |= {"times": others["times"], "split": self.steps // beside.steps}
        elif self.steps != others.get("steps") and self.scheme == SECOND_ORDER:
            others.pop("scheme", None)
        return ", ".join(f"{name}: {_written(value)}" for name, value in keys.items() if value != others.get(name))

    def summary(self) -> str:
        """Describe it in one short line."""
        text = self._replace(times=()).shown()
        if not self.times:
            return text
        lengths = np.diff(self.times)
        return text.replace(", scheme", f" (uneven, from {lengths.min():.2g} to {lengths.max():.2g}), scheme")


def _written(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    return np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value).lower()
