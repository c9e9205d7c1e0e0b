"""Keeping the wanted number of worker jobs in a SLURM or PBS queue.

dask-jobqueue writes each job's script, but its cluster classes are not used to manage the jobs. They never ask the
queue about a job, so one that fails before its worker connects is neither reported nor replaced, and they only log a
refused submission. They also cancel without SLURM's `--clusters`, and leave the TLS key behind in a file when killed.
"""

import getpass
import logging
import math
import os
import re
import shlex
import subprocess
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ensemble.core.errors import RunError
from ensemble.core.wording import counted

log = logging.getLogger("ensemble")

_COMMAND_SECONDS = 120
# Submitting stops after this long and goes on at the next call, so that the driver keeps collecting results.
_SUBMITTING_SECONDS = 1.0
# The queue is asked only while some job has no worker, and less often the longer that lasts.
_FIRST_PAUSE = 2.0
_LONGEST_PAUSE = 60.0
# The estimate of the work left fluctuates, so jobs are cancelled only after they have been surplus for this long.
_SURPLUS_SECONDS = 10.0
# So many jobs in a row that end before their worker connects show a fault in the cluster file, and not in one node.
_MOST_FAILURES = 3
# Variables that the queue's commands must not see: the allocation of a driver that is itself a job, and the user's
# default filters, which would hide jobs. Those that say which SLURM to talk to are kept.
_HIDDEN_VARIABLES = re.compile("SLURM_(?!CONF|CLUSTERS$|JWT$)|SQUEUE_|SCANCEL_")


class JobId(NamedTuple):
    text: str
    cluster: str = ""  # SLURM names it when a job is submitted with --clusters

    @property
    def number(self) -> str:
        """Without the server's name, which PBS appends sometimes in full and sometimes shortened."""
        return self.text.partition(".")[0]


class SlurmCommands:
    """The command lines of SLURM."""

    submit = "sbatch"

    def listing(self, cluster: str, job_name: str | None) -> list[str]:
        """Prints the ids of this user's waiting and running jobs: all of them, or those of one name."""
        # Without --all, squeue omits hidden partitions.
        command = ["squeue", "--all", "--noheader", "--format=%i", f"--user={os.getuid()}"]
        if cluster:
            command.append(f"--clusters={cluster}")
        if job_name:
            command.append(f"--name={job_name}")
        return command

    def cancel(self, cluster: str) -> list[str]:
        """Cancels the jobs whose ids are appended."""
        return ["scancel", f"--clusters={cluster}"] if cluster else ["scancel"]


class PbsCommands:
    """The same for PBS."""

    submit = "qsub"

    def listing(self, cluster: str, job_name: str | None) -> list[str]:
        return ["qselect", "-u", getpass.getuser(), *(["-N", job_name] if job_name else [])]

    def cancel(self, cluster: str) -> list[str]:
        return ["qdel"]


Commands = SlurmCommands | PbsCommands


