"""The search for the maxima of the unknowns' posterior.

Chains that all sit at one of several optima look converged. So the search looks around the highest for others.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...engine.arrays import Floats
from ...engine.guides.pseudo_data import gaps
from ...engine.target import Target
from ..guide_choice import matched
from ..regions import NOTICEABLE, Region
from ..starts import NoStart
from .guesses import images, scan, smaller, spread_starts
from .lower_bound import LowerBound
from .optimiser import Optimiser, Optimum

GUESSES, TRIES = 30, 20  # from the prior, with four times as many smaller ones; and the best, that may get a guide
LOOKS, FOLLOWED = 3, 2  # around ever higher optima, and the candidates that each follows
APART = 6  # sds of an optimum
MOST_SCANS = 16  # unknowns
# In the log posterior: the dip that parts two optima, and how far below an optimum a candidate may begin.
VALLEY, FAINT = 2, 1000
HOPELESS = 50  # how far below the highest an optimum is no rival at all


def _far_mass(optimum: Optimum, which: int, points: Floats, values: Floats) -> list[Region]:
    """Return the regions on either side of a scan.

    The lower of two neighbours counts, so that a narrow peak is not mistaken for much.
    """
    here, sd, found = optimum.approximation.z[which], optimum.sds[which], []
    masses = np.exp(np.minimum(values[1:], values[:-1]) - optimum.log_density) * np.diff(points)
    for side, inner in ((-1, points[1:]), (1, points[:-1])):
        far = masses[side * (inner - here) > APART * sd].sum()
        if (share := far / (far + math.sqrt(2 * math.pi) * sd)) > NOTICEABLE:
            found.append(Region(which, float(here + side * APART * sd), side, float(share)))
    return found


def _candidates(
    optimiser: Optimiser, optimum: Optimum, bound: LowerBound, rng: np.random.Generator
) -> tuple[list[Floats], list[Region]]:
    """Return high places that a valley parts from the optimum, the highest first; and far regions that hold mass."""
    unknowns, here, hierarchy, regions = optimiser.target.prior, optimum.approximation.z, optimiser.hierarchy, []
    chosen = rng.permutation(unknowns.scalars[~hierarchy.is_member[unknowns.scalars]])[:MOST_SCANS]
    found = [(bound.value(z), z) for z in images(unknowns, here, chosen, rng) if optimum.distance(z) > APART / 2]
    found = [(value, z) for value, z in found if value > optimum.log_density - HOPELESS]
    found = [(value, z) for value, z in found if bound.value((z + here) / 2) < min(value, optimum.log_density) - VALLEY]
    for which in chosen:
        points = scan(unknowns, here, which, float(np.linalg.norm(optimum.approximation.root[which])), rng)
        values = np.array([bound.value(z) for z in points])
        home = int(np.abs(points[:, which] - here[which]).argmin())
        for i, value in enumerate(values):
            is_peak = value >= values[max(0, i - 1) : i + 2].max() and value > optimum.log_density - FAINT
            is_parted = values[min(i, home) : max(i, home) + 1].min() < value - VALLEY
            if is_peak and (is_parted or value > optimum.log_density + VALLEY):
                found.append((value, points[i]))
        if not hierarchy.is_parent[which]:  # whose members would have to follow
            regions += _far_mass(optimum, int(which), points[:, which], values)
    return [z for _, z in sorted(found, key=lambda pair: -pair[0])], regions


def _log_misfit(target: Target, path: Floats, z: Floats) -> float:
    """Return the sum over the values of the log of their field's mean square, which ranks alike in any units."""
    observation = target.observation
    assert observation is not None
    seen = ~np.isnan(observation.values)
    field = target.model.space.field_read_by(observation.rows)[observation.site[seen]]
    squares = np.nan_to_num(gaps(observation, path, target.prior.at(z))[seen] ** 2, posinf=np.inf)
    return float(np.bincount(field) @ np.log(np.bincount(field, squares).clip(1e-300)))


