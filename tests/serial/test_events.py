"""What our kernels and exchanges tell PETSc's log. It cannot be turned off again, so they get their own jobs."""

import json
import sys

import pytest
from commands import finish, launch

#: Prints, for each piece of work: its result without the log and with it, and each event's figures over all ranks.
SCRIPT = """
import json, sys
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from bigrid_hpc import load_case
from bigrid_hpc.runs.run import planned, started
from bigrid_hpc.runtime.exchange import Delivery
from bigrid_hpc.runtime.timing import PHASES

comm = MPI.COMM_WORLD

def solve(cells, element, scheme):
    case = load_case({
        "model": {"epsilon": 0.2},
        "mesh": {"cells": [cells, cells], "element": element},
        "initial": {"u": "0.5 * cos(pi * x) * cos(pi * y)"},
        "time": {"end": 0.003, "step": 0.001, "scheme": scheme},
    })
    stepper = started(case, planned(case, comm), comm)
    return [stepper.advance(case.time.end).energy for _ in range(3)]

def deliver():
    # Five rows of three doubles to each rank, this one included.
    return len(Delivery(np.repeat(np.arange(comm.size), 5), comm).send(np.ones((5 * comm.size, 3))))

def totals(name):
    stages = [0, *(PETSc.Log.Stage(phase).id for phase in PHASES)]
    infos = [PETSc.Log.Event(name).getPerfInfo(stage) for stage in stages]
    keys = "count", "flops", "numMessages", "messageLength"
    return comm.allreduce(np.array([sum(info[key] for info in infos) for key in keys], float))

works = {
    "elements": lambda: solve(8, "triangle", "extrapolated"),
    "more elements": lambda: solve(16, "triangle", "extrapolated"),
    "two grids": lambda: solve(8, "triangle", "bigrid"),
    "tiles": lambda: solve(6, "lattice", "chebyshev"),
    "more tiles": lambda: solve(12, "lattice", "chebyshev"),
    "implicit tiles": lambda: solve(6, "lattice", "extrapolated"),
    "rows": deliver,
}
found = {label: {"unlogged": work()} for label, work in works.items()}
assert not PETSc.Log.isActive()
PETSc.Log.begin()
for label, work in works.items():
    before = {name: totals(name) for name in sys.argv[1:]}
    found[label]["logged"] = work()
    for name in before:
        found[label][name] = dict(zip(("calls", "flops", "messages", "bytes"), totals(name) - before[name]))
if comm.rank == 0:
    print(json.dumps(found))
"""
KERNELS = {
    "elements": ("CellProduct", "CellToPoints", "CellDiagonal", "PointResidual", "PointSums"),
    "two grids": ("FusedCGVectors", "DegreeTransfer", "GridTransfer"),
    "tiles": ("TileStage", "TileSums"),
    "implicit tiles": ("TileProduct", "PastIncrements"),
}
EXCHANGES = {"elements": "GhostExchange", "tiles": "HaloExchange", "rows": "RowExchange"}


@pytest.fixture(scope="module", params=[1, 2, 3])
def logged(request):
    names = [*(name for names in KERNELS.values() for name in names), *EXCHANGES.values()]
    output, _ = finish(launch(SCRIPT, *names, ranks=request.param, program=(sys.executable, "-m", "mpi4py", "-c")))
    return request.param, json.loads(output)


def test_the_log_changes_no_result(logged):
    _, found = logged
    for label, work in found.items():
        assert work["logged"] == work["unlogged"], label


def test_kernels_have_flops_and_no_messages(logged):
    _, found = logged
    for label, names in KERNELS.items():
        for name in names:
            assert found[label][name]["flops"] > 0 and found[label][name]["messages"] == 0, name


def test_flops_grow_with_the_cells_on_any_number_of_ranks(logged):
    ranks, found = logged

    def of_a_call(label, name):
        return found[label][name]["flops"] / (found[label][name]["calls"] / ranks)

    for label, name in (("elements", "CellToPoints"), ("elements", "PointSums"), ("tiles", "TileSums")):
        # Pointwise passes also go over the padding of each rank's last batch of cells.
        assert of_a_call(f"more {label}", name) / of_a_call(label, name) == pytest.approx(4, rel=0.15), name
    # At each of 24² nodes: in both directions, four pairs of neighbours and the scale; then the result and the form.
    assert of_a_call("implicit tiles", "TileProduct") == 24**2 * (2 * (4 * 3 + 2) + 3)


def test_messages_pass_only_between_ranks(logged):
    ranks, found = logged
    for label, name in EXCHANGES.items():
        assert (found[label][name]["messages"] > 0) == (ranks > 1), name
    rows = found["rows"]["RowExchange"]
    ends = 2 * ranks * (ranks - 1)  # PETSc counts a message at both ends, and -log_view halves the sum
    assert (rows["messages"], rows["bytes"]) == (ends, ends * 5 * 3 * 8)
