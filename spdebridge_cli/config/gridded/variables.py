"""The variables of a netCDF file. The library netCDF4 is imported only when one is opened."""

import posixpath
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError

_CLASSIC_SIGNATURES, _HDF5_SIGNATURE = (b"CDF\x01", b"CDF\x02", b"CDF\x05"), b"\x89HDF"
_READ_AHEAD_BYTES = 8192  # the C library reads a header in blocks, which may end beyond a small file


class Variable(NamedTuple):
    name: str  # with its group, as in radar/rain
    sizes: dict[str, int]  # of its dimensions, in order
    stored: Any  # netCDF4's variable, which is read only when it is indexed
    path: Path  # of its file

    @property
    def short_name(self) -> str:
        return posixpath.basename(self.name)

    @property
    def is_numeric(self) -> bool:
        return np.dtype(self.stored.dtype).kind in "iuf"

    def read(self) -> Any:
        """Return the values as they are stored. h5py reads those in its lzf compression, which the C library lacks."""
        try:
            return np.asarray(self.stored[...])
        except RuntimeError:
            import h5py

            with suppress(OSError, KeyError), h5py.File(self.path, "r", locking=False) as file:
                if file[self.name].compression == "lzf":
                    return file[self.name][...]
            raise

    def attribute(self, name: str) -> Any:
        """The value is None if the variable has no such attribute."""
        return self.stored.getncattr(name) if name in self.stored.ncattrs() else None

    def text(self, attribute: str) -> str:
        value = self.attribute(attribute)
        return "" if value is None else " ".join(map(str, np.ravel(value))).strip()

    def paths_to(self, name: str) -> list[str]:
        """A name in an attribute is sought in the variable's group, and then in each group above it."""
        groups = self.name.split("/")[:-1]
        paths = (posixpath.join("/", *groups[:depth], name) for depth in range(len(groups), -1, -1))
        return [posixpath.normpath(path).lstrip("/") for path in paths]

    def linked(self, variables: Mapping[str, "Variable"], *attributes: str) -> Iterator["Variable"]:
        """Yield the variables that these attributes name."""
        for name in " ".join(map(self.text, attributes)).split():
            yield from [variables[path] for path in self.paths_to(name) if path in variables][:1]


def _signature(path: Path) -> bytes:
    with suppress(OSError, ValueError):  # the reader of text will say what is wrong with the path
        if path.is_file():  # a pipe would lose what is read here
            with path.open("rb") as file:
                return file.read(4)
    return b""


def is_netcdf(path: Path) -> bool:
    return _signature(path) in (*_CLASSIC_SIGNATURES, _HDF5_SIGNATURE)


def _path_of(group: Any, name: str) -> str:
    return posixpath.join(group.path, name).lstrip("/")


def _variables_in(group: Any, path: Path) -> Iterator[Variable]:
    axes = {name for stored in group.variables.values() if stored.dtype != "S1" for name in stored.dimensions}
    for name, stored in group.variables.items():
        dimensions = list(stored.get_dims())
        if stored.dtype == "S1" and dimensions and dimensions[-1].name not in axes:
            dimensions.pop()  # it counts the letters of a text
        sizes = {_path_of(dimension.group(), dimension.name): len(dimension) for dimension in dimensions}
        # The axes of plain HDF5 have no names, and a matrix that has one dimension twice is no field.
        if len(sizes) == len(dimensions) and not any("phony_dim_" in dimension for dimension in sizes):
            yield Variable(_path_of(group, name), sizes, stored, path)
    for subgroup in group.groups.values():
        yield from _variables_in(subgroup, path)


def _opened(path: Path, memory: Any = None) -> Any:
    import netCDF4

    file = netCDF4.Dataset(path.resolve(), memory=memory)
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return file


def _is_cut_short(path: Path) -> bool:
    """From disk the C library reads what a classic file lacks as zeros. From memory it does not."""

    def last_values(memory: Any) -> list[bytes]:
        with _opened(path, memory) as file:
            return [stored[(-1,) * stored.ndim or ...].tobytes() for stored in file.variables.values() if stored.size]

    try:
        return last_values(None) != last_values(np.memmap(path, mode="r"))
    except PermissionError:  # too small to be opened from memory as it is
        raw = path.read_bytes()
        return last_values(None) != last_values(raw + b"\x01" * (len(raw) + _READ_AHEAD_BYTES))
    except RuntimeError:
        return True


@contextmanager
def open_variables(path: Path) -> Iterator[dict[str, Variable]]:
    is_hdf5 = _signature(path) == _HDF5_SIGNATURE
    try:
        with warnings.catch_warnings(action="ignore"):  # about variables of types that it skips
            if not is_hdf5 and _is_cut_short(path):
                raise OSError("it is cut short")
            # HDF5 takes no lock on a mapped file, so another program may have it open.
            file = _opened(path, np.memmap(path, mode="r") if is_hdf5 else None)
        with file:
            yield {variable.name: variable for variable in _variables_in(file, path)}
    except (OSError, ValueError, TypeError, LookupError, RuntimeError, AttributeError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        cure = "fetch it again, or rewrite it with `nccopy -k nc4`"
        if "filter" in reason.lower():
            cure = "undo its compression with `nccopy -k nc4 -F none`, on a machine that has its filter"
        raise InputError(f"{path}: cannot be read as netCDF ({reason}); {cure}") from None
