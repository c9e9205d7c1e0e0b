"""What a `distributed` cluster costs, the driver's memory, and how many workers one driver can feed."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from subprocess import DEVNULL, Popen
from typing import Any
from unittest import mock

import psutil
from measure import Row, megabytes, milliseconds, times
from study import WORKFLOWS, quickest, run, shown

STUDY = WORKFLOWS / "exponential-3d.toml"
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
SMALL_FIELDS = """
seed = 1
[grid]
x = { stop = 1.0, size = 32 }
y = { stop = 1.0, size = 32 }
[covariance]
model = "exponential"
length = 0.1
separable = true
[output]
dtype = "float32"
"""


@contextmanager
def two_workers() -> Iterator[tuple[Any, psutil.Process]]:
    """A client, and its scheduler. That and each worker are processes of their own, as on a real cluster."""
    import distributed

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:

        def start(*arguments: str) -> int:
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK, "--scheduler-file", "address.json"]
            process = stack.enter_context(Popen(command, cwd=folder, stderr=DEVNULL))
            stack.callback(process.terminate)
            return process.pid

        scheduler = start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny", "--memory-limit", "0", "--local-directory", folder)
        with distributed.Client(scheduler_file=f"{folder}/address.json") as client:
            client.wait_for_workers(2, timeout=120)
            yield client, psutil.Process(scheduler)


def against_threads() -> Iterator[Row]:
    command = ("-m", "ensemble", "run", STUDY, "--realizations")
    run(STUDY, 2, repeats=1)  # compiles the kernels
    threads = run(STUDY, 1000)
    with two_workers() as (client, _):
        quickest(*command, 4, "--scheduler", client.scheduler.address, repeats=1)
        running = quickest(*command, 1000, "--scheduler", client.scheduler.address)
    started = quickest(*command, 1000, "--cluster", "local", "--workers", 2)
    for case, usage in (("two running workers", running), ("`--cluster local` with its start and end", started)):
        ratio = f"{times(usage.seconds / threads.seconds)} the time"
        yield Row(f"the 3-d study on {case}", shown(usage), f"two threads {shown(threads)}", ratio, "at most 1.25×")


def million() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, two_workers() as (client, _):
        (workflow := Path(folder) / "small.toml").write_text(SMALL_FIELDS, "utf-8")
        command = ("-m", "ensemble", "run", workflow, "--realizations", 10**6, "--output", f"{folder}/run")
        usage = quickest(*command, "--scheduler", client.scheduler.address, repeats=1)
        files = sum(path.is_file() for path in Path(folder, "run").rglob("*"))
    case = "a million realizations of 32², stored in float32, on two workers"
    yield Row(case, f"{usage.seconds:.0f} s, {files:,} files", "", f"driver {megabytes(usage.peak_bytes)}", "500 MB")


def saturation() -> Iterator[Row]:
    """Two workers stand in for many: tasks are one realization each, but are merged as on a large cluster.

    The difference between two runs leaves out their fixed cost. Polling and checkpoints count as the tasks' cost.
    """
    from ensemble.cli.commands.run import request_of
    from ensemble.execution import driver
    from ensemble.execution.interrupt import Interrupt
    from ensemble.execution.remote.on_cluster import OnCluster
    from ensemble.runs.launch import launch

    def processor_seconds(tasks: int, *processes: psutil.Process) -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            workflow = Path(folder) / "study.toml"
            workflow.write_text(STUDY.read_text("utf-8") + "fields = false\nreport = false\n", "utf-8")
            before = [sum(process.cpu_times()[:2]) for process in processes]
            launch(*request_of(workflow, f"{folder}/run", tasks, None), Interrupt())
        return [sum(process.cpu_times()[:2]) - start for process, start in zip(processes, before, strict=True)]

    with (
        two_workers() as (_, scheduler),
        mock.patch.object(OnCluster, "slots", property(lambda _: 128, lambda *_: None), create=True),
        mock.patch.object(driver._Cutter, "_length", return_value=1),
    ):
        _, few, many = (processor_seconds(tasks, psutil.Process(), scheduler) for tasks in (2, 256, 1280))
    costs = [(more - less) / 1024 for less, more in zip(few, many, strict=True)]
    each = f"driver {milliseconds(costs[0])} and scheduler {milliseconds(costs[1])} for each task"
    # They share one process, and so one core, when the driver starts the cluster.
    for slots, target in ((2, ""), (1000, "1,000")):
        seconds = driver.task_seconds(slots)
        case = f"the 3-d study in tasks of {seconds:g} s, as cut for {slots:,} workers"
        yield Row(case, each, "", f"saturates at {seconds / sum(costs):,.0f} workers", target)


CASES = {"distributed": against_threads, "million": million, "saturation": saturation}
