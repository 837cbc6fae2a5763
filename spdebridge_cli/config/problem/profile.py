"""An initial state that is given as a table."""

import math
from collections.abc import Callable

import numpy as np

from ...engine.arrays import Floats
from ...engine.basis import Basis
from ...engine.projection import project
from ..faults import Fault
from ..specs.initial import InitialProfile
from ..specs.kinds import ROUND_OFF


def projected_profile(profile: InitialProfile, basis: Basis) -> Floats:
    from scipy.interpolate import RegularGridInterpolator

    columns = [np.array(column) for column in (profile.x, profile.y) if column is not None]
    if len(columns) != len(basis.axes) or any(len(column) != len(profile.u) for column in columns):
        raise Fault("spde.initial", f"needs the lists {', '.join('xy'[: len(basis.axes)])} and u, equally long")
    nodes = [np.unique(column) for column in columns]
    if not math.prod(map(len, nodes)) == len(set(zip(*columns, strict=True))) == len(profile.u):
        raise Fault("spde.initial", "the profile needs one value for each x, or for each point of a full (x, y) grid")
    for name, x, axis in zip("xy", nodes, basis.axes, strict=False):
        # Values at cell centres or inner nodes stop one spacing short of the boundary; more is likely a wrong unit.
        if len(x) < 2 or max(x[0], axis.length - x[-1]) > np.diff(x).max() + ROUND_OFF * axis.length:
            raise Fault("spde.initial", f"the profile's {name} must span the domain [0, {axis.length:g}]; extend it")
        if max(-x[0], x[-1] - axis.length) > np.diff(x).max():
            raise Fault("spde.initial", f"the profile's {name} runs beyond the domain [0, {axis.length:g}]; trim it")
    table = np.array(profile.u)[np.lexsort(columns[::-1])].reshape([len(x) for x in nodes])
    linear: Callable[..., Floats] = RegularGridInterpolator(nodes, table)
    return project(basis, lambda *at: linear(tuple(x.clip(n[0], n[-1]) for x, n in zip(at, nodes, strict=True))), nodes)
