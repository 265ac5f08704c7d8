#!/usr/bin/env bash
# Installs the Debian packages of one group that are missing, or names them when it may not.
# usage: system.sh stack|gmsh|slurm|peers
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
source "$here/common.sh"

case $1 in
  stack) wanted=(build-essential cmake python3-dev python3-venv git gfortran libopenmpi-dev openmpi-bin
    libopenblas-dev libhdf5-openmpi-dev libptscotch-dev libmumps-dev libscalapack-openmpi-dev
    libsuitesparse-dev libhwloc-dev zlib1g-dev ninja-build pkg-config patchelf) ;;
  gmsh) wanted=(libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1) ;;
  slurm) wanted=(slurm-wlm munge) ;;
  peers) wanted=(freefem++) ;;
  *) say "unknown group $1: choose stack, gmsh, slurm or peers" >&2; exit 2 ;;
esac

if ! command -v dpkg-query >/dev/null; then
  say "this is not Debian: provide the equivalents of ${wanted[*]}" >&2
  exit 1
fi

missing=()
for package in "${wanted[@]}"; do
  [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
done
((${#missing[@]})) || exit 0

as_root=()
if ((EUID != 0)); then
  if command -v sudo >/dev/null && { sudo -n true 2>/dev/null || { [ -t 0 ] && sudo -v; }; }; then
    as_root=(sudo)
  else
    say "without root these packages cannot be installed: ${missing[*]}" >&2
    exit 1
  fi
fi
logged "updating package lists" "${as_root[@]}" apt-get update
logged "installing $1 packages" "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
  apt-get install -y --no-install-recommends "${missing[@]}"
