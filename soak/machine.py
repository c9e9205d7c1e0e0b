"""What the soak needs from Linux: mounts that only it sees, and child processes that end when it does."""

import ctypes
import mmap
import os
import shutil
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_CLONE_NEWNS, _CLONE_NEWNET, _PR_SET_PDEATHSIG = 0x20000, 0x40000000, 1
_NAMESPACES = Path("/run/netns")  # where `ip netns` keeps its names
SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class SetupError(Exception):
    """This machine cannot run the soak."""


def _libc(function: str, *arguments: int) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise SetupError(f"{function} failed: {os.strerror(ctypes.get_errno())}. A container must be privileged.")


def command(*words: object) -> str:
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=60)
    if done.returncode:
        raise SetupError(f"`{' '.join(done.args)}` failed: {done.stderr.strip()}")
    return done.stdout


def isolate() -> None:
    """Give this process mounts of its own, and an empty network.

    The kernel frees the mounts when the last process has ended, and with them the namespaces that `ip netns` has named.
    So nothing is left behind, even after kill -9.
    """
    if sys.platform != "linux":
        raise SetupError("It needs the network namespaces of Linux.")
    if os.geteuid():
        raise SetupError("It needs root, to make network namespaces and a small file system. Run: sudo make soak")
    if not (shutil.which("ip") and shutil.which("ss")):
        raise SetupError("It needs the programs ip and ss. Install the package iproute2.")
    _libc("unshare", _CLONE_NEWNS | _CLONE_NEWNET)
    command("mount", "--make-rprivate", "/")
    mount_memory(_NAMESPACES, 2**20)


def mount_memory(path: Path, size: int) -> None:
    path.mkdir(parents=True, exist_ok=True)
    command("mount", "-t", "tmpfs", "-o", f"size={size},mode=700", "soak", path)


@contextmanager
def full_disk(mount: Path, spare: int) -> Iterator[None]:
    """Fill one of the soak's own file systems, up to `spare` bytes."""
    assert mount.is_mount()
    ballast = mount / "ballast"
    try:
        with ballast.open("wb", buffering=0) as file:
            with suppress(OSError):
                while True:
                    file.write(bytes(2**20))
            file.truncate(max(0, file.tell() - spare))
        yield
    finally:
        ballast.unlink()


def shared_numbers(count: int) -> memoryview:
    """Floats that this process shares with the children that it starts from now on."""
    return memoryview(mmap.mmap(-1, 8 * count)).cast("d")


class Child:
    """Calls a function in a fork of this process, which saves the seconds that importing dask would take.

    It runs in the network namespace `host`, if one is given, and appends its output to `log`.
    """

    def __init__(self, function: Callable[[], object], log: Path, host: str | None = None) -> None:
        self._log, self._status = log, None
        with log.open("ab") as output:
            self._offset, parent = output.tell(), os.getpid()
            sys.stdout.flush()
            # Until the child has its own handlers, a signal would make it run the parent's clean-up.
            signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
            self.pid = os.fork()
            if not self.pid:
                os._exit(self._run(function, output.fileno(), host, parent))
            signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)

    @staticmethod
    def _run(function: Callable[[], object], output: int, host: str | None, parent: int) -> int:
        try:
            _libc("prctl", _PR_SET_PDEATHSIG, signal.SIGKILL)
            if os.getppid() != parent:
                return 1
            os.setpgrp()  # Ctrl-C is for the parent
            for number in SIGNALS:
                signal.signal(number, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
            os.dup2(output, 1)
            os.dup2(output, 2)
            if host:
                with (_NAMESPACES / host).open() as namespace:
                    _libc("setns", namespace.fileno(), _CLONE_NEWNET)
            function()
        except SystemExit as ending:
            return ending.code if isinstance(ending.code, int) else 1
        except BaseException:
            traceback.print_exc()
            return 1
        finally:
            sys.stdout.flush()
            sys.stderr.flush()
        return 0

    @property
    def status(self) -> int | None:
        """The exit status, or None while it runs."""
        if self._status is None:
            self._reap(os.WNOHANG)
        return self._status

    @property
    def output(self) -> str:
        with self._log.open("rb") as file:
            file.seek(self._offset)
            return file.read().decode(errors="replace")

    def _reap(self, options: int) -> None:
        pid, status = os.waitpid(self.pid, options)
        if pid:
            self._status = os.waitstatus_to_exitcode(status)

    def signal(self, number: int) -> None:
        if self.status is None:  # until it is reaped, no other process can have its id
            os.kill(self.pid, number)

    def kill(self) -> bool:
        """Return whether it was this kill that ended the process."""
        if self.status is not None:
            return False
        os.kill(self.pid, signal.SIGKILL)
        self._reap(0)
        return self._status == -signal.SIGKILL
