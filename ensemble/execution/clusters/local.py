"""Worker processes on this machine. They listen on loopback, with mutual TLS and a key that is passed in memory."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from ensemble.core.errors import InputError
from ensemble.core.machine import memory_limit
from ensemble.core.parameters import Flag
from ensemble.core.wording import byte_size
from ensemble.execution.clusters.cluster import (
    WORKER_CONFIG,
    Amount,
    Cluster,
    Memory,
    connected,
    is_logging_configured,
    silence_dask,
    starting,
)
from ensemble.execution.interrupt import Interrupt

log = logging.getLogger("ensemble")

LOOPBACK = "127.0.0.1"
_IDLE_WORKER_BYTES = 2e8
# Each worker gets its own process group. Ctrl-C then reaches only the driver, which writes a checkpoint before it ends
# the workers. If the driver is killed, the workers end by themselves.
_WORKER_PRELOAD = """
import os
if hasattr(os, "setpgrp"):
    os.setpgrp()
"""
_QUIET_WORKERS = {"DASK_LOGGING__DISTRIBUTED": "critical"}
# By default, a worker that is still or again restarting 15 s after a crash is shut down and never replaced.
_KEEP_RESTARTING = {"distributed.deploy.lost-worker-timeout": "365d"}


class Local(Cluster):
    workers: Amount | None = None
    memory: Memory | None = None
    dashboard: Flag = False

    @property
    def _processes(self) -> int:
        import dask.system

        return self.workers or max(1, int(dask.system.CPU_COUNT) // self.cores)

    @property
    def slots(self) -> int:
        return self._processes * self.cores

    def check_machine(self) -> None:
        needed = self._processes * _IDLE_WORKER_BYTES
        limit = memory_limit()
        if needed > limit:
            raise InputError(
                f"is {self._processes}, and they need {byte_size(needed)} of memory, but {byte_size(limit)} is "
                "available. Give fewer.",
                "workers",
            )

    @contextmanager
    def running(self, interrupt: Interrupt) -> Iterator[None]:
        import dask.config
        import distributed

        quiet = {} if is_logging_configured() else _QUIET_WORKERS
        with starting("start the cluster"):
            # Any user of this machine can reach a loopback port, and dask runs whatever code it is sent.
            keys = distributed.Security.temporary()
        with (
            tempfile.TemporaryDirectory(prefix="ensemble-", ignore_cleanup_errors=True) as scratch,
            _inherited(quiet | self.variables),
            dask.config.set(WORKER_CONFIG | _KEEP_RESTARTING),  # local workers copy this process's configuration
            scheduler_here(
                self.dashboard,
                host=LOOPBACK,
                protocol="tls",
                security=keys,
                n_workers=self._processes,
                threads_per_worker=self.cores,
                memory_limit=self.memory or 0,
                local_directory=scratch,
                preload=[_WORKER_PRELOAD],
            ) as cluster,
            connected(cluster),
        ):
            try:
                yield
            finally:
                for nanny in list(cluster.workers.values()):
                    _end_children(nanny.pid)


def _end_children(worker: int | None) -> None:
    """End the processes that a model has left running, such as a simulator whose run was interrupted."""
    with suppress(psutil.Error):
        for child in psutil.Process(worker).children(recursive=True) if worker else []:
            with suppress(psutil.Error):
                child.terminate()


@contextmanager
def _inherited(variables: dict[str, str]) -> Iterator[None]:
    """Set variables in this process for a while, so that workers have them from their start.

    Dask's own options set a variable too late for a BLAS library, or let this process's value win.
    """
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


@contextmanager
def scheduler_here(dashboard: bool, **options: Any) -> Iterator[Any]:
    """A dask `LocalCluster`. It always opens a web port, which is on loopback and has pages only with `dashboard`."""
    import dask.config
    import distributed

    silence_dask()
    with starting("start the cluster"), dask.config.set({} if dashboard else {"distributed.scheduler.http.routes": []}):
        cluster: Any = distributed.LocalCluster(
            dashboard_address=f"{LOOPBACK}:0", scheduler_kwargs={"dashboard": dashboard}, silence_logs=False, **options
        )
    try:
        log.info("The scheduler is at %s", cluster.scheduler_address)
        if dashboard:
            port = cluster.scheduler_info["services"]["dashboard"]
            log.info("Its dashboard is at http://%s:%s/status, open to every user of this machine", LOOPBACK, port)
        yield cluster
    finally:
        with suppress(Exception):  # dask kills a worker that is slow to end and then raises, which harms nothing
            cluster.close()
