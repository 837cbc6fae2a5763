"""Optima that a long step makes, and that the equation lacks.

The second-order step damps as little at a rate near 2 / dt as at one near 0, so data that show a slow decay fit both.
"""

from functools import cache

from ...checks.stability import INACCURATE
from ...checks.trials import trial
from ...config.faults import Fault
from ...discretisation.discrete import Discrete
from ...engine.arrays import Floats
from ...engine.noise import stream
from ...engine.target import Target
from .optimiser import SAME, Optimiser, Optimum

# In the log posterior: how far below the highest an optimum still gets a chain, and how far it is no rival at all.
RELEVANT, HOPELESS = 7, 50


def _grouped(optima: list[Optimum]) -> list[list[Optimum]]:
    """Each distinct one that is not hopeless, followed by its lower repeats. The highest comes first."""
    groups: list[list[Optimum]] = []
    for optimum in sorted(optima, key=lambda optimum: -optimum.log_density):
        if own := next((group for group in groups if group[0].distance(optimum.approximation.z) <= SAME), None):
            own.append(optimum)
        elif not groups or optimum.log_density > groups[0][0].log_density - HOPELESS:
            groups.append([optimum])
    return groups


def _vanishes(optimum: Optimum, sound: Optimum, finer: Target) -> bool:
    """Whether a climb from it on the finer grid ends at the sound one, or far below."""
    optimiser, ends = Optimiser(finer, stream(0)), []
    for z in (optimum.approximation.z, sound.approximation.z):
        if (bound := optimiser.first_bound(z)) is None:
            return False
        ends.append(optimiser.maximise(bound, z)[0])
    own, other = ends
    return other.distance(own.approximation.z) < SAME or own.log_density < other.log_density - 2 * RELEVANT


def _with_short_steps(discrete: Discrete, target: Target, z: Floats) -> Target | None:
    """Return the target with steps that are short enough at these free unknowns, which may be the target itself."""
    found = trial(target.model_at(z)).stiffness
    if found and found.rate <= INACCURATE:
        return target
    try:
        finer = found and found.steps and discrete.on(discrete.grid._replace(steps=found.steps))
    except Fault:  # more times can take a table beyond its rows
        return None
    return finer.target(target.guiding, target.backend) if finer else None


def spurious_optima(target: Target, optima: list[Optimum], discrete: Discrete) -> list[Optimum]:
    """Only beside a rival whose step is short enough. Without one, the run goes on to warn of its step."""
    groups = _grouped(optima)
    rivals = [group[0] for group in groups]
    finer = cache(lambda i: _with_short_steps(discrete, target, rivals[i].approximation.z))
    sound = next((own for i, own in enumerate(rivals) if len(rivals) > 1 and finer(i) is target), None)
    return [
        repeat
        for i, own in enumerate(rivals)
        if sound and own.log_density > sound.log_density - RELEVANT
        if (other := finer(i)) and other is not target and _vanishes(own, sound, other)
        for repeat in groups[i]
    ]
