"""Manages the folder beside the output where an unfinished run lives: its lock, its checkpoint, and its records.

Records only ever grow at the end, and the checkpoint notes how many rows of each are valid, and their checksum. So a
checkpoint costs the same however long the run has lasted, and a kill at any moment leaves the last one whole.
"""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from ..errors import InputError, explained, writing
from ..storage.records import Records, move_into_place
from .archive import Damaged, pack


class Workspace:
    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(f"{output.name}.checkpoint")
        self.draft = self.folder / "draft"
        self.state_file, self._lock_file = self.folder / "state.npz", self.folder / "lock"

    def fresh_records(self) -> Records:
        """Return empty records in a new folder, so that an older checkpoint stays whole until it is replaced."""
        return Records(Path(tempfile.mkdtemp(prefix="records-", dir=self.folder)))

    def save(self, state: dict[str, Any], records: Records) -> None:
        records.sync()
        state = state | {"records": [records.folder.name, records.shapes], "checksums": records.checksums}
        with writing(self.draft):
            self.draft.write_bytes(pack(state))
        move_into_place(self.draft, self.state_file)
        self._remove_records(keep=records.folder.name)

    def _remove_records(self, keep: str | None = None) -> None:
        for folder in self.folder.glob("records-*"):
            if folder.name != keep:
                shutil.rmtree(folder, ignore_errors=True)

    def records_of(self, state: dict[str, Any]) -> Records:
        name, shapes = state["records"]
        records = Records(self.folder / name, shapes, state.get("checksums"))
        if file := records.damaged_file():
            raise Damaged(file)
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
