"""Prints the seconds and megabytes of one supermesh set-up, and the seconds of a time step that uses it.

usage: python supermesh_setup.py bigrid|firedrake CELLS
"""

import ctypes
import json
import re
import sys
import time
from pathlib import Path

from firedrake.supermeshing import assemble_mixed_mass_matrix
from mpi4py import MPI

from bigrid_hpc import load_case
from bigrid_hpc.grids.pairs import plan_grids
from bigrid_hpc.simulation.from_case import build_initial_field, build_model, build_transfer
from bigrid_hpc.simulation.stepper import Stepper


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


who, cells = sys.argv[1], int(sys.argv[2])
case = load_case("circle", {"mesh.cells": cells, "coarse.cells": [cells // 4 + 3, cells // 4 - 1]})
grids = plan_grids(case, MPI.COMM_WORLD)
coarse, fine = grids.coarse.grid(2), grids.fine.grid(2)
ctypes.CDLL(None).malloc_trim(0)  # or freed memory would hide what is needed now
Path("/proc/self/clear_refs").write_text("5")  # resets the peak
before, began = megabytes("VmRSS"), time.perf_counter()
transfer = build_transfer(grids) if who == "bigrid" else assemble_mixed_mass_matrix(coarse.space, fine.space)
figures = [time.perf_counter() - began, megabytes("VmHWM") - before, None]
if who == "bigrid":
    start = build_initial_field(case, grids)
    stepper = Stepper(build_model(case, grids), start, lambda: transfer, case.time, case.solver, {})
    stepper.advance()
    began = time.perf_counter()
    for _ in range(4):
        stepper.advance()
    figures[2] = (time.perf_counter() - began) / 4
print(json.dumps(figures))
