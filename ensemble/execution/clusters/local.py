"""Worker processes on this machine."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ensemble.base.errors import InputError
from ensemble.base.machine import memory_limit
from ensemble.base.wording import byte_size
from ensemble.execution.clusters.cluster import (
    Amount,
    Cluster,
    Memory,
    connected,
    is_logging_configured,
    silence_dask,
    starting,
)

log = logging.getLogger("ensemble")

LOOPBACK = "127.0.0.1"
_IDLE_WORKER_BYTES = 2e8
# Ctrl-C is for the driver, which ends the workers after its checkpoint. They also end by themselves if it dies.
_WORKER_PRELOAD = """
import os
if hasattr(os, "setpgrp"):
    os.setpgrp()
"""
_QUIET_WORKERS = {"DASK_LOGGING__DISTRIBUTED": "critical"}


class Local(Cluster):
    workers: Amount | None = None
    memory: Memory | None = None

    @property
    def _processes(self) -> int:
        import dask.system

        return self.workers or max(1, int(dask.system.CPU_COUNT) // self.cores)

    @property
    def slots(self) -> int:
        return self._processes * self.cores

    def check_machine(self) -> None:
        if (needed := self._processes * _IDLE_WORKER_BYTES) > (limit := memory_limit()):
            raise InputError(
                f"is {self._processes}, and they need {byte_size(needed)} of memory, but {byte_size(limit)} is "
                "available. Give fewer.",
                "workers",
            )

    @contextmanager
    def running(self) -> Iterator[None]:
        quiet = {} if is_logging_configured() else _QUIET_WORKERS
        with (
            tempfile.TemporaryDirectory(prefix="ensemble-", ignore_cleanup_errors=True) as scratch,
            _inherited(quiet | self.variables),
            scheduler_here(
                host=LOOPBACK,
                n_workers=self._processes,
                threads_per_worker=self.cores,
                memory_limit=self.memory or 0,
                local_directory=scratch,
                preload=[_WORKER_PRELOAD],
            ) as cluster,
            connected(cluster),
        ):
            yield


@contextmanager
def _inherited(variables: dict[str, str]) -> Iterator[None]:
    """dask's own ways to give workers a variable act after their start, or yield to this process's value."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


@contextmanager
def scheduler_here(**options: Any) -> Iterator[Any]:
    """A dask `LocalCluster` whose web pages are served to this machine alone."""
    import distributed

    silence_dask()
    with starting("start the cluster"):
        cluster: Any = distributed.LocalCluster(dashboard_address=f"{LOOPBACK}:0", silence_logs=False, **options)
    try:
        dashboard = f"http://{LOOPBACK}:{cluster.scheduler.http_server.port}/status"
        log.info("The scheduler is at %s, and its dashboard at %s", cluster.scheduler_address, dashboard)
        yield cluster
    finally:
        with suppress(Exception):  # a worker that is slow to end is killed, and the run is none the worse
            cluster.close()
