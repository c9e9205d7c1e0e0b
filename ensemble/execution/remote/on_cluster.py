"""Running tasks on a `distributed` cluster.

Tasks are submitted in groups. The workers merge the results of a group in a tree, and the driver fetches only the root.
"""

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
from ensemble.core.errors import RunError
from ensemble.core.wording import byte_size, counted, duration
from ensemble.execution.background import Wait, in_background
from ensemble.execution.clusters.cluster import SCALER
from ensemble.execution.executor import Executor, Span
from ensemble.execution.job import Job, Part
from ensemble.execution.remote import delivery

log = logging.getLogger("ensemble")

# One merge takes this many results, so the largest group of tasks needs a tree of two levels.
_FAN_IN = 8
_LARGEST_GROUP = 64
# Tasks that kill their workers so often are at fault themselves.
_MOST_ATTEMPTS = 3
_CENSUS_SECONDS = 0.5
# Dask pauses a worker at 80 % of its memory. One that stays paused with nothing running is unlikely to free any, so
# its tasks are moved after the first of these times. If all workers are like that, the launch ends after the second.
_STALLED_SECONDS = 5.0
_ALL_STALLED_SECONDS = 60.0


@dataclass(frozen=True)
class _Worker:
    """What the scheduler knows about a worker."""

    address: str
    name: str
    threads: int
    memory_limit: int
    is_paused_and_idle: bool
    held_tasks: tuple[str, ...]  # the keys of the tasks that wait on it while it is paused


def _census(dask_scheduler: Any) -> list[_Worker]:
    """Runs on the scheduler."""
    workers = []
    for state in dask_scheduler.workers.values():
        is_idle = state.status == distributed.Status.paused and not state.executing
        held = tuple(str(task.key) for task in state.processing) if is_idle else ()
        workers.append(_Worker(state.address, str(state.name), state.nthreads, state.memory_limit, is_idle, held))
    return workers


@dataclass
class _Group:
    """Adjacent tasks, and the dask future of their merged result."""

    spans: Sequence[Span]
    token: str  # part of the key of each of its tasks
    future: Any
    attempts: int = 1
    fetching: Future[Part] | None = None


@contextmanager
def _connected(client: Any) -> Iterator[None]:
    """Turn dask's various errors for a lost scheduler into one message."""
    lost = RunError("The connection to the scheduler was lost. Finished work is kept; run again to resume.")
    if client.status != "running":
        raise lost
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError | CancelledError) or client.status != "running":
            raise lost from error
        raise


