# Shared by the install scripts, which set `here` to this folder first.
cache=${BIGRID_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/bigrid-hpc}
mkdir -p "$cache/logs"
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

say() { echo "[install] $*"; }

logged() { # TITLE COMMAND...: runs it quietly, with a sign of life every half minute
  local title=$1 log job started=$SECONDS reported=$SECONDS
  shift
  log=$cache/logs/${title// /-}.log
  say "$title"
  "$@" >"$log" 2>&1 &
  job=$!
  while kill -0 "$job" 2>/dev/null; do
    sleep 0.2
    if ((SECONDS - reported >= 30)); then
      reported=$SECONDS
      say "$title: $((SECONDS - started)) s"
    fi
  done
  wait "$job" && return
  tail -n 25 "$log" >&2
  say "$title failed; the whole log is $log" >&2
  return 1
}

pip_install() { # PYTHON TITLE ARGUMENT...
  logged "$2" "$1" -m pip install -c "$here/constraints.txt" "${@:3}"
}
