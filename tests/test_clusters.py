"""Cluster files, job scripts and manifests, and the local cluster for real."""

import os
import shlex
import signal
import subprocess
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest import mock

import psutil
import pytest
import yaml
from processes import listening_hosts, wait_until
from runs import assert_undisturbed, calls, is_held, launched, write_study

import ensemble as en
from ensemble.execution.clusters import connection, description, jobs, kubernetes
from ensemble.execution.clusters.files import read_cluster
from ensemble.execution.driver import _Cutter
from ensemble.execution.interrupt import seconds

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
    assert lines[lines.index("--tls-key") + 1].startswith(str(folder))
    assert not list(tmp_path.rglob("oops"))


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


def test_new_copies_a_template(processes, tmp_path):
    for name in ("slurm.yaml", "crontab"):
        processes.run("new", name)
    assert read_cluster(tmp_path / "slurm.yaml") == read_cluster(Path("slurm"))
    assert "--add" in (tmp_path / "crontab").read_text()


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
    assert worker_options(worker["args"][2:])["local_directory"] == worker["volumeMounts"][0]["mountPath"]
    manifest["spec"]["worker"]["replicas"] = "two"
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(manifest, schema)


def test_a_kubernetes_cluster_grows_and_is_deleted_after_an_error(monkeypatch, caplog):
    operator = pytest.importorskip("dask_kubernetes.operator")
    stand_in = mock.create_autospec(operator.KubeCluster)  # refuses calls that the real class would
    stand_in.return_value.close.side_effect = OSError("no answer")
    monkeypatch.setattr(operator, "KubeCluster", stand_in)
    monkeypatch.setattr(kubernetes, "connected", lambda _, grow: nullcontext([grow(tasks) for tasks in (9, 2, 999)]))
    with pytest.raises(en.RunError, match="the run's own"), connection(Path("kubernetes"), None, None):
        raise en.RunError("the run's own")
    assert stand_in.return_value.method_calls == [mock.call.scale(3), mock.call.scale(16), mock.call.close()]
    assert f"delete daskcluster {stand_in.call_args.kwargs['custom_cluster_spec']['metadata']['name']}" in caplog.text


def test_a_cluster_grows_with_the_work_that_is_left(tmp_path):
    job = launched(write_study(tmp_path, 1, model=False)).job()
    cluster, cutter = read_cluster(cluster_file(tmp_path, "slurm", **QUEUE)), _Cutter(job, 0, 1, None)
    wanted = [cluster.workers_for(cutter.useful_slots(int(left / job.seconds_each))) for left in (1, 100, 10**4)]
    assert wanted == [1, 2, 4]
    assert read_cluster(tmp_path / "cluster.yaml", workers=7).workers_for(1) == 7


@pytest.fixture
def pbs(tmp_path, monkeypatch):
    """Jobs in a stand-in for PBS, whose queue is a folder, and the names of the workers that have arrived."""
    pytest.importorskip("dask_jobqueue")
    commands = {
        "qsub": 'test -e full && echo "too many jobs" >&2 && exit 1\necho >> count; id=$(($(wc -l < count))).server\n'
        'cp "$1" "queue/$id"; echo $id',
        "qselect": "ls queue",
        "qdel": 'cd queue; rm "$@"',
    }
    for name, body in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "queue").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.defpath}")
    monkeypatch.setattr(jobs, "_FIRST_PAUSE", 0.0)
    monkeypatch.setattr(jobs, "_SUBMITTING_SECONDS", 1e9)
    cluster, arrived = read_cluster(cluster_file(tmp_path, "pbs", **QUEUE)), []
    make = partial(cluster._job, "ensemble-a", address="tls://127.0.0.1:1", keys=tmp_path)
    return jobs.Jobs("ensemble-a", make, lambda: arrived, cluster.listing, tmp_path), arrived


def test_jobs_that_end_are_replaced_and_all_are_cancelled_at_the_end(pbs, tmp_path):
    queue, arrived = pbs
    queue.keep(2)
    arrived.append("ensemble-a-0-1")  # the second process of the first job
    queue.keep(2)
    assert sorted(os.listdir(tmp_path / "queue")) == ["1.server", "2.server"]
    arrived.clear()
    (tmp_path / "queue/1.server").unlink()
    queue.keep(2)
    assert sorted(os.listdir(tmp_path / "queue")) == ["2.server", "3.server"]
    queue.close()
    assert os.listdir(tmp_path / "queue") == []


def test_jobs_that_keep_failing_end_the_launch_with_their_last_words(pbs, tmp_path):
    queue, _ = pbs
    for number in (1, 2, 3):
        queue.keep(1)
        (tmp_path / f"queue/{number}.server").unlink()
        (tmp_path / f"ensemble-a.o{number}").write_text("starting\nNo module named distributed\n")
    with pytest.raises(
        en.RunError, match=r"Job 3\.server ended before its worker arrived.*No module named distributed"
    ):
        queue.keep(1)


def test_a_refused_job_is_an_error_only_if_there_is_no_other(pbs, tmp_path, caplog):
    queue, _ = pbs
    queue.keep(1)
    (tmp_path / "full").touch()
    queue.keep(3)
    assert "too many jobs. Going on with 1 job" in caplog.text
    with pytest.raises(en.RunError, match="qsub failed: too many jobs"):
        jobs.Jobs("ensemble-b", queue.make, list, queue.listing, tmp_path).keep(1)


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


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