class OnCluster(Executor):
    """Calls that wait for an answer run in the background, because the scheduler or a worker may be dead."""

    def __init__(self, client: Any, name: str, useful_slots: Callable[[], int], unit: str = "realizations") -> None:
        self._unit = unit
        self.client = client
        self.name = name
        self._useful_slots = useful_slots
        self._scale = SCALER.get()
        self._note_workers(client.run_on_scheduler(_census))
        self._counting: Future[list[_Worker]] | None = None
        self._counted = -math.inf
        self._paused: dict[str, Wait] = {}  # by address, for the workers that are paused and idle
        self._stalled: list[_Worker] = []
        self._without_workers = Wait()
        self._awaited: Any = None

    def _note_workers(self, workers: list[_Worker]) -> None:
        self._workers = workers
        self.slots = max(1, sum(worker.threads for worker in workers if not worker.is_paused_and_idle))
        self.group = min(_LARGEST_GROUP, max(1, self.slots // 2))

    def submit(self, spans: Sequence[Span]) -> _Group:
        # The keys are new each time, because the scheduler does not rerun a key that it still holds.
        token = uuid.uuid4().hex
        starts, stops = zip(*spans, strict=True)
        client = self.client
        with _connected(client):
            keys = [f"realize-{token}{start:010}" for start in starts]
            futures = client.map(delivery.work, [self.name] * len(spans), starts, stops, key=keys, priority=-starts[0])
            while len(futures) > 1:
                futures = [
                    client.submit(
                        delivery.merge,
                        self.name,
                        *futures[first : first + _FAN_IN],
                        key=f"merge-{token}{len(futures):05}{first:05}",
                        priority=1,
                    )
                    for first in range(0, len(futures), _FAN_IN)
                ]
        return _Group(spans, token, futures[0])

    def result(self, handle: _Group, seconds: float) -> Part | None:
        self._watch_workers()
        with _connected(self.client):
            if handle.fetching is None:
                handle.fetching = in_background(handle.future.result)
                self._awaited = handle.future
            if not wait([handle.fetching], seconds).done:
                # Dask leaves a task on the paused worker that it was given to. A new task goes to another worker.
                if any(handle.token in key for worker in self._stalled for key in worker.held_tasks):
                    self._submit_again(handle)
                return None
            try:
                return handle.fetching.result()
            except distributed.KilledWorker as error:
                problem = (
                    f"Workers keep dying on {self._unit} {handle.spans[0][0]} to {handle.spans[-1][1] - 1}, the last "
                    f"at {error.last_worker.address}."
                )
        if handle.attempts == _MOST_ATTEMPTS:
            raise RunError(f"{problem} Give them more memory or time; finished work is kept.")
        log.warning("%s Trying again.", problem)
        handle.attempts += 1
        self._submit_again(handle)
        return None

    def is_done(self, handle: _Group) -> bool:
        return bool(handle.future.done())

    def _submit_again(self, handle: _Group) -> None:
        self.release()
        again = self.submit(handle.spans)
        handle.token = again.token
        handle.future = again.future
        handle.fetching = None

    def release(self) -> None:
        """Give up the result that is being fetched, which also ends the thread that waits for it."""
        if self._awaited is not None:
            self._awaited.release()

    def _watch_workers(self) -> None:
        """Twice a second: count the workers, resize the cluster, and report it if no work can be done."""
        if self._counting and self._counting.done():
            with _connected(self.client):
                self._note_workers(self._counting.result())
            self._counting = None
            self._find_stalled()
        if self._counting or time.monotonic() < self._counted + _CENSUS_SECONDS:
            return
        if self._scale:
            self._scale(self._useful_slots(), [worker.name for worker in self._workers])
        self._counting = in_background(lambda: self.client.run_on_scheduler(_census))
        self._counted = time.monotonic()
        if self._workers:
            self._without_workers = Wait()
        elif self._without_workers.take_reminder():
            waited = duration(self._without_workers.seconds)
            log.warning("No worker for %s. Still waiting: check the queue and the workers' logs.", waited)

    def _find_stalled(self) -> None:
        paused = [worker for worker in self._workers if worker.is_paused_and_idle]
        self._paused = {worker.address: self._paused.get(worker.address) or Wait() for worker in paused}
        known = {worker.address for worker in self._stalled}
        self._stalled = [worker for worker in paused if self._paused[worker.address].seconds >= _STALLED_SECONDS]
        new = [worker for worker in self._stalled if worker.address not in known]
        if new:
            log.warning(
                "Dask has paused %s for lack of memory (%s has a limit of %s). Workers that can still run: %d.",
                counted(len(new), "worker"),
                new[0].address,
                byte_size(new[0].memory_limit),
                len(self._workers) - len(paused),
            )
        have_waited = all(pause.seconds >= _ALL_STALLED_SECONDS for pause in self._paused.values())
        if paused and paused == self._workers and have_waited:
            raise RunError(
                f"Every worker has been paused for {duration(_ALL_STALLED_SECONDS)}, because its memory is nearly full "
                f"({paused[0].address} has a limit of {byte_size(paused[0].memory_limit)}). Restart the workers with "
                "more memory, or make the model keep less between calls. Finished work is kept."
            )

    def hurry(self) -> None:
        """Tasks on a cluster end when the job is removed. The next launch repeats those that have not finished."""


def _check_versions(client: Any) -> None:
    def installed() -> str | None:  # nested, so that it is sent whole and runs even where ensemble is missing
        try:
            return str(__import__("ensemble._version", fromlist=["__version__"]).__version__)
        except ImportError:
            return None

    versions = {f"Worker {address}": version for address, version in client.run(installed, on_error="ignore").items()}
    for who, version in (versions | {"The scheduler": client.run_on_scheduler(installed)}).items():
        if version != __version__:
            has = f"has ensemble {version}" if version else "does not have ensemble"
            raise RunError(f"{who} {has}, but the driver has {__version__}. Install the same on both.")


def _drop_orphans(client: Any) -> None:
    """Remove the jobs of drivers that were killed, which would otherwise stay in the workers' memory."""
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins), on_error="ignore")
    clients = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.clients))
    for name in {name for names in plugins.values() for name in names if name.startswith("ensemble/")}:
        if name.split("/")[1] not in clients:
            with suppress(ValueError, OSError):  # another driver has just removed it, or a worker has just died
                client.unregister_worker_plugin(name)


def _deliver(client: Any, plugin: delivery.Delivery, name: str) -> None:
    """If a worker dies meanwhile, dask raises at once and does not wait for the others. So the job is sent again."""
    for _ in range(_MOST_ATTEMPTS):
        with suppress(OSError):
            client.register_plugin(plugin, name=name)
            return


@contextmanager
def on_cluster(client: Any, job: Job, useful_slots: Callable[[], int]) -> Iterator[OnCluster]:
    """Send the job to the workers of `client`, check that they can run it, and remove it afterwards."""
    name = f"ensemble/{client.id}/{uuid.uuid4().hex}"
    plugin = delivery.Delivery(job)
    executor = None
    try:
        with _connected(client):
            _check_versions(client)
            _drop_orphans(client)
            _deliver(client, plugin, name)
            for problem in filter(None, client.run(delivery.problem, name, on_error="ignore").values()):
                raise RunError(problem)
            executor = OnCluster(client, name, useful_slots, job.unit)
        yield executor
    finally:
        if executor:
            executor.release()
        if client.status == "running":
            wait([in_background(lambda: client.unregister_worker_plugin(name))], 5)
