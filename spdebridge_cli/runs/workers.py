"""Where tasks run: in this process, in a pool of processes, or on a Dask cluster."""

import contextlib
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from functools import cache
from typing import Any

import loky
from threadpoolctl import ThreadpoolController

from ..errors import InputError, RunError
from ..version import __version__
from .job import Task

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_local = threading.local()  # a sampler has work space, so threads cannot share one


def available_cores() -> int:
    """Within the CPU affinity and the container's quota."""
    return int(loky.cpu_count())


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context. Besides sparing the cores, this keeps BLAS results the same on any number of them."""
    return _thread_pools().limit(limits=1)


def perform(version: str, run: str, build_sampler: Callable[[], Any], task: Task) -> Any:
    if version != __version__:
        raise RunError(f"a worker has spdebridge {__version__}, not {version}; install the same version everywhere")
    with one_blas_thread():
        if getattr(_local, "run", None) != run:
            _local.sampler, _local.run = build_sampler(), run
        return task.work(_local.sampler, *task.arguments)


class _InProcess(Executor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def _follow(parent: int) -> None:
    """Leave signals to the parent, which saves the run, and end with it even if it is killed."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.3)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def local_workers(count: int) -> Iterator[tuple[Executor, Callable[[], int]]]:
    """An executor, and a function that says how many tasks to keep under way."""
    if count == 1:
        try:
            yield _InProcess(), lambda: 1
        finally:
            vars(_local).clear()
        return
    # glibc would hand every freed path back to the system, and fault its pages in again for the next.
    settings = dict.fromkeys(_THREAD_SETTINGS, "1") | {"MALLOC_TOP_PAD_": str(2**25)}
    pool = loky.ProcessPoolExecutor(count, initializer=_follow, initargs=(os.getpid(),), env=settings)
    try:
        yield pool, lambda: count + 1
    except loky.BrokenProcessPool:
        raise RunError("a worker died, perhaps out of memory; go on with --resume and fewer --workers") from None
    finally:
        with warnings.catch_warnings(action="ignore"):
            pool.shutdown(kill_workers=True)


@contextlib.contextmanager
def cluster_workers(address: str) -> Iterator[tuple[Executor, Callable[[], int]]]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask; install spdebridge with its `cluster` extra") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers ({error}); check the address") from None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            yield client.get_executor(pure=False), lambda: 2 * max(1, sum(client.nthreads().values()))
    except (distributed.KilledWorker, distributed.CancelledError, ImportError, ConnectionError) as error:
        raise RunError(f"the cluster failed ({error}); check its workers, then go on with --resume") from None
    finally:
        client.close()
