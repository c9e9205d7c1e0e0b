"""The code that runs on the workers of a `distributed` cluster.

The job travels as a worker plugin. The scheduler sends it once to each worker, including those that join later, so a
task needs to carry only the numbers of its first and last realization.
"""

import multiprocessing
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import reduce
from typing import Any

import distributed

from ensemble._version import __version__
from ensemble.core.errors import InputError, RunError
from ensemble.core.machine import single_blas_thread
from ensemble.core.overlapping import SharedSetting
from ensemble.core.parcel import Parcel
from ensemble.core.wording import byte_size
from ensemble.execution.job import Job, Part
from ensemble.models.simulators.cancelling import cancellation

# A worker may hold several jobs at once, as of the cases of a sweep.
_PROCESSES = SharedSetting()


class Delivery(distributed.WorkerPlugin):
    """Holds the job on a worker, and unpacks it when a task first needs it."""

    def __init__(self, job: Job) -> None:
        self.parcel = Parcel(job.for_shipping())
        self.version = __version__
        self.start_method = multiprocessing.get_start_method(allow_none=True)

    def setup(self, worker: Any) -> None:
        self.lock = threading.Lock()
        self.ended = False
        self.settings = ExitStack()
        self.memory = worker.memory_manager.memory_limit
        self.unpacked: Job | None = None

    def teardown(self, worker: Any) -> None:
        self.ended = True
        self.settings.close()

    def job(self) -> Job:
        with self.lock:
            if self.unpacked is None:
                self.unpacked = self._unpack()
                self.settings.enter_context(single_blas_thread())
                self.settings.enter_context(_PROCESSES.held(lambda: _allowing_processes(self.start_method)))
            return self.unpacked

    def _unpack(self) -> Job:
        if self.version != __version__:
            raise RunError(
                f"It has ensemble {__version__}, but the driver has {self.version}. Install the same on both."
            )
        job = self.parcel.open()()
        if self.memory and job.task_bytes > self.memory:
            has = byte_size(self.memory)
            needed = byte_size(job.task_bytes)
            raise RunError(f"It has {has} of memory, but a task needs {needed}. Give the workers more memory.")
        return job


@contextmanager
def _allowing_processes(start_method: str | None) -> Iterator[None]:
    """Let a model use `multiprocessing` as it would in the driver.

    Dask's workers are daemon processes, which may not have children, and their start method is always "spawn".
    """
    process = multiprocessing.current_process()
    was_daemon = process.daemon
    previous_method = multiprocessing.get_start_method(allow_none=True)
    process.daemon = False
    is_available = start_method in multiprocessing.get_all_start_methods()
    multiprocessing.set_start_method(start_method if is_available else None, force=True)
    try:
        yield
    finally:
        process.daemon = was_daemon
        multiprocessing.set_start_method(previous_method, force=True)


@contextmanager
def _delivered(name: str, worker: Any) -> Iterator[Delivery]:
    """The plugin of that name. Errors inside the block are given the worker's address."""
    try:
        if name not in worker.plugins:
            raise RunError("It did not receive the job. Restart it with the same packages as the driver.")
        yield worker.plugins[name]
    except (RunError, InputError) as error:
        raise RunError(f"Worker {worker.address}: {error}") from None


def problem(name: str, dask_worker: Any) -> str | None:
    """Why this worker cannot run the job, or None if it can."""
    try:
        with _delivered(name, dask_worker) as delivery:
            delivery.job()
    except RunError as error:
        return str(error)
    return None


def work(name: str, start: int, stop: int) -> Part:
    is_cancelled = cancellation()
    try:
        with _delivered(name, distributed.get_worker()) as delivery:
            job = delivery.job()
            try:
                part = job.work(start, stop, lambda: delivery.ended or is_cancelled())
            except InputError as error:  # it would be the same on any worker
                return Part(start, start, failure=error, is_whole=False)
    except RunError as error:  # returned, not raised, so that the earlier tasks of its group are kept
        return Part(start, start, failure=error, is_whole=False)
    if not (part.is_whole or part.failure):  # this worker is shutting down, so another must do the whole task
        raise distributed.Reschedule
    return part


def merge(name: str, *parts: Part) -> Part:
    with _delivered(name, distributed.get_worker()) as delivery:
        return reduce(delivery.job().merge, parts)
