"""How kernels are compiled, and where the machine code is kept."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime a kernel cannot allocate, and it counts no references to array views.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def _cache_folder() -> str | None:
    """A writable folder named after all kernel sources: numba itself watches only the entry point's file."""
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), here.parent / "expression.py"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    user = os.getuid() if hasattr(os, "getuid") else 0
    roots: list[Callable[[], Path]] = [
        lambda: Path(numba.config.CACHE_DIR or platformdirs.user_cache_dir(), "spdebridge"),
        lambda: Path(tempfile.gettempdir(), f"spdebridge-{user}"),
    ]
    for root in roots:
        try:
            root().mkdir(mode=0o700, parents=True, exist_ok=True)
            if root().stat().st_uid == user:  # never load code that somebody else could have put there
                (root() / digest).mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=root() / digest).close()
                return str(root() / digest)
        except (OSError, RuntimeError):
            continue
    return None


_CACHE = _cache_folder()


def kernel(function: Function) -> Function:
    """An entry point, called from Python and cached on disk."""
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
    try:
        return cast(Function, numba.njit(function, cache=_CACHE is not None, nogil=True, **_OPTIONS))
    finally:
        numba.config.CACHE_DIR = previous


def routine(function: Function) -> Function:
    """A function that kernels call."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, **_OPTIONS))


def inline(function: Function) -> Function:
    """A function that is too small, or has too many arguments, to be worth a call."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS))


def merged(function: Function) -> Function:
    """A function that numba pastes into its caller. As a unit of its own it would have LLVM optimise, once more,
    every routine that it calls."""
    return cast(Function, numba.njit(function, inline="always", **_OPTIONS))