def _ranked_guesses(optimiser: Optimiser, rng: np.random.Generator) -> tuple[Floats, NoStart]:
    """Return guesses by how close their paths without noise come to the data, and what to raise if all fail.

    That takes no guide.
    """
    target, engine, unknowns = optimiser.target, optimiser.target.forward_engine(), optimiser.target.prior
    likely = spread_starts(unknowns, GUESSES, rng)
    guesses = np.vstack([likely, smaller(unknowns, spread_starts(unknowns, 4 * GUESSES, rng), rng)])
    misfits, position, failure = np.full(len(guesses), math.inf), np.zeros(engine.size), None
    for i, z in enumerate(guesses):
        engine.whitened(position)[:] = z
        if engine.sweep(position) > -math.inf:
            misfits[i] = sum(map(_log_misfit, target.each, target.paths(engine.path()), target.z_of_each(z)))
        if failure is None or misfits[i] == math.inf:
            failure = NoStart(engine.path(), z)
    optimiser.cost.sweeps += len(guesses)
    assert failure is not None
    return guesses[np.argsort(misfits, kind="stable")], failure


def _starts(optimiser: Optimiser, rng: np.random.Generator) -> Iterator[LowerBound]:
    """Yield the bounds at the prior's median, and at the guess that fits best."""
    target = optimiser.target
    if median := optimiser.first_bound(target.prior.median):
        yield median
    guesses, failure = _ranked_guesses(optimiser, rng)
    if best := next(filter(None, map(optimiser.first_bound, guesses[:TRIES])), None):
        yield best
    elif median is None:
        raise failure


def _climbed(optimiser: Optimiser, bounds: Iterator[LowerBound]) -> list[tuple[Optimum, LowerBound]]:
    """Return the optimum above each bound's centre with its own bound, the highest first."""
    found: list[tuple[Optimum, LowerBound]] = []
    for bound in bounds:
        found.append(optimiser.maximise(bound, bound.centre, [optimum for optimum, _ in found]))
    return sorted(found, key=lambda pair: -pair[0].log_density)


def _with_others(
    optimiser: Optimiser, optima: list[Optimum], bound: LowerBound, rng: np.random.Generator
) -> tuple[list[Optimum], list[Region]]:
    """Look around the first of the optima, which lies on this bound, and around any higher one that turns up."""
    best = optima[0]
    for _ in range(LOOKS):
        around, old_bound = best, bound
        candidates, regions = _candidates(optimiser, around, old_bound, rng)
        for candidate in candidates[:FOLLOWED]:
            maximum = old_bound.maximum(candidate)
            gain = maximum.log_density - best.log_density
            if gain > VALLEY or (gain > -HOPELESS and all(known.distance(maximum.z) > APART / 2 for known in optima)):
                optimum, its_bound = optimiser.maximise(old_bound, maximum.z, optima)
                optima.append(optimum)
                if optimum.log_density > best.log_density + VALLEY:
                    best, bound = optimum, its_bound
        if best is around:
            break
    distinct = [best]
    for optimum in sorted(optima, key=lambda optimum: -optimum.log_density):
        is_new = all(known.distance(optimum.approximation.z) > APART / 2 for known in distinct)
        distinct += [optimum] * (is_new and optimum.log_density > best.log_density - HOPELESS)
    return distinct, regions


@np.errstate(all="ignore")
def find_optima(optimiser: Optimiser, starts: Floats, rng: np.random.Generator) -> tuple[list[Optimum], list[Region]]:
    """Return the distinct optima, the best first, and the far regions in which scans from that one saw mass.

    The search begins at the `starts`, or all over the prior if none has a path. If all paths fail it raises `NoStart`.
    """
    target = optimiser.target
    found = _climbed(optimiser, filter(None, map(optimiser.first_bound, starts)))
    found = found or _climbed(optimiser, _starts(optimiser, rng))
    if not target.has_gaussian_data:  # the search began at the data, and so may have followed an outlier
        near, sweeps = matched(target, found[0][0].approximation.changed(pseudo_data=None), rng)
        value, other = optimiser.try_guide_at(near)
        optimiser.cost.sweeps += sweeps
        if other and value > found[0][0].log_density + VALLEY:
            found = [optimiser.maximise(other, near.z)]
    return _with_others(optimiser, [optimum for optimum, _ in found], found[0][1], rng)
