#!/usr/bin/env bash
# A run that goes back into the queue whenever it stops early, until it has finished.
# usage, with the environment active: sbatch -n 64 -t 24:00:00 jobs/slurm/requeue.sbatch CASE [OPTIONS OF bigrid run]
#SBATCH --job-name=bigrid
#SBATCH --cpus-per-task=1
#SBATCH --requeue
#SBATCH --open-mode=append
source bigrid-job-environment.sh

bigrid_run_or_requeue "$@"
