"""Whether the time step is short enough for F, which is stepped explicitly."""

import math

import numpy as np

from ..engine.arrays import Floats
from ..engine.model import Model

INACCURATE, UNSTABLE = 0.5, 2.0


@np.errstate(all="ignore")
def stiffness(model: Model, fields: Floats) -> float:  # (cases, N + 1, M)
    """The largest rate of Phi F' at some times of these fields, by power iteration on finite differences."""
    largest, start = 0.0, np.random.default_rng(0).standard_normal(model.basis.modes)
    for n in np.unique(np.linspace(0, model.steps - 1, 6).astype(int)):
        u = fields[:, n]
        size = 1e-6 * (np.abs(u).max() or 1) * math.sqrt(model.basis.weight)
        at_u, v = model.drift(n, u), np.tile(start, (len(u), 1))
        for _ in range(8):
            v *= size / np.linalg.norm(v, axis=1, keepdims=True)
            v = model.step.Phi * (model.drift(n, u + model.basis.synthesise(v)) - at_u)
        largest = float(np.nanmax(np.linalg.norm(v, axis=1) / size, initial=largest))
    return largest


def step_warning(rate: float) -> str | None:
    if rate <= INACCURATE:
        return None
    growth = " The paths may be blowing up." if rate > UNSTABLE else ""
    return (
        f"the step is too long for the reaction or coupling: dt |F'| reaches {rate:.2g}, and {UNSTABLE:g} is unstable."
        f"{growth} Raise grid.steps until that is below {INACCURATE}."
    )
