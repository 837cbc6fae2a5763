"""Runs tasks in this process, or in a pool of processes."""

import contextlib
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from functools import cache
from multiprocessing import resource_tracker
from typing import Any, NamedTuple

import loky
import psutil
from threadpoolctl import ThreadpoolController

from ..errors import RunError
from ..version import __version__
from .job import Task
from .signals import Stop, Stopped

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
WORKER_START_SECONDS = 1.5  # about what a worker takes to import the package and to load its kernels
_local = threading.local()  # a sampler has work space, so threads cannot share one


class Workers(NamedTuple):
    pool: Executor
    room: Callable[[], int]  # how many tasks to keep under way


def may_start_workers() -> bool:
    """A daemon, such as a worker of `multiprocessing.Pool`, may have no children."""
    return not multiprocessing.current_process().daemon


def available_cores() -> int:
    """Return the number of cores within the CPU affinity and the container's quota."""
    return int(loky.cpu_count())


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """Return a context with one BLAS thread.

    Besides sparing the cores, this keeps BLAS results the same on any number of them.
    """
    return _thread_pools().limit(limits=1)


def perform(version: str, run: str, build_sampler: Callable[[], Any] | None, task: Task) -> Any:
    """Return a task's outcome. A model can be large, so a worker that lacks it asks by `NotImplemented`."""
    if version != __version__:
        raise RunError(f"a worker has spdebridge {__version__}, not {version}; install the same version everywhere")
    with one_blas_thread():
        if getattr(_local, "run", None) != run:
            if build_sampler is None:
                return NotImplemented
            _local.sampler, _local.run = build_sampler(), run
        return task.work(_local.sampler, *task.arguments)


class _InProcess(Executor):
    def __init__(self, stop: Stop) -> None:
        self.stop = stop

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            with self.stop.at_once():  # a task changes nothing, so it can be dropped at any point
                outcome = fn(*args, **kwargs)
        except Stopped as stopped:
            future.set_exception(stopped)
        else:
            future.set_result(outcome)
        return future


def _follow(parent: int) -> None:
    """Leave signals to the parent, which saves the run, and end with it even if it is killed."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)  # on Windows, getppid() stays the same when the parent dies
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.3)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _start(pool: Executor) -> None:
    """Start the workers with signals blocked, since a Ctrl-C must not reach them while they are still importing."""
    if hasattr(signal, "pthread_sigmask"):
        resource_tracker.ensure_running()  # loky would start it in between, and that unblocks them
        previous = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM))
        try:
            pool.submit(int)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, previous)


@contextlib.contextmanager
def local_workers(count: int, stop: Stop) -> Iterator[Workers]:
    if count == 1:
        try:
            yield Workers(_InProcess(stop), lambda: 1)
        finally:
            vars(_local).clear()
        return
    # glibc would hand every freed path back to the system, and fault its pages in again for the next.
    settings = dict.fromkeys(_THREAD_SETTINGS, "1") | {"MALLOC_TOP_PAD_": str(2**25)}
    settings["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e18"  # loky would take a large guide for a leak, and restart the worker
    pool = loky.ProcessPoolExecutor(count, initializer=_follow, initargs=(os.getpid(),), env=settings)
    try:
        _start(pool)
        yield Workers(pool, lambda: count + 1)
    except loky.BrokenProcessPool:
        raise RunError("a worker died, perhaps out of memory; go on with --resume and fewer --workers") from None
    finally:
        with warnings.catch_warnings(action="ignore"):
            pool.shutdown(kill_workers=True)


def _load_kernels(backend: str) -> None:
    if backend == "numba":
        from ..engine.compiled import first_use  # importing numba takes a while

        first_use.compile_sweep()


class _Deferred(Executor):
    """Works in this process until the workers are ready, and starts them only if the job outlasts their start."""

    def __init__(self, start: Callable[[], Workers], here: Executor, backend: str) -> None:
        self._start, self._here, self._backend, self._began = start, here, backend, time.monotonic()
        self._workers: Workers | None = None
        self._loading: list[Future[None]] = []
        self._is_ready = False

    def room(self) -> int:
        if self._workers is None and time.monotonic() - self._began > WORKER_START_SECONDS:
            self._workers = workers = self._start()
            self._loading = [workers.pool.submit(_load_kernels, self._backend) for _ in range(workers.room() - 1)]
        if not self._is_ready and any(future.done() for future in self._loading):
            self._is_ready = True
            vars(_local).clear()
        return self._workers.room() if self._workers and self._is_ready else 1

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return (self._workers.pool if self._workers and self._is_ready else self._here).submit(fn, *args, **kwargs)


@contextlib.contextmanager
def workers_when_needed(count: int, stop: Stop, backend: str) -> Iterator[Workers]:
    with contextlib.ExitStack() as stack:
        here = stack.enter_context(local_workers(1, stop))
        pool = _Deferred(lambda: stack.enter_context(local_workers(count, stop)), here.pool, backend)
        yield Workers(pool, pool.room) if count > 1 else here
