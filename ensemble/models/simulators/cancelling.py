"""How a call learns that nobody waits for it any more."""

import inspect
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

_CONDITION: ContextVar[Callable[[], bool]] = ContextVar("cancelled", default=lambda: False)
# For each dask computation that this context is within, an event that is set when it has ended.
_COMPUTATIONS: ContextVar[tuple[threading.Event, ...]] = ContextVar("computations", default=())
# The same events by the keys of the tasks that have been handed to threads, and the one that each thread has taken.
_SUBMITTED: dict[object, threading.Event] = {}
_taken = threading.local()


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
    condition = _CONDITION.get()
    computations = _COMPUTATIONS.get() + _computation_by_key()
    task = _task_on_a_worker()
    return lambda: (
        condition() or any(event.is_set() for event in computations) or getattr(task, "state", "") == "cancelled"
    )


def _computation_by_key() -> tuple[threading.Event, ...]:
    """The event of the computation whose task this thread runs, if it has not inherited that through its context.

    Threads do not before dask 2026.3, or in a user's own pool. Only the stack then tells which task this is.
    """
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    tasks = (frame for frame in frames if frame.f_code.co_name == "execute_task")
    task = next((frame for frame in tasks if frame.f_globals.get("__name__") == "dask.local"), None)
    if task is None:
        return ()
    # Taken away, so that a failed computation's event cannot cancel a later one with the same keys.
    if getattr(_taken, "task", None) is not task:
        _taken.task = task
        _taken.event = _SUBMITTED.pop(task.f_locals.get("key"), None)
    return (_taken.event,) if _taken.event else ()


def _task_on_a_worker() -> Any:
    """The scheduler cancels a task when its client gives it up, or is killed. Dask then lets it run to its end."""
    with suppress(KeyError, ValueError, AttributeError):
        worker = sys.modules["distributed"].get_worker()
        return worker.state.tasks[worker.get_current_task()]
    return None


@cache
def follow_dask() -> None:
    """From now on, cancel the calls that dask's threads leave running after an error or Ctrl-C."""
    from dask.callbacks import Callback

    def start(*_: object) -> None:
        _COMPUTATIONS.set((*_COMPUTATIONS.get(), threading.Event()))

    def pretask(key: object, *_: object) -> None:
        _SUBMITTED[key] = _COMPUTATIONS.get()[-1]

    def posttask(key: object, *_: object) -> None:
        _SUBMITTED.pop(key, None)

    def finish(*_: object) -> None:
        *outer, innermost = _COMPUTATIONS.get()
        _COMPUTATIONS.set(tuple(outer))
        innermost.set()

    Callback(start=start, pretask=pretask, posttask=posttask, finish=finish).register()
