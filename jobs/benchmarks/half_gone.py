"""Voronoi grains of a given mean diameter, until half are gone. Prints what that cost.

usage: half_gone.py DIMENSION GRAINS DIAMETER_IN_EPSILON
"""

import json
import math
import signal
import sys
import tempfile

from mpi4py import MPI

import bigrid_hpc

dimension, count, diameter = map(int, sys.argv[1:])
side = diameter * (count * math.pi / (2 * dimension)) ** (1 / dimension)
case = {
    "model": {"epsilon": 1},
    "mesh": {"size": [side] * dimension, "periodic": list("xyz"[:dimension])},
    "grains": {"count": count},
    "time": {"end": 1e6},
    "output": {"fields": False},
}


def stop_when_done(row: dict[str, float]) -> None:
    if row["grains"] <= count / 2:
        signal.raise_signal(signal.SIGUSR1)


with tempfile.TemporaryDirectory() as folder:
    summary = bigrid_hpc.run(case, MPI.COMM_WORLD.bcast(folder), on_step=stop_when_done)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(summary))
