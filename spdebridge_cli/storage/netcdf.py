"""Writes HDF5 that is also valid netCDF-4: every axis has a dimension scale in its own group."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import writing


class Group:
    def __init__(self, file: Any, name: str, **coordinates: Any) -> None:
        self._group = file.create_group(name, track_order=True)
        for axis, values in coordinates.items():
            if isinstance(values, int):  # an axis without labels
                scale = self._group.create_dataset(axis, (values,), "f4")
                scale.make_scale(f"This is a netCDF dimension but not a netCDF variable.{values:10}")
            elif values.dtype.kind == "U":
                self._group.create_dataset(axis, data=values.tolist(), dtype=h5py.string_dtype()).make_scale(axis)
            else:
                self._group.create_dataset(axis, data=values).make_scale(axis)

    def create(self, name: str, axes: str, dtype: Any = float) -> Any:
        """Return an empty variable over the axes named in `axes`, to be filled piece by piece."""
        scales = [self._group[axis] for axis in axes.split()]
        is_boolean = np.dtype(dtype) == bool
        stored = np.int8 if is_boolean else dtype
        variable = self._group.create_dataset(name, tuple(len(scale) for scale in scales), stored)
        if is_boolean:
            variable.attrs["dtype"] = "bool"  # netCDF has no such type; this is how xarray marks one
        for dimension, scale in zip(variable.dims, scales, strict=True):
            dimension.attach_scale(scale)
        return variable

    def add(self, name: str, axes: str, values: Any) -> None:
        values = np.asarray(values)
        if values.dtype.kind == "U":
            self.add_texts(name, axes, values.tolist())
            return
        variable = self.create(name, axes, values.dtype)
        variable[...] = values.reshape(variable.shape)

    def add_texts(self, name: str, axis: str, texts: Sequence[str]) -> None:
        self.create(name, axis, h5py.string_dtype())[...] = [text.replace("\0", "") for text in texts]


class _DeferredErrors(io.FileIO):
    """HDF5 cannot close a file after a failed write, and may crash trying. So it hears of none."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = view = memoryview(data).cast("B")
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[Any]:
    with writing(path), _DeferredErrors(path, "w+") as raw:
        try:
            with h5py.File(raw, "w", track_order=True) as file:
                yield file
        finally:
            if raw.error:
                raise raw.error
