#!/usr/bin/env bash
# One run. It checkpoints before the time limit; submit the same command again to go on.
# usage, with the environment active: sbatch -n 64 -t 24:00:00 jobs/slurm/run.sbatch CASE [OPTIONS OF bigrid run]
#SBATCH --job-name=bigrid
#SBATCH --cpus-per-task=1
source bigrid-job-environment.sh

srun bigrid run --resume "$@"
