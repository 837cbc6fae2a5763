"""Accurate integrals of a function against the modes, whatever the grid."""

from collections.abc import Callable, Sequence

import numpy as np

from .arrays import Floats
from .basis import Basis
from .quadrature import adapted_rule


def project(basis: Basis, function: Callable[..., Floats], kinks: Sequence[Floats] = ()) -> Floats:  # (J,)
    """The integrals of `function(x)` or `function(x, y)` against the modes; `kinks` are known, per axis."""
    fewest = 512 // len(basis.axes) ** 3
    edges = [np.linspace(axis.origin, axis.end, max(fewest, axis.modes // 2) + 1) for axis in basis.axes]
    for i, known in enumerate(kinks):
        edges[i] = np.union1d(edges[i], known.clip(basis.axes[i].origin, basis.axes[i].end))
    if len(basis.axes) == 1:
        x, weights = adapted_rule(function, edges[0], most_splits=20_000)
        return basis.axes[0].integrate(function(x) * weights, x)
    # Each axis adapts to a tilted average across the other, which keeps any jump along a grid line.
    first, second = basis.axes
    across = (np.arange(64) + 0.382) / 64
    tilt = np.exp(across)
    x, dx = adapted_rule(lambda x: function(x[:, None], second.origin + second.length * across) @ tilt, edges[0], 200)
    y, dy = adapted_rule(lambda y: function(first.origin + first.length * across, y[:, None]) @ tilt, edges[1], 200)
    strips = [second.integrate(function(part[:, None], y) * dy, y) for part in np.array_split(x, 8)]
    return first.integrate(np.concatenate(strips).T * dx, x).T.ravel()[basis.order]