class Jobs:
    """The jobs of one launch. Those that end, at their walltime or otherwise, are replaced while they are needed."""

    def __init__(self, name: str, script: Callable[[str], str], commands: Commands, logs: Path) -> None:
        """`script(worker_name)` returns a job script whose workers' names begin with `worker_name`."""
        self.name = name
        self.script = script
        self.commands = commands
        self.logs = logs
        self.ids: dict[str, JobId] = {}  # by worker name, oldest first
        self.arrived: set[str] = set()  # the jobs whose worker has connected at some time
        self.submitted = self.failures = 0
        self.pause = _FIRST_PAUSE
        self.last_listed = self.last_needed = time.monotonic()
        self.last_refused = -math.inf

    def keep(self, count: int, worker_names: Collection[str]) -> None:
        """Move towards `count` jobs, given the names of the workers that are connected now."""
        # The workers of a job with several processes have one more number after its name.
        working = {name for worker in worker_names for name in (worker, worker.rpartition("-")[0])} & self.ids.keys()
        if working - self.arrived:
            self.arrived |= working
            self.failures = 0
        if working == self.ids.keys():
            self.pause = _FIRST_PAUSE
        elif time.monotonic() > self.last_listed + self.pause:
            self._forget_ended(working)
        began = time.monotonic()
        before = len(self.ids)
        if before <= count:
            self.last_needed = began
        elif began >= self.last_needed + _SURPLUS_SECONDS:
            self._cancel_waiting(before - count)
        deadline = began + _SUBMITTING_SECONDS
        while len(self.ids) < count and self.last_refused + _LONGEST_PAUSE < time.monotonic() < deadline:
            self._submit()
        added = len(self.ids) - before
        if added > 0:
            log.info("Submitted %s named %s, with logs in %s", counted(added, "job"), self.name, self.logs)

    def close(self) -> None:
        """Cancel every job. They are also looked up by name, in case a submission was interrupted."""
        jobs = {(job.cluster, job.number): job for job in self.ids.values()}
        with suppress(RunError):
            jobs |= {(job.cluster, job.number): job for job in self._listed(self.name)}
        self._cancel(jobs.values())

    def _submit(self) -> None:
        name = f"{self.name}-{self.submitted}"
        command = self.commands.submit
        try:
            # On standard input, because the script holds the TLS key and so must not be written to a file.
            answer = self._call([command], self.script(name))
            job_id = re.search(r"(?m)^(?:Submitted batch job )?(\d[^\s;]*)(?:(?: on cluster |;)(\S+))?", answer)
            if not job_id:
                raise RunError(f"{command} printed '{answer.strip()}' in place of a job id")
        except RunError as error:
            if not self.ids:
                raise RunError(f"{error}. Check the cluster file; ensemble plan --cluster shows the script.") from None
            self.last_refused = time.monotonic()  # probably the queue's limit for one user
            log.warning("%s. Going on with %s.", error, counted(len(self.ids), "job"))
            return
        self.ids[name] = JobId(job_id[1], job_id[2] or "")
        self.submitted += 1
        self.last_listed = time.monotonic()

    def _forget_ended(self, working: set[str]) -> None:
        self.last_listed = time.monotonic()
        self.pause = min(1.5 * self.pause, _LONGEST_PAUSE)
        try:
            ended = set(self.ids.values()) - set(self._still_queued(self.ids.values()))
        except RunError as error:
            log.warning("%s. Jobs that have ended are not replaced until it answers.", error)
            return
        for name, job in list(self.ids.items()):
            if name in working or job not in ended:
                continue
            del self.ids[name]
            if name not in self.arrived:
                self.failures += 1
                problem = f"Job {job.text} ended before its worker arrived. {self._end_of_log(job)}"
                if self.failures >= _MOST_FAILURES and not working:
                    raise RunError(f"{problem} Check python, setup and interface in the cluster file.")
                log.warning("%s", problem)

    def _cancel_waiting(self, surplus: int) -> None:
        """Cancel up to `surplus` of the newest jobs that have no worker yet. The others may hold results."""
        self.last_needed = time.monotonic()
        waiting = [name for name in self.ids if name not in self.arrived][-surplus:]
        if waiting and self._cancel([self.ids[name] for name in waiting]):
            self.ids = {name: job for name, job in self.ids.items() if name not in waiting}
            log.info("Cancelled %s that the remaining work does not need", counted(len(waiting), "waiting job"))

    def _cancel(self, jobs: Collection[JobId]) -> bool:
        """Return whether they are all gone. If not, tell the user how to cancel them."""
        are_gone = True
        for cluster in {job.cluster for job in jobs}:
            there = [job for job in jobs if job.cluster == cluster]
            command = self.commands.cancel(cluster) + [job.text for job in there]
            try:
                self._call(command)
            except RunError as error:
                with suppress(RunError):  # the command also fails for a job that has ended already
                    there = self._still_queued(there)
                if there:
                    are_gone = False
                    log.warning("%s. Cancel the jobs yourself with: %s", error, shlex.join(command))
        return are_gone

    def _still_queued(self, jobs: Iterable[JobId]) -> list[JobId]:
        """Not looked up by name, because a directive or the site may have renamed the jobs."""
        queued = {(job.cluster, job.number) for job in self._listed(None)}
        return [job for job in jobs if (job.cluster, job.number) in queued]

    def _listed(self, job_name: str | None) -> list[JobId]:
        return [
            JobId(text, cluster)
            for cluster in {job.cluster for job in self.ids.values()} or {""}
            # squeue --clusters also prints a line "CLUSTER: name".
            for text in re.findall(r"(?m)^\s*(\d\S*)", self._call(self.commands.listing(cluster, job_name)))
        ]

    def _end_of_log(self, job: JobId) -> str:
        for path in self.logs.glob(f"*{job.number}*"):
            with suppress(OSError, IndexError):
                if re.search(rf"(-|\.o){job.number}(\.out)?$", path.name):
                    return f"{path} ends with: {path.read_text(errors='replace').strip().splitlines()[-1]}"
        return f"It left no log in {self.logs}, which every node must see."

    def _call(self, command: list[str], standard_input: str = "") -> str:
        """Run a command of the queue in the logs' folder, because that is where a job's output goes by default."""
        try:
            result = subprocess.run(
                command,
                cwd=self.logs,
                env={name: value for name, value in os.environ.items() if not _HIDDEN_VARIABLES.match(name)},
                input=standard_input,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_COMMAND_SECONDS,
                start_new_session=True,  # so that Ctrl-C does not kill it halfway
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise RunError(f"{command[0]} failed: {error}") from None
        if result.returncode:
            raise RunError(f"{command[0]} failed: {' '.join((result.stderr or result.stdout).split())}")
        return result.stdout
