"""Where tasks run: on threads of this process, on a `distributed` cluster, or within one of its tasks."""

import contextvars
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import Any

from ensemble.core.machine import memory_limit, require_memory
from ensemble.execution.job import Job, Part
from ensemble.models.simulators.turns import Turns

# The realizations of one task: the first, and one past the last.
Span = tuple[int, int]
# The share of work that runs beside other work.
MOST_THREADS: contextvars.ContextVar[int | None] = contextvars.ContextVar("most_threads", default=None)


class Executor(ABC):
    """What the driver needs from the threads or the cluster that run its tasks."""

    slots: int  # how many tasks can run at once; it changes as workers come and go
    group = 1  # how many tasks to submit together; their results are merged before they reach the driver

    @abstractmethod
    def submit(self, spans: Sequence[Span]) -> Any:
        """Start a task for each of these adjacent spans, and return a handle for their merged result."""

    @abstractmethod
    def result(self, handle: Any, seconds: float) -> Part | None:
        """Wait up to `seconds` for the result. Return None if it is not ready."""

    @abstractmethod
    def is_done(self, handle: Any) -> bool:
        """Whether its tasks have ended, and so take up no slot."""

    @abstractmethod
    def hurry(self) -> None:
        """Ask running tasks to stop early and return the realizations that they have finished."""


class Threads(Executor):
    def __init__(self, job: Job, workers: int) -> None:
        self.job = job
        self.slots = workers
        self.cancelled = threading.Event()
        takes_turns = job.runs_elsewhere and thread_count(job, 2 * workers) == 2 * workers
        self.turns = Turns(workers) if takes_turns else None
        self.pool = ThreadPoolExecutor(2 * workers if takes_turns else workers, thread_name_prefix="ensemble")

    def _work(self, start: int, stop: int) -> Part:
        with self.turns.seated(start, stop) if self.turns else nullcontext():
            return self.job.work(start, stop, self.cancelled.is_set)

    def submit(self, spans: Sequence[Span]) -> Future[Part]:
        work = partial(self._work, *spans[0])
        context = contextvars.copy_context()  # so that the caller's settings, such as `np.errstate`, hold in the task
        return self.pool.submit(lambda: context.run(work))

    def result(self, handle: Future[Part], seconds: float) -> Part | None:
        try:
            handle.exception(seconds)
        except TimeoutError:
            return None
        return handle.result()

    def is_done(self, handle: Future[Part]) -> bool:
        return handle.done()

    def hurry(self) -> None:
        self.cancelled.set()


def holds_a_worker() -> bool:
    """Whether this is a task of a `distributed` worker that has not left its pool, as `worker_client` does.

    Such a task must not wait for further tasks: they might need its very thread.
    """
    if "distributed" not in sys.modules:
        return False
    import distributed
    from distributed.threadpoolexecutor import thread_state

    try:
        distributed.get_worker()
    except ValueError:
        return False
    return bool(getattr(thread_state, "proceed", True))


def active_client() -> Any:
    """The `distributed.Client` that is to run our tasks, if any."""
    if "distributed" not in sys.modules or holds_a_worker():
        return None
    import dask.base
    import distributed

    client = getattr(dask.base.get_scheduler(), "__self__", None)  # a client's scheduler is its method `get`
    return client if isinstance(client, distributed.Client) else None


def default_threads() -> int:
    """As many as dask is set to use."""
    import dask.config
    import dask.system

    alone = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
    return int(1 if alone else dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


def thread_count(job: Job, workers: int | None) -> int:
    """The number of threads: `workers`, or else dask's setting, but no more than fit in memory."""
    require_memory(1.5 * job.task_bytes, "one task")
    workers = workers or default_threads()
    return max(1, min(workers, MOST_THREADS.get() or workers, int(0.8 * memory_limit() / job.task_bytes) - 1))
