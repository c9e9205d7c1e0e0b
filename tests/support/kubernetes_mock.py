"""A stand-in for the Kubernetes API and the dask operator, on loopback, for the real client libraries to talk to."""

import json
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import yaml

UNSCHEDULABLE = {
    "phase": "Pending",
    "conditions": [
        {"type": "PodScheduled", "status": "False", "message": "0/3 nodes are available: Insufficient cpu."}
    ],
}
READY = {"phase": "Running", "conditions": [{"type": kind, "status": "True"} for kind in ("Ready", "ContainersReady")]}

_DASK = "kubernetes.dask.org/v1"
_KINDS = {
    "v1": {"pods": "Pod", "services": "Service"},
    _DASK: {"daskclusters": "DaskCluster", "daskworkergroups": "DaskWorkerGroup", "daskautoscalers": "DaskAutoscaler"},
}


class Api(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.pod_status = UNSCHEDULABLE  # of the scheduler; None if the operator makes no pod
        self.scheduler_port = None
        self.refused = set()  # HTTP methods
        self.may_create = threading.Event()
        self.may_create.set()
        self.requests, self.clusters, self.created, self.replicas = [], {}, [], []

    def handle_error(self, *_):
        """Clients hang up when they are interrupted."""

    def objects(self, plural, query):
        for name, cluster in list(self.clusters.items()):
            if plural == "daskclusters":
                yield cluster | {"status": {"phase": "Running"}}
            elif plural == "daskworkergroups":
                replicas = (self.replicas or [cluster["spec"]["worker"]["replicas"]])[-1]
                yield {"metadata": {"name": f"{name}-default"}, "spec": {"worker": {"replicas": replicas}}}
            elif plural == "services":
                # As a load balancer, so that the client goes straight to loopback and looks up no name.
                ports = [{"name": port, "port": self.scheduler_port} for port in ("tcp-comm", "http-dashboard")]
                yield {
                    "metadata": {"name": f"{name}-scheduler"},
                    "spec": {"type": "LoadBalancer", "ports": ports, "selector": {"dask.org/cluster-name": name}},
                    "status": {"loadBalancer": {"ingress": [{"ip": "127.0.0.1"}]}},
                }
            elif plural == "pods" and self.pod_status and ("phase=Running" not in query or self.pod_status is READY):
                yield {"metadata": {"name": f"{name}-scheduler-0"}, "status": self.pod_status}

    def answer(self, method, path, query, body):
        self.requests.append(method)
        if method in self.refused:
            return 403, {"message": "forbidden by the mock"}
        group, _, rest = path.strip("/").partition("/namespaces/research/")
        if not rest:
            return 200, _discovery(group)
        (plural, _, name), version = rest.partition("/"), group.partition("/")[2]
        if method == "POST":
            self.may_create.wait()
            self.clusters[body["metadata"]["name"]] = body
            self.created.append(body)
            return 201, body
        if method == "PATCH":
            self.replicas.append(body["spec"]["worker"]["replicas"])
        header = {"apiVersion": version, "kind": _KINDS[version][plural]}
        found = [
            item | header | {"metadata": item["metadata"] | {"namespace": "research"}}
            for item in self.objects(plural, query)
            if name in ("", item["metadata"]["name"])
        ]
        if not name:
            return 200, {"kind": "List", "metadata": {}, "items": found}
        if not found:
            return 404, {"message": "not found"}
        if method == "DELETE":
            del self.clusters[name]
        return 200, found[0]


def _discovery(path):
    version = path.partition("/")[2]
    resources = [
        {"name": plural, "singularName": kind.lower(), "kind": kind, "namespaced": True}
        for plural, kind in _KINDS.get(version, {}).items()
    ]
    groups = [{"name": _DASK.partition("/")[0], "versions": [{"groupVersion": _DASK, "version": "v1"}]}]
    release = {"major": "1", "minor": "33", "gitVersion": "v1.33.0"}
    return {"versions": ["v1"], "groups": groups, "resources": resources} | release


class _Handler(BaseHTTPRequestHandler):
    def respond(self):
        url, sent = urlsplit(self.path), self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, content = self.server.answer(self.command, url.path, unquote(url.query), json.loads(sent or "{}"))
        with suppress(OSError):
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(content).encode())

    do_GET = do_POST = do_PATCH = do_DELETE = respond  # noqa: N815

    def log_message(self, *_):
        pass


@contextmanager
def serving(kubeconfig):
    """Serve the API, and write a kubeconfig that knows no other server."""
    with Api() as api:
        settings = {
            "current-context": "mock",
            "contexts": [{"name": "mock", "context": {"cluster": "mock", "user": "mock", "namespace": "research"}}],
            "clusters": [{"name": "mock", "cluster": {"server": f"http://127.0.0.1:{api.server_port}"}}],
            "users": [{"name": "mock", "user": {"token": "mock"}}],
        }
        kubeconfig.write_text(yaml.safe_dump(settings))
        threading.Thread(target=api.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield api
        finally:
            api.may_create.set()
            api.shutdown()
