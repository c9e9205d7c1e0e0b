"""Workers as pods, through the dask operator."""

import logging
import time
import uuid
from collections.abc import Collection, Iterator
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from functools import partial
from typing import Annotated, Any

import yaml
from pydantic import PlainValidator

from ensemble.core.errors import RunError, TryLaterError
from ensemble.core.parameters import Parameters, several
from ensemble.core.wording import duration
from ensemble.execution.background import Wait, in_background
from ensemble.execution.clusters.cluster import GrowingCluster, connected, matching, require_extra, starting
from ensemble.execution.interrupt import Interrupt

log = logging.getLogger("ensemble")

Name = Annotated[str, PlainValidator(matching("[a-z0-9]([a-z0-9.-]*[a-z0-9])?", "a name of a-z, 0-9 and hyphens"))]
Command = Annotated[tuple[str, ...], PlainValidator(several(matching(r"[^\s\0]+", "a list of single words")))]

_SCRATCH = "/scratch"
# The operator deletes a cluster that is idle for this long, as happens when its driver is killed.
_IDLE_SECONDS = 900
_POLL_SECONDS = 0.5
_REQUEST_SECONDS = 20.0  # the longest wait for the API to scale or delete a cluster
# A scheduler may wait for a free node for as long as it takes. With one of these faults it is given a minute.
_NO_POD = "It has no pod. Is the dask operator running, and has the namespace enough quota?"
_FAULTS = (_NO_POD, "ErrImage", "ImagePullBackOff", "InvalidImageName", "CreateContainer", "CrashLoopBackOff")
_FAULT_SECONDS = 60.0


class Volume(Parameters):
    claim: Name
    path: Annotated[str, PlainValidator(matching(r"/[^\0\n]+", "an absolute path"))]


class Kubernetes(GrowingCluster):
    image: Annotated[str, PlainValidator(matching(r"\S+", "an image that has this package, with its tag"))]
    command: Command = ("dask",)
    namespace: Name | None = None
    secret: Name | None = None
    volume: Volume | None = None

    def script(self) -> str:
        return yaml.safe_dump(self._manifest("ensemble-id"), sort_keys=False)

    def check_machine(self) -> None:
        require_extra("kubernetes", "dask_kubernetes")

    def _manifest(self, name: str) -> dict[str, Any]:
        self.check_machine()
        from dask_kubernetes.operator import make_cluster_spec

        arguments = ["worker", "--nthreads", str(self.cores), "--memory-limit", str(self.memory)]
        manifest: dict[str, Any] = make_cluster_spec(
            name,
            image=self.image,
            n_workers=self.min_workers,
            # Kubernetes would expand $(NAME) in a value.
            env={key: value.replace("$", "$$") for key, value in self.variables.items()},
            worker_command=[*arguments, "--local-directory", _SCRATCH],
            idle_timeout=_IDLE_SECONDS,
        )
        scheduler = manifest["spec"]["scheduler"]["spec"]["containers"][0]
        scheduler["args"][:1] = ["scheduler"]
        scheduler["terminationMessagePolicy"] = "FallbackToLogsOnError"  # so that we can quote why it failed
        scheduler["resources"] = {"requests": {"cpu": "1", "memory": "2Gi"}}
        pod = manifest["spec"]["worker"]["spec"]
        worker = pod["containers"][0]
        # Without a command, the arguments would be passed to the image's own entry point, whatever that is.
        scheduler["command"] = list(self.command)
        worker["command"] = list(self.command)
        size = {"cpu": str(self.cores), "memory": str(self.memory)}
        worker["resources"] = {"requests": size, "limits": dict(size)}
        pod["volumes"] = [{"name": "scratch", "emptyDir": {}}]
        worker["volumeMounts"] = [{"name": "scratch", "mountPath": _SCRATCH}]
        if self.volume:
            pod["volumes"].append({"name": "runs", "persistentVolumeClaim": {"claimName": self.volume.claim}})
            worker["volumeMounts"].append({"name": "runs", "mountPath": self.volume.path})
        if self.secret:
            worker["envFrom"] = [{"secretRef": {"name": self.secret}}]
        return manifest

    @contextmanager
    def running(self, interrupt: Interrupt) -> Iterator[None]:
        name = f"ensemble-{uuid.uuid4().hex[:8]}"
        asked = self.min_workers
        # TLS is not possible: the operator and KubeCluster both talk to the scheduler over plain TCP.
        log.warning(
            "Starting the Kubernetes cluster %s. Its traffic is not encrypted or authenticated: anyone who can reach "
            "its pods, or the port forwarded to this machine, can run code in them. Restrict the namespace with a "
            "network policy.",
            name,
        )

        def grow(tasks: int, _: Collection[str]) -> None:
            nonlocal asked
            wanted = self.workers_for(tasks)
            if wanted > asked:
                asked = wanted
                with starting("add workers on Kubernetes"):
                    in_background(partial(cluster.scale, wanted)).result(_REQUEST_SECONDS)

        resource = _DaskCluster(self._manifest(name), self.namespace)
        try:
            with starting("start the cluster on Kubernetes"):
                cluster = resource.wait_until_ready(interrupt)
            with connected(cluster, grow):
                yield
        finally:
            resource.delete()


