"""An initial state that is given as a table."""

import math
from collections.abc import Iterator

import numpy as np

from ..config.faults import Caution, Fault, Key
from ..engine.arrays import Floats, Indices
from ..engine.bases.basis import Basis
from ..problem.equation import InitialProfile

POSITION_SLACK_SPACINGS = 0.05  # how far positions that were written with few digits may be off
LARGEST_SEAM_JUMP_FRACTION = 1e-3  # of the profile's range: how far its values at the two ends of a ring may differ


def _check_span(name: str, x: Floats, low: float, high: float, key: Key) -> None:
    domain = f"the domain [{low:g}, {high:g}]"
    # Values at cell centres or inner nodes stop one spacing short of the boundary; more is likely a wrong unit.
    reach = (1 + POSITION_SLACK_SPACINGS) * np.diff(x).max(initial=0)
    if max(x[0] - low, high - x[-1]) > reach:
        raise Fault(key, f"the profile's {name} must span {domain}; extend it, or correct spde.domain")
    if max(low - x[0], x[-1] - high) > reach:
        raise Fault(key, f"the profile's {name} runs beyond {domain}; trim it, or correct spde.domain")


def _table(profile: InitialProfile, values: Floats, basis: Basis) -> tuple[list[Floats], Floats]:
    """Return the knots along each coordinate, and the values on their grid."""
    key, columns, count = profile.key, profile.positions, len(values)
    if not count or len(columns) != len(basis.bounds) or any(len(column) != count for column in columns):
        raise Fault(key, f"needs the lists {', '.join(basis.bounds)} and u, equally long")
    knots = [np.unique(column) for column in columns]
    if not math.prod(map(len, knots)) == len(set(zip(*columns, strict=True))) == count:
        raise Fault(key, "the profile needs one value for each x, or for each point of a full (x, y) grid")
    for x, (name, bounds) in zip(knots, basis.bounds.items(), strict=True):
        _check_span(name, x, *bounds, key)
    return knots, values[np.lexsort(columns[::-1])].reshape([len(x) for x in knots])


def _wrapped(x: Floats, period: float) -> tuple[Floats, Indices]:
    """Return the knots, continued by their images a period away, and the index of the knot that each one repeats."""
    margin = 1e-9 * period  # the image of a repeated end point is there already
    before, after = np.flatnonzero(x - period < x[0] - margin), np.flatnonzero(x + period > x[-1] + margin)
    return np.concatenate([x[before] - period, x, x[after] + period]), np.r_[before, : len(x), after]


def projected_profile(profile: InitialProfile, values: Floats, basis: Basis) -> Floats:
    """Return the integrals against the basis, for one of the profile's lists of values."""
    knots, table = _table(profile, values, basis)
    for i, (low, high) in enumerate(basis.bounds.values() if basis.periodic else ()):
        knots[i], sources = _wrapped(knots[i], high - low)
        table = table.take(sources, axis=i)
    return basis.project_table(knots, table)


def profile_cautions(profile: InitialProfile, basis: Basis) -> Iterator[Caution]:
    """Warn if a profile on a periodic domain gives different values at its two ends."""
    knots, table = _table(profile, profile.parts[0][1], basis)
    for i, (x, (name, (low, high))) in enumerate(zip(knots, basis.bounds.items(), strict=True)):
        repeated = abs(x[-1] - x[0] - (high - low)) < POSITION_SLACK_SPACINGS * (x[-1] - x[-2])
        first, last = table.take(0, axis=i).ravel(), table.take(-1, axis=i).ravel()
        worst = np.abs(last - first).argmax()
        if basis.periodic and repeated and abs(last - first)[worst] > LARGEST_SEAM_JUMP_FRACTION * np.ptp(table):
            yield Caution(
                profile.key,
                f"{name} = {x[0]:g} and {name} = {x[-1]:g} are one place on a periodic domain, but the profile has"
                f" {first[worst]:g} and {last[worst]:g} there, and so jumps; make them equal, or drop one of the two",
            )
