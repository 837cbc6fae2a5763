"""An explicit step of transport at the speed c undoes the diffusion c^2 dt / 2. A fit makes up for that with a larger
diffusivity, and nothing else shows it.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..engine.arrays import Floats
from ..engine.formulas.expression import evaluate
from ..engine.model import Model
from ..engine.moments import Moments
from .stability import REFINEMENTS, squared_speeds, typical_states


def _diffusivities(model: Model, unknowns: Mapping[str, float]) -> Floats:  # (fields,)
    """As the two longest waves feel them."""
    decay = np.full(model.space.size, evaluate(model.decay, **unknowns)).reshape(len(model.space.fields), -1)
    return np.asarray((decay[:, 1] - decay[:, 0]) / np.diff(model.basis.omega[:2] ** 2))


def diffusion_warnings(
    model: Model, field: Moments, medians: Mapping[str, float], draws: Sequence[Mapping[str, float]]
) -> Iterator[str]:
    """For each field whose diffusivity is unknown, and too large by more than its posterior sd."""
    if not model.drift.has_derivatives or model.basis.modes < 2 or not draws or not np.isfinite(field.mean).all():
        return
    known, diffusivities = model.at(medians), np.array([_diffusivities(model, draw) for draw in draws])
    losses = squared_speeds(known, typical_states(known, field.mean, np.sqrt(field.variance))) * model.dt / 2
    for name, loss, values in zip(model.space.fields, losses, diffusivities.T, strict=True):
        sd = values.std()
        if not 1e-9 * np.abs(values).max() < sd < loss:
            continue
        own = f" of {name}" if model.space.named else ""
        factor = next((factor for factor in REFINEMENTS if loss / factor < sd / 2), REFINEMENTS[-1])
        yield (
            f"the diffusivity{own} is overestimated by about {loss:.2g}, or {loss / sd:.1f} of its sd: the steps of the"
            f" transport undo that much diffusion (speed^2 dt / 2). `grid.steps: {factor * model.steps}` would bring it"
            " below half an sd."
        )
