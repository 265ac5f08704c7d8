# Shared by the install scripts, which set `here` to this folder first.
cache=${BIGRID_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/bigrid-hpc}
mkdir -p "$cache/logs"
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

say() { echo "[install] $*"; }

refuse() { say "$@" >&2; exit 1; }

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

keep_wheels_for() { # FACT...: sets `wheels` to the folder for these facts and our versions
  wheels=$cache/wheels-$({
    grep -E '^(petsc|petsc4py|firedrake|libsupermesh|mpi4py|h5py)==' "$here/constraints.txt" | LC_ALL=C sort
    printf '%s\n' "$@"
  } | sha256sum | cut -c1-12)
  mkdir -p "$wheels"
}

build() { # NAME [pip flags]: builds the wheel with `python` unless it is cached
  local name=$1 scratch
  shift
  compgen -G "$wheels/$name-*.whl" >/dev/null && return
  scratch=$(mktemp -d "$wheels/partial.XXXXXX")
  logged "building $name" "$python" -m pip wheel -v --no-deps --no-cache-dir -c "$here/constraints.txt" \
    -w "$scratch" "$@" "$name" || { rm -r "$scratch"; return 1; }
  mv "$scratch"/*.whl "$wheels"
  rmdir "$scratch"
}

install_built() { pip_install "$python" "installing $1" --no-deps "$wheels/$1"-*.whl; }

# A shell that was set up for one of them may have it only as a function, and its path in a variable.
conda_tool() { type -P micromamba || type -P mamba || type -P conda || type -P "${MAMBA_EXE:-${CONDA_EXE:-}}"; }

has_own_mpi() { [[ $(command -v mpicc || echo /usr/bin/) != @(/usr/bin/*|/bin/*) ]]; }

petsc_options() { # ours, unless PETSC_CONFIGURE_OPTIONS replaces them; and then PETSC_EXTRA_OPTIONS
  local hdf5 options=(--with-fortran-bindings=0 --with-x=0 COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2)
  local own_partitioner=(--download-bison --download-ptscotch)
  if [ -n "${PETSC_CONFIGURE_OPTIONS:-}" ]; then
    options=("$PETSC_CONFIGURE_OPTIONS")
  elif has_own_mpi; then
    options+=("--with-hdf5-dir=$HDF5_DIR" "${own_partitioner[@]}")
  else
    hdf5=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi
    options+=(--with-zlib=1 --with-hdf5-include=/usr/include/hdf5/openmpi
      "--with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]")
    if [[ ${PETSC_EXTRA_OPTIONS:-} == *--with-64-bit-indices* ]]; then # Debian's libraries have 32-bit ones
      options+=("${own_partitioner[@]}")
    else
      options+=(--with-ptscotch-include=/usr/include/scotch
        "--with-ptscotch-lib=[libptesmumps.so,libptscotch.so,libptscotcherr.so,libscotch.so]"
        "--with-scalapack-lib=[libscalapack-openmpi.so]" --with-mumps-include=/usr/include
        "--with-mumps-lib=[libdmumps.so,libzmumps.so,libsmumps.so,libcmumps.so,libmumps_common.so,libpord.so]"
        --with-suitesparse-include=/usr/include/suitesparse
        "--with-suitesparse-lib=[libspqr.so,libumfpack.so,libamd.so,libcholmod.so,libklu.so]")
    fi
  fi
  echo "${options[@]}" "${PETSC_EXTRA_OPTIONS:-}"
}
