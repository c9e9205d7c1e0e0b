# Workers as PBS jobs. Needs the pbs extra. `ensemble plan FILE --cluster pbs.yaml` prints the job script.
kind: pbs
workers: 16           # the most jobs at once; it asks for fewer when there is little work
min_workers: 1
cores: 8              # of each job
memory: 16GB          # of each job
walltime: 1h          # workers retire before it, and are replaced
# processes: 8        # of each job, for a model in pure Python
# queue: workq
# account: my-project
# interface: ib0      # the network between this node and the compute nodes
# scratch: /local/$USER             # on the node's own disk; by default $TMPDIR or /tmp
# logs: cluster-logs                # every node must see it
# directives: ["-V"]                # -V passes on this shell's environment
# setup: ["module load python"]     # shell commands, run before the worker starts
