"""The folder beside the output where an unfinished run lives: its lock, its checkpoint, and its records.

Records only ever grow at the end, and the checkpoint notes how many rows of each are valid. So a checkpoint costs
the same however long the run has lasted, and a kill at any moment leaves the last one whole.
"""

import contextlib
import errno
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from ..engine.arrays import Floats
from ..errors import InputError, explained
from .archive import Damaged, pack

_NOT_OFFERED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


def _sync(path: Path) -> None:
    """As far as the file system offers it. Many a network or FUSE mount refuses to sync a folder."""
    is_folder = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if not is_folder and error.errno not in _NOT_OFFERED:
            raise


def move_into_place(draft: Path, path: Path) -> None:
    _sync(draft)
    draft.replace(path)
    _sync(path.parent)


class Records:
    """Named tables of float64 rows, on disk."""

    def __init__(self, folder: Path, shapes: dict[str, list[int]] | None = None) -> None:
        self.folder, self.shapes = folder, shapes or {}
        self._unsynced: set[str] = set()

    def count(self, name: str) -> int:
        return self.shapes.get(name, [0])[0]

    def is_whole(self) -> bool:
        files = {self.folder / name: 8 * math.prod(shape) for name, shape in self.shapes.items()}
        return all(path.is_file() and path.stat().st_size >= size for path, size in files.items())

    def append(self, name: str, rows: Floats) -> None:
        count = self.count(name)
        with (self.folder / name).open("r+b" if count else "wb") as file:
            file.seek(8 * count * math.prod(rows.shape[1:]))  # past here lie at most the rows of a killed run
            file.write(np.ascontiguousarray(rows, dtype="<f8").tobytes())
        self.shapes[name] = [count + len(rows), *rows.shape[1:]]
        self._unsynced.add(name)

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Floats:
        count, *shape = self.shapes.get(name, [0])
        rows, width = min(count, count if stop is None else stop) - start, math.prod(shape)
        if rows <= 0:
            return np.zeros((0, *shape))
        return np.fromfile(self.folder / name, "<f8", rows * width, offset=8 * start * width).reshape(rows, *shape)

    def blocks(self, name: str, stop: int, multiple: int = 1) -> Iterator[tuple[int, Floats]]:
        """The first `stop` rows, a few megabytes at a time, each block with its first row's number."""
        size = multiple * max(1, 2**20 // (multiple * math.prod(self.shapes.get(name, [0])[1:]) or 1))
        for start in range(0, stop, size):
            yield start, self.read(name, start, min(stop, start + size))

    def copy_into(self, variable: Any, chain: int, name: str, stop: int) -> None:
        """Fill one chain of a result's variable from the first `stop` rows."""
        for start, block in self.blocks(name, stop):
            variable[chain, start : start + len(block)] = block

    def sync(self) -> None:
        for name in self._unsynced:
            _sync(self.folder / name)
        if self._unsynced:
            _sync(self.folder)
        self._unsynced.clear()


class Workspace:
    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(f"{output.name}.checkpoint")
        self.draft = self.folder / "draft"
        self.state_file, self._lock_file = self.folder / "state.npz", self.folder / "lock"

    def fresh_records(self) -> Records:
        """In a folder of their own, so that an older checkpoint stays whole until a new one replaces it."""
        return Records(Path(tempfile.mkdtemp(prefix="records-", dir=self.folder)))

    def save(self, state: dict[str, Any], records: Records) -> None:
        records.sync()
        self.draft.write_bytes(pack(state | {"records": [records.folder.name, records.shapes]}))
        move_into_place(self.draft, self.state_file)
        self._remove_records(keep=records.folder.name)

    def _remove_records(self, keep: str | None = None) -> None:
        for folder in self.folder.glob("records-*"):
            if folder.name != keep:
                shutil.rmtree(folder, ignore_errors=True)

    def records_of(self, state: dict[str, Any]) -> Records:
        name, shapes = state["records"]
        records = Records(self.folder / name, shapes)
        if not records.is_whole():
            raise Damaged
        return records

    def discard(self) -> None:
        self.state_file.unlink(missing_ok=True)

    def _tidy(self) -> None:
        self.draft.unlink(missing_ok=True)
        if not self.state_file.exists():
            self._remove_records()
            self._lock_file.unlink(missing_ok=True)
            self.folder.rmdir()

    @contextlib.contextmanager
    def locked(self) -> Iterator[list[str]]:
        """The operating system holds the lock, and drops it with the process. Yields a warning if it offers none."""
        output, warnings = self.folder.with_suffix(""), []
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock_file.touch()
        except OSError as error:
            raise InputError(f"{output}: {explained(error)}") from None
        lock = filelock.FileLock(self._lock_file, blocking=False, fallback_to_soft=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            cure = "wait for it, or choose another -o"
            raise InputError(f"{output}: another run is writing this output; {cure}") from None
        except (OSError, NotImplementedError) as error:
            warnings.append(f"{output}: this file system has no locks ({error}); start no second run on this output")
        try:
            yield warnings
        finally:
            with contextlib.suppress(OSError):
                self._tidy()
            lock.release()
