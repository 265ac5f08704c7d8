"""Cases and shortcuts for the parallel tests."""

import os
import signal
from pathlib import Path

import numpy as np
from mpi4py import MPI

from bigrid_hpc import load_case
from bigrid_hpc.grids.pairs import plan_grids
from bigrid_hpc.operators.cell_loop import CellLoop
from bigrid_hpc.runs.run import started
from bigrid_hpc.schemes import NAMES

MESHES = Path(__file__).parents[2] / "meshes"
SCHEMES = list(NAMES)
BIGRID_SCHEMES = ["bigrid", "bigrid-stabilized", "bigrid-linearized"]

SMOOTH = {
    "model": {"epsilon": 0.1},
    "mesh": {"cells": [16, 16]},
    "initial": {"u": "0.5 * cos(pi * x) * cos(pi * y)"},
    "time": {"end": 0.1, "step": 0.005},
}
QUARTER_CIRCLE = {
    "model": {"epsilon": 0.03},
    "mesh": {"shape": "rectangle"},
    "initial": {"u": "tanh((0.7 - sqrt(x^2 + y^2)) / (sqrt(2) * epsilon))"},
    "time": {"end": 0.144},
}


def case_with(base, **changes):
    """model__epsilon=1 sets model.epsilon."""
    return load_case(base, {key.replace("__", "."): value for key, value in changes.items()})


def start(base, comm=MPI.COMM_WORLD, **changes):
    case = case_with(base, **changes)
    return started(case, plan_grids(case, comm), comm)


def solve(base, comm=MPI.COMM_WORLD, **changes):
    """The stepper at the end, and the records of all steps."""
    stepper, time = start(base, comm, **changes), case_with(base, **changes).time
    records = [stepper.record]
    while stepper.time < time.end and not (time.steady and stepper.is_steady(time.steady, time.end)):
        records.append(stepper.advance(time.end))
    return stepper, records


def volume(stepper):
    return (1 + stepper.record.mean) / 2 * stepper.grid.volume


def distance(first, second):
    """In L², between the fields of two steppers on equal grids."""
    first, second = first.tracker.on_all_cells(), second.tracker.on_all_cells()
    return first.loop.norm(first.u - second.u)


def nodal_error(stepper, exact):
    """The largest, against a function of the coordinates."""
    state = stepper.tracker.on_all_cells()
    errors = np.abs(state.u - exact(*state.band.points().T))
    return stepper.grid.comm.allreduce(errors.max(initial=0), MPI.MAX)


def l2_error(stepper, exact):
    """By a quadrature of far higher degree than the solver's."""
    state = stepper.tracker.on_all_cells()
    loop = CellLoop(state.band, 12)
    return stepper.grid.comm.allreduce(loop.weights @ (loop.at_points(state.u) - exact(*loop.points.T)) ** 2) ** 0.5


def on_root(comm, work):
    comm.Barrier()
    return comm.bcast(work() if comm.rank == 0 else None)


def reference(base, measure, **changes):
    """`measure(stepper, records)` of a run to compare with. One rank makes it, which is quicker for a small problem."""
    return on_root(MPI.COMM_WORLD, lambda: measure(*solve(base, MPI.COMM_SELF, **changes)))


def reference_volume(base, **changes):
    return reference(base, lambda stepper, _: volume(stepper), **changes)


def reference_energy(base, **changes):
    return reference(base, lambda stepper, _: stepper.record.energy, **changes)


def signal_at(step, comm):
    """Only the last rank gets the signal."""

    def on_step(row):
        if row["step"] == step and comm.rank == comm.size - 1:
            os.kill(os.getpid(), signal.SIGUSR1)

    return on_step


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]
