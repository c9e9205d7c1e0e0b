"""The job on a worker of a `distributed` cluster.

The scheduler hands the job once to each worker, those that join later included, so a task is only two numbers.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import reduce
from typing import Any

import cloudpickle
import distributed

from ensemble._version import __version__
from ensemble.base.errors import InputError, RunError
from ensemble.base.machine import single_blas_thread
from ensemble.base.user_code import failure
from ensemble.base.wording import byte_size
from ensemble.execution.job import Job, Part


class Delivery(distributed.WorkerPlugin):
    """Holds the job on a worker, and unpacks it when a task first needs it."""

    def __init__(self, job: Job) -> None:
        try:
            self.payload = cloudpickle.dumps(job.for_shipping())
        except Exception as error:
            raise InputError(
                f"Your functions cannot be sent to the workers: {failure(error)}. "
                "Open files and locks belong inside them."
            ) from error
        self.version = __version__
        # Users' files travel with the job, but the neighbours that they import have to be found.
        users = (module for name, module in list(sys.modules.items()) if name.startswith("ensemble_user_"))
        self.folders = {os.path.dirname(str(module.__file__)) for module in users}

    def setup(self, worker: Any) -> None:
        self.lock, self.ended, self.limits = threading.Lock(), False, ExitStack()
        self.memory = worker.memory_manager.memory_limit
        self.unpacked: Job | None = None

    def teardown(self, worker: Any) -> None:
        self.ended = True
        self.limits.close()

    def job(self) -> Job:
        with self.lock:
            if self.unpacked is None:
                self.unpacked = self._unpack()
                self.limits.enter_context(single_blas_thread())
            return self.unpacked

    def _unpack(self) -> Job:
        if self.version != __version__:
            raise RunError(f"It has ensemble {__version__}, but the driver has {self.version}. Install the same.")
        sys.path += self.folders - set(sys.path)
        try:
            shipped: Job = cloudpickle.loads(self.payload)
        except Exception as error:
            raise RunError(f"It cannot load the job: {failure(error)}. Give it the driver's packages.") from None
        job = shipped.arrive()
        if self.memory and job.task_bytes > self.memory:
            has, needed = byte_size(self.memory), byte_size(job.task_bytes)
            raise RunError(f"It has {has} of memory, but a task needs {needed}. Give it more.")
        return job


@contextmanager
def _delivered(name: str, worker: Any) -> Iterator[Delivery]:
    try:
        if name not in worker.plugins:
            raise RunError("It was not given the job. Restart it with the driver's packages.")
        yield worker.plugins[name]
    except (RunError, InputError) as error:
        raise RunError(f"Worker {worker.address}: {error}") from None


def objection(name: str, dask_worker: Any) -> str | None:
    """Why this worker cannot serve, if it cannot."""
    try:
        with _delivered(name, dask_worker) as delivery:
            delivery.job()
    except RunError as error:
        return str(error)
    return None


def work(name: str, start: int, stop: int) -> Part:
    try:
        with _delivered(name, distributed.get_worker()) as delivery:
            part = delivery.job().work(start, stop, lambda: delivery.ended)
    except RunError as error:  # as a result, so that what precedes it in its group is kept
        return Part(start, start, failure=error, is_whole=False)
    if not (part.is_whole or part.failure):  # this worker is retiring, and a short part would end the launch
        raise distributed.Reschedule
    return part


def merge(name: str, *parts: Part) -> Part:
    with _delivered(name, distributed.get_worker()) as delivery:
        return reduce(delivery.job().merge, parts)
