#!/usr/bin/env bash
# Installs the benchmark's peers: FreeFem++ from Debian, and py-pde in an environment of its own.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
source "$here/common.sh"
environment=$here/../../.venv/py-pde

"$here/system.sh" peers || say "going on without FreeFem++"
if [ ! -e "$environment/ready" ]; then
  "$here/../../.venv/bin/python" -m venv "$environment"
  logged "installing py-pde" "$environment/bin/python" -m pip install py-pde==0.59.0
  touch "$environment/ready"
fi
