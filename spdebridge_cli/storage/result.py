"""Opens a result file, and reads its arrays and attributes."""

import contextlib
import copy
import os
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import h5py
import numpy as np
import yaml
from numpy.typing import NDArray

from ..config.files.document import merged
from ..config.files.yaml_tree import LOADER
from ..errors import InputError
from ..paths import expanded

FORMAT_VERSION = 3
_REQUIRED = {"command", "config", "seed", "status", "seconds", "sweeps", "draws", "stiffness"}
POOLED = "observed_data", "posterior_predictive", "prior_predictive", "log_likelihood"
NOT_INHERITED = "experiments", "observations", *POOLED
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


class Result:
    """Reads a result file: `result["summary/mean"]` reads an array, and `result.attrs` holds the root attributes."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = expanded(path)
        self._file: Any = None  # under `held_open`
        self._groups = [""]  # in which it looks for an array, from the innermost section to the root
        with self._open() as file:
            self.attrs: dict[str, Any] = {name: _plain(value) for name, value in file.attrs.items()}
        version = self.attrs.get("format_version")
        if not isinstance(version, int) or "spdebridge_version" not in self.attrs:
            raise InputError(f"{self.path}: an HDF5 file, but not an spdebridge result; give a file that a run wrote")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: has format {version}, from the newer spdebridge {self.attrs['spdebridge_version']};"
                f" this one reads up to format {FORMAT_VERSION}, so upgrade it"
            )
        if missing := _REQUIRED - self.attrs.keys():
            raise InputError(f"{self.path}: damaged, the attribute {min(missing)} is missing; run it again")

    @cached_property
    def _settings(self) -> dict[str, Any]:
        return dict(yaml.load(self.attrs["config"], LOADER))

    def _cause(self, error: Exception) -> str:
        try:
            with self.path.open("rb") as file:
                start = file.read(len(_SIGNATURE))
        except OSError as failure:
            return f"cannot be read ({failure.strerror}); check the path"
        if not _SIGNATURE.startswith(start):
            return "not an HDF5 file, so not an spdebridge result; give a file that a run wrote"
        if "truncated" in str(error) or len(start) < len(_SIGNATURE):
            return "the file is truncated; copy it again, or repeat the run with --force"
        return f"the file is truncated or damaged ({error}); copy it again, or repeat the run with --force"

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            if self._file is not None:
                yield self._file
                return
            # Through a file object HDF5 takes no lock. Results are replaced, never rewritten, so none is needed,
            # and it would clash with other readers' settings and with network disks.
            with self.path.open("rb") as raw, h5py.File(raw, "r") as file:
                yield file
        except (OSError, RuntimeError) as error:
            raise InputError(f"{self.path}: {self._cause(error)}") from None

    def _whole(self, file: Any, name: str) -> str:
        """Return the path of an array. A section takes the groups that it lacks from above, but no other data."""
        top = name.partition("/")[0]
        groups = self._groups[:1] if top in NOT_INHERITED else self._groups
        return next((group for group in groups[:-1] if group + top in file), groups[-1]) + name

    def __contains__(self, name: str) -> bool:
        with self._open() as file:
            return self._whole(file, name) in file

    def __iter__(self) -> Iterator[str]:
        """Yield the names of its arrays."""
        with self._open() as file:
            names: list[str] = []
            file.visit(names.append)
            return iter([name for name in names if isinstance(file[name], h5py.Dataset)])

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.read(name)

    def read(self, name: str, index: Any = ()) -> NDArray[Any]:
        """Return a part of an array, such as `read("paths/modes", (0, -1))`, without loading the rest."""
        with self._open() as file:
            if not isinstance(array := file.get(self._whole(file, name)), h5py.Dataset):
                raise MissingArray(f"{self.path}: has no array {name!r}")
            return np.asarray(array[index])

    def __repr__(self) -> str:
        return f"<Result of {self.attrs['command']}, {self.attrs['status']}: {self.path}>"


def variables(result: Result, group: str) -> dict[str, dict[str, int]]:
    """Return the arrays of a group in their order, without its axes, each with its dimensions' sizes by name."""
    with result._open() as file:
        if (group := result._whole(file, group)) not in file:
            raise MissingArray(f"{result.path}: has no array under {group!r}")
        return {
            name: {axis[0].name.rpartition("/")[2]: size for axis, size in zip(array.dims, array.shape, strict=True)}
            for name, array in file[group].items()
            if not array.is_scale
        }


@contextlib.contextmanager
def held_open(result: Result) -> Iterator[Result]:
    """Yield a copy whose file stays open, which makes many small reads far quicker."""
    with result._open() as file:
        held = copy.copy(result)
        held._file = file
        yield held


class MissingArray(InputError, KeyError):
    __str__ = InputError.__str__


def sections(result: Result, kind: str) -> dict[str, Result]:
    """Return the "experiments", "observations" or "functions" by name, each as if it had been alone in the file."""
    found = {}
    with result._open() as file:
        for place, group in file.get(result._groups[0] + kind, {}).items():
            view = found[_plain(group.attrs["name"])] = copy.copy(result)
            view._groups = [f"{result._groups[0]}{kind}/{place}/", *result._groups]
            view.attrs = result.attrs | {name: _plain(value) for name, value in group.attrs.items()}
    for name, view in found.items():
        top = dict(result._settings)
        if kind == "observations":
            view._settings = top | {"observation": top[kind][name]}
        elif kind == "experiments":
            layer = top.pop(kind)[name]
            view._settings = merged(top, layer)
    return found


def texts(result: Result, name: str) -> list[str]:
    return [text.decode() for text in result[name]]


def is_weighted(result: Result) -> bool:
    """Return whether the draws count by their weights.

    A chain has log weights too, but has already accounted for them.
    """
    return "diagnostics/pareto_k" in result


def has_chains(result: Result) -> bool:
    return "diagnostics/rhat" in result


def settings(result: Result) -> dict[str, Any]:
    """Return the stored experiment. It is parsed once, since it holds the data, so callers must not change it."""
    return result._settings
