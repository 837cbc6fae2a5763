"""What the noise asks of the modes, which no path without noise shows."""

import numpy as np

from ..discretisation.discrete import Discrete
from ..discretisation.spectra import far_spectra, far_values, final_variances, tail_power
from ..discretisation.subgrid import sensor_places
from ..engine.arrays import Floats
from ..problem.equation import Equation

FAR_MODES, UNRESOLVED = 2**16, 0.05  # the share of a field's variance that the modes may leave out
ROUGH, PLACES_PER_MODE = 0.005, 2  # a share that point sensors would miss, and how many of them are cheap to add


@np.errstate(all="ignore")
def _variances(equation: Equation, discrete: Discrete) -> Floats:
    """Return the variance of each mode at the horizon, without F."""
    if equation.noise.tree == 0 and not equation.initial_noise:
        return np.zeros(4)
    a, q = far_spectra(equation, discrete, FAR_MODES)
    initial = far_values(equation.initial_noise.tree, discrete, FAR_MODES) if equation.initial_noise else 0.0
    left = initial * np.exp(-2 * a.clip(0) * discrete.model.duration)
    return np.asarray(np.nan_to_num(final_variances(a, q, discrete.model) + left, posinf=0))


@np.errstate(all="ignore")
def why_no_limit(discrete: Discrete) -> str | None:
    """Give the reason, if the answer would not settle as the modes grow."""
    for equation in discrete.problem.equations:
        whose = f" of {equation.name}" if discrete.model.space.named else ""
        if tail_power(_variances(equation, discrete)) < 1.02:
            return f"the variance{whose} grows without bound, since too little diffusion smooths its noise"
        if equation.inflow and not equation.moves:
            return f"the inflow{whose} piles up at a point, since nothing carries it away"
    return None


def modes_for_noise(discrete: Discrete) -> int:
    """Return how many modes, over all axes, carry nearly all of the variance from the noise."""
    sums = [np.cumsum(_variances(equation, discrete)) for equation in discrete.problem.equations]
    return max(1 + int(np.searchsorted(total, (1 - UNRESOLVED) * total[-1])) for total in sums)


def resolved_share(discrete: Discrete) -> float:
    """Return the least share, over the fields, of the variance from the noise that the modes carry."""
    variances = [_variances(equation, discrete) for equation in discrete.problem.equations]
    modes = discrete.model.basis.noisy_modes
    return min((float(each[:modes].sum() / each.sum()) for each in variances if each.any()), default=1.0)


def wants_subgrid(discrete: Discrete) -> bool:
    """Tell whether the modes leave out enough of the variance at point sensors, and those are few enough to add it."""
    problem, modes = discrete.problem, discrete.model.basis.noisy_modes
    places = None if problem.simulation else sensor_places(problem)
    if places is None or len(places) > PLACES_PER_MODE * modes or discrete.model.amplitude or why_no_limit(discrete):
        return False
    return resolved_share(discrete) < 1 - ROUGH


def modes_for_growth(discrete: Discrete) -> int:
    """Modes that grow pass their energy on to finer ones. Without those, no step keeps the path finite."""
    growing = (
        np.flatnonzero(far_spectra(equation, discrete, FAR_MODES)[0] < 0) for equation in discrete.problem.equations
    )
    return max(
        0 if len(modes) in (0, FAR_MODES) else 2 ** len(discrete.model.basis.coordinates) * (1 + int(modes[-1]))
        for modes in growing
    )
