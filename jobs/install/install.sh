#!/usr/bin/env bash
# Fills .venv with whatever is missing, using as much of the machine's own stack as there is.
# docs/install.md describes the routes.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
source "$here/common.sh"
root=$(cd "$here/../.." && pwd)
venv=$root/.venv
base=${PYTHON:-python3}
routes=(firedrake site debian conda) # the first that fits is taken

# Where the chosen Python keeps Firedrake, unless that is our own environment.
own_firedrake=$("$base" - "$venv" 2>/dev/null <<'PY' || true
import importlib.util, sys
if sys.prefix != sys.argv[1] and importlib.util.find_spec("firedrake"):
    print(*(f"import site; site.addsitedir({path!r})" for path in sys.path if path.endswith("-packages")), sep="\n")
PY
)

check_cluster_tools() {
  local missing=()
  for tool in mpicc mpicxx mpifort make patchelf; do command -v $tool >/dev/null || missing+=("$tool"); done
  if [ -z "${HDF5_DIR:-}" ] && ! pkg-config --exists hdf5-openmpi 2>/dev/null; then
    missing+=("a parallel HDF5 (set HDF5_DIR)")
  fi
  if [ -n "${PETSC_DIR:-}" ]; then
    grep -qsE 'define PETSC_VERSION_MINOR +26\b' "$PETSC_DIR/include/petscversion.h" ||
      missing+=("PETSc 3.26 in PETSC_DIR=$PETSC_DIR (unset it to have one built)")
  else
    [ -n "${PETSC_CONFIGURE_OPTIONS:-}${HDF5_DIR:-}" ] || missing+=("HDF5_DIR, or your own PETSC_CONFIGURE_OPTIONS")
  fi
  ((${#missing[@]} == 0)) && return
  say "this machine's own stack lacks the following; load their modules and run make again:" >&2
  printf '  - %s\n' "${missing[@]}" >&2
  refuse "or take the whole stack from conda-forge: make install BIGRID_ROUTE=conda"
}

fits() { # ROUTE
  case $1 in
    firedrake) [ -n "$own_firedrake" ] ;;
    site) [ -n "${PETSC_DIR:-}" ] || has_own_mpi ;;
    debian) command -v apt-get >/dev/null && [ "$(id -u)" = 0 ] ;;
    conda) conda_tool >/dev/null && [ ! -e "$venv/pyvenv.cfg" ] ;; # it cannot take over a Python environment
  esac
}

chosen_route() {
  local named=${BIGRID_ROUTE:-} kept="" route
  [ ! -e "$venv/route" ] || kept=$(<"$venv/route")
  [ ! -d "$venv/conda-meta" ] || kept=conda
  if [ -n "$named" ] && [[ " ${routes[*]} " != *" $named "* ]]; then
    refuse "BIGRID_ROUTE=$named names no route. Unset it, or choose from: ${routes[*]}"
  elif [[ -n $named && -n $kept && $named != "$kept" || $named = conda && -z $kept && -e $venv/pyvenv.cfg ]]; then
    refuse "$venv was made by another route than $named. Remove that folder, or unset BIGRID_ROUTE"
  fi
  [ -z "$kept$named" ] || { echo "${kept:-$named}"; return; }
  for route in "${routes[@]}"; do
    if fits "$route"; then echo "$route"; return; fi
  done
  echo debian # its packages may be there already, or sudo may install them
}

make_venv() {
  "$here/system.sh" gmsh || say "going on; mesh files need those libraries, built-in shapes do not"
  "$base" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    refuse "Python 3.11 or later is needed. Load one, or name it: make install PYTHON=python3.11"
  [ -x "$venv/bin/pip" ] || "$base" -m venv "$venv"
  echo "$route" >"$venv/route"
}

route=$(chosen_route)
python=$venv/bin/python
case $route in
  firedrake)
    fits firedrake || refuse "$base has no Firedrake to borrow. Load one, or name its Python: make install PYTHON=..."
    say "using the Firedrake of $(command -v "$base")"
    (cd "$root" && "$base" -W ignore -m bigrid_hpc.runtime.stack) || exit 1
    make_venv
    echo "$own_firedrake" >"$("$python" -c 'import site; print(site.getsitepackages()[0])')/own-firedrake.pth"
    ;;
  site)
    say "using this machine's MPI${PETSC_DIR:+, and the PETSc in $PETSC_DIR}"
    check_cluster_tools
    make_venv
    "$here/stack.sh" "$python"
    ;;
  debian)
    say "using Debian's packages"
    "$here/system.sh" stack || refuse "ask for those packages, or put micromamba, mamba or conda on the PATH," \
      "or load modules for MPI and parallel HDF5, or for Firedrake; see docs/install.md"
    make_venv
    "$here/stack.sh" "$python"
    ;;
  conda)
    conda_tool >/dev/null || refuse "the conda route needs micromamba, mamba or conda on the PATH"
    say "using conda-forge, through $(conda_tool)"
    for name in PYTHON PETSC_{DIR,EXTRA_OPTIONS,CONFIGURE_OPTIONS} HDF5_DIR; do
      [ -z "${!name:-}" ] || say "$name is not used: this route brings its own Python, PETSc and HDF5"
    done
    "$here/conda.sh" "$venv"
    echo "$route" >"$venv/route"
    ;;
esac

if [ "$route" = firedrake ]; then
  # No pins here: they would hide the libraries that this Firedrake was built against.
  logged "installing bigrid-hpc" "$python" -m pip install -e "$root[test]"
else
  pip_install "$python" "installing bigrid-hpc" -e "$root[test]"
fi
# pip compiles nothing in an editable install, and where Python may not write, every rank would at every start.
"$python" -m compileall -q "$root/bigrid_hpc"
say "done. To use the bigrid command: source .venv/bin/activate"
