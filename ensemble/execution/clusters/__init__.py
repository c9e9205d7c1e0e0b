"""Turning the options --cluster and --scheduler into a connection to dask workers."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from ensemble.core.errors import InputError, about, shown
from ensemble.execution.clusters.cluster import connected
from ensemble.execution.clusters.files import read_cluster
from ensemble.execution.interrupt import Interrupt


def connection(
    cluster: Path | None, scheduler: str | None, workers: int | None, interrupt: Interrupt | None = None
) -> AbstractContextManager[object]:
    """Check the options now, and return a context that starts or contacts the cluster when it is entered.

    The time limit of `interrupt` also ends a wait for the cluster to start.
    """
    if scheduler is not None:
        return connected(_address(scheduler))
    if cluster is None:
        return nullcontext()
    with about(cluster):
        settings = read_cluster(cluster, workers)
        settings.check_machine()
    return settings.running(interrupt or Interrupt())


def description(cluster: Path, workers: int | None) -> tuple[str | None, int]:
    """The job script or the manifest, and the most tasks that run at once."""
    with about(cluster):
        settings = read_cluster(cluster, workers)
        return settings.script(), settings.slots


def _address(text: str) -> str:
    protocol, _, place = text.strip().rpartition("://")
    host, _, port = place.rstrip("/").rpartition(":")
    if not (host and port.isdecimal() and int(port) < 2**16) or protocol not in ("", "tcp", "tls", "ws", "wss"):
        raise InputError(f"is {shown(text)}. Give an address with its port, as in tcp://10.0.0.5:8786.", "--scheduler")
    return text.strip().rstrip("/")
