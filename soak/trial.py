"""One run, disturbed until it is complete."""

import json
import random
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from soak.cluster import HOSTS, TIMEOUT_SECONDS, WORKERS, Cluster
from soak.machine import full_disk

# With every fault mended, a run that makes no progress for this long has hung.
_PATIENCE_SECONDS = 120
_POLL_SECONDS = 0.02

# A launch may end with one of these messages, but only after the fault that explains it.
_LOST = ("connection to the scheduler was lost", "Cannot reach the scheduler")
_EXCUSES = {
    "disk": ("No space left on device", "of disk at"),
    "scheduler": _LOST,
    "worker": ("Workers keep dying",),
}
# The options of the launches that must complete, in turn, before one with the workflow's own times and count.
_STAGES = {
    "in-time": [
        ("--until", "2026-01-02", "--realizations", "41"),
        ("--until", "2026-01-05 18:00", "--realizations", "41"),
        ("--until", "2026-01-06", "--realizations", "90"),
    ],
}


class SoakError(Exception):
    """The package has failed the soak."""


class Trial:
    """Faults come in bursts. After each burst the run must make progress, so that no kill hides a hang."""

    def __init__(
        self,
        cluster: Cluster,
        workflow: Path,
        output: Path,
        rng: random.Random,
        counts: Counter[str],
        goes_on: Callable[[], bool],
    ) -> None:
        self.cluster, self.workflow, self.output, self.rng, self.counts = cluster, workflow, output, rng, counts
        self.goes_on, self.is_complete, self._reached = goes_on, False, (0, 0, 0)
        self._stages: list[tuple[str, ...]] = [*_STAGES.get(workflow.stem, ()), ()]
        self.history: list[str] = []
        self._lasting: set[str] = set()  # the keys of `_EXCUSES` whose fault is not mended yet
        self._suffered: set[str] = set()  # and those that the present launch has met
        self._faults: dict[Callable[[], None], float] = {
            self._kill_worker: 60,
            self._delay_link: 5,
            self._cut_link: 4,
            self._reset_connections: 4,
            self._fill_disk: 5,
            self._suspend_worker: 2,
            self._kill_scheduler: 1,
        }
        # A new driver submits its tasks anew, which would free one that is stuck. So some runs keep their driver.
        self._kills = [self._kill_worker]
        if rng.random() < 0.75:
            self._faults |= {self._kill_driver: 35, self._kill_driver_and_worker: 10}
            self._kills.append(self._kill_driver)

    def run(self) -> None:
        """Disturb the run while `goes_on()`, and return when it is complete."""
        self._launch()
        while not self.is_complete:
            for fault in self.rng.choices(list(self._faults), list(self._faults.values()), k=self.rng.randint(1, 6)):
                if self.goes_on() and not self.is_complete:
                    fault()
            self._await_progress()
        self.cluster.wake_suspended()

    def _note(self, event: str) -> None:
        self.history.append(f"{time.strftime('%H:%M:%S')} {event}")

    def _launch(self) -> None:
        self._suffered = set(self._lasting)
        self.cluster.revive()
        self.cluster.launch(self.workflow, self.output, *self._stages[0])
        self.counts["launches"] += 1
        self._note("launch")

    def _wait(self, seconds: float, until: Callable[[], object] = lambda: False) -> bool:
        """Keep the cluster and a driver running for so long. Return whether the wait ended early."""
        deadline = time.monotonic() + seconds
        while not (self.is_complete or until()):
            if time.monotonic() > deadline:
                return False
            self.cluster.revive()
            if self.cluster.processes["driver"].status is not None:
                self._judge_launch()
            time.sleep(_POLL_SECONDS)
        return True

    def _demand(self, condition: Callable[[], object], complaint: str) -> None:
        if not self._wait(_PATIENCE_SECONDS, condition):
            self.cluster.log_stacks()
            raise SoakError(f"The run hangs: after {_PATIENCE_SECONDS} s, {complaint}. The logs end with the stacks.")

    def _judge_launch(self) -> None:
        driver = self.cluster.processes["driver"]
        status, output = driver.status, driver.output
        self._note(f"exit {status}: {output.strip().splitlines()[-1:]}")
        self._progress()
        if "Traceback" in output:
            raise SoakError(f"A launch printed a traceback:\n{output}")
        if status == 0:
            self._stages.pop(0)
            self.is_complete = not self._stages
            if self._stages:
                self._launch()
            return
        causes = [cause for cause in self._suffered if any(words in output for words in _EXCUSES[cause])]
        if status not in (1, 2) or not causes:
            raise SoakError(f"A launch ended with exit {status}, which no fault explains:\n{output}")
        self.counts[f"launches ended by: {causes[0]}"] += 1
        self._launch()

    def _progress(self) -> tuple[int, int, int]:
        """The finished realizations and times, and the tiles or blocks that are past them. None is ever lost."""
        written = {}
        with suppress(FileNotFoundError):
            written = json.loads((self.output / "records/progress.json").read_bytes())
        begun = written.get("tiles") or written.get("pass", {})
        reached = written.get("finished", 0), written.get("times", {}).get("finished", 0), begun.get("done", 0)
        if reached < self._reached:
            raise SoakError(f"The finished realizations, times and tiles fell from {self._reached} to {reached}.")
        self._reached = reached
        return reached

    def _await_progress(self) -> None:
        before, began = self._progress(), time.monotonic()
        self._demand(lambda: self._progress() > before, "it has made no progress")
        longest = "seconds in the longest wait for progress"
        self.counts[longest] = max(self.counts[longest], round(time.monotonic() - began))

    def _await_moment(self) -> None:
        """Most faults wait for a running task. The others may meet a process that is starting or ending."""
        if self.rng.random() < 0.85:
            self._wait(5, lambda: self.cluster.is_working("driver"))
        self._wait(self.rng.uniform(0, 0.25))

    def _kill(self, host: str) -> bool:
        role, was_working = "worker" if host in WORKERS else host, self.cluster.is_working(host)
        if self.is_complete or not self.cluster.processes[host].kill():
            return False
        self.counts[f"{role} kills"] += 1
        self.counts[f"{role} kills while a task ran"] += was_working
        self._suffered.add(role)
        self._note(f"kill {host}")
        return True

    def _choose_worker(self) -> str:
        self._await_moment()
        return self.rng.choice([host for host in WORKERS if self.cluster.is_working(host)] or list(WORKERS))

    def _kill_worker(self) -> None:
        self._kill(self._choose_worker())

    def _suspend_worker(self) -> None:
        """It wakes when the run is complete, and goes on with a task that others have long since done."""
        host = self._choose_worker()
        if not self.is_complete:
            self.cluster.suspend(host)
            self.counts["suspended workers"] += 1
            self._suffered.add("worker")
            self._note(f"suspend {host}")

    def _kill_scheduler(self) -> None:
        self._await_moment()
        self._kill("scheduler")

    def _kill_driver(self) -> None:
        self._await_moment()
        if self._kill("driver"):
            self._progress()
            self._launch()

    def _kill_driver_and_worker(self) -> None:
        """The worker dies while the next driver is greeting the cluster and sending its job."""
        self._kill_driver()
        self._wait(5, lambda: self.cluster.processes["driver"].output)
        self._wait(self.rng.uniform(0, 0.5))
        if self.goes_on():
            self._kill(self.rng.choice(list(WORKERS)))

    def _choose_link(self, fault: str) -> tuple[str, set[str]]:
        """Return a host, and the keys of `_EXCUSES` that apply if it loses its connections."""
        self._await_moment()
        host = self.rng.choice(HOSTS)
        self._note(f"{fault} {host}")
        return host, {"worker"} if host in WORKERS else {"worker", "scheduler"}

    def _mend_after(self, seconds: float, host: str, causes: set[str]) -> None:
        """Meanwhile a process may be killed, so that its successor starts on the bad network."""
        self._lasting = causes
        self._suffered |= causes
        if self.rng.random() < 0.5 and self.goes_on():
            self.rng.choice(self._kills)()
        self._wait(seconds)
        self._lasting = set()
        self.cluster.network.mend(host)
        self._note(f"mend {host}")

    def _delay_link(self) -> None:
        host, _ = self._choose_link("delay")
        self.cluster.network.delay(host, self.rng.uniform(0.02, 0.3))
        self.counts["delays"] += not self.is_complete
        self._mend_after(self.rng.uniform(0.5, 3), host, set())

    def _cut_link(self) -> None:
        host, causes = self._choose_link("cut")
        self.cluster.network.cut(host)
        is_long = self.rng.random() < 0.3
        self.counts["cuts"] += not self.is_complete
        self.counts["cuts that outlasted dask's timeout"] += is_long and not self.is_complete
        seconds = TIMEOUT_SECONDS * self.rng.uniform(1.1, 2) if is_long else self.rng.uniform(0.3, 3)
        self._mend_after(seconds, host, causes)

    def _reset_connections(self) -> None:
        host, causes = self._choose_link("reset")
        self._suffered |= causes
        self.counts["resets"] += not self.is_complete and self.cluster.network.reset(host)

    def _fill_disk(self) -> None:
        """The disk stays full until the launch has ended, which it must do by itself."""
        self._await_moment()
        if self.is_complete:
            return
        self._note("fill the disk")
        driver = self.cluster.processes["driver"]
        self._lasting = {"disk"}
        self._suffered.add("disk")
        with full_disk(self.output.parent, spare=self.rng.choice([0, self.rng.randrange(2**16)])):
            self._demand(lambda: driver.status is not None, "it does not end on a full disk")
        self._lasting = set()
        self.counts["full disks"] += 1
