"""Tasks on a `distributed` cluster.

The scheduler hands the job once to each worker, those that join later included, so a task is only two numbers. Results
are merged on the workers, in a tree, and the driver fetches one for each group of tasks.
"""

import logging
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import cloudpickle
import distributed

from ensemble._version import __version__
from ensemble.base.errors import InputError, RunError
from ensemble.base.machine import single_blas_thread
from ensemble.base.user_code import failure
from ensemble.base.wording import duration
from ensemble.execution.executor import Executor, Span
from ensemble.execution.job import Job, Part

log = logging.getLogger("ensemble")

_FAN_IN, _LARGEST_GROUP = 8, 64
_MOST_ATTEMPTS = 3
_FIRST_NOTICE_SECONDS = 15.0


class _Delivery(distributed.WorkerPlugin):  # type: ignore[misc]
    """Holds the job on a worker, and unpacks it when a task first needs it."""

    def __init__(self, payload: bytes, version: str) -> None:
        self.payload, self.version = payload, version

    def setup(self, worker: Any) -> None:
        self.address, self.lock, self.ended, self.limits = worker.address, threading.Lock(), False, ExitStack()
        self.unpacked: Job | None = None

    def teardown(self, worker: Any) -> None:
        self.ended = True
        self.limits.close()

    def job(self) -> Job:
        with self.lock:
            if self.version != __version__:
                raise RunError(f"It has ensemble {__version__}, but the driver has {self.version}. Install the same.")
            if self.unpacked is None:
                try:
                    shipped: Job = cloudpickle.loads(self.payload)
                except Exception as error:
                    raise RunError(
                        f"It cannot load the job: {failure(error)}. Give it the driver's packages."
                    ) from None
                self.unpacked = shipped.arrive()
                self.limits.enter_context(single_blas_thread())
            return self.unpacked


@contextmanager
def _delivered(name: str, worker: Any = None) -> Iterator[_Delivery]:
    worker = worker or distributed.get_worker()
    try:
        if name not in worker.plugins:
            raise RunError("It was not given the job. Restart it with the driver's packages.")
        yield worker.plugins[name]
    except (RunError, InputError) as error:
        raise RunError(f"Worker {worker.address}: {error}") from None


def _check(name: str, dask_worker: Any) -> str | None:
    try:
        with _delivered(name, dask_worker) as delivery:
            delivery.job()
    except RunError as error:
        return str(error)
    return None


def _work(name: str, start: int, stop: int) -> Part:
    try:
        with _delivered(name) as delivery:
            return delivery.job().work(start, stop, lambda: delivery.ended)
    except RunError as error:  # as a result, so that what precedes it in its group is kept
        return Part(start, start, failure=error, is_whole=False)


def _merge(name: str, *parts: Part) -> Part:
    with _delivered(name) as delivery:
        return reduce(delivery.job().merge, parts)


@dataclass
class _Handle:
    spans: Sequence[Span]
    future: Any
    attempts: int = 1


class OnCluster(Executor):
    def __init__(self, client: Any, name: str) -> None:
        self.client, self.name = client, name
        self._threads, self._counted, self._had_workers, self._notice = 0, 0.0, time.monotonic(), _FIRST_NOTICE_SECONDS

    @property
    def slots(self) -> int:
        if time.monotonic() - self._counted > 1:
            with self._connected():
                self._threads, self._counted = sum(self.client.nthreads().values()), time.monotonic()
        return max(1, self._threads)

    @property
    def group(self) -> int:
        return min(_LARGEST_GROUP, max(1, self.slots // 2))

    @contextmanager
    def _connected(self) -> Iterator[None]:
        lost = RunError("The connection to the scheduler was lost. Finished work is kept; run again to resume.")
        if self.client.status != "running":
            raise lost
        try:
            yield
        except (OSError, CancelledError, distributed.client.ClosedClientError) as error:
            raise lost from error

    def submit(self, spans: Sequence[Span]) -> _Handle:
        # Each key is new, because the scheduler would not run again one that it still holds.
        token, (starts, stops) = uuid.uuid4().hex, zip(*spans, strict=True)
        with self._connected():
            keys = [f"realize-{token}{start:010}" for start in starts]
            futures = self.client.map(_work, [self.name] * len(spans), starts, stops, key=keys, priority=-starts[0])
            while len(futures) > 1:
                groups = [futures[first : first + _FAN_IN] for first in range(0, len(futures), _FAN_IN)]
                futures = [
                    self.client.submit(_merge, self.name, *parts, key=f"merge-{uuid.uuid4().hex}", priority=1)
                    for parts in groups
                ]
        return _Handle(spans, futures[0])

    def result(self, handle: _Handle, seconds: float) -> Part | None:
        self._mention_absent_workers()
        with self._connected():
            try:
                part: Part = handle.future.result(timeout=seconds)
            except TimeoutError:
                return None
            except distributed.KilledWorker as error:
                if handle.attempts == _MOST_ATTEMPTS:
                    raise RunError(
                        f"Workers keep dying on realizations {handle.spans[0][0]} to {handle.spans[-1][1] - 1}, the last "
                        f"at {error.last_worker.address}. Give them more memory or time; finished work is kept."
                    ) from None
                handle.future, handle.attempts = self.submit(handle.spans).future, handle.attempts + 1
                return None
        return part

    def _mention_absent_workers(self) -> None:
        if self.slots and self._threads:
            self._had_workers, self._notice = time.monotonic(), _FIRST_NOTICE_SECONDS
        elif (waited := time.monotonic() - self._had_workers) > self._notice:
            self._notice = min(2 * self._notice, self._notice + 600)
            log.warning("No worker for %s. Still waiting: check the queue and the workers' logs.", duration(waited))

    def hurry(self) -> None:
        """Results that are not there yet are made again by the next launch."""


@contextmanager
def on_cluster(client: Any, job: Job) -> Iterator[OnCluster]:
    def installed_version() -> str | None:  # nested, so that it reaches a worker which lacks this package
        try:
            return str(__import__("ensemble._version", fromlist=["__version__"]).__version__)
        except ImportError:
            return None

    name = f"ensemble-{uuid.uuid4().hex}"
    executor = OnCluster(client, name)
    try:
        payload = cloudpickle.dumps(job.for_shipping())
    except Exception as error:
        raise InputError(
            f"Your functions cannot be sent to the workers: {failure(error)}. Open files and locks belong inside them."
        ) from error
    with executor._connected():
        for address, version in client.run(installed_version, on_error="ignore").items():
            if version != __version__:
                has = f"has ensemble {version}" if version else "does not have ensemble"
                raise RunError(f"Worker {address} {has}, but the driver has {__version__}. Install the same on both.")
    try:
        with executor._connected():
            client.register_plugin(_Delivery(payload, __version__), name=name)
            for problem in filter(None, client.run(_check, name, on_error="ignore").values()):
                raise RunError(problem)
        yield executor
    finally:
        if client.status == "running":
            with suppress(Exception):
                client.unregister_worker_plugin(name)
