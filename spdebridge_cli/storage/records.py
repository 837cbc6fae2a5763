"""Keeps what a run appends to raw files while it lasts, and copies into its result at the end."""

import errno
import math
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from ..engine.arrays import Floats
from ..errors import writing

_NOT_OFFERED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


def _sync(path: Path) -> None:
    """Flush a file or folder to disk, as far as the file system offers it.

    Many a network or FUSE mount refuses to sync a folder.
    """
    is_folder = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            with writing(path):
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


class _Prefixed(NamedTuple):
    records: "Records"
    prefix: str

    def __getattr__(self, method: str) -> Any:
        return lambda name, *arguments: getattr(self.records, method)(self.prefix + name, *arguments)


class Records:
    """Keeps named tables of float64 rows on disk, each with a checksum of all that was appended to it."""

    def __init__(
        self, folder: Path, shapes: dict[str, list[int]] | None = None, checksums: dict[str, int] | None = None
    ) -> None:
        self.folder, self.shapes, self.checksums = folder, shapes or {}, checksums or {}
        self.is_truncated = False
        self._unsynced: set[str] = set()

    def under(self, prefix: str) -> "Records":
        """Return a view whose tables have names of their own."""
        return cast(Records, _Prefixed(self, prefix))

    def count(self, name: str) -> int:
        return self.shapes.get(name, [0])[0]

    def _checksum_on_disk(self, name: str) -> int:
        checksum = 0
        for _, block in self.blocks(name, self.count(name)):
            checksum = zlib.crc32(block.tobytes(), checksum)
        return checksum

    def damaged_file(self) -> Path | None:
        """Return a file that is missing, cut short or altered, if there is one.

        The checkpoint of an older release has no checksums. Its tables get them here, as they stand.
        """
        for name, shape in self.shapes.items():
            path = self.folder / name
            if not path.is_file() or path.stat().st_size < 8 * math.prod(shape):
                return path
            found = self._checksum_on_disk(name)
            if self.checksums.setdefault(name, found) != found:
                return path
        return None

    def append(self, name: str, rows: Floats) -> None:
        count, path, data = self.count(name), self.folder / name, np.ascontiguousarray(rows, dtype="<f8").tobytes()
        with writing(path), path.open("r+b" if count else "wb") as file:
            file.seek(8 * count * math.prod(rows.shape[1:]))  # past here lie at most the rows of a killed run
            file.write(data)
        self.shapes[name] = [count + len(rows), *rows.shape[1:]]
        self.checksums[name] = zlib.crc32(data, self.checksums.get(name, 0))
        self._unsynced.add(name)

    def truncate(self, name: str, count: int) -> None:
        """Keep the first rows. New ones will overwrite the rest, so no checkpoint may count on those by then."""
        if count < self.count(name):
            self.shapes[name][0], self.is_truncated = count, True
            self.checksums[name] = self._checksum_on_disk(name)

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Floats:
        count, *shape = self.shapes.get(name, [0])
        rows, width = min(count, count if stop is None else stop) - start, math.prod(shape)
        if rows <= 0:
            return np.zeros((0, *shape))
        return np.fromfile(self.folder / name, "<f8", rows * width, offset=8 * start * width).reshape(rows, *shape)

    def blocks(self, name: str, stop: int, multiple: int = 1) -> Iterator[tuple[int, Floats]]:
        """Yield the first `stop` rows, a few megabytes at a time, each block with its first row's number."""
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
