"""Prints the seconds and megabytes of one supermesh set-up.

usage: python supermesh_setup.py bigrid|firedrake CELLS
"""

import ctypes
import json
import re
import sys
import time
from pathlib import Path

import firedrake
from firedrake.supermeshing import assemble_mixed_mass_matrix

from bigrid_hpc import Supermesh


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


who, cells = sys.argv[1], int(sys.argv[2])
shapes = (cells // 4 + 3, cells // 4 - 1), (cells, cells)
coarse, fine = (firedrake.FunctionSpace(firedrake.UnitSquareMesh(*shape), "CG", 2) for shape in shapes)
ctypes.CDLL(None).malloc_trim(0)  # or freed memory would hide what is needed now
Path("/proc/self/clear_refs").write_text("5")  # resets the peak
before, began = megabytes("VmRSS"), time.perf_counter()
transfer = (Supermesh if who == "bigrid" else assemble_mixed_mass_matrix)(coarse, fine)
print(json.dumps([time.perf_counter() - began, megabytes("VmHWM") - before]))
