"""Ending a run with a checkpoint, on a signal or at a time limit."""

import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_deferred: list[int] = []  # the signals that are being held back now
_forking = threading.local()


class Interrupt:
    """Tells a launch when to stop: `time_limit` seconds from now, or once a signal has arrived."""

    def __init__(self, time_limit: float | None = None) -> None:
        self.deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
        self.signal: int | None = None

    @property
    def is_due(self) -> bool:
        return self.signal is not None or time.monotonic() > self.deadline

    @contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """Hold back the first signal until the block ends, so that it can write a checkpoint. A second acts at once."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        handlers = {number: signal.getsignal(number) for number in _SIGNALS}
        previous = {number: handler for number, handler in handlers.items() if handler not in (signal.SIG_IGN, None)}

        def restore() -> None:
            for number, handler in previous.items():
                signal.signal(number, handler)

        def note(number: int, _: object) -> None:
            self.signal = number
            restore()

        for number in previous:
            signal.signal(number, note)
        _deferred[:] = previous
        try:
            yield
        finally:
            _deferred.clear()
            restore()
            if self.signal is not None:  # even after an error, because the signal may have killed the workers too
                signal.raise_signal(self.signal)


def _before_fork() -> None:
    # Blocked until the child has its own handlers, because Python drops a signal that reaches a child before that.
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _deferred)


def _after_fork() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _after_fork_in_child() -> None:
    """A process that a model forks must not hold back signals: closing a `multiprocessing.Pool` would hang."""
    while _deferred:
        signal.signal(_deferred.pop(), signal.SIG_DFL)
    _after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child)
