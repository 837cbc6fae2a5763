"""`spde.tables`: measured functions of time or position."""

from typing import Annotated, Literal

import numpy as np

from ...engine.arrays import Floats
from ..faults import Fault, Key, Origins
from .grid import GridSpec
from .kinds import SOME, Reading, Real, Spec


class Curve(Spec):
    """A function of time or of position, linear between its rows"""

    time: tuple[Real, ...] | None = None
    x: tuple[Real, ...] | None = None
    value: Annotated[tuple[Reading, ...], SOME]

    @property
    def variable(self) -> Literal["t", "x"]:
        return "t" if self.x is None else "x"

    @property
    def knots(self) -> Floats:
        """Increasing, in model time or position."""
        return np.array(self.time or self.x)

    @property
    def values(self) -> Floats:
        return np.array(self.value)


def resolve_curve(curve: Curve, key: Key, grid: GridSpec, origins: Origins, faults: list[Fault]) -> Curve:
    knots = curve.time or curve.x or ()
    if (curve.time is None) == (curve.x is None) or len(knots) != len(curve.value):
        raise Fault(key, "needs one of `time` and `x`, as long as `value`")
    rows = sorted((knot, value) for knot, value in zip(knots, curve.value, strict=True) if value is not None)
    if len(dict(rows)) < max(2, len(rows)):
        raise Fault(key, "needs two rows or more, each with a time or position of its own")
    knots, values = zip(*rows, strict=True)
    return curve.model_copy(update={"time" if curve.x is None else "x": knots, "value": values})
