"""A real SLURM of one node, started on loopback from a scratch folder."""

import getpass
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
import yaml
from processes import Processes, listening_hosts, wait_until
from small_study import assert_undisturbed, calls, is_held, write_study

pytest.importorskip("dask_jobqueue")
pytest.importorskip("cryptography")

_SEARCHED = f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin"
PROGRAMS = {name: shutil.which(name, path=_SEARCHED) for name in ("munged", "slurmctld", "slurmd", "sbatch", "sinfo")}
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not all(PROGRAMS.values()), reason="SLURM and munge are not installed"),
]

_CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MessageTimeout=60
ReturnToService=2
KillWait=1
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES State=UP
PartitionName=secret Nodes=localhost Hidden=YES State=UP
"""


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


def queue():
    return ask("squeue", "--all", "--noheader", "--format=%i")


def _free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@pytest.fixture(scope="module", autouse=True)
def slurm():
    # Its own short folder, as the path of a socket has a limit.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name, pytest.MonkeyPatch.context() as patch:
        folder, daemons = Path(name), Processes(Path(name), Path(name))
        for part in ("state", "spool"):
            (folder / part).mkdir()
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        settings = _CONFIGURATION.format(folder=folder, user=getpass.getuser(), ports=_free_ports(2))
        (folder / "slurm.conf").write_text(settings)
        # Before any command of SLURM, which would otherwise look for this site's own controller.
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n" if _is_old() else "CgroupPlugin=disabled\n")
        files = [f"--{part}-file={folder}/munge.{part}" for part in ("key", "pid", "log", "seed")]
        try:
            munge = daemons.program(
                PROGRAMS["munged"], "--foreground", "--force", f"--socket={folder}/munge.socket", *files
            )
            wait_until((folder / "munge.socket").exists, munge)
            servers = (
                daemons.program(PROGRAMS["slurmctld"], "-D"),
                daemons.program(PROGRAMS["slurmd"], "-D", "-N", "localhost"),
            )
            wait_until(lambda: ask("sinfo", "--noheader", "--format=%t") == ["idle"], *servers)
            assert listening_hosts(psutil.Process(server.pid) for server in servers) == {"127.0.0.1"}
            yield
            ask("scancel", *queue())
            wait_until(lambda: not queue())
        finally:
            daemons.close()


def _is_old():
    """Before 24.05 slurmd always loads a cgroup plugin, and that of version 2 needs systemd."""
    return tuple(map(int, ask("sinfo", "--version")[-1].split(".")[:2])) < (24, 5)


def start(processes, before=None, **settings):
    cluster = {"kind": "slurm", "workers": 1, "memory": "1GB", "walltime": "30m", "interface": "lo", "logs": "my logs"}
    (processes.folder / "cluster.yaml").write_text(yaml.safe_dump(cluster | settings))
    return processes.start("run", "study.toml", "--cluster", "cluster.yaml", before=before)


def files_with_a_key(folder):
    return [path for path in folder.rglob("*") if path.is_file() and b"PRIVATE KEY" in path.read_bytes()]


def test_a_job_that_is_cancelled_midway_is_replaced(processes, tmp_path):
    write_study(tmp_path, held=True)
    run = start(processes, setup=["set -xv"])
    wait_until(lambda: is_held(tmp_path), run)
    assert "The scheduler is at tls://127.0.0.1:" in run.errors
    worker = psutil.Process(calls(tmp_path)[0][1])
    assert listening_hosts([psutil.Process(run.pid), worker, worker.parent()]) == {"127.0.0.1"}
    assert worker.environ()["OPENBLAS_NUM_THREADS"] == "1"

    (job,) = queue()
    ask("scancel", job)
    wait_until(lambda: job not in queue(), run)
    (tmp_path / "hold").unlink()
    run.ends_with(0)
    assert len({pid for _, pid in calls(tmp_path)}) == 2
    assert_undisturbed(tmp_path / "run")
    assert files_with_a_key(tmp_path) == []
    wait_until(lambda: not queue())


def test_a_signal_cancels_the_jobs_that_wait(processes, tmp_path):
    write_study(tmp_path)
    run = start(processes, workers=2, min_workers=2, directives=["--hold"])
    wait_until(lambda: len(queue()) == 2, run)
    os.kill(run.pid, signal.SIGTERM)
    run.ends_with(75)
    assert queue() == []


def test_a_killed_driver_leaves_no_key(processes, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    write_study(tmp_path)
    run = start(processes, directives=["--hold"])
    jobs = wait_until(queue, run)
    run.kill()
    ask("scancel", *jobs)
    assert files_with_a_key(tmp_path) == []


def _be_impatient():
    from ensemble.execution.clusters import jobs

    jobs._FIRST_PAUSE, jobs._LONGEST_PAUSE, jobs._SURPLUS_SECONDS = 0.1, 0.1, 0.0


def test_waiting_jobs_are_recognised_and_the_surplus_is_cancelled(processes, tmp_path, monkeypatch):
    """The jobs have another name, are in a hidden partition, and do not pass the user's default filter."""
    write_study(tmp_path, held=True)
    with monkeypatch.context() as patch:
        patch.setenv("SQUEUE_STATES", "RUNNING")
        run = start(processes, _be_impatient, workers=3, queue="secret", directives=["--hold", "--job-name=mine"])
    wait_until(lambda: len(queue()) == 3, run)
    first = min(queue(), key=int)
    ask("scontrol", "release", first)
    wait_until(lambda: queue() == [first], run)  # the model has turned out to be quick
    (tmp_path / "hold").unlink()
    assert "ended before its worker arrived" not in run.ends_with(0).errors
    wait_until(lambda: not queue())


def test_a_job_that_slurm_refuses_is_an_error(processes, tmp_path):
    write_study(tmp_path)
    assert "invalid partition specified: nowhere" in start(processes, queue="nowhere").ends_with(1).errors


def test_workers_that_cannot_start_are_an_error_that_quotes_their_log(processes, tmp_path):
    write_study(tmp_path)
    errors = start(processes, workers=3, min_workers=3, python="/no/python").ends_with(1).errors
    assert "/no/python: No such file or directory" in errors.splitlines()[-1]
