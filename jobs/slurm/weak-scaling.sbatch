#!/usr/bin/env bash
# A weak scaling study within one allocation, on 1, 2, 4, ... of its tasks, unless --ranks says otherwise.
# usage, with the environment active: sbatch -n 64 --exclusive jobs/slurm/weak-scaling.sbatch CASE [OPTIONS OF bigrid scaling]
# For a proposal, add --repeats 3. A mesh file has equal work on a rank only for --ranks 1 8 64 in 3D, or 1 4 16 in 2D.
#SBATCH --job-name=bigrid-weak
#SBATCH --cpus-per-task=1
source bigrid-job-environment.sh

bigrid scaling weak --launcher srun --ranks="$(bigrid_doubling_ranks)" "$@"
