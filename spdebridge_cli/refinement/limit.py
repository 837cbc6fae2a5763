"""What the noise asks of the modes, which no path without noise shows."""

from collections.abc import Sequence

import numpy as np

from ..config.problem.equation import Equation
from ..config.problem.spectra import far_spectra, far_values, final_variances, tail_power
from ..engine.arrays import Floats
from ..engine.model import Model

FAR_MODES, UNRESOLVED = 2**16, 0.05  # the share of a field's variance that the modes may leave out


@np.errstate(all="ignore")
def _variances(equation: Equation, model: Model) -> Floats:
    """Of each mode at the horizon, without F."""
    a, q = far_spectra(equation, model, FAR_MODES)
    initial = far_values(equation.initial_noise.tree, model, FAR_MODES) if equation.initial_noise else 0.0
    left = initial * np.exp(-2 * a.clip(0) * (model.horizon - model.start))
    return np.asarray(np.nan_to_num(final_variances(a, q, model) + left, posinf=0))


@np.errstate(all="ignore")
def why_no_limit(equations: Sequence[Equation], model: Model) -> str | None:
    """If the answer would not settle as the modes grow."""
    for equation in equations:
        own = f" of {equation.name}" if model.space.named else ""
        if tail_power(_variances(equation, model)) < 1.02:
            return f"the variance{own} grows without bound, since too little diffusion smooths its noise"
        if equation.inflow and not equation.moves:
            return f"the inflow{own} piles up at a point, since nothing carries it away"
    return None


def modes_for_noise(equations: Sequence[Equation], model: Model) -> int:
    """Over all axes."""
    sums = [np.cumsum(_variances(equation, model)) for equation in equations]
    return max(1 + int(np.searchsorted(own, (1 - UNRESOLVED) * own[-1])) for own in sums)


def modes_for_growth(equations: Sequence[Equation], model: Model) -> int:
    """Modes that grow pass their energy on to finer ones. Without those, no step keeps the path finite."""
    growing = (np.flatnonzero(far_spectra(equation, model, FAR_MODES)[0] < 0) for equation in equations)
    return max(0 if len(own) in (0, FAR_MODES) else 2 ** len(model.basis.axes) * (1 + int(own[-1])) for own in growing)
