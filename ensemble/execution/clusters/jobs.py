"""Keeping a number of worker jobs in a queue."""

import logging
import math
import os
import re
import shlex
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ensemble.base.errors import RunError
from ensemble.base.wording import counted

log = logging.getLogger("ensemble")

_COMMAND_SECONDS = 120
_SUBMITTING_SECONDS = 1.0
# The queue is asked only while a job has no worker, and less often the longer that lasts.
_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 60.0
_MOST_FAILURES = 3
# A driver that is itself a job must not hand its allocation down to the jobs that it submits.
_INHERITED = re.compile("SLURM_(?!CONF)")


class Jobs:
    """Jobs that end, at their walltime or otherwise, are replaced."""

    def __init__(
        self,
        name: str,
        make: Callable[[str], Any],
        worker_names: Callable[[], list[str]],
        listing: Sequence[str],
        logs: Path,
    ) -> None:
        """`make` gives a job of dask-jobqueue whose workers' names begin with its argument."""
        self.name, self.make, self.worker_names, self.listing, self.logs = name, make, worker_names, listing, logs
        self.ids: dict[str, str] = {}  # by the name of the job's workers
        self.arrived: set[str] = set()
        self.submitted = self.failures = 0
        self.pause, self.asked, self.refused = _FIRST_PAUSE, time.monotonic(), -math.inf

    def keep(self, count: int) -> None:
        present = {"-".join(name.split("-")[:3]) for name in self.worker_names()} & self.ids.keys()
        if present - self.arrived:
            self.arrived, self.failures = self.arrived | present, 0
        if present == self.ids.keys():
            self.pause = _FIRST_PAUSE
        elif time.monotonic() > self.asked + self.pause:
            self._forget_ended(present)
        began, before = time.monotonic(), len(self.ids)
        while len(self.ids) < count and self.refused + _LONGEST_PAUSE < time.monotonic() < began + _SUBMITTING_SECONDS:
            self._submit()
        if added := len(self.ids) - before:
            log.info("Submitted %s named %s, with logs in %s", counted(added, "job"), self.name, self.logs)

    def _submit(self) -> None:
        job = self.make(name := f"{self.name}-{self.submitted}")
        try:
            with job.job_file() as script:
                answer = self._call(*shlex.split(job.submit_command), script)
            if not (found := re.search(r"(?m)^(?:Submitted batch job )?(\d\S*)", answer)):
                raise RunError(f"{job.submit_command} gave no job id, but '{answer.strip()}'")
        except RunError as error:
            if not self.ids:
                raise RunError(f"{error}. Check the cluster file; ensemble plan --cluster shows the script.") from None
            self.refused = time.monotonic()  # queues limit the jobs of one user
            log.warning("%s. Going on with %s.", error, counted(len(self.ids), "job"))
            return
        self.ids[name], self.submitted, self.asked = found[1], self.submitted + 1, time.monotonic()

    def _forget_ended(self, present: set[str]) -> None:
        self.asked, self.pause = time.monotonic(), min(1.5 * self.pause, _LONGEST_PAUSE)
        try:
            queued = {_number(job) for job in self._call(*self.listing, self.name).split()}
        except RunError as error:
            log.warning("%s. Jobs that have ended are not replaced until it answers.", error)
            return
        for name, job in list(self.ids.items()):
            if name in present or _number(job) in queued:
                continue
            del self.ids[name]
            if name not in self.arrived:
                self.failures += 1
                problem = f"Job {job} ended before its worker arrived. {self._last_words(job)}"
                if self.failures >= _MOST_FAILURES and not present:
                    raise RunError(f"{problem} Check python, setup and interface in the cluster file.")
                log.warning("%s", problem)

    def _last_words(self, job: str) -> str:
        for path in self.logs.glob(f"*{_number(job)}*"):
            with suppress(OSError, IndexError):
                if re.search(rf"(-|\.o){_number(job)}(\.out)?$", path.name):
                    return f"{path} ends with: {path.read_text(errors='replace').strip().splitlines()[-1]}"
        return f"It left no log in {self.logs}, which every node must see."

    def close(self) -> None:
        """The queue is asked too, for a job whose submission was interrupted."""
        ids = {_number(job): job for job in self.ids.values()}
        with suppress(RunError):
            ids |= {_number(job): job for job in self._call(*self.listing, self.name).split()}
        if ids:
            with suppress(RunError):  # it fails for jobs that have ended, and the rest end without their scheduler
                self._call(*shlex.split(self.make(self.name).cancel_command), *ids.values())

    def _call(self, *command: str) -> str:
        """From the folder of the logs, where queues put them by default, so that no directive has to quote a path."""
        try:
            result = subprocess.run(
                command,
                cwd=self.logs,
                env={name: value for name, value in os.environ.items() if not _INHERITED.match(name)},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_COMMAND_SECONDS,
                start_new_session=True,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise RunError(f"{command[0]} failed: {error}") from None
        if result.returncode:
            raise RunError(f"{command[0]} failed: {' '.join((result.stderr or result.stdout).split())}")
        return result.stdout


def _number(job: str) -> str:
    """PBS adds its server's name, in full or not."""
    return job.partition(".")[0]
