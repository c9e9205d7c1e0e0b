# Workers as pods. Needs the kubernetes extra here, and the dask operator in the cluster.
# `ensemble plan FILE --cluster kubernetes.yaml` prints the manifest.
# Traffic between the pods is not encrypted, so restrict the namespace with a network policy.
kind: kubernetes
image: registry.example.com/ensemble:latest     # yours, with the same version of this package as the driver
workers: 16           # the most pods; fewer are started when there is little work
min_workers: 1
cores: 4              # of each pod
memory: 8GB           # of each pod
# namespace: research
# command: [/opt/venv/bin/dask]                 # how to run dask in the image; its entry point is not used
# secret: object-store                          # its keys become the workers' environment: AWS_ACCESS_KEY_ID, ...
# volume: { claim: runs, path: /runs }          # for a run in a folder; the driver needs it at the same path
