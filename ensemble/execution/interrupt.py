"""Ending a run in good order, on a signal or at a time limit."""

import math
import re
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from ensemble.base.errors import InputError, shown
from ensemble.base.parameters import positive

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def seconds(value: object) -> float:
    """From seconds, from "90s", "15m" or "1h30m", or from "hh:mm:ss"."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if not isinstance(value, str):
        return positive(value)
    text, amount = value.lower().replace(" ", ""), r"(\d+\.?\d*|\.\d+)"
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        return positive(
            sum(int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
        )
    if re.fullmatch(amount, text):
        return positive(float(text))
    if not re.fullmatch(f"({amount}(s|sec|m|min|h|d))+", text):
        raise InputError(f"is {shown(value)}. Give seconds, or a time such as 90s, 15m, 1h30m or 01:30:00.")
    return positive(sum(float(count) * _UNITS[unit] for count, unit in re.findall(f"{amount}([smhd])", text)))


class Interrupt:
    def __init__(self, time_limit: float | None = None) -> None:
        self.deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
        self.signal: int | None = None

    @property
    def is_due(self) -> bool:
        return self.signal is not None or time.monotonic() > self.deadline

    @contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """The first signal only asks for an end, and is raised again when this block is left. A second acts at once."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
        previous = {
            number: handler for number in numbers if (handler := signal.getsignal(number)) not in (signal.SIG_IGN, None)
        }

        def restore() -> None:
            for number, handler in previous.items():
                signal.signal(number, handler)

        def note(number: int, _: object) -> None:
            self.signal = number
            restore()

        for number in previous:
            signal.signal(number, note)
        try:
            yield
        finally:
            restore()
            if self.signal is not None:  # also after a failure, which the same signal may have caused in the workers
                signal.raise_signal(self.signal)
