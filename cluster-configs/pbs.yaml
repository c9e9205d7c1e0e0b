# Workers as PBS jobs. Needs the pbs extra. `ensemble plan FILE --cluster pbs.yaml` prints the job script.
kind: pbs
workers: 16           # the most jobs at once; fewer are submitted when there is little work
min_workers: 1
cores: 8              # of each job
memory: 16GB          # of each job
walltime: 1h          # of each job; a job that reaches it is replaced
# processes: 8        # in each job; for a model in pure Python, give as many as cores
# queue: workq
# account: my-project
# interface: ib0      # the network between this node and the compute nodes
# scratch: /local/$USER             # on the node's own disk; by default $TMPDIR or /tmp
# logs: cluster-logs                # the folder for the jobs' output; every node must see it
# directives: ["-V"]                # -V passes on this shell's environment
# setup: ["module load python"]     # shell commands, run before the worker starts
