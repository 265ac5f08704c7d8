"""The cost and the error of seeds that are spread over time."""

import math
import tempfile
import time
from typing import Any

import numpy as np
from mpi4py import MPI

import bigrid_hpc
from bigrid_hpc.runs.run import planned, started
from bigrid_hpc.studies.report import Report
from bigrid_hpc.studies.verification.solving import solve

_AREA_PER_GRAIN = 3000
_END = 50.0
_SITES = ("boundaries", "anywhere")


def anneal(count: int, sites: str, end: float = _END) -> dict[str, Any]:
    """As many seeds as grains."""
    return {
        "model": {"epsilon": 1},
        "mesh": {"size": [round(math.sqrt(count * _AREA_PER_GRAIN))] * 2},
        "grains": {
            "count": count,
            "boundary_energy": "read-shockley",
            "boundary_mobility": "humphreys",
            "stored_energy": 0.15,
        },
        "nucleation": {"count": count, "radius": 10, "during": [0, _END], "sites": sites},
        "time": {"end": end},
        "output": {"format": "vti"},
    }


def seeds_over_time(report: Report) -> None:
    """From 30 to 3,000 seeds and grains at one density, on one core; and 300 beside a step for each seed.

    Seconds are the process's CPU time for a whole run, with its set-up and output, but without imports or compiling.
    """
    cost(3, "boundaries")
    rows = []
    for sites in _SITES:
        before = math.nan
        for count in (30, 300, 3000):
            steps, stages, seconds = cost(count, sites)
            rows.append((sites, count, steps, stages, seconds, seconds / before))
            before = seconds
    report.table(("sites", "seeds", "steps", "stages", "seconds", "over the row above"), rows)
    report.table(
        ("sites", "steps", "with one for each seed", "last fraction", "largest relative difference"),
        [(sites, *error(300, sites)) for sites in _SITES],
    )


def cost(count: int, sites: str) -> tuple[int, int, float]:
    """Steps, stages and seconds."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        summary = bigrid_hpc.run(anneal(count, sites), folder)
        return summary["last"]["step"], summary["work"]["stages"], time.process_time() - began


def error(count: int, sites: str) -> tuple[int, int, float, float]:
    """Compares the recrystallised fraction at every step, until three times the last seed's time."""
    comm = MPI.COMM_SELF
    case = bigrid_hpc.load_case(anneal(count, sites, 3 * _END))
    shared = solve(case, comm).history
    nucleation = started(case, planned(case, comm), comm).nucleation
    assert nucleation
    apart = solve(case, comm, tuple(np.union1d(nucleation.seeds[:, 0], shared["time"]))).history
    expected = np.interp(shared["time"], apart["time"], apart["recrystallised"])
    differences = shared["recrystallised"][expected > 0] / expected[expected > 0] - 1
    return len(shared["time"]) - 1, len(apart["time"]) - 1, float(expected[-1]), float(np.abs(differences).max())
