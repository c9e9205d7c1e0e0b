"""Running several pieces of work, each of which drives its own tasks, on one set of threads or on one cluster.

A piece says how many slots it can keep busy. Pieces that fit run at once, each driven by a thread of its own. One that
takes all slots is driven by the caller's thread, just as if there were no others.
"""

import contextvars
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress

from ensemble.core.machine import memory_limit
from ensemble.core.progress import as_steps
from ensemble.execution.background import in_background
from ensemble.execution.executor import MOST_THREADS, active_client, default_threads, holds_a_worker
from ensemble.execution.interrupt import Interrupt

# Drivers spend most of their time in Python, so more of them would only wait for each other.
_MOST_DRIVERS = 16
# What the set-up of a small field may take: a few dense matrices of some thousand nodes.
_BYTES_FOR_EACH_DRIVER = 2**29
# A waiting thread looks for a signal this often.
_POLL_SECONDS = 0.1


class SideBySide:
    def __init__(self, workers: int | None, cluster_slots: int | None, interrupt: Interrupt) -> None:
        self._threads = 1 if holds_a_worker() else workers or default_threads()
        self._cluster_slots = cluster_slots
        self._has_counted = False
        self._interrupt = interrupt
        self._most_drivers = max(1, min(_MOST_DRIVERS, memory_limit() // _BYTES_FOR_EACH_DRIVER))
        self._running: dict[Future[None], int] = {}  # each with the slots that it takes

    @property
    def _slots(self) -> int:
        client = None if self._has_counted else active_client()
        if client and client.status == "running":
            self._has_counted = True
            with suppress(OSError):  # the work itself reports a scheduler that is lost
                self._cluster_slots = max(self._cluster_slots or 0, sum(client.nthreads().values()))
        # A cluster queues what it cannot run yet, and its workers would idle while a lone driver sets up or writes.
        return self._threads if self._cluster_slots is None else max(self._cluster_slots, _MOST_DRIVERS)

    def start(self, work: Callable[[], None], useful_slots: float) -> None:
        """Wait until there is room for the work, and begin it."""
        slots = self._slots
        share = int(max(1, min(useful_slots, slots)))
        self._wait_until(lambda: sum(self._running.values()) + share <= slots)
        self._wait_until(lambda: len(self._running) < self._most_drivers)
        if share == slots or self._most_drivers == 1:
            work()
            return

        def with_its_share() -> None:
            MOST_THREADS.set(share)
            with as_steps(is_shown=False):
                work()

        context = contextvars.copy_context()
        self._running[in_background(lambda: context.run(with_its_share))] = share

    def _wait_until(self, has_room: Callable[[], bool]) -> None:
        """After a signal, all pieces write their checkpoints before it takes effect."""
        with self._interrupt.deferring_signals():
            while self._running and (self._interrupt.signal or not has_room()):
                for ended in wait(self._running, _POLL_SECONDS, FIRST_COMPLETED).done:
                    del self._running[ended]
                    ended.result()

    def finish(self) -> None:
        self._wait_until(lambda: False)

    def abandon(self) -> None:
        """Tell the pieces to end, and wait for them."""
        self._interrupt.signal = self._interrupt.signal or signal.SIGINT
        wait(self._running)


@contextmanager
def side_by_side(workers: int | None, cluster_slots: int | None, interrupt: Interrupt) -> Iterator[SideBySide]:
    """All work has ended when the context does. `cluster_slots` are those of a cluster that is yet to be started."""
    pieces = SideBySide(workers, cluster_slots, interrupt)
    try:
        yield pieces
        pieces.finish()
    except Exception:
        pieces.abandon()
        raise
    except BaseException:
        if interrupt.signal is None:  # or else this is the signal that was held back, or a second one
            pieces.abandon()
        raise
