"""The readings of many values from one field's coefficients, and the transpose of that, by the cheapest route."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Indices

# All sites are read at all times in one product, unless that gives more readings than this for each one wanted.
MOST_READINGS_PER_VALUE = 8
LEAST_PRODUCT = 2000  # multiplications, that are worth a call of their own for each time


class Image(NamedTuple):
    """Sites on a rectangle that lie on a product grid, and so are read with one small matrix for each axis."""

    along_x: Floats  # (positions, modes)
    along_y: Floats
    order: Indices  # each mode's place in the flattened table of products
    pixel: Indices  # (sites,): in the flattened grid
    entries: slice  # of the state, for the field that the first site reads

    def read(self, x: Floats) -> Floats:  # (times, J) -> (times, pixels)
        table = np.empty_like(x)
        table[:, self.order] = x
        return (self.along_x @ table.reshape(len(x), self.along_x.shape[1], -1) @ self.along_y.T).reshape(len(x), -1)

    def transpose(self, u: Floats) -> Floats:
        table = self.along_x.T @ (u.reshape(len(u), len(self.along_x), -1) @ self.along_y)
        return table.reshape(len(u), -1)[:, self.order]


class Reader:
    """The linear map from a field's coefficients at the observed times to the readings of some values.

    `time` and `site` have an entry for each value. `time` is an index into the observed times, and must not decrease.
    """

    def __init__(self, rows: Floats, image: Image | None, times: int, time: Indices, site: Indices) -> None:
        self._image, self._time, self._times = image, time, times
        self._width = len(image.along_x) * len(image.along_y) if image else len(rows)
        self._place = time * self._width + (image.pixel[site] if image else site)
        self._is_sparse = image is None and times * len(rows) > MOST_READINGS_PER_VALUE * len(time)
        self._rows = rows[site] if self._is_sparse else rows
        self._observed, self._starts = np.unique(time, return_index=True)
        spans = zip(self._observed.tolist(), pairwise([*self._starts.tolist(), len(time)]), strict=True)
        pays = self._is_sparse and self._rows.size > LEAST_PRODUCT * len(self._observed)
        self._by_time = [(i, slice(*ends)) for i, ends in spans] if pays else []

    def read(self, x: Floats) -> Floats:  # (..., times, J) -> (..., values)
        if self._by_time:
            return np.concatenate([x[..., i, :] @ self._rows[span].T for i, span in self._by_time], axis=-1)
        if self._is_sparse:
            return np.asarray(np.vecdot(x[..., self._time, :], self._rows))
        table = self._image.read(x.reshape(-1, x.shape[-1])) if self._image else x @ self._rows.T
        return table.reshape(*x.shape[:-2], -1).take(self._place, axis=-1)

    def transpose(self, bars: Floats) -> Floats:  # (values,) -> (times, J)
        if self._is_sparse:
            x = np.zeros((self._times, self._rows.shape[1]))
            if self._by_time:
                x[self._observed] = [bars[span] @ self._rows[span] for _, span in self._by_time]
            else:
                x[self._observed] = np.add.reduceat(bars[:, None] * self._rows, self._starts)
            return x
        table = (
            np.bincount(self._place, bars, self._times * self._width).astype(float, copy=False).reshape(self._times, -1)
        )
        return self._image.transpose(table) if self._image else table @ self._rows
