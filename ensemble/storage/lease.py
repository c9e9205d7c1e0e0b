"""Lets one process at a time write to a run, and needs no clean-up after a process has been killed.

A file lock is released when its process ends, but does not work across machines or in object stores. So the writer
also holds a lease: a numbered file in which it renews a time stamp, its heartbeat. A launch that finds the latest
lease released or expired creates the file with the next number, and only one launch can succeed in that.

The fields would be right even without a lease, because every writer writes the same bytes for them.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import psutil

from ensemble.core.errors import RunError, TryLaterError
from ensemble.storage.folder import Folder

HEARTBEAT_SECONDS = 10.0
EXPIRY_SECONDS = 90.0

# The tokens of the leases that this process holds now.
_HELD: set[str] = set()


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _machine_id() -> str:
    """Identifies this machine or container. Process ids can be compared only where this is the same."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    return socket.gethostname()


def _start_time(pid: int) -> float | None:
    """When a process started, which tells it from a later one with the same id. None if it has ended."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return process.create_time() - (psutil.boot_time() if psutil.LINUX else 0)
    return None


def _numbers(folder: Folder) -> list[int]:
    leases = (
        name.removeprefix("lease-")[: -len(".json")] for name in folder.names("records") if name.startswith("lease-")
    )
    return sorted(int(number) for number in leases if number.isdigit())


def _name(number: int) -> str:
    return f"records/lease-{number}.json"


def holder(folder: Folder, numbers: list[int] | None = None) -> dict[str, Any] | None:
    """The host, process id and starting time of the process that is writing to the run, if there is one."""
    numbers = _numbers(folder) if numbers is None else numbers
    with suppress(ValueError, KeyError, TypeError, IndexError):
        lease = json.loads(folder.read(_name(numbers[-1])) or b"")
        if lease["processes"] == _machine_id():
            birth = _start_time(lease["pid"])
            alive = birth is not None and abs(birth - lease["birth"]) < 2
            # On a full disk this process may have failed to mark its own earlier lease as released.
            alive = alive and (lease["pid"] != os.getpid() or lease["token"] in _HELD)
        else:
            alive = time.time() - lease["heartbeat"] < EXPIRY_SECONDS
        if alive and not lease["released"]:
            return {key: lease[key] for key in ("host", "pid", "started")}
    return None


def busy(folder: Folder, writer: dict[str, Any] | None) -> TryLaterError:
    who = f"process {writer['pid']} on {writer['host']}, since {writer['started']}" if writer else "another process"
    is_remote = writer and writer["host"] != socket.gethostname()
    expiry = f", or {EXPIRY_SECONDS:.0f} s after it has died" if is_remote else ""
    return TryLaterError(f"{folder.location} is being written by {who}. Try again when it has ended{expiry}.")


class Lease:
    def __init__(self, folder: Folder, number: int) -> None:
        self.folder = folder
        self.number = number
        self.token = uuid.uuid4().hex
        self._identity = {"host": socket.gethostname(), "pid": os.getpid(), "started": now()}
        self._identity |= {"processes": _machine_id(), "birth": _start_time(os.getpid()), "token": self.token}

    def content(self, released: bool = False) -> bytes:
        return json.dumps(self._identity | {"heartbeat": time.time(), "released": released}).encode()

    def acquire(self) -> None:
        """Create the lease file, or raise if another launch was first.

        A write can succeed although its answer is lost. The retry that S3 and NFS clients then make finds the file
        there, and reports a failure. So after any failure, the token in the file decides whose lease it is.
        """
        name = _name(self.number)
        content = self.content()
        try:
            if not self.folder.create(name, content):
                raise busy(self.folder, holder(self.folder))
        except RunError:
            with suppress(RunError):
                if self.folder.read(name) == content:
                    return
            raise

    def confirm(self) -> None:
        """Raise if another launch has taken over, as it may when this process was suspended until the lease expired."""
        if _numbers(self.folder)[-1:] != [self.number]:
            raise busy(self.folder, holder(self.folder))

    def renew(self, released: bool = False) -> None:
        with suppress(RunError):  # the run's own writes report a full disk
            self.confirm()
            self.folder.write(_name(self.number), self.content(released))


@contextmanager
def _with_heartbeat(lease: Lease) -> Iterator[None]:
    ended = threading.Event()

    def beat() -> None:
        while not ended.wait(HEARTBEAT_SECONDS):
            lease.renew()

    heart = threading.Thread(target=beat, name="lease", daemon=True)
    heart.start()
    try:
        yield
    finally:
        ended.set()
        heart.join()
        lease.renew(released=True)


@contextmanager
def leased(folder: Folder) -> Iterator[Lease]:
    """Hold the run for writing. Raises `TryLaterError` if another process holds it."""
    with folder.kernel_lock("records/lock") as locked:
        if locked is False:
            time.sleep(0.2)  # a holder that has just begun needs a moment to write its lease, which names it
            raise busy(folder, holder(folder))
        numbers = _numbers(folder)
        writer = holder(folder, numbers)
        if writer:
            raise busy(folder, writer)
        lease = Lease(folder, max(numbers, default=0) + 1)
        _HELD.add(lease.token)
        try:
            lease.acquire()
            with _with_heartbeat(lease):
                lease.confirm()
                for number in numbers:
                    folder.remove(_name(number))
                yield lease
        finally:
            _HELD.discard(lease.token)
