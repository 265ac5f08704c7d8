#!/usr/bin/env bash
# A run that goes back into the queue whenever it stops early, until it has finished.
# usage, with the environment active: sbatch -n 64 -t 24:00:00 jobs/slurm/requeue.sbatch CASE [OPTIONS OF bigrid run]
#SBATCH --job-name=bigrid
#SBATCH --cpus-per-task=1
#SBATCH --requeue
#SBATCH --open-mode=append
source bigrid-job-environment.sh

srun bigrid run --resume "$@"
status=$?
if [ "$status" = 75 ]; then
  bigrid_keep_cache  # the requeue kills this script
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
