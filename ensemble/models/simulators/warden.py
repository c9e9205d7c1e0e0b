"""Starting programs through wardens (see warden_process.py), which are kept for a while between calls."""

import math
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from subprocess import PIPE, Popen
from typing import Any

from ensemble.models.call import CancelledCall, SetUpError
from ensemble.models.simulators import warden_process
from ensemble.models.simulators.cancelling import cancellation
from ensemble.models.simulators.warden_process import messages, remove_folder, send

_POLL_SECONDS = 0.05  # how soon a cancelled call is noticed
_IDLE_SECONDS = 5.0  # long enough to bridge the pause between two tasks
_CLOSING_SECONDS = 15.0  # more than a warden takes to kill its programs
# A batch system sends SIGTERM to all processes of a job, in any order. A program that dies of it has not failed if the
# run ends within this time too.
_SHUTDOWN_SECONDS = 1.0


class Warden:
    """One warden, which runs one program at a time. Its folder `scratch` goes when it does."""

    # In a host, the scratch folder of the host's own warden. What lies there outlasts a crash, so that it can be kept.
    scratch_within: str | None = None

    def __init__(self) -> None:
        try:
            self.scratch = Path(tempfile.mkdtemp(prefix="ensemble-call-", dir=self.scratch_within))
            command = [sys.executable, "-P", warden_process.__file__, str(os.getpid())]
            if not self.scratch_within:
                command.append(str(self.scratch))
            self._process = Popen(command, stdin=PIPE, stdout=PIPE, start_new_session=True)
        except OSError as error:
            raise SetUpError(f"No process can be started for the model: {error}. Check TMPDIR and ulimit.") from None
        self._replies: SimpleQueue[tuple[Any, ...]] = SimpleQueue()
        self._gone = threading.Event()
        self.idle_since = math.inf
        self.is_running = False
        self.loaded: set[str] = set()  # the keys of what its program has been sent to keep
        self.cancelled: Callable[[], bool] = cancellation()
        threading.Thread(target=self._listen, name="ensemble-warden", daemon=True).start()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as stream:
            for message in messages(stream):
                self._replies.put(message)
        self._process.wait()
        self._gone.set()
        self._replies.put(("gone",))

    @property
    def is_alive(self) -> bool:
        return not self._gone.is_set()

    def tell(self, *message: Any) -> None:
        assert self._process.stdin
        with suppress(OSError):  # it is gone, which `reply` will find
            send(self._process.stdin, *message)

    def start(self, command: Sequence[str], folder: Path, variables: Mapping[str, str], is_piped: bool = False) -> None:
        if self.cancelled():
            raise CancelledCall
        self.is_running = True
        self.loaded = set()
        self.tell("start", list(command), str(folder), {**os.environ, **variables}, is_piped)

    def reply(self, timeout: float | None = None) -> tuple[Any, ...]:
        """Wait for the next message. After `timeout` seconds, end the program and give ("timeout",)."""
        deadline = time.monotonic() + (timeout or math.inf)
        while True:
            try:
                message = self._replies.get(timeout=_POLL_SECONDS)
                break
            except Empty:
                if self.cancelled():
                    raise CancelledCall from None
                if time.monotonic() > deadline:
                    self.tell("stop")
                    self.reply()
                    return ("timeout",)
        self.is_running = message[0] == "answer"
        if message in (("gone",), ("ended", -signal.SIGTERM), ("ended", 128 + signal.SIGTERM)):
            time.sleep(_SHUTDOWN_SECONDS)
            if self.cancelled():
                raise CancelledCall
            if not self.is_alive:
                raise SetUpError("The model's processes were ended from outside. Run again to resume.")
        return message

    def close(self) -> None:
        """End the warden and whatever it runs, and wait for that."""
        assert self._process.stdin
        self.tell("quit")
        with suppress(OSError):
            self._process.stdin.close()
        self._gone.wait(_CLOSING_SECONDS)
        remove_folder(self.scratch)


class _Pool:
    """The wardens of this process. Starting one for each call would cost a third of a call of 0.1 s."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.idle: dict[Warden, str] = {}  # each with its purpose
        self.busy: set[Warden] = set()
        self.has_sweeper = False

    def take(self, purpose: str) -> Warden:
        with self.lock:
            suitable = [warden for warden in self.idle if self.idle[warden] == purpose and warden.is_alive]
            if suitable:
                del self.idle[suitable[0]]
        warden = suitable[0] if suitable else Warden()
        warden.cancelled = cancellation()
        self.busy.add(warden)
        return warden

    def give_back(self, warden: Warden, purpose: str) -> None:
        with self.lock:
            self.idle[warden] = purpose
            warden.idle_since = time.monotonic()
            if not self.has_sweeper:
                self.has_sweeper = True
                threading.Thread(target=self._sweep, name="ensemble-wardens", daemon=True).start()

    def _sweep(self) -> None:
        while True:
            time.sleep(_IDLE_SECONDS / 4)
            self.close_idle(_IDLE_SECONDS)
            with self.lock:
                if not self.idle:
                    self.has_sweeper = False
                    return

    def close_idle(self, seconds: float) -> None:
        with self.lock:
            old = [warden for warden in self.idle if time.monotonic() - warden.idle_since >= seconds]
            self.idle = {warden: purpose for warden, purpose in self.idle.items() if warden not in old}
        for warden in old:
            warden.tell("quit")
        for warden in old:
            warden.close()


_pool = _Pool()
if hasattr(os, "register_at_fork"):  # a forked process needs wardens of its own
    os.register_at_fork(after_in_child=lambda: vars(_pool).update(vars(_Pool())))


@contextmanager
def borrowed_warden(purpose: str = "") -> Iterator[Warden]:
    """A warden that nobody else uses. With a `purpose`, its program may go on running, for the next such borrower."""
    warden = _pool.take(purpose)
    is_sound = False
    try:
        yield warden
        is_sound = bool(purpose)
    finally:
        if warden.is_alive and (is_sound or not warden.is_running):
            _pool.give_back(warden, purpose)
        else:
            warden.close()
        _pool.busy.discard(warden)


def wait_for_cancelled() -> None:
    """Wait until the programs of cancelled calls have ended."""
    deadline = time.monotonic() + _CLOSING_SECONDS
    while time.monotonic() < deadline:
        if not any(warden.is_running and warden.cancelled() for warden in list(_pool.busy)):
            return
        time.sleep(0.01)


def end_idle_wardens() -> None:
    _pool.close_idle(0.0)


def ending(status: int) -> str:
    """How a process has ended, in words that follow its name."""
    if status >= 0:
        return f"exits with status {status}"
    with suppress(ValueError):
        return f"is ended by {signal.Signals(-status).name}"
    return f"is ended by signal {-status}"
