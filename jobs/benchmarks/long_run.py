"""5,000 steps with all kinds of output. Prints the ranks' resident memory along the way."""

import json
import resource
import tempfile
from pathlib import Path

from mpi4py import MPI

import bigrid_hpc

comm, resident = MPI.COMM_WORLD, {}


def watch(row: dict[str, float]) -> None:
    if row["step"] in (200, 1000, 3000, 5000):
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        resident[row["step"]] = comm.allreduce(pages) * resource.getpagesize() / 1e6


changes = {"mesh.cells": 32, "model.epsilon": 0.04, "time.step": 1e-5, "time.end": 0.05}
changes |= {"output.fields_every": 1e-4, "output.checkpoint_every": 50}
changes |= {"output.integrals.square": "u^2", "output.probes.centre": [0.5, 0.5]}
with tempfile.TemporaryDirectory() as folder:
    bigrid_hpc.run(bigrid_hpc.load_case("circle", changes), comm.bcast(folder), on_step=watch)
if comm.rank == 0:
    print(json.dumps(resident))
