"""Calls that may block for a long time, made on a thread so that the driver still sees signals and its time limit."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Value = TypeVar("Value")

_FIRST_REMINDER_SECONDS = 15.0
_LONGEST_GAP_SECONDS = 600.0


def in_background(call: Callable[[], Value]) -> Future[Value]:
    """Start `call` on a daemon thread. Unlike a thread pool, it lets Python exit if the call never returns."""
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="ensemble-background", daemon=True).start()
    return future


class Wait:
    """Times a wait, and says when to remind the user of it: after 15 s, and then at growing intervals."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._next_reminder = _FIRST_REMINDER_SECONDS

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def take_reminder(self) -> bool:
        """True once for each reminder that is due."""
        if self.seconds < self._next_reminder:
            return False
        self._next_reminder = self.seconds + min(self.seconds, _LONGEST_GAP_SECONDS)
        return True