class _DaskCluster:
    """A DaskCluster resource, from its creation to its deletion.

    `KubeCluster` can create one too, but it then waits for the scheduler without a limit, and gives no way to delete
    the resource until that wait is over. So it is used only to connect. Every request is made in the background.
    """

    def __init__(self, manifest: dict[str, Any], namespace: str | None) -> None:
        import dask.config

        self.name = manifest["metadata"]["name"]
        self.state = "The Kubernetes API has not answered."
        self.namespace = namespace or dask.config.get("kubernetes.namespace", None)
        self.resource: Any = None
        self.is_wanted = True
        self.creating = in_background(lambda: self._create(manifest))

    def _create(self, manifest: dict[str, Any]) -> None:
        import kr8s

        kind = kr8s.objects.new_class("DaskCluster", manifest["apiVersion"], asyncio=False)
        self.namespace = self.namespace or kr8s.api().namespace
        self.resource = kind(manifest, namespace=self.namespace)
        try:
            self.resource.create()
        except kr8s.ServerError as error:
            status = error.response.status_code if error.response else 500
            if status < 500:  # refused, so there is nothing to delete
                self.resource = None
            message = str(error)
            if status == 404:
                message += f" (is the dask operator installed, and is there a namespace {self.namespace}?)"
            raise RuntimeError(message) from None

    def _connect(self) -> Any:
        import kr8s
        from dask_kubernetes.operator import KubeCluster

        self.creating.result()
        labels = {"dask.org/cluster-name": self.name, "dask.org/component": "scheduler"}
        while self.is_wanted:
            pods = [pod.raw for pod in kr8s.get("pods", namespace=self.namespace, label_selector=labels)]
            obstacle = _obstacle(pods[0].get("status", {})) if pods else _NO_POD
            if obstacle is None:
                self.state = "Its pod is ready, but does not answer."
                return KubeCluster.from_name(self.name, namespace=self.namespace, quiet=True)
            self.state = obstacle
            time.sleep(_POLL_SECONDS)
        return None

    def wait_until_ready(self, interrupt: Interrupt) -> Any:
        """Return a `KubeCluster` once the scheduler answers."""
        connecting = in_background(self._connect)
        waiting = Wait()
        failing = Wait()
        while not wait([connecting], _POLL_SECONDS).done:
            if not self.state.startswith(_FAULTS):
                failing = Wait()
            elif failing.seconds > _FAULT_SECONDS:
                raise RunError(f"The scheduler on Kubernetes does not start. {self.state} Finished work is kept.")
            if interrupt.is_due:
                raise TryLaterError(f"The time limit passed before the scheduler on Kubernetes started. {self.state}")
            if waiting.take_reminder():
                log.warning("Waiting for the scheduler on Kubernetes for %s. %s", duration(waiting.seconds), self.state)
        return connecting.result()

    def delete(self) -> None:
        """Only warns if it fails, because the launch's own result or error matters more."""
        self.is_wanted = False
        try:
            in_background(self._delete).result(_REQUEST_SECONDS)
        except Exception as error:
            command = f"kubectl delete daskcluster {self.name}"
            if self.namespace:
                command += f" -n {self.namespace}"
            log.warning("Cannot delete the cluster (%s). Try: %s", str(error) or "no answer", command)

    def _delete(self) -> None:
        import kr8s

        wait([self.creating])  # or a creation that is still under way would come after the deletion
        if self.resource is not None:
            with suppress(kr8s.NotFoundError):
                self.resource.delete()


def _obstacle(status: dict[str, Any]) -> str | None:
    """Why a pod with this status is not ready, in Kubernetes' own words. None if it is ready."""
    conditions = status.get("conditions", [])
    if any(condition["type"] == "Ready" and condition["status"] == "True" for condition in conditions):
        return None
    for container in status.get("containerStatuses", []):
        state = container.get("state", {})
        ended = state.get("terminated") or container.get("lastState", {}).get("terminated")
        problem = ended or state.get("waiting")
        if problem:
            reason = "CrashLoopBackOff" if ended else problem.get("reason")
            message = " ".join(problem.get("message", "its container is not running").split())
            return f"{reason}: {message[-300:].rstrip('.')}."
    messages = [
        condition["message"] for condition in conditions if condition["status"] == "False" and condition.get("message")
    ]
    return " ".join([f"Its pod is {status.get('phase', 'Pending')}.", *messages[:1]])
