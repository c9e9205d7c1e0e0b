"""Tasks on a `distributed` cluster.

Results are merged on the workers, in a tree, and the driver fetches one for each group of tasks.
"""

import asyncio
import logging
import math
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import distributed

from ensemble._version import __version__
from ensemble.base.errors import RunError
from ensemble.base.wording import duration
from ensemble.execution import delivery
from ensemble.execution.clusters.cluster import SCALER
from ensemble.execution.executor import Executor, Span
from ensemble.execution.job import Job, Part

log = logging.getLogger("ensemble")

_FAN_IN, _LARGEST_GROUP = 8, 64
_MOST_ATTEMPTS = 3
_CENSUS_SECONDS, _FIRST_NOTICE_SECONDS = 0.5, 15.0


@dataclass
class _Handle:
    spans: Sequence[Span]
    future: Any
    attempts: int = 1
    fetching: Future[Part] | None = None


@contextmanager
def _connected(client: Any) -> Iterator[None]:
    lost = RunError("The connection to the scheduler was lost. Finished work is kept; run again to resume.")
    if client.status != "running":
        raise lost
    try:
        yield
    except (OSError, CancelledError, distributed.client.ClosedClientError) as error:
        raise lost from error
    except Exception as error:
        if client.status != "running":
            raise lost from error
        raise


def _in_background(client: Any, call: Callable[[], Any]) -> Future[Any]:
    """The driver must not wait on a scheduler that may be dead, or on a result whose worker is."""

    async def awaited() -> Any:
        return await call()

    return asyncio.run_coroutine_threadsafe(awaited(), client.loop.asyncio_loop)


class OnCluster(Executor):
    def __init__(self, client: Any, name: str, useful_slots: Callable[[], int]) -> None:
        self.client, self.name, self._useful_slots, self._scale = client, name, useful_slots, SCALER.get()
        self._threads, self._counted = sum(client.nthreads().values()), -math.inf
        self._counting: Future[dict[str, int]] | None = None
        self._had_workers, self._notice = time.monotonic(), _FIRST_NOTICE_SECONDS

    @property
    def slots(self) -> int:
        return max(1, int(self._threads))

    @property
    def group(self) -> int:
        return min(_LARGEST_GROUP, max(1, self.slots // 2))

    def submit(self, spans: Sequence[Span]) -> _Handle:
        # Each key is new, because the scheduler would not run again one that it still holds.
        token, (starts, stops), client = uuid.uuid4().hex, zip(*spans, strict=True), self.client
        with _connected(client):
            keys = [f"realize-{token}{start:010}" for start in starts]
            futures = client.map(delivery.work, [self.name] * len(spans), starts, stops, key=keys, priority=-starts[0])
            while len(futures) > 1:
                groups = [futures[first : first + _FAN_IN] for first in range(0, len(futures), _FAN_IN)]
                futures = [
                    client.submit(delivery.merge, self.name, *parts, key=f"merge-{uuid.uuid4().hex}", priority=1)
                    for parts in groups
                ]
        return _Handle(spans, futures[0])

    def result(self, handle: _Handle, seconds: float) -> Part | None:
        self._watch_workers()
        with _connected(self.client):
            handle.fetching = handle.fetching or _in_background(self.client, lambda: handle.future)
            wait([handle.fetching], seconds)
            if not handle.fetching.done():
                return None
            try:
                return handle.fetching.result()
            except distributed.KilledWorker as error:
                if handle.attempts == _MOST_ATTEMPTS:
                    raise RunError(
                        f"Workers keep dying on realizations {handle.spans[0][0]} to {handle.spans[-1][1] - 1}, the "
                        f"last at {error.last_worker.address}. Give them more memory or time; finished work is kept."
                    ) from None
        handle.future, handle.fetching, handle.attempts = self.submit(handle.spans).future, None, handle.attempts + 1
        return None

    def _watch_workers(self) -> None:
        if self._counting and self._counting.done():
            with _connected(self.client):
                self._threads, self._counting = sum(self._counting.result().values()), None
        if self._counting or time.monotonic() < self._counted + _CENSUS_SECONDS:
            return
        if self._scale:
            self._scale(self._useful_slots())
        self._counting, self._counted = _in_background(self.client, self.client.nthreads), time.monotonic()
        if self._threads:
            self._had_workers, self._notice = time.monotonic(), _FIRST_NOTICE_SECONDS
        elif (waited := time.monotonic() - self._had_workers) > self._notice:
            self._notice = min(2 * self._notice, self._notice + 600)
            log.warning("No worker for %s. Still waiting: check the queue and the workers' logs.", duration(waited))

    def hurry(self) -> None:
        """Results that are not there yet are made again by the next launch."""


def _check_versions(client: Any) -> None:
    def installed() -> str | None:  # nested, so that it reaches a process which lacks this package
        try:
            return str(__import__("ensemble._version", fromlist=["__version__"]).__version__)
        except ImportError:
            return None

    versions = {f"Worker {address}": found for address, found in client.run(installed, on_error="ignore").items()}
    for who, version in (versions | {"The scheduler": client.run_on_scheduler(installed)}).items():
        if version != __version__:
            has = f"has ensemble {version}" if version else "does not have ensemble"
            raise RunError(f"{who} {has}, but the driver has {__version__}. Install the same on both.")


def _drop_orphans(client: Any) -> None:
    """The jobs of drivers that were killed would stay in the workers' memory."""

    def orphans(dask_scheduler: Any) -> list[str]:
        ours = (name for name in dask_scheduler.worker_plugins if name.startswith("ensemble/"))
        return [name for name in ours if name.split("/")[1] not in dask_scheduler.clients]

    for name in client.run_on_scheduler(orphans):
        with suppress(ValueError):  # another driver was quicker
            client.unregister_worker_plugin(name)


@contextmanager
def on_cluster(client: Any, job: Job, useful_slots: Callable[[], int]) -> Iterator[OnCluster]:
    name, plugin = f"ensemble/{client.id}/{uuid.uuid4().hex}", delivery.Delivery(job)
    try:
        with _connected(client):
            _check_versions(client)
            _drop_orphans(client)
        with _connected(client):
            with suppress(OSError):  # a worker has just died; the scheduler has the job for the others
                client.register_plugin(plugin, name=name)
            for problem in filter(None, client.run(delivery.objection, name, on_error="ignore").values()):
                raise RunError(problem)
            executor = OnCluster(client, name, useful_slots)
        yield executor
    finally:
        if client.status == "running":
            wait([_in_background(client, lambda: client.unregister_worker_plugin(name))], 5)
