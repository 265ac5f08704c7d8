#!/usr/bin/env bash
# Makes a conda environment with Python, compilers, MPI and PETSc, and builds the rest of the stack into it.
# usage: conda.sh FOLDER
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
source "$here/common.sh"
prefix=$1
python=$prefix/bin/python
tool=$(conda_tool)

# MPI's compiler wrappers split their paths at spaces, and the linker at commas and colons.
[[ $prefix != *[[:space:],:\|\&\#\\]* ]] ||
  refuse "the compilers cannot work in $prefix. Move the clone to a path with no space and none of , : | & # \\"

mapfile -t packages < <(grep -vE '^(#|$)' "$here/conda-packages.txt"
  grep -E '^(numpy|mpi4py|petsc|petsc4py)==' "$here/constraints.txt")
if [ -d "$prefix/conda-meta" ]; then verb=install; else verb=create; fi
logged "installing from conda-forge" "$tool" $verb --yes --prefix "$prefix" \
  --override-channels --channel conda-forge "${packages[@]}"

# The environment names its own compilers by their paths. So it needs no variable, on whatever node a rank starts.
# Firedrake knows GCC only by the names gcc and g++.
for pair in mpicc:gcc mpic++:g++ mpifort:gfortran; do
  sed -i --follow-symlinks "s|^compiler=.*|compiler=$prefix/bin/${pair#*:}|" \
    "$prefix/share/openmpi/${pair%:*}-wrapper-data.txt"
done
sed -i -E "s#^(CC|CXX|FC) = (mpi)#\1 = $prefix/bin/\2#" "$prefix/lib/petsc/conf/petscvariables"

settings=$prefix/etc/openmpi-mca-params.conf
sed -i '/^# bigrid-hpc/,$d' "$settings" # this also parts the file from its twin in conda's cache
cat >>"$settings" <<'END'
# bigrid-hpc: ranks that are started through ssh find the `bigrid` command.
mca_base_env_list = PATH
# Unlike a usual Open MPI, this one tries IPv6, and every rank complains of an address that leads nowhere.
btl_tcp_disable_family = 6
END

# Like the other routes' .venv, it has bin/activate, and ignores the packages in ~/.local.
echo "include-system-site-packages = false" >"$prefix/pyvenv.cfg"
"$python" -c 'import sys, venv; maker = venv.EnvBuilder(); maker.setup_scripts(maker.ensure_directories(sys.prefix))'

# What a site's modules or another environment have set would mix their stack into this one.
unset PETSC_DIR PETSC_ARCH PYTHONPATH CPATH C_INCLUDE_PATH CPLUS_INCLUDE_PATH LIBRARY_PATH LD_LIBRARY_PATH \
  CMAKE_PREFIX_PATH CMAKE_ARGS {C,CPP,CXX,F,LD}FLAGS OMPI_{CC,CXX,FC} MPI_HOME
export PATH=$prefix/bin:$PATH CC=mpicc CXX=mpicxx FC=mpifort HDF5_DIR=$prefix

# A wheel is only valid for the folder and the packages that it was linked against.
keep_wheels_for "$prefix" "$prefix"/conda-meta/{python,petsc,petsc4py,openmpi,mpi4py,hdf5,gcc}-[0-9]*.json
pip_install "$python" "installing build tools" \
  setuptools cython pkgconfig pybind11 petsctools rtree firedrake-rtree

# h5py only hands arrays on to HDF5, so it loses nothing unoptimised. Firedrake's modules loop over cells.
CFLAGS="-O0 -g0" HDF5_MPI=ON build h5py --no-binary h5py --no-build-isolation &
h5py_build=$!
build libsupermesh
install_built libsupermesh
CFLAGS="-O1 -g0" CXXFLAGS="-O0 -g0" build firedrake --no-build-isolation
wait "$h5py_build"
pip_install "$python" "installing firedrake" "$wheels"/{h5py,firedrake}-*.whl
