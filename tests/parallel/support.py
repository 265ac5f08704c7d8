"""Cases and shortcuts for the parallel tests."""

import math
from pathlib import Path

import firedrake
import numpy as np
from mpi4py import MPI

from bigrid_hpc import load_case
from bigrid_hpc.grids.pairs import plan_grids
from bigrid_hpc.schemes import NAMES
from bigrid_hpc.simulation.from_case import build_stepper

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
    return build_stepper(case, plan_grids(case, comm))


def solve(base, comm=MPI.COMM_WORLD, **changes):
    """The stepper at the end, and the records of all steps."""
    stepper, time = start(base, comm, **changes), case_with(base, **changes).time
    records = [stepper.record]
    while stepper.time < time.end and not stepper.record.rate < (time.steady or 0):
        records.append(stepper.advance(time.end))
    return stepper, records


def volume(stepper):
    return (1 + stepper.record.mean) / 2 * stepper.grid.volume


def distance(first, second):
    """In L², between the fields of two steppers on equal grids."""
    difference = first.u - second.u
    return math.sqrt(difference.dot(first.grid.mass @ difference))


def nodal_error(stepper, exact):
    """The largest, against a function of the coordinates."""
    errors = np.abs(stepper.u.array_r - exact(*stepper.grid.points().T))
    return stepper.grid.comm.allreduce(errors.max(initial=0), MPI.MAX)


def as_function(stepper):
    function = firedrake.Function(stepper.grid.space)
    function.dat.data_wo[:] = stepper.u.array_r
    return function


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]
