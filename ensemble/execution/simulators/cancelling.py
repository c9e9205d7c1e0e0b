"""How a call learns that nobody waits for it any more."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

_CONDITION: ContextVar[Callable[[], bool]] = ContextVar("cancelled", default=lambda: False)
# For each dask computation that this context is within, an event that is set when it has ended.
_COMPUTATIONS: ContextVar[tuple[threading.Event, ...]] = ContextVar("computations", default=())


@contextmanager
def cancelled_when(condition: Callable[[], bool]) -> Iterator[None]:
    """Within this context, a simulator ends its command and raises `CancelledCall` once the condition holds."""
    token = _CONDITION.set(condition)
    try:
        yield
    finally:
        _CONDITION.reset(token)


def cancellation() -> Callable[[], bool]:
    """A test of whether the calls of this thread's present task are cancelled. Any thread may apply it."""
    condition, computations, task = _CONDITION.get(), _COMPUTATIONS.get(), _task_on_a_worker()
    return lambda: (
        condition() or any(event.is_set() for event in computations) or getattr(task, "state", "") == "cancelled"
    )


def _task_on_a_worker() -> Any:
    """The scheduler cancels a task when its client gives it up, or is killed. Dask then lets it run to its end."""
    with suppress(KeyError, ValueError, AttributeError):
        worker = sys.modules["distributed"].get_worker()
        return worker.state.tasks[worker.get_current_task()]
    return None


@cache
def follow_dask() -> None:
    """From now on, cancel the calls that dask's threads leave running after an error or Ctrl-C.

    Those threads inherit the context in which the computation was started.
    """
    from dask.callbacks import Callback

    def start(*_: object) -> None:
        _COMPUTATIONS.set((*_COMPUTATIONS.get(), threading.Event()))

    def finish(*_: object) -> None:
        *outer, own = _COMPUTATIONS.get()
        _COMPUTATIONS.set(tuple(outer))
        own.set()

    Callback(start=start, finish=finish).register()
