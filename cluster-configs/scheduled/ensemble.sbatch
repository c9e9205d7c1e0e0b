#!/bin/bash
# A run on one node that submits itself again until it is complete. From the study's folder, with ensemble on the PATH:
#   sbatch ensemble.sbatch
#SBATCH --job-name=ensemble
#SBATCH --nodes=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=16G
#SBATCH --time=04:00:00

# The time limit is shorter than the job's, so that the launch ends with a checkpoint.
ensemble run study.toml --workers "$SLURM_CPUS_PER_TASK" --time-limit 3h50m
status=$?

# Exit status 75 means that the run is unfinished or in use. Any other status ends the chain, and so does scancel.
if [ "$status" -eq 75 ]; then
    exec sbatch --begin=now+2minutes "$0"
fi
exit "$status"
