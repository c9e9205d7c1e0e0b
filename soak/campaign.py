"""Trials of each workflow in turn, until the kills or the time are used up."""

import gc
import itertools
import os
import random
import shutil
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import tornado.platform.asyncio  # noqa: F401 (like the next two: imported once here, and not by each fork)

import ensemble.api.run
import ensemble.execution.remote.on_cluster  # noqa: F401
from ensemble.cli.commands.run import request_of
from ensemble.execution.interrupt import Interrupt
from ensemble.runs.launch import launch
from soak.cluster import Cluster, run_command
from soak.comparison import check_the_comparison, differences
from soak.machine import Child, command, mount_memory
from soak.trial import SoakError, Trial

_DISK_BYTES, _SCRATCH_BYTES = 2**25, 2**28
_CHECK_SECONDS = 300


class Campaign:
    """Keeps its logs in `folder`, with the run that failed if there is one."""

    def __init__(self, folder: Path, kills: int, seconds: float, seed: int) -> None:
        self.folder, self.wanted, self.seconds, self.rng = folder, kills, seconds, random.Random(seed)
        self.disk, self.scratch = folder / "disk", folder / "scratch"
        self.counts: Counter[str] = Counter()
        self.began = time.monotonic()

    @property
    def kills(self) -> int:
        return self.counts["driver kills"] + self.counts["worker kills"]

    def goes_on(self) -> bool:
        return self.kills < self.wanted and time.monotonic() < self.began + self.seconds

    def run(self, workflows: Sequence[Path]) -> int:
        """Return the exit status."""
        mount_memory(self.disk, _DISK_BYTES)
        mount_memory(self.scratch, _SCRATCH_BYTES)
        cluster = Cluster(self.scratch, self.folder)
        try:
            for workflow in workflows:
                self._run_undisturbed(workflow)
            assert threading.active_count() == 1, threading.enumerate()
            gc.freeze()  # or each fork would copy the memory that its garbage collector visits
            self._in_child(partial(check_the_comparison, self.scratch / workflows[0].stem, self.scratch / "spoiled"))
            for workflow in itertools.takewhile(lambda _: self.goes_on(), itertools.cycle(workflows)):
                self._try(cluster, workflow)
        except SoakError as error:
            print(f"FAILED. {error}\nThe logs and the run are in {self.folder}.", file=sys.stderr)
            return 1
        finally:
            cluster.close()
            for mount in (self.disk, self.scratch):
                command("umount", "--lazy", mount)
                mount.rmdir()
            self._print_counts()
        if self.kills < self.wanted:
            print(f"Every run is equal, but the time ran out after {self.kills} kills. Raise --minutes.")
            return 75
        shutil.rmtree(self.folder)
        print("Passed: every run equals its undisturbed run, and none hung.")
        return 0

    def _run_undisturbed(self, workflow: Path) -> None:
        """On one thread of this process, so that the forks inherit the compiled kernels too."""
        launch(*request_of(workflow, str(self.scratch / workflow.stem), None, 1), Interrupt())

    def _try(self, cluster: Cluster, workflow: Path) -> None:
        output, before = self.disk / workflow.stem, self.kills
        trial = Trial(cluster, workflow, output, self.rng, self.counts, self.goes_on)
        try:
            trial.run()
            self._in_child(partial(_check, output, self.scratch / workflow.stem))
        except SoakError:
            cluster.close()
            if output.exists():
                shutil.copytree(output, self.folder / output.name)
            raise
        finally:
            with (self.folder / "faults.log").open("a") as log:
                print(workflow.stem, *trial.history, sep="\n", file=log)
        # A task of a killed driver may still be writing. It stops when it sees that the run is gone.
        shutil.rmtree(output.rename(self.disk / "finished"))
        self.counts[f"{workflow.stem}: runs"] += 1
        self.counts[f"{workflow.stem}: kills"] += self.kills - before
        print(f"{time.monotonic() - self.began:5.0f} s, {self.kills:4} kills: {workflow.stem} is equal", flush=True)

    def _in_child(self, check: Callable[[], None]) -> None:
        """Reading a store starts threads, which this process must not have."""
        child, deadline = Child(check, self.folder / "checks.log"), time.monotonic() + _CHECK_SECONDS
        try:
            while child.status is None and time.monotonic() < deadline:
                time.sleep(0.05)
        finally:
            child.kill()
        if child.status:
            raise SoakError(f"A check ended with exit {child.status}:\n{child.output}")

    def _print_counts(self) -> None:
        for name, count in sorted(self.counts.items()):
            print(f"{count:6,}  {name}")
        print(f"{time.monotonic() - self.began:.0f} s, and {sum(os.times()[:4]):.0f} s of CPU")


def _check(run: Path, expected: Path) -> None:
    if found := list(differences(run, expected)):
        print(*found[:20], sep="\n")
        sys.exit(1)
    run_command("verify", run)
