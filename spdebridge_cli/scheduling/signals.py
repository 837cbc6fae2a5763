"""Handles SIGINT and SIGTERM. This module is light, so that the command line can listen before it imports the rest."""

import _thread
import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

DEADLINE_SECONDS = 4.0  # from a SIGTERM until the process ends, whatever it is doing


class Stopped(KeyboardInterrupt):
    """A signal stopped the run."""

    def __init__(self, number: int, message: str = "any checkpoint is intact; resume the run to go on") -> None:
        super().__init__(message)
        self.number = number


class Stop:
    """The first signal raises `Stopped`, unless it is deferred. A second Ctrl-C always does."""

    def __init__(self) -> None:
        self.number: int | None = None
        self.delivered = False
        self._deferring = False

    def note(self, number: int, _: Any) -> None:
        is_new, self.delivered = not self.delivered, True
        self.number = self.number or number
        if (is_new and not self._deferring) or (not is_new and number == signal.SIGINT):
            raise Stopped(self.number)

    @contextlib.contextmanager
    def _mode(self, deferring: bool) -> Iterator[None]:
        previous, self._deferring = self._deferring, deferring
        try:
            yield
        finally:
            self._deferring = previous

    def deferred(self) -> contextlib.AbstractContextManager[None]:
        """Return a context for work that must not be left half done.

        That should look at `number` from time to time.
        """
        return self._mode(deferring=True)

    @contextlib.contextmanager
    def at_once(self) -> Iterator[None]:
        """Let a signal end the work inside at once, since that can be thrown away."""
        with self._mode(deferring=False):
            if self.number:
                raise Stopped(self.number)
            try:
                yield
            except Exception:
                if self.number:  # an import or the compiler has turned the interruption into an error of its own
                    raise Stopped(self.number) from None
                raise


def _enforce_deadline(signals: socket.socket, done: threading.Event, last_words: Callable[[], None]) -> None:
    while (received := signals.recv(1)) != bytes([signal.SIGTERM]):
        if not received:
            return
    if done.wait(DEADLINE_SECONDS):
        return
    speaker = threading.Thread(target=last_words, daemon=True)  # a full pipe would block it
    speaker.start()
    speaker.join(0.5)
    os._exit(128 + signal.SIGTERM)  # as safe as `kill -9`: a checkpoint is replaced whole or not at all


@contextlib.contextmanager
def _deadline(last_words: Callable[[], None]) -> Iterator[None]:
    """Python runs no handler during a long call into BLAS or LLVM, but it does write the signal to a socket."""
    signals, sender = socket.socketpair()
    sender.setblocking(False)
    done = threading.Event()
    watcher = threading.Thread(target=_enforce_deadline, args=(signals, done, last_words), daemon=True)
    watcher.start()
    previous = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    try:
        yield
    finally:
        signal.set_wakeup_fd(previous)
        done.set()
        sender.close()
        watcher.join()
        signals.close()


@contextlib.contextmanager
def _insisting(stop: Stop) -> Iterator[None]:
    """Python prints and drops an exception that lands in a finaliser, where the compiler spends much of its time.
    Such a stop is sent again."""
    previous, timers = sys.unraisablehook, list[threading.Timer]()

    def hook(event: "sys.UnraisableHookArgs") -> None:
        if isinstance(event.exc_value, Stopped):
            stop.delivered = False
            timers.append(threading.Timer(0.05, _thread.interrupt_main, [event.exc_value.number]))
            timers[-1].start()
        else:
            previous(event)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = previous
        for timer in timers:
            timer.cancel()


@contextlib.contextmanager
def listening(last_words: Callable[[], None] = lambda: None) -> Iterator[Stop]:
    """`last_words` is called if the process has to be ended at the deadline. That is only done where SIGTERM would
    have ended it anyway, so never under a handler of the calling program."""
    stop = Stop()
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
                stack.enter_context(_deadline(last_words))
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, stop.note) or signal.SIG_DFL)
            stack.enter_context(_insisting(stop))
        with stop.at_once():
            yield stop
