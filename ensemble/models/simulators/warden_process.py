"""The warden: a small process that starts programs for its parent, and sees to it that none outlives its call.

A process that is killed cannot end its children, so a second one has to. The warden has a session of its own, and so
survives a signal to its parent's whole group. On Linux it adopts orphans, and so finds even those that have detached
themselves. This file runs as a script, and imports little so that it starts quickly.

| the parent sends | the warden |
|---|---|
| ("start", command, folder, environment, is_piped) | starts the program, or answers ("refused", errno, text) |
| ("send", data) | passes the data to a piped program, whose answers come back as ("answer", data) |
| ("stop",) | ends the program |

When the program and all its descendants are gone, the warden says ("ended", exit status).
"""

import ctypes
import marshal
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, partial
from queue import Empty, SimpleQueue
from typing import IO, Any

LOGS = ("stdout.log", "stderr.log")

# Linux's numbers.
_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_SIGKILL = 9
_HEAD_BYTES = 8  # before each message, with its length
_POLL_SECONDS = 0.25  # how soon the parent's death is noticed
# Launchers such as mpirun need a moment after SIGTERM to end their ranks on other machines.
_GRACE_SECONDS = 1.0
# A process that is stuck in the kernel cannot be killed, so the warden gives up in the end.
_KILLING_SECONDS = 10.0


def send(stream: IO[bytes], *message: Any) -> None:
    data = marshal.dumps(message)
    stream.write(len(data).to_bytes(_HEAD_BYTES, "little"))
    stream.write(data)
    stream.flush()


def messages(stream: IO[bytes]) -> Iterator[tuple[Any, ...]]:
    """The messages on a pipe, until its other end is closed."""
    while True:
        head = stream.read(_HEAD_BYTES)
        if len(head) < _HEAD_BYTES:
            return
        size = int.from_bytes(head, "little")
        data = stream.read(size)
        if len(data) < size:
            return
        yield marshal.loads(data)


def remove_folder(folder: "str | os.PathLike[str]") -> None:
    """Also if a program has protected some of its content."""
    shutil.rmtree(folder, ignore_errors=True)
    if os.path.exists(folder):
        for parent, folders, files in os.walk(folder):
            names = [".", *folders]
            if os.name == "nt":  # only there does a file's own mode keep it from being removed
                names += files
            for name in names:
                path = os.path.join(parent, name)
                with suppress(OSError):
                    if not os.path.islink(path):
                        os.chmod(path, 0o700)
        shutil.rmtree(folder, ignore_errors=True)


def _in_background(call: Callable[[], object]) -> None:
    threading.Thread(target=call, daemon=True).start()


@cache
def _on_linux(option: int, value: int) -> Callable[[], object] | None:
    """A function that sets an option of the process that calls it. See prctl(2)."""
    return partial(ctypes.CDLL(None).prctl, option, value, 0, 0, 0) if sys.platform == "linux" else None


def _has_children() -> bool:
    """Collect the children that have ended, and return whether any is left."""
    if os.name != "posix":
        return False
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
        return True
    return False


def _end_descendants() -> None:
    """Ask them to end, and then kill them. They are listed again and again, since they may still be forking."""
    import psutil

    seen: set[psutil.Process] = set()
    began = time.monotonic()
    while time.monotonic() < began + _KILLING_SECONDS:
        waited = time.monotonic() - began
        living = False
        for process in seen | set(psutil.Process().children(recursive=True)):
            with suppress(psutil.Error):
                if process.is_running() and (process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1):
                    if waited > _GRACE_SECONDS:
                        process.kill()
                    elif process not in seen:
                        process.terminate()
                    living = True
                    seen.add(process)
        if not living:
            return
        time.sleep(0.01)


class _Warden:
    def __init__(self) -> None:
        self.events: SimpleQueue[tuple[Any, ...]] = SimpleQueue()
        self.program: subprocess.Popen[bytes] | None = None
        # Streams of their own: Python's would be locked by a thread when the interpreter ends.
        self.orders = open(0, "rb", closefd=False)  # noqa: SIM115
        self.answers = open(1, "wb", closefd=False)  # noqa: SIM115

    def serve(self, parent: int) -> None:
        for name in ("SIGTERM", "SIGINT", "SIGHUP"):
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), lambda *_: self.events.put(("quit",)))
        _in_background(self._listen)
        # The pipe alone would not tell of the parent's death if a process that it has forked still holds it open.
        while os.name != "posix" or os.getppid() == parent:
            with suppress(Empty):
                kind, *details = self.events.get(timeout=_POLL_SECONDS)
                if kind == "quit":
                    return
                getattr(self, f"_on_{kind}")(*details)

    def _listen(self) -> None:
        for message in messages(self.orders):
            self.events.put(message)
        self.events.put(("quit",))

    def _on_start(self, command: list[str], folder: str, environment: dict[str, str], is_piped: bool) -> None:
        try:
            with ExitStack() as files:
                streams: list[Any] = [subprocess.PIPE, subprocess.PIPE, None]
                if not is_piped:
                    logs = (files.enter_context(open(os.path.join(folder, name), "wb")) for name in LOGS)
                    streams = [subprocess.DEVNULL, *logs]
                options = dict(zip(("stdin", "stdout", "stderr"), streams, strict=True))
                options["preexec_fn"] = _on_linux(_PR_SET_PDEATHSIG, _SIGKILL)  # should the warden itself be killed
                program = subprocess.Popen(command, cwd=folder, env=environment, start_new_session=True, **options)
        except OSError as error:
            send(self.answers, "refused", error.errno, error.strerror)
            return
        self.program = program
        _in_background(lambda: self.events.put(("exit", program.wait())))
        if is_piped:
            _in_background(lambda: self._relay(program))

    def _relay(self, program: "subprocess.Popen[bytes]") -> None:
        assert program.stdout
        for (data,) in messages(program.stdout):
            self.events.put(("answer", program, data))

    def _on_answer(self, program: object, data: bytes) -> None:
        if program is self.program:
            send(self.answers, "answer", data)

    def _on_send(self, data: bytes) -> None:
        if self.program and self.program.stdin:
            with suppress(OSError):  # it has died, which "ended" will tell
                send(self.program.stdin, data)

    def _on_stop(self) -> None:
        if self.program:
            _end_descendants()

    def _on_exit(self, status: int) -> None:
        self._end_group()
        self.program = None
        if _has_children():
            _end_descendants()
            _has_children()
        send(self.answers, "ended", status)

    def _end_group(self) -> None:
        """Where orphans cannot be adopted, those that have stayed in the program's group are still found."""
        if self.program and sys.platform not in ("linux", "win32"):
            with suppress(OSError):
                os.killpg(self.program.pid, signal.SIGKILL)

    def close(self) -> None:
        if self.program:
            _end_descendants()
            self._end_group()
            _has_children()


def main(parent: int, *scratch: str) -> None:
    adopt_orphans = _on_linux(_PR_SET_CHILD_SUBREAPER, 1)
    if adopt_orphans:
        adopt_orphans()
    warden = _Warden()
    try:
        with suppress(BrokenPipeError):
            warden.serve(parent)
    finally:
        warden.close()
        for folder in scratch:
            remove_folder(folder)


if __name__ == "__main__":
    main(int(sys.argv[1]), *sys.argv[2:])
    os._exit(0)
