#!/usr/bin/env bash
# Builds PETSc, Firedrake and their MPI-linked dependencies as wheels, once, and installs them.
# usage: stack.sh PYTHON      (the interpreter of the virtual environment to fill)
# With PETSC_DIR set, that PETSc is used instead of building one.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
source "$here/common.sh"
python=$1
PATH=$(dirname "$python"):$PATH

# A wheel is only valid for the Python, MPI and PETSc that it was linked against.
keep_wheels_for "$("$python" -c 'import sys, sysconfig; print(sys.version_info[:2], sysconfig.get_platform())')" \
  "$(mpicc -show)" "${PETSC_DIR:-} ${PETSC_ARCH:-} ${PETSC_CONFIGURE_OPTIONS:-}${PETSC_EXTRA_OPTIONS:-}${HDF5_DIR:-}"

pip_install "$python" "installing build tools" -U \
  pip setuptools wheel numpy cython pkgconfig pybind11 petsctools rtree firedrake-rtree

if [ -z "${PETSC_DIR:-}" ]; then
  compgen -G "$wheels/firedrake-*.whl" >/dev/null || say "the stack takes about 13 minutes on two cores, once; it is kept in $wheels"
  PETSC_CONFIGURE_OPTIONS=$(petsc_options) build petsc --no-build-isolation
  install_built petsc
  PETSC_DIR=$("$python" -m petsc --prefix)
  export PETSC_DIR
fi

# The bindings are glue, so light optimisation costs nothing at run time and halves the build.
CFLAGS="-O1 -g0" build petsc4py --no-build-isolation &
petsc4py_build=$!
CFLAGS="-O1 -g0" build mpi4py --no-binary mpi4py
install_built mpi4py
if [ -z "${HDF5_DIR:-}" ] && pkg-config --exists hdf5-openmpi; then export HDF5_PKGCONFIG_NAME=hdf5-openmpi; fi
CFLAGS="-O1 -g0" CC=mpicc HDF5_MPI=ON build h5py --no-binary h5py --no-build-isolation
build libsupermesh
wait "$petsc4py_build"
for name in h5py petsc4py libsupermesh; do install_built "$name"; done
"$python" "$here/relocate.py"

build firedrake --no-build-isolation
pip_install "$python" "installing firedrake" "$wheels"/firedrake-*.whl
"$python" "$here/relocate.py"
