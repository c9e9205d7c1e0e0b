"""Workers as jobs of SLURM or PBS. dask-jobqueue writes their scripts."""

import os
import re
import shlex
import shutil
import socket
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import PlainValidator, model_validator

from ensemble.base.errors import InputError, shown
from ensemble.base.parameters import Flag, several
from ensemble.execution.clusters.cluster import Amount, GrowingCluster, connected, matching, require_extra, starting
from ensemble.execution.clusters.jobs import Jobs
from ensemble.execution.clusters.local import LOOPBACK, scheduler_here
from ensemble.execution.interrupt import seconds

_line = matching(r"[^\r\n\0]+", "one line of text")
Line = Annotated[str, PlainValidator(_line)]
Lines = Annotated[tuple[str, ...], PlainValidator(lambda value: () if value == [] else several(_line)(value))]
Name = Annotated[str, PlainValidator(matching(r"\w[\w.,@:+/-]*", "a name without spaces or quotes"))]

_SHORTEST_WALLTIME = 60
_VARIABLE = r"(\$[A-Za-z_]\w*|\$\{[A-Za-z_]\w*\})"


def _walltime(value: object) -> int:
    # A bare number means minutes to SLURM and seconds to PBS.
    if not isinstance(value, str) or re.fullmatch(r"[\d. ]*", value):
        raise InputError(f"is {shown(value)}, which has no unit. Give a time such as 30m, 2h or 02:00:00.")
    if (length := round(seconds(value))) < _SHORTEST_WALLTIME:
        raise InputError(f"is {shown(value)}, which leaves a worker no time. Give a minute or more.")
    return length


def _shell_path(text: str) -> str:
    """The node expands $NAME in it, and nothing else."""
    pieces = re.split(_VARIABLE, text)
    return "".join(f'"{piece}"' if place % 2 else piece and shlex.quote(piece) for place, piece in enumerate(pieces))


class JobQueue(GrowingCluster):
    synonyms = {
        **GrowingCluster.synonyms,
        "partition": "queue",
        "project": "account",
        "job_extra_directives": "directives",
        "job_script_prologue": "setup",
        "local_directory": "scratch",
        "log_directory": "logs",
        "security": "tls",
    }

    extra: ClassVar[str]
    job_class: ClassVar[str]
    # With a job name after it, this prints the ids of such jobs that wait or run.
    listing: ClassVar[tuple[str, ...]]
    own_directives: ClassVar[tuple[str, ...]]

    processes: Amount = 1
    walltime: Annotated[int, PlainValidator(_walltime)]
    queue: Name | None = None
    account: Name | None = None
    interface: Name | None = None
    tls: Flag = True
    python: Line | None = None
    scratch: Line | None = None
    logs: Line = "cluster-logs"
    directives: Lines = ()
    setup: Lines = ()

    @model_validator(mode="after")
    def _processes_share_the_cores(self) -> Self:
        if self.cores % self.processes:
            raise InputError(f"is {self.processes}, but cores is {self.cores}. Give a divisor of that.", "processes")
        return self

    @property
    def _job_type(self) -> Any:
        require_extra(self.extra, "dask_jobqueue", *["cryptography"] * self.tls)
        return getattr(import_module(f"dask_jobqueue.{self.extra}"), self.job_class)

    @property
    def _log_folder(self) -> Path:
        return Path(os.path.expanduser(self.logs)).absolute()

    def script(self) -> str:
        address = f"{'tls' if self.tls else 'tcp'}://SCHEDULER:PORT"
        return str(self._job("ensemble-ID", "ensemble-ID-0", address, self._log_folder / ".keys-ID").job_script())

    def check_machine(self) -> None:
        import psutil

        if shutil.which(command := self._job_type.submit_command) is None:
            raise InputError(f"is {self.extra}, but this machine has no {command}. Run it on a login node.", "kind")
        if self.interface and self.interface not in (known := psutil.net_if_addrs()):
            raise InputError(f"is '{self.interface}', but this machine has only: {', '.join(known)}.", "interface")

    def _job(self, job_name: str, worker_name: str, address: str, keys: Path) -> Any:
        # Workers retire one by one, with time to hand over their results. The stagger is plus or minus.
        stagger = min(self.walltime // 20, 300)
        lifetime = self.walltime - stagger - min(max(self.walltime // 10, 20), 600)
        arguments = ["--lifetime", f"{lifetime}s", "--lifetime-stagger", f"{stagger}s"]
        arguments += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
        if self.tls:
            certificate, key = str(keys / "certificate.pem"), str(keys / "key.pem")
            arguments += ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
        exports = [f"export {name}={shlex.quote(value)}" for name, value in self.variables.items()]
        # dask-jobqueue joins what it is given with spaces, so all of it is quoted here.
        return self._job_type(
            address,
            name=worker_name,
            job_name=job_name,
            cores=self.cores,
            processes=self.processes,
            memory=self.memory,
            walltime=f"{self.walltime // 3600:02}:{self.walltime // 60 % 60:02}:{self.walltime % 60:02}",
            queue=self.queue,
            account=self.account,
            interface=self.interface,
            protocol="tls" if self.tls else "tcp",
            python=shlex.quote(self.python or sys.executable),
            local_directory=_shell_path(self.scratch) if self.scratch else '"${TMPDIR:-/tmp}"',
            death_timeout=60,
            worker_extra_args=[shlex.quote(argument) for argument in arguments],
            job_extra_directives=[*self.own_directives, *self.directives],
            job_script_prologue=[f"cd {shlex.quote(os.getcwd())}", *self.setup, *exports],
        )

    @contextmanager
    def running(self) -> Iterator[None]:
        logs, name = self._log_folder, f"ensemble-{uuid.uuid4().hex[:6]}"
        with ExitStack() as stack:
            with starting(f"keep the workers' logs in {logs}"):
                logs.mkdir(parents=True, exist_ok=True)
                keys = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".keys-", dir=logs)))
            with starting("start the cluster"):
                security = {"security": _new_keys(keys), "protocol": "tls"} if self.tls else {}
                place = {"interface": self.interface} if self.interface else {"host": _own_address()}
            cluster = stack.enter_context(scheduler_here(n_workers=0, **place, **security))

            def job(worker_name: str) -> Any:
                return self._job(name, worker_name, cluster.scheduler_address, keys)

            def worker_names() -> list[str]:
                return [str(worker.name) for worker in list(cluster.scheduler.workers.values())]

            jobs = Jobs(name, job, worker_names, self.listing, logs)
            stack.enter_context(closing(jobs))
            stack.enter_context(connected(cluster, lambda tasks: jobs.keep(self.workers_for(tasks))))
            yield


def _own_address() -> str:
    """That of this node's name, which the other nodes know; else that of its default route."""
    with suppress(OSError):
        if not (address := socket.gethostbyname(socket.gethostname())).startswith("127."):
            return address
    from distributed.utils import get_ip

    return str(get_ip())


def _new_keys(folder: Path) -> Any:
    """For this launch alone, in files that only their owner can read."""
    from distributed import Security

    security = Security.temporary()
    for name, text in (("certificate.pem", security.tls_worker_cert), ("key.pem", security.tls_worker_key)):
        (folder / name).touch(0o600)
        (folder / name).write_text(text)
    return security


class Slurm(JobQueue):
    extra, job_class = "slurm", "SLURMJob"
    listing = ("squeue", "--noheader", "--format=%i", "--name")
    own_directives = ("--no-requeue",)


class Pbs(JobQueue):
    extra, job_class = "pbs", "PBSJob"
    listing = ("qselect", "-N")
    own_directives = ("-j oe", "-r n")
