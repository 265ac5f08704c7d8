# Source this in a SLURM job, before srun. It is installed beside the `bigrid` command.

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# A stopped run exits with 75 on every rank. Under a site's KillOnBadExit, the first to do so would kill the others,
# and the job would fail. So they get two minutes, after which srun still ends a job that has lost a rank.
export SLURM_KILL_BAD_EXIT=0 SLURM_WAIT=${SLURM_WAIT:-120}

# Compile caches go on each node's own disk, since thousands of ranks would swamp a shared one.
# Each starts warm from the shared copy for its own CPU model: kernels use -march=native.
export FIREDRAKE_CACHE_DIR=${BIGRID_NODE_CACHE:-${TMPDIR:-/tmp}/bigrid-cache-$(id -u)}

bigrid_warm_cache() {
  local cpu
  cpu=$(grep -m 2 -E '^(model name|flags|CPU part|Features)' /proc/cpuinfo | cksum | cut -d ' ' -f 1)
  echo "${BIGRID_CACHE:-$HOME/.cache/bigrid-hpc}/kernels-$cpu.tar"
}

bigrid_unpack_cache() {
  mkdir -p -m 700 "$FIREDRAKE_CACHE_DIR" && [ -O "$FIREDRAKE_CACHE_DIR" ] || return 1
  [ ! -e "$(bigrid_warm_cache)" ] || tar -xf "$(bigrid_warm_cache)" -C "$FIREDRAKE_CACHE_DIR" --skip-old-files
}

srun --mpi=none --ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 \
  bash -c "$(declare -f bigrid_warm_cache bigrid_unpack_cache); bigrid_unpack_cache" || unset FIREDRAKE_CACHE_DIR

bigrid_keep_cache() {
  [ -n "${FIREDRAKE_CACHE_DIR:-}" ] || return 0
  local kept
  kept=$(bigrid_warm_cache)
  mkdir -p "${kept%/*}" && tar -cf "$kept.$SLURM_JOB_ID" -C "$FIREDRAKE_CACHE_DIR" . &&
    mv "$kept.$SLURM_JOB_ID" "$kept" || rm -f "$kept.$SLURM_JOB_ID"
}
trap bigrid_keep_cache EXIT

bigrid_run_or_requeue() { # CASE [OPTIONS OF bigrid run]
  local status=0 job=$SLURM_JOB_ID
  # One task of an array has the job id of the whole array.
  [ -z "${SLURM_ARRAY_TASK_ID:-}" ] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
  srun bigrid run --resume "$@" || status=$?
  if [ "$status" = 75 ]; then
    bigrid_keep_cache # the requeue kills this script
    scontrol requeue "$job"
  fi
  return "$status"
}

bigrid_doubling_ranks() { # 1, 2, 4, ... and then all of the job's tasks
  local ranks
  for ((ranks = 1; ranks < ${SLURM_NTASKS:-1}; ranks *= 2)); do printf '%s,' "$ranks"; done
  echo "${SLURM_NTASKS:-1}"
}
