# Workers as SLURM jobs. Needs the slurm extra. `ensemble plan FILE --cluster slurm.yaml` prints the job script.
kind: slurm
workers: 16           # the most jobs at once; fewer are submitted when there is little work
min_workers: 1
cores: 8              # of each job
memory: 16GB          # of each job
walltime: 1h          # of each job; a job that reaches it is replaced
# processes: 8        # in each job; for a model in pure Python, give as many as cores
# queue: compute
# account: my-project
# interface: ib0      # the network between this node and the compute nodes
# scratch: $SLURM_TMPDIR            # on the node's own disk; by default $TMPDIR or /tmp
# logs: cluster-logs                # the folder for the jobs' output; every node must see it
# directives: ["--qos=normal"]
# setup: ["module load python"]     # shell commands, run before the worker starts
