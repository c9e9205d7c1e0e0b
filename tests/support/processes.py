"""Real processes that start quickly: each is forked from a server that has imported the package already."""

import asyncio
import multiprocessing
import multiprocessing.forkserver
import os
import signal
import sys
import time
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from unittest import mock

import psutil
import pytest

PATIENCE = 180


def wait_until(condition, *processes):
    """Returns the condition's first true value. The processes must live until then."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        for process in processes:
            assert process.is_alive, process.errors
        assert time.monotonic() < deadline, [process.errors for process in processes]
        time.sleep(0.03)
    return value


@cache
def _server():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["warm_start"])
    with mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join([str(Path(__file__).parent), *sys.path])):
        multiprocessing.forkserver.ensure_running()
    return context


def _enter(folder, stem, environment, before, function, arguments):
    os.setpgrp()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for number, suffix in ((1, "out"), (2, "err")):
        os.dup2(os.open(f"{stem}.{suffix}", os.O_WRONLY | os.O_APPEND), number)
    if before:
        before()
    function(*arguments)


class Process:
    def __init__(self, folder, logs, function, arguments, before):
        self._stem = logs / uuid.uuid4().hex
        for suffix in (".out", ".err"):
            self._stem.with_suffix(suffix).touch()
        setting = folder, self._stem, dict(os.environ), before, function, arguments
        self._process = _server().Process(target=_enter, args=setting)
        self._process.start()
        self.pid = self._process.pid

    @property
    def is_alive(self):
        return self._process.is_alive()

    @property
    def output(self):
        return self._stem.with_suffix(".out").read_text()

    @property
    def errors(self):
        return self._stem.with_suffix(".err").read_text()

    def wait(self):
        self._process.join(PATIENCE)
        return self._process.exitcode

    def ends_with(self, status):
        assert self.wait() == status, self.errors
        assert "Traceback" not in self.errors, self.errors
        return self

    def kill(self):
        self._process.kill()
        return self.ends_with(-signal.SIGKILL)

    def discard(self):
        if self.is_alive:
            with suppress(psutil.Error):
                for child in psutil.Process(self.pid).children(recursive=True):
                    child.kill()
            self._process.kill()
            self._process.join()


def _command(*arguments):
    from ensemble.cli.main import main

    sys.argv = ["ensemble", *map(str, arguments)]
    main()


def _program(*command):
    os.execvp(command[0], command)


def _scheduler(address_file):
    import distributed

    async def serve():
        async with distributed.Scheduler(host="127.0.0.1", port=0, dashboard_address="127.0.0.1:0") as scheduler:
            Path(address_file).write_text(scheduler.address)
            await scheduler.finished()

    asyncio.run(serve())


def _worker(address, options):
    import distributed

    async def serve():
        settings = {"nthreads": 1, "memory_limit": 0, "dashboard_address": "127.0.0.1:0"} | options
        async with distributed.Worker(address, host="127.0.0.1", **settings) as worker:
            await worker.finished()

    asyncio.run(serve())


class Processes:
    """Starts them in a folder, and kills those that are left when it is closed."""

    def __init__(self, folder, logs):
        if os.name != "posix":
            pytest.skip("needs fork and signals")
        self.folder, self.logs, self.started = folder, logs, []

    def call(self, function, *arguments, before=None):
        self.started.append(Process(self.folder, self.logs, function, arguments, before))
        return self.started[-1]

    def start(self, *arguments, before=None):
        """The ensemble command."""
        return self.call(_command, *arguments, before=before)

    def run(self, *arguments, status=0, before=None):
        return self.start(*arguments, before=before).ends_with(status)

    def program(self, *command):
        return self.call(_program, *map(str, command))

    def start_afresh(self, *arguments):
        """The ensemble command in a new interpreter."""
        return self.program(sys.executable, "-m", "ensemble", *arguments)

    def scheduler(self):
        """The process and its address."""
        file = self.logs / uuid.uuid4().hex
        process = self.call(_scheduler, file)
        return process, wait_until(lambda: file.exists() and file.read_text(), process)

    def worker(self, address, before=None, **options):
        process = self.call(_worker, address, {"local_directory": str(self.logs)} | options, before=before)
        wait_until(lambda: "Registered to" in process.errors, process)
        return process

    def close(self):
        for process in reversed(self.started):
            process.discard()


def listening_hosts(among):
    connections = (connection for process in among for connection in process.net_connections())
    return {connection.laddr.ip for connection in connections if connection.status == psutil.CONN_LISTEN}
