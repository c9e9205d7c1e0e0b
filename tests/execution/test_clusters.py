"""Cluster files, job scripts and manifests, and the local cluster for real."""

import os
import re
import shlex
import signal
import socket
import ssl
import subprocess
import sys
from contextlib import closing, suppress
from functools import partial
from http.client import HTTPConnection, HTTPException
from pathlib import Path

import psutil
import pytest
import yaml
from processes import listening_hosts, wait_until
from small_study import assert_undisturbed, calls, is_held, launched, stores, write_study

import ensemble as en
from ensemble.core.durations import seconds
from ensemble.execution.clusters import connection, description, jobs, local
from ensemble.execution.clusters.files import read_cluster
from ensemble.execution.driver import _Cutter

QUEUE = {"workers": 4, "cores": 2, "memory": "2GB", "walltime": "1h"}
AWKWARD = 'it\'s $(touch oops) `touch oops` "50%"; touch oops'


def cluster_file(folder, kind, **settings):
    (folder / "cluster.yaml").write_text(yaml.safe_dump({"kind": kind} | settings))
    return folder / "cluster.yaml"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no keys"),
        ("kind: [", "is not valid YAML.*line 1"),
        ("kind: !!python/object/apply:print [1]", "is not valid YAML"),
        ("workers: 2", "kind is missing"),
        ("kind: slrum", "Did you mean 'slurm'"),
        ("kind: local\nn_workers: 2", "Did you mean 'workers'"),
        ("kind: local\nworkers: 0", "workers is 0"),
        ("kind: local\nworkers: 2\nworkers: 3", "workers is given twice"),
        ("kind: local\nworkers: 90000", "workers is 90000, and they need"),
        ("kind: local\nmemory: 16", "memory is 16.*with its unit"),
        ("kind: local\nenvironment: {'A B': c}", "has the name 'A B'"),
        ("kind: slurm\nworkers: 2\nmemory: 1GB", "walltime is missing"),
        ("kind: slurm\nworkers: 2\nmemory: 1GB\nwalltime: 60", "walltime is 60, which has no unit"),
        ("kind: slurm\nworkers: 2\nmemory: 1GB\nwalltime: 30:00", "walltime is '30:00'"),
        ("kind: slurm\nworkers: 2\nmemory: 1GB\nwalltime: 10s", "leaves a worker no time"),
        ("kind: slurm\nworkers: 2\nmin_workers: 3\nmemory: 1GB\nwalltime: 1h", "min_workers is 3"),
        ("kind: slurm\nworkers: 2\nmemory: 1GB\nwalltime: 1h\ncores: 3\nprocesses: 2", "Give a divisor"),
        ('kind: pbs\nworkers: 2\nmemory: 1GB\nwalltime: 1h\nqueue: "a\\ntouch oops"', "queue is .*without spaces"),
        ('kind: pbs\nworkers: 2\nmemory: 1GB\nwalltime: 1h\ndirectives: ["-V\\ntouch oops"]', "one line of text"),
        ("kind: kubernetes\nworkers: 2\nmemory: 1GB", "image is missing"),
        ("kind: kubernetes\nworkers: 2\nmemory: 1GB\nimage: a\ncommand: uv run dask", "list of single words"),
    ],
)
def test_a_bad_file_is_refused_before_anything_starts(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(en.InputError, match=rf"bad\.yaml: .*{message}"):
        connection(tmp_path / "bad.yaml", None, None)


@pytest.mark.parametrize("address", ["", "node17", "node17:port", "http://node17:8787", "tcp://:8786"])
def test_a_bad_address_is_refused_before_anything_is_contacted(address):
    with pytest.raises(en.InputError, match="--scheduler is"):
        connection(None, address, None)


def test_what_this_machine_lacks_is_named(monkeypatch):
    pytest.importorskip("dask_jobqueue")
    with pytest.raises(en.InputError, match="one of: local, slurm"):
        connection(Path("lsf"), None, None)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(en.InputError, match="has no qsub"):
        connection(Path("pbs"), None, None)
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    with pytest.raises(en.InputError, match=r'needs dask-jobqueue.*pip install "\.\[slurm\]"'):
        connection(Path("slurm"), None, None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_are_read_as_people_write_them(tmp_path, encoding):
    text = (
        "Kind: SLURM\r\nworkers: 4\r\nMin-Workers: 2\r\nmemory: 2 GiB\r\nwalltime: 1:30:00\r\naccount: 0123\r\nqueue:"
    )
    (tmp_path / "cluster.yaml").write_bytes(text.encode(encoding))
    cluster = read_cluster(tmp_path / "cluster.yaml")
    assert (cluster.min_workers, cluster.memory, cluster.walltime, cluster.account) == (2, 2**31, 5400, "0123")


def worker_options(arguments):
    from distributed.cli.dask_worker import main

    return main.make_context("worker", list(arguments), resilient_parsing=True).params


@pytest.mark.parametrize("walltime", ["00:01:00", "01:00:00", "72:00:00"])
@pytest.mark.parametrize(("kind", "directive"), [("slurm", "#SBATCH -t "), ("pbs", "#PBS -l walltime=")])
def test_workers_retire_inside_the_walltime_and_use_tls(tmp_path, kind, directive, walltime):
    pytest.importorskip("dask_jobqueue")
    script, slots = description(cluster_file(tmp_path, kind, **QUEUE | {"walltime": walltime}), None)
    options = worker_options(shlex.split(script.splitlines()[-1])[3:])
    assert slots == 8
    assert directive + walltime in script.splitlines()
    latest = seconds(options["lifetime"]) + seconds(options["lifetime_stagger"])
    assert 0.5 * seconds(walltime) < latest <= seconds(walltime) - 20
    assert (options["protocol"], options["nthreads"], options["dashboard_address"]) == ("tls", 2, "127.0.0.1:0")


@pytest.mark.skipif(os.name != "posix", reason="needs bash")
@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_text_stays_text_in_a_job_script(tmp_path, monkeypatch, kind):
    pytest.importorskip("dask_jobqueue")
    (folder := tmp_path / AWKWARD).mkdir()
    (python := folder / "python").write_text('#!/bin/sh\nprintf "%s\\n" "$PWD" "$NOTE" "$OPENBLAS_NUM_THREADS" "$@"')
    python.chmod(0o755)
    monkeypatch.chdir(folder)
    settings = {"python": str(python), "environment": {"NOTE": AWKWARD}, "scratch": f"$DISK/{AWKWARD}"}
    script, _ = description(cluster_file(tmp_path, kind, **QUEUE, **settings), None)
    environment = {"PATH": os.defpath, "DISK": "/fast disk"}
    lines = subprocess.check_output(["bash", "-c", script], cwd=tmp_path, env=environment, text=True).splitlines()
    assert lines[:3] == [str(folder), AWKWARD, "1"]
    assert lines[lines.index("--local-directory") + 1] == f"/fast disk/{AWKWARD}"
    assert not list(tmp_path.rglob("oops"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "line"), [("slurm", "#SBATCH --cpus-per-task=8"), ("pbs", "#PBS -l select=1:ncpus=8")]
)
def test_plan_prints_the_shipped_job_scripts_and_writes_nothing(processes, tmp_path, name, line):
    pytest.importorskip("dask_jobqueue")
    write_study(tmp_path)
    before = set(tmp_path.iterdir())
    output = processes.run("plan", "study.toml", "--cluster", name, "--workers", 3).output
    assert line in output
    assert "24 tasks at once" in output
    assert set(tmp_path.iterdir()) == before


@pytest.mark.slow
def test_new_copies_a_template(processes, tmp_path):
    for name in ("slurm.yaml", "crontab"):
        processes.run("new", name)
    assert read_cluster(tmp_path / "slurm.yaml") == read_cluster(Path("slurm"))
    assert "--add" in (tmp_path / "crontab").read_text()


@pytest.mark.slow
def test_the_kubernetes_manifest_fits_the_operators_schema(tmp_path):
    operator = pytest.importorskip("dask_kubernetes.operator")
    jsonschema = pytest.importorskip("jsonschema")
    from kubernetes_asyncio.client import models
    from manifests import assert_is_a

    definition = next(Path(operator.__file__).parent.glob("deployment/helm/*/crds/daskcluster.yaml"))
    schema = yaml.safe_load(definition.read_text())["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
    more = {"secret": "keys", "volume": {"claim": "runs", "path": "/runs"}, "environment": {"NOTE": "$(HOME)"}}
    for file in (
        Path("kubernetes"),
        cluster_file(tmp_path, "kubernetes", image="i:1", workers=2, memory="1GB", **more),
    ):
        manifest = yaml.safe_load(description(file, None)[0])
        jsonschema.validate(manifest, schema)
        for role in ("scheduler", "worker"):
            assert_is_a(models, "V1PodSpec", manifest["spec"][role]["spec"])
    worker = manifest["spec"]["worker"]["spec"]["containers"][0]
    assert {"name": "NOTE", "value": "$$(HOME)"} in worker["env"]
    assert {"name": "OPENBLAS_NUM_THREADS", "value": "1"} in worker["env"]
    for role in ("scheduler", "worker"):
        container = manifest["spec"][role]["spec"]["containers"][0]
        assert (container["command"], container["args"][0]) == (["dask"], role)
    assert worker_options(worker["args"][1:])["local_directory"] == worker["volumeMounts"][0]["mountPath"]
    manifest["spec"]["worker"]["replicas"] = "two"
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(manifest, schema)


def test_a_cluster_grows_with_the_work_that_is_left(tmp_path):
    job = launched(write_study(tmp_path, 1, model=False)).job()
    cluster, cutter = read_cluster(cluster_file(tmp_path, "slurm", **QUEUE)), _Cutter(job, 0, 1, None)
    wanted = [cluster.workers_for(cutter.useful_slots(int(left / job.seconds_each))) for left in (1, 100, 10**4)]
    assert wanted == [1, 2, 4]
    assert read_cluster(tmp_path / "cluster.yaml", workers=7).workers_for(1) == 7


_PBS = {
    "qsub": 'test -e full && echo "too many jobs" >&2 && exit 1\necho >> count; id=$(($(wc -l < count))).server\n'
    'cat > "queue/$id"; echo $id',
    "qselect": "ls queue",
    "qdel": 'test -e down && echo "no server" >&2 && exit 1\ncd queue; rm "$@"',
}
# A SLURM whose jobs go to a hidden partition of the cluster "other".
_SLURM = {
    "sbatch": 'echo >> count; id=$(($(wc -l < count))); cat > "queue/$id"\n'
    'if grep -q parsable "queue/$id"; then echo "$id;other"; else echo "Submitted batch job $id on cluster other"; fi',
    "squeue": 'case "$*" in *--all*--clusters=other*) echo "CLUSTER: other"; [ "$SQUEUE_STATES" ] || ls queue;; esac',
    "scancel": 'if [ "$1" = --clusters=other ]; then shift; cd queue; rm "$@"; fi',
}


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Makes `Jobs` for a stand-in queue, which keeps each job as a file in the folder `queue`."""
    pytest.importorskip("dask_jobqueue")
    for name, body in (_PBS | _SLURM).items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "queue").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.defpath}")
    monkeypatch.setattr(jobs, "_FIRST_PAUSE", 0.0)
    monkeypatch.setattr(jobs, "_SUBMITTING_SECONDS", 1e9)

    def make(kind, **settings):
        cluster = read_cluster(cluster_file(tmp_path, kind, **QUEUE, **settings))
        script = partial(cluster._script, "ensemble-a", "tls://127.0.0.1:1", "certificate", "key")
        return jobs.Jobs("ensemble-a", script, cluster.commands, tmp_path)

    return make


def queued(folder):
    return sorted(int(name.partition(".")[0]) for name in os.listdir(folder / "queue"))


def test_jobs_that_end_are_replaced_and_all_are_cancelled_at_the_end(stand_in, tmp_path):
    queue = stand_in("pbs")
    queue.keep(2, [])
    queue.keep(2, ["ensemble-a-0-1"])  # the second process of the first job
    assert queued(tmp_path) == [1, 2]
    (tmp_path / "queue/1.server").unlink()
    queue.keep(2, [])
    assert queued(tmp_path) == [2, 3]
    queue.close()
    assert queued(tmp_path) == []


def test_jobs_that_keep_failing_end_the_launch_and_their_log_is_quoted(stand_in, tmp_path):
    queue = stand_in("pbs")
    for number in (1, 2, 3):
        queue.keep(1, [])
        (tmp_path / f"queue/{number}.server").unlink()
        (tmp_path / f"ensemble-a.o{number}").write_text("starting\nNo module named distributed\n")
    with pytest.raises(
        en.RunError, match=r"Job 3\.server ended before its worker arrived.*No module named distributed"
    ):
        queue.keep(1, [])


def test_a_refused_job_is_an_error_only_if_there_is_no_other(stand_in, tmp_path, caplog):
    queue = stand_in("pbs")
    queue.keep(1, [])
    (tmp_path / "full").touch()
    queue.keep(3, [])
    assert "too many jobs. Going on with 1 job" in caplog.text
    with pytest.raises(en.RunError, match="qsub failed: too many jobs"):
        stand_in("pbs").keep(1, [])


@pytest.mark.parametrize("directives", [["--clusters=other"], ["-M other", "--parsable"]])
def test_jobs_on_another_slurm_cluster_are_followed_and_cancelled(stand_in, tmp_path, monkeypatch, directives):
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    queue = stand_in("slurm", directives=directives)
    for _ in range(5):
        queue.keep(2, [])
    assert queued(tmp_path) == [1, 2]
    queue.close()
    assert queued(tmp_path) == []


def test_waiting_jobs_are_cancelled_once_they_have_been_surplus_for_a_while(stand_in, tmp_path, monkeypatch):
    queue, working = stand_in("pbs"), ["ensemble-a-1", "ensemble-a-3"]
    monkeypatch.setattr(jobs, "_SURPLUS_SECONDS", 1e9)
    queue.keep(5, [])
    queue.keep(1, working)
    assert queued(tmp_path) == [1, 2, 3, 4, 5]
    monkeypatch.setattr(jobs, "_SURPLUS_SECONDS", 0.0)
    queue.keep(3, working)
    assert queued(tmp_path) == [1, 2, 4]
    queue.keep(1, working)
    assert queued(tmp_path) == [2, 4]


def test_jobs_that_cannot_be_cancelled_are_named_unless_they_have_ended(stand_in, tmp_path, caplog):
    queue = stand_in("pbs")
    queue.keep(1, [])
    (tmp_path / "down").touch()
    queue.close()
    assert "no server. Cancel the jobs yourself with: qdel 1.server" in caplog.text
    caplog.clear()
    (tmp_path / "queue/1.server").unlink()
    queue.close()
    assert "Cancel the jobs" not in caplog.text


@pytest.mark.slow
def test_a_local_cluster_stays_on_loopback_and_ends_on_ctrl_c(processes, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    write_study(tmp_path)
    (tmp_path / "hold").write_text("2.1")  # a new interpreter has the real interval between checkpoints
    run = processes.start_afresh("run", "study.toml", "--cluster", "local", "--workers", 1)
    wait_until(lambda: is_held(tmp_path), run)
    children = psutil.Process(run.pid).children(recursive=True)
    assert listening_hosts([psutil.Process(run.pid), *children]) == {"127.0.0.1"}
    assert psutil.Process(calls(tmp_path)[0][1]).environ()["OMP_NUM_THREADS"] == "1"
    os.killpg(run.pid, signal.SIGINT)  # as a terminal does
    assert "distributed." not in run.ends_with(75).errors
    wait_until(lambda: not any(map(is_running, children)))
    (tmp_path / "hold").unlink()
    launched(tmp_path / "study.toml")
    assert_undisturbed(tmp_path / "run")


def pages(port):
    """Which of dask's web pages this loopback port serves."""
    served = []
    for page in ("/health", "/json/identity.json", "/info/main/logs.html"):
        with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as web, suppress(OSError, HTTPException):
            web.request("GET", page)
            served += [page] * (web.getresponse().status == 200)
    return served


def greets_without_a_key(port):
    """Dask sends its greeting as soon as it has accepted a TLS connection."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with suppress(OSError), context.wrap_socket(socket.create_connection(("127.0.0.1", port), 5)) as stream:
        return bool(stream.recv(1))
    return False


@pytest.mark.slow
def test_a_local_cluster_answers_nobody_who_lacks_its_key(processes, tmp_path):
    import distributed

    write_study(tmp_path, held=True)
    run = processes.start("run", "study.toml", "--cluster", "local", "--workers", 1)
    wait_until(lambda: is_held(tmp_path), run)
    address = re.search(r"tls://127\.0\.0\.1:\d+", run.errors)[0]
    with pytest.raises(OSError, match=r"Timed out|closed|reset"):
        distributed.Client(address.replace("tls", "tcp"), timeout=1)
    ours = psutil.Process(run.pid), psutil.Process(calls(tmp_path)[0][1])
    ports = [item.laddr.port for process in ours for item in process.net_connections() if item.status == "LISTEN"]
    assert len(ports) >= 4
    assert not any(map(greets_without_a_key, ports))
    assert [page for port in ports for page in pages(port)] == []
    (tmp_path / "hold").unlink()
    run.ends_with(0)


def test_the_dashboard_is_served_if_it_is_asked_for(caplog):
    caplog.set_level("INFO", "ensemble")
    with local.scheduler_here(True, n_workers=0, host=local.LOOPBACK):
        assert len(pages(int(re.search(r"http://127\.0\.0\.1:(\d+)/status", caplog.text)[1]))) == 3


_POOL_MODEL = """
import multiprocessing

def row_total(row):
    return row.sum()

def total(field):
    with multiprocessing.Pool(2) as pool:
        return sum(pool.map(row_total, field.values))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or sys.version_info >= (3, 14), reason="needs fork as the default")
@pytest.mark.parametrize("options", [(), ("--cluster", "local")])
def test_a_model_may_start_processes(processes, tmp_path, options):
    write_study(tmp_path, 3)
    (tmp_path / "model.py").write_text(_POOL_MODEL)
    processes.start_afresh("run", "study.toml", "--workers", 1, *options).ends_with(0)
    found = stores(tmp_path / "run")
    expected = found["fields/level0.zarr"].field.sum(["x", "y"]).values
    assert found["model/level0.zarr"].output.values == pytest.approx(expected, abs=1e-12)


@pytest.mark.slow
def test_a_program_that_a_model_started_ends_with_the_local_cluster(processes, tmp_path):
    write_study(tmp_path)
    (tmp_path / "model.py").write_text(
        "import os\ndef total(field):\n    return os.system('echo $$ > new; mv new pid; exec sleep 200')"
    )
    run = processes.start("run", "study.toml", "--cluster", "local", "--workers", 1)
    wait_until((tmp_path / "pid").exists, run)
    program = psutil.Process(int((tmp_path / "pid").read_text()))
    os.kill(run.pid, signal.SIGTERM)
    run.ends_with(75)
    assert not is_running(program)


_HUNGRY_MODEL = """
import time, psutil
KEPT = []

def total(field):
    if not KEPT:
        KEPT.append(b"x" * int(0.85e9 - psutil.Process().memory_info().rss))
        time.sleep(0.5)  # dask looks at the memory ten times a second
    return 1.0
"""


@pytest.mark.slow
def test_a_local_worker_keeps_working_above_80_percent_of_its_memory(processes, tmp_path):
    write_study(tmp_path, 6)
    (tmp_path / "model.py").write_text(_HUNGRY_MODEL)
    processes.run("run", "study.toml", "--cluster", cluster_file(tmp_path, "local", workers=1, memory="1GB"))
    assert en.open_run(tmp_path / "run").realizations == 6


def _forget_lost_workers_at_once():
    import dask.config

    dask.config.set({"distributed.deploy.lost-worker-timeout": "1ms", "distributed.scheduler.allowed-failures": 0})


@pytest.mark.slow
def test_a_local_worker_that_crashes_is_restarted_until_the_launch_gives_up(processes, tmp_path):
    write_study(tmp_path, 1)
    (tmp_path / "model.py").write_text("import os\ndef total(field):\n    os._exit(1)")
    options = ("--cluster", "local", "--workers", 1)
    errors = processes.run("run", "study.toml", *options, status=1, before=_forget_lost_workers_at_once).errors
    assert errors.count("Workers keep dying on realizations 0 to 0") == 3


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
