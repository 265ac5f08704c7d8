# Source this in a SLURM job, before srun. It is installed beside the `bigrid` command.

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# Compile caches go on each node's own disk, since thousands of ranks would swamp a shared one.
# They start warm from a shared copy, which is kept per CPU model: kernels use -march=native.
export FIREDRAKE_CACHE_DIR=${BIGRID_NODE_CACHE:-${TMPDIR:-/tmp}/bigrid-cache-$(id -u)}
bigrid_cpu=$(grep -m 2 -E '^(model name|flags|CPU part|Features)' /proc/cpuinfo | cksum | cut -d ' ' -f 1)
bigrid_warm_cache=${BIGRID_CACHE:-$HOME/.cache/bigrid-hpc}/kernels-$bigrid_cpu.tar

srun --mpi=none --ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 bash -c \
  'mkdir -p -m 700 "$1" && [ -O "$1" ] && { [ ! -e "$2" ] || tar -xf "$2" -C "$1" --skip-old-files; }' \
  - "$FIREDRAKE_CACHE_DIR" "$bigrid_warm_cache" || unset FIREDRAKE_CACHE_DIR

bigrid_keep_cache() {
  [ -n "${FIREDRAKE_CACHE_DIR:-}" ] || return 0
  mkdir -p "${bigrid_warm_cache%/*}" &&
    tar -cf "$bigrid_warm_cache.$SLURM_JOB_ID" -C "$FIREDRAKE_CACHE_DIR" . &&
    mv "$bigrid_warm_cache.$SLURM_JOB_ID" "$bigrid_warm_cache" || rm -f "$bigrid_warm_cache.$SLURM_JOB_ID"
}
trap bigrid_keep_cache EXIT

bigrid_doubling_ranks() { # 1, 2, 4, ... and then all of the job's tasks
  local ranks
  for ((ranks = 1; ranks < ${SLURM_NTASKS:-1}; ranks *= 2)); do printf '%s,' "$ranks"; done
  echo "${SLURM_NTASKS:-1}"
}
