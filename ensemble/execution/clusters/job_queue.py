"""Workers as jobs of SLURM or PBS. dask-jobqueue writes their scripts.

Connections have mutual TLS, with a key for each launch. The key is in the job script, which goes straight to `sbatch`
or `qsub`, and in the workers' environment. The user and the queue's administrators can read it, but it is useless once
the launch has ended.
"""

import os
import re
import shlex
import shutil
import socket
import sys
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import PlainValidator, model_validator

from ensemble.core.durations import seconds
from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import Flag, several
from ensemble.execution.clusters.cluster import (
    Amount,
    GrowingCluster,
    connected,
    dask_variables,
    matching,
    require_extra,
    starting,
)
from ensemble.execution.clusters.jobs import Commands, Jobs, PbsCommands, SlurmCommands
from ensemble.execution.clusters.local import LOOPBACK, scheduler_here
from ensemble.execution.interrupt import Interrupt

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
    length = round(seconds(value))
    if length < _SHORTEST_WALLTIME:
        raise InputError(f"is {shown(value)}, which leaves a worker no time. Give a minute or more.")
    return length


def _shell_path(text: str) -> str:
    """Quote a path for the shell, but leave $NAME for the compute node to expand."""
    quoted = ""
    for place, piece in enumerate(re.split(_VARIABLE, text)):
        if place % 2:  # every second piece is a variable
            quoted += f'"{piece}"'
        elif piece:
            quoted += shlex.quote(piece)
    return quoted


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
    commands: ClassVar[Commands]
    fixed_directives: ClassVar[tuple[str, ...]]

    processes: Amount = 1
    walltime: Annotated[int, PlainValidator(_walltime)]
    queue: Name | None = None
    account: Name | None = None
    interface: Name | None = None
    tls: Flag = True
    dashboard: Flag = False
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
        require_extra(self.extra, "dask_jobqueue")
        return getattr(import_module(f"dask_jobqueue.{self.extra}"), self.job_class)

    def script(self) -> str:
        address = f"{'tls' if self.tls else 'tcp'}://SCHEDULER:PORT"
        return self._script("ensemble-ID", address, "CERTIFICATE", "KEY", "ensemble-ID-0")

    def check_machine(self) -> None:
        import psutil

        command = self._job_type.submit_command
        if shutil.which(command) is None:
            raise InputError(f"is {self.extra}, but this machine has no {command}. Run it on a login node.", "kind")
        if self.interface and self.interface not in psutil.net_if_addrs():
            known = ", ".join(psutil.net_if_addrs())
            raise InputError(f"is '{self.interface}', but this machine has only: {known}.", "interface")

    def _script(self, job_name: str, address: str, certificate: str, key: str, worker_name: str) -> str:
        # A worker retires early enough to hand over its results. Dask adds a random time within ± stagger, so that the
        # workers do not all retire at once.
        stagger = min(self.walltime // 20, 300)
        lifetime = self.walltime - stagger - min(max(self.walltime // 10, 20), 600)
        arguments = ["--lifetime", f"{lifetime}s", "--lifetime-stagger", f"{stagger}s"]
        arguments += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
        prologue = [f"cd {shlex.quote(os.getcwd())}", *self.setup, *_exports(self.variables)]
        if self.tls:
            # The key goes in the script, not in a file that a killed driver would leave behind. `set +xv` keeps it out
            # of the job's log if `setup` has switched tracing on.
            tls = {"ca-file": certificate, "worker.cert": certificate, "worker.key": key}
            config = {f"distributed.comm.tls.{name}": text for name, text in tls.items()}
            prologue += ["set +xv", *_exports(dask_variables({**config, "distributed.comm.require-encryption": True}))]
        # dask-jobqueue does not quote anything for the shell.
        job = self._job_type(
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
            job_extra_directives=[*self.fixed_directives, *self.directives],
            job_script_prologue=prologue,
        )
        return str(job.job_script())

    @contextmanager
    def running(self, interrupt: Interrupt) -> Iterator[None]:
        import distributed

        logs = Path(os.path.expanduser(self.logs)).absolute()
        name = f"ensemble-{uuid.uuid4().hex[:6]}"
        with starting(f"keep the workers' logs in {logs}"):
            logs.mkdir(parents=True, exist_ok=True)
        with starting("start the cluster"):
            keys: Any = distributed.Security.temporary()
            security = {"security": keys, "protocol": "tls"} if self.tls else {}
            place = {"interface": self.interface} if self.interface else {"host": _own_address()}
        with scheduler_here(self.dashboard, n_workers=0, **place, **security) as cluster:
            script = partial(self._script, name, cluster.scheduler_address, keys.tls_worker_cert, keys.tls_worker_key)
            with (
                closing(Jobs(name, script, self.commands, logs)) as jobs,
                connected(cluster, lambda tasks, workers: jobs.keep(self.workers_for(tasks), workers)),
            ):
                yield


def _exports(variables: dict[str, str]) -> list[str]:
    return [f"export {name}={shlex.quote(value)}" for name, value in variables.items()]


def _own_address() -> str:
    """The address at which compute nodes can reach this one: that of its host name, or else of its default route."""
    with suppress(OSError):
        address = socket.gethostbyname(socket.gethostname())
        if not address.startswith("127."):
            return address
    with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect(("192.0.2.1", 9))  # a reserved address; connecting a UDP socket picks a route and sends nothing
        return str(probe.getsockname()[0])
    return LOOPBACK


class Slurm(JobQueue):
    extra = "slurm"
    job_class = "SLURMJob"
    commands = SlurmCommands()
    fixed_directives = ("--no-requeue",)


class Pbs(JobQueue):
    extra = "pbs"
    job_class = "PBSJob"
    commands = PbsCommands()
    fixed_directives = ("-j oe", "-r n")
