"""The cache of compiled code on disk. A damaged entry costs only a compilation, which also replaces it."""

import contextlib
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import platformdirs
from numba.core import caching

ENGINE = Path(__file__).parent.parent


def fingerprint(engine: Path) -> str:
    """Hash all that compiled code can depend on, since numba itself watches only the entry point's file."""
    digest = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__}".encode())
    for path in [engine.parent / "version.py", *sorted(engine.rglob("[!.]*.py"))]:
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:16]


@cache
def _folder() -> Path | None:
    """Return a writable cache folder that is named after the fingerprint, or None if there is none."""
    name, user = fingerprint(ENGINE), os.getuid() if hasattr(os, "getuid") else 0
    roots: list[Callable[[], Path]] = [
        lambda: Path(numba.config.CACHE_DIR or platformdirs.user_cache_dir(), "spdebridge"),
        lambda: Path(tempfile.gettempdir(), f"spdebridge-{user}"),
    ]
    for root in roots:
        try:
            root().mkdir(mode=0o700, parents=True, exist_ok=True)
            if root().stat().st_uid == user:  # never load code that somebody else could have put there
                (root() / name).mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=root() / name).close()
                return root() / name
        except (OSError, RuntimeError):
            continue
    return None


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Cache files in which each entry carries a checksum and its key.

    Damaged machine code may load and then crash, and two writers may mix up the index.
    """

    def _load_index(self) -> dict[Any, str]:
        try:
            return dict(super()._load_index())
        except Exception:  # whatever unpickling garbage raises
            return {}

    def save(self, key: Any, data: Any) -> None:
        entry = self._dump((key, data))
        super().save(key, (hashlib.sha256(entry).digest(), entry))

    def load(self, key: Any) -> Any:
        checksum, entry = super().load(key) or (None, b"")
        if checksum != hashlib.sha256(entry).digest():
            return None
        stored_key, data = pickle.loads(entry)
        return data if stored_key == key else None


class _ForgivingCache(caching.FunctionCache):  # type: ignore[misc]
    """A cache that treats a failed read as a miss, and ignores a failed write."""

    def __init__(self, function: Callable[..., Any], stamp: str) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # whatever unpickling garbage raises
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


def keep_on_disk(dispatcher: Any) -> None:
    """Cache a numba function as `cache=True` would, but in our folder and with checked entries."""
    folder = _folder()
    if folder is None or numba.config.DISABLE_JIT:
        return
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        with contextlib.suppress(OSError, RuntimeError):  # numba has found no place to write
            dispatcher._cache = _ForgivingCache(dispatcher.py_func, folder.name)
    finally:
        numba.config.CACHE_DIR = previous


def awaits_compiling(dispatcher: Any) -> bool:
    """Tell whether a kernel has a cache on disk, but is neither compiled yet nor stored there."""
    disk_cache = getattr(dispatcher, "_cache", None)
    return (
        isinstance(disk_cache, _ForgivingCache)
        and not dispatcher.signatures
        and not disk_cache._cache_file._load_index()
    )
