"""Provides workers on a Dask cluster."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError

from ..errors import InputError, RunError
from .signals import Stop
from .workers import Workers

CONNECT_TIMEOUT_SECONDS = 10  # so that a wrong address fails soon
_LOGGERS = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")


@contextlib.contextmanager
def _quiet_client() -> Iterator[None]:
    """Dask logs a traceback for each failure that it also raises."""
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        for logger in map(logging.getLogger, _LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


@contextlib.contextmanager
def cluster_workers(address: str, stop: Stop) -> Iterator[Workers]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask; install spdebridge with its `cluster` extra") from None
    with _quiet_client():
        try:
            with stop.at_once():
                client = distributed.Client(address, timeout=CONNECT_TIMEOUT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {address}: no Dask scheduler answers ({error}); check the address") from None
        lost = RunError(f"lost the Dask scheduler at {address}; start it again, then go on with --resume")

        def room() -> int:
            try:
                return 2 * max(1, sum(client.nthreads().values()))
            except OSError:
                raise lost from None

        try:
            yield Workers(client.get_executor(pure=False), room)
        except Exception as error:
            if client.status != "running":  # a client without its scheduler fails in many ways
                raise lost from None
            if isinstance(error, distributed.KilledWorker | CancelledError | ImportError | ConnectionError):
                raise RunError(f"the cluster failed ({error}); check its workers, then go on with --resume") from None
            raise
        finally:
            with contextlib.suppress(OSError):
                client.close(timeout=1)
