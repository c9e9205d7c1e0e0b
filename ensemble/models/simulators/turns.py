"""Keeping a worker's next command ready, so that none of its time passes between two.

Twice as many threads as workers take tasks, but each needs a seat to do anything. A task gives its seat up while its
command runs. The next task then makes its field and its folder, and waits for a turn to run its own. So there are never
more commands than workers, and never more threads at work.
"""

import heapq
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class _Places:
    """A semaphore that lets the lowest rank in first."""

    def __init__(self, count: int) -> None:
        self._free = count
        self._changed = threading.Condition()
        self._waiting: list[int] = []

    def enter(self, rank: int) -> None:
        with self._changed:
            heapq.heappush(self._waiting, rank)
            self._changed.wait_for(lambda: self._free and self._waiting[0] == rank)
            heapq.heappop(self._waiting)
            self._free -= 1
            self._changed.notify_all()

    def leave(self) -> None:
        with self._changed:
            self._free += 1
            self._changed.notify_all()


class Turns:
    def __init__(self, workers: int) -> None:
        self.seats = _Places(workers)
        self.commands = _Places(workers)

    @contextmanager
    def seated(self, start: int, stop: int) -> Iterator[None]:
        """The context of the task for this span. One of several calls keeps its seat, so that calls stay in order."""
        self.seats.enter(start)
        token = _SEAT.set(_Seat(self, start, is_lent=stop == start + 1))
        try:
            yield
        finally:
            _SEAT.reset(token)
            self.seats.leave()


@dataclass
class _Seat:
    turns: Turns
    rank: int
    is_lent: bool  # while its task's command runs
    seconds_waited: float = 0.0

    def wait_for(self, places: _Places) -> None:
        began = time.perf_counter()
        places.enter(self.rank)
        self.seconds_waited += time.perf_counter() - began


_SEAT: ContextVar[_Seat | None] = ContextVar("seat", default=None)


@contextmanager
def turn() -> Iterator[None]:
    """The context in which another process does this task's work."""
    seat = _SEAT.get()
    if seat is None:
        yield
        return
    seat.wait_for(seat.turns.commands)
    if seat.is_lent:
        seat.turns.seats.leave()
    try:
        yield
    finally:
        seat.turns.commands.leave()
        if seat.is_lent:
            seat.wait_for(seat.turns.seats)


def working_time() -> float:
    """A clock that stands still while this task waits for others."""
    seat = _SEAT.get()
    waited = seat.seconds_waited if seat else 0.0
    return time.perf_counter() - waited
