"""The real Kubernetes client libraries against a stand-in for the API on loopback. No pod is ever run."""

import importlib.util
import os
import signal
import sys

import pytest
from kubernetes_mock import READY, serving
from processes import wait_until
from small_study import assert_undisturbed, write_study

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("dask_kubernetes"), reason="needs dask-kubernetes")

RUN = ("run", "study.toml", "--cluster", "cluster.yaml")


@pytest.fixture(autouse=True)
def api(tmp_path, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    write_study(tmp_path)
    (tmp_path / "cluster.yaml").write_text("kind: kubernetes\nimage: mine:1\nworkers: 3\nmemory: 1GB")
    with serving(tmp_path / "kubeconfig") as api:
        yield api


def _be_impatient():
    from ensemble.execution import background
    from ensemble.execution.clusters import kubernetes

    background._FIRST_REMINDER_SECONDS = kubernetes._FAULT_SECONDS = kubernetes._POLL_SECONDS = 0.05


@pytest.mark.slow
def test_a_cluster_is_created_grown_used_and_deleted(api, processes, tmp_path):
    _, address = processes.scheduler()
    processes.worker(address)
    api.pod_status, api.scheduler_port = READY, int(address.rpartition(":")[2])
    assert "not encrypted" in processes.run(*RUN).errors
    assert (len(api.created), api.replicas, api.clusters) == (1, [3], {})
    assert_undisturbed(tmp_path / "run")


@pytest.mark.slow
def test_a_pending_scheduler_is_explained_and_a_signal_deletes_the_cluster(api, processes):
    run = processes.start(*RUN, before=_be_impatient)
    wait_until(lambda: "Its pod is Pending. 0/3 nodes are available" in run.errors, run)
    assert api.clusters
    os.kill(run.pid, signal.SIGTERM)
    run.ends_with(75)
    assert not api.clusters


def _start_with_a_time_limit():
    from pathlib import Path

    from ensemble.core.errors import TryLaterError
    from ensemble.execution.clusters import connection
    from ensemble.execution.interrupt import Interrupt

    with pytest.raises(TryLaterError) as caught, connection(Path("cluster.yaml"), None, None, Interrupt(0.1)):
        pass
    print(caught.value, file=sys.stderr)


@pytest.mark.slow
def test_the_time_limit_ends_the_wait_for_a_pending_scheduler(api, processes):
    assert "The time limit passed" in processes.call(_start_with_a_time_limit).ends_with(0).errors
    assert (len(api.created), api.clusters) == (1, {})


def test_a_cluster_is_deleted_even_if_the_signal_comes_while_it_is_being_created(api, processes):
    api.may_create.clear()
    run = processes.start(*RUN)
    wait_until(lambda: "POST" in api.requests, run)
    os.kill(run.pid, signal.SIGTERM)
    api.may_create.set()
    run.ends_with(75)
    assert (len(api.created), api.clusters) == (1, {})


def container(**status):
    return {"phase": "Pending", "containerStatuses": [status]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("status", "message"),
    [
        (None, "Is the dask operator running"),
        (container(state={"waiting": {"reason": "ImagePullBackOff", "message": "no mine:1"}}), "BackOff: no mine:1"),
        (container(state={"running": {}}, lastState={"terminated": {"message": "dask: not found"}}), "dask: not found"),
    ],
)
def test_a_scheduler_that_cannot_start_is_an_error(api, processes, status, message):
    api.pod_status = status
    assert message in processes.run(*RUN, status=1, before=_be_impatient).errors.splitlines()[-1]
    assert (len(api.created), api.clusters) == (1, {})


@pytest.mark.slow
def test_a_refused_creation_is_an_error_and_leaves_nothing_to_delete(api, processes):
    api.refused = {"POST", "DELETE"}
    errors = processes.run(*RUN, status=1).errors
    assert "Cannot start the cluster on Kubernetes: forbidden by the mock" in errors
    assert "kubectl" not in errors


@pytest.mark.slow
def test_a_refused_deletion_gives_the_command_and_keeps_the_first_error(api, processes):
    api.pod_status, api.refused = None, {"DELETE"}
    errors = processes.run(*RUN, status=1, before=_be_impatient).errors
    assert f"kubectl delete daskcluster {next(iter(api.clusters))} -n research" in errors
    assert "It has no pod" in errors.splitlines()[-1]
