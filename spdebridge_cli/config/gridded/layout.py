"""Where each value of a variable lies along each dimension, also in CF's ragged and gathered arrays."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Indices
from ...errors import InputError
from .values import numbers_of
from .variables import Variable

LINK_ATTRIBUTES = "sample_dimension", "instance_dimension", "compress"


class Layout(NamedTuple):
    sizes: dict[str, int]  # of the variable's dimensions, and then of those that they are linked to
    indices: dict[str, Indices]  # each (values,); -1 where a value belongs to no station or profile

    def holds(self, variable: Variable) -> bool:
        return variable.sizes.keys() <= self.sizes.keys()

    def spread(self, variable: Variable, items: NDArray[Any], gap: str | float) -> NDArray[Any]:
        """Return, for each value, the item of another variable that goes with it."""
        indices = [self.indices[name] for name in variable.sizes]
        spread = items.reshape(tuple(variable.sizes.values()))[tuple(indices)]
        is_unlinked = np.any([index < 0 for index in indices], axis=0)
        return np.broadcast_to(np.where(is_unlinked, gap, spread), next(iter(self.indices.values())).shape)


def _links(
    dimension: str, size: int, variables: Mapping[str, Variable], source: str
) -> Iterator[tuple[str, int, Indices]]:
    """Yield each dimension that this one points into, with its size, and the index in it of each element."""
    sizes = {name: size for variable in variables.values() for name, size in variable.sizes.items()}
    for link in (variable for variable in variables.values() if len(variable.sizes) == 1):
        counted, indexed, gathered = (
            [next((path for path in link.paths_to(name) if path in sizes), name) for name in link.text(key).split()]
            for key in LINK_ATTRIBUTES
        )
        if counted == [dimension]:
            counts = numbers_of(link, source).filled(0).astype(np.int64)
            if counts.min(initial=0) < 0 or not 0 < counts.sum() <= size:
                trouble = f"{link.name} counts {counts.sum():,} values along {dimension}, which has {size:,}"
                raise InputError(f"{source}: {trouble}; correct the counts")
            index = np.repeat(np.arange(len(counts)), counts)
            yield *next(iter(link.sizes.items())), np.pad(index, (0, size - len(index)), constant_values=-1)
        elif dimension in link.sizes and (names := indexed or gathered) and sizes.keys() >= set(names):
            shape, index = [sizes[name] for name in names], np.ma.filled(numbers_of(link, source).astype(np.int64), -1)
            if index.max() >= math.prod(shape):
                trouble = f"{link.name} has the index {index.max()}, beyond the end of {' and '.join(names)}"
                raise InputError(f"{source}: {trouble}; count from 0")
            for name, part in zip(names, np.unravel_index(index.clip(0), shape), strict=True):
                yield name, sizes[name], np.where(index < 0, -1, part)


def layout_of(main: Variable, variables: Mapping[str, Variable], source: str) -> Layout:
    grid = np.indices(tuple(main.sizes.values())).reshape(len(main.sizes), -1)
    sizes, indices, pending = dict(main.sizes), dict(zip(main.sizes, grid, strict=True)), list(main.sizes)
    while pending:  # the values may belong to profiles, and these to stations
        dimension = pending.pop()
        for name, size, index in _links(dimension, sizes[dimension], variables, source):
            if name not in sizes:
                sizes[name], indices[name] = size, np.where(indices[dimension] < 0, -1, index[indices[dimension]])
                pending.append(name)
    return Layout(sizes, indices)
