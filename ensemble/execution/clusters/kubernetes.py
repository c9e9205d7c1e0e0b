"""Workers as pods, through the dask operator."""

import logging
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import yaml
from pydantic import PlainValidator

from ensemble.base.parameters import Parameters
from ensemble.execution.clusters.cluster import GrowingCluster, connected, matching, require_extra, starting

log = logging.getLogger("ensemble")

Name = Annotated[str, PlainValidator(matching("[a-z0-9]([a-z0-9.-]*[a-z0-9])?", "a name of a-z, 0-9 and hyphens"))]

_SCRATCH = "/scratch"
# The operator deletes a cluster whose driver was killed.
_IDLE_SECONDS = 900


class Volume(Parameters):
    claim: Name
    path: Annotated[str, PlainValidator(matching(r"/[^\0\n]+", "an absolute path"))]


class Kubernetes(GrowingCluster):
    image: Annotated[str, PlainValidator(matching(r"\S+", "an image that has this package, with its tag"))]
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

        command = ["dask", "worker", "--nthreads", str(self.cores), "--memory-limit", str(self.memory)]
        manifest: dict[str, Any] = make_cluster_spec(
            name,
            image=self.image,
            n_workers=self.min_workers,
            # Kubernetes would expand $(NAME) in a value.
            env={key: value.replace("$", "$$") for key, value in self.variables.items()},
            worker_command=[*command, "--local-directory", _SCRATCH],
            idle_timeout=_IDLE_SECONDS,
        )
        scheduler, pod = manifest["spec"]["scheduler"]["spec"]["containers"][0], manifest["spec"]["worker"]["spec"]
        scheduler["args"][:1] = ["dask", "scheduler"]
        scheduler["resources"] = {"requests": {"cpu": "1", "memory": "2Gi"}}
        worker, size = pod["containers"][0], {"cpu": str(self.cores), "memory": str(self.memory)}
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
    def running(self) -> Iterator[None]:
        from dask_kubernetes.operator import KubeCluster

        name = f"ensemble-{uuid.uuid4().hex[:8]}"
        manifest, asked = self._manifest(name), self.min_workers
        with starting("start the cluster on Kubernetes"):
            cluster = KubeCluster(
                custom_cluster_spec=manifest, namespace=self.namespace, shutdown_on_close=True, quiet=True
            )

        def grow(tasks: int) -> None:
            nonlocal asked
            if (wanted := self.workers_for(tasks)) > asked:
                with starting("add workers on Kubernetes"):
                    cluster.scale(asked := wanted)

        try:
            with connected(cluster, grow):
                yield
        finally:
            try:
                cluster.close()
            except Exception as error:  # the run is none the worse, and its own error is the better message
                log.warning("Cannot delete the cluster (%s). Try: kubectl delete daskcluster %s", error, name)
