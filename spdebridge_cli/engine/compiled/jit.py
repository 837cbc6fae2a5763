"""How kernels are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np

from .cache import keep_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime a kernel cannot allocate, and it counts no references to array views.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_LAYOUT_FLAGS = 0x0503  # of an array: C order, Fortran order, aligned and writeable
_compiled: dict[object, Callable[..., Any]] = {}


def kernel(function: Function) -> Function:
    """Compile an entry point, which is called from Python and cached on disk."""
    dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
    keep_on_disk(dispatcher)
    return cast(Function, dispatcher)


def _form(value: Any) -> Any:
    """Return what decides a value's type in numba, which itself takes far longer to tell."""
    if isinstance(value, tuple):
        return type(value), *map(_form, value)
    return (value.dtype, value.ndim, value.flags.num & _LAYOUT_FLAGS) if isinstance(value, np.ndarray) else type(value)


def bound(entry: Any, *fixed: Any, rest: tuple[Any, ...]) -> Callable[..., Any]:
    """Return a kernel with its first arguments fixed, since typing them on each call would rival a small sweep.

    `rest` holds examples of the other arguments, for their types.
    """
    if (key := (entry, _form((*fixed, *rest)))) not in _compiled:
        _compiled[key] = entry.compile(tuple(map(numba.typeof, (*fixed, *rest))))
    return partial(_compiled[key], *fixed)


def routine(function: Function) -> Function:
    """Compile a function that kernels call. Left unsaid, `forceinline` would be inherited from the first caller."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, forceinline=False, **_OPTIONS))


def inline(function: Function) -> Function:
    """Compile a function that is too small, or has too many arguments, to be worth a call."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS))


def merged(function: Function) -> Function:
    """Compile a function that numba pastes into its caller.

    As a separate unit, it would make LLVM optimise every routine that it calls once more.
    """
    return cast(Function, numba.njit(function, inline="always", **_OPTIONS))
