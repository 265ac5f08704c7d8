#!/usr/bin/env bash
# A weak scaling study within one allocation, on 1, 2, 4, ... of its tasks, unless --ranks says otherwise.
# usage, with the environment active: sbatch -n 64 --exclusive jobs/slurm/weak-scaling.sbatch CASE [OPTIONS OF bigrid scaling]
#SBATCH --job-name=bigrid-weak
#SBATCH --cpus-per-task=1
source bigrid-job-environment.sh

bigrid scaling weak --launcher srun --ranks="$(bigrid_doubling_ranks)" "$@"
