#!/usr/bin/env bash
# A strong scaling study within one allocation, on 1, 2, 4, ... of its tasks, unless --ranks says otherwise.
# usage, with the environment active: sbatch -n 64 --exclusive jobs/slurm/strong-scaling.sbatch CASE [OPTIONS OF bigrid scaling]
# For a proposal, add --repeats 3.
#SBATCH --job-name=bigrid-strong
#SBATCH --cpus-per-task=1
source bigrid-job-environment.sh

bigrid scaling strong --launcher srun --ranks="$(bigrid_doubling_ranks)" "$@"
