"""Array types. Shapes use N time steps, J modes, M points, a state of size D, k observed components, P unknowns."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Seeds = NDArray[np.uint64]

BAND = 0.05, 0.5, 0.95  # the levels of a median with its 90% interval


def joined(arrays: Sequence[Floats]) -> Floats:
    """Return the arrays of several parts flattened into one. That of a single part keeps its shape."""
    return arrays[0] if len(arrays) == 1 else np.concatenate([array.ravel() for array in arrays])


def pieces(whole: Floats, shapes: Sequence[tuple[int, ...]]) -> list[Floats]:
    """Undo `joined`, along the last axis."""
    if len(shapes) == 1:
        return [whole]
    flat = np.split(whole, np.cumsum([math.prod(shape) for shape in shapes[:-1]]), axis=-1)
    return [piece.reshape(*whole.shape[:-1], *shape) for piece, shape in zip(flat, shapes, strict=True)]


def some_of(count: int, most: int) -> Indices:
    """Return at most so many indices below `count`, spread evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)
