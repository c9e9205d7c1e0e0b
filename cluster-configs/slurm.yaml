# Workers as SLURM jobs. Needs the slurm extra. `ensemble plan FILE --cluster slurm.yaml` prints the job script.
kind: slurm
workers: 16           # the most jobs at once; it asks for fewer when there is little work
min_workers: 1
cores: 8              # of each job
memory: 16GB          # of each job
walltime: 1h          # workers retire before it, and are replaced
# processes: 8        # of each job, for a model in pure Python
# queue: compute
# account: my-project
# interface: ib0      # the network between this node and the compute nodes
# scratch: $SLURM_TMPDIR            # on the node's own disk; by default $TMPDIR or /tmp
# logs: cluster-logs                # every node must see it
# directives: ["--qos=normal"]
# setup: ["module load python"]     # shell commands, run before the worker starts
