"""A dask scheduler, its workers and a driver, each on its own host, over mutual TLS."""

import asyncio
import atexit
import faulthandler
import random
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask.config
import distributed
from distributed.comm.inproc import global_manager

from ensemble.cli.main import main
from ensemble.execution import driver
from ensemble.execution.time import passes as passes_in_time
from ensemble.runs import writer
from ensemble.runs.tiles import writer as tiled_writer
from ensemble.runs.time import writer as writer_in_time
from soak.machine import Child, shared_numbers
from soak.network import Network

# The threads of each worker. With four in all, the workers merge results, and so fetch them from each other.
WORKERS = {"worker1": 2, "worker2": 1, "worker3": 1}
HOSTS = ("scheduler", "driver", *WORKERS)
# Dask waits 30 s for a connection and 5 minutes for a silent worker. A cut has to outlast that to be noticed.
TIMEOUT_SECONDS = 11  # the least that dask accepts
_PORT = 8786
_WRITE_SECONDS = {"worker": 0.08, "driver": 0.004}


def run_command(*arguments: object) -> None:
    """The `ensemble` command, which ends this process."""
    sys.argv = ["ensemble", *map(str, arguments)]
    main()


def _slow_down_writes(seconds: float) -> None:
    """Pause between writing a file and moving it into place, which is the worst moment for a kill."""

    def pause(event: str, _: object) -> None:
        if event == "os.rename":
            time.sleep(random.uniform(0, 2 * seconds))

    sys.addaudithook(pause)


class _Gauge(distributed.WorkerPlugin):
    """Shows the soak when a worker began its latest task, or 0 if it is running none."""

    def __init__(self, began: memoryview) -> None:
        self.began = began

    def setup(self, worker: Any) -> None:
        self.worker = worker

    def transition(self, key: object, start: str, finish: str, **_: object) -> None:
        if finish == "executing":
            self.began[0] = time.monotonic()
        elif not self.worker.state.executing_count:
            self.began[0] = 0.0


class Cluster:
    def __init__(self, scratch: Path, logs: Path) -> None:
        self._scratch, self._logs = scratch, logs
        self.network = Network(HOSTS, logs)
        self.address = f"tls://{self.network.address('scheduler')}:{_PORT}"
        self.processes: dict[str, Child] = {}
        self._task_began = {host: shared_numbers(1) for host in WORKERS}
        self._suspended: list[Child] = []
        self._launched = 0.0
        self._configure()

    def _configure(self) -> None:
        keys, key, certificate = distributed.Security.temporary(), self._scratch / "key", self._scratch / "certificate"
        key.write_text(keys.tls_client_key)
        certificate.write_text(keys.tls_client_cert)
        roles = {role: {"key": str(key), "cert": str(certificate)} for role in ("scheduler", "worker", "client")}
        settings = {
            "comm.require-encryption": True,
            "comm.tls": dask.config.get("distributed.comm.tls") | roles | {"ca-file": str(certificate)},
            "comm.timeouts.connect": f"{TIMEOUT_SECONDS}s",
            "comm.timeouts.tcp": f"{TIMEOUT_SECONDS}s",
            "scheduler.worker-ttl": f"{TIMEOUT_SECONDS + 4}s",
            # These only save CPU time.
            "scheduler.http.routes": [],
            "worker.http.routes": [],
            "worker.profile.enabled": False,
            "admin.tick.interval": "1s",
            "admin.system-monitor.interval": "10s",
        }
        dask.config.set({f"distributed.{name}": value for name, value in settings.items()})

    def _start(self, host: str, function: Callable[[], object]) -> None:
        def enter() -> None:
            faulthandler.register(signal.SIGUSR1)
            global_manager._ip = self.network.address(host)  # or dask would ask for the route to a public address
            function()

        self.processes[host] = Child(enter, self._logs / f"{host}.log", host)

    def revive(self) -> None:
        """Start the scheduler and the workers that are not running, as a queue or Kubernetes would."""
        for host in ("scheduler", *WORKERS):
            if host not in self.processes or self.processes[host].status is not None:
                if host in WORKERS:
                    self._task_began[host][0] = 0.0
                self._start(host, partial(self._serve, host))

    def _serve(self, host: str) -> None:
        async def serve() -> None:
            place = {"host": self.network.address(host), "protocol": "tls", "dashboard_address": "127.0.0.1:0"}
            if host in WORKERS:
                _slow_down_writes(_WRITE_SECONDS["worker"])
                gauge = _Gauge(self._task_began[host])
                options = {"nthreads": WORKERS[host], "memory_limit": 0, "local_directory": str(self._scratch / host)}
                server = distributed.Worker(self.address, plugins=(gauge,), **options, **place)
            else:
                server = distributed.Scheduler(port=_PORT, dashboard=False, **place)
            async with server:
                await server.finished()

        # Not `asyncio.run`, which would wait for the threads of a worker that has closed.
        asyncio.new_event_loop().run_until_complete(serve())

    def launch(self, workflow: Path, output: Path, *options: str) -> None:
        def drive() -> None:
            # Short tasks, short passes and frequent checkpoints, so that a small run has many of each.
            tiled_writer._LONGEST_PASS = 8
            writer_in_time._SHORTEST_PASS = 32
            writer_in_time._PASS_VALUES = 1
            passes_in_time._STRETCH_BYTES = (1, 1)
            driver._TASK_SECONDS = driver._SECONDS_FOR_EACH_SLOT = 0.0
            writer._CHECKPOINT_SECONDS, writer._CHECKPOINT_SHARE = 0.2, 1
            _slow_down_writes(_WRITE_SECONDS["driver"])
            try:
                run_command("run", workflow, "--output", output, "--scheduler", self.address, *options)
            finally:  # what Python does at its exit, where a launch could still hang
                threading._shutdown()
                atexit._run_exitfuncs()

        self._launched = time.monotonic()
        self._start("driver", drive)

    def is_working(self, host: str) -> bool:
        """Whether this worker is running a task of the present launch. For another host: whether any worker is."""
        workers = [host] if host in WORKERS else WORKERS
        return any(self._task_began[worker][0] > self._launched for worker in workers)

    def suspend(self, worker: str) -> None:
        """Stop a worker where it is, and start another in its place."""
        self._suspended.append(self.processes.pop(worker))
        self._suspended[-1].signal(signal.SIGSTOP)
        self.revive()

    def wake_suspended(self) -> None:
        """Give them the time to finish their tasks, and end them."""
        for process in self._suspended:
            process.signal(signal.SIGCONT)
        deadline = time.monotonic() + 5
        while time.monotonic() < deadline and any(process.status is None for process in self._suspended):
            time.sleep(0.05)
        while self._suspended:
            self._suspended.pop().kill()

    def log_stacks(self) -> None:
        for process in self.processes.values():
            process.signal(signal.SIGUSR1)
        time.sleep(1)

    def close(self) -> None:
        for process in (*self.processes.values(), *self._suspended, self.network.switch):
            process.kill()
