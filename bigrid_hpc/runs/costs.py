"""The machine's side of a summary: versions, sizes, seconds and memory."""

import collections
import dataclasses
import importlib.metadata
import os
import platform

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .. import __version__
from ..json_types import JsonDict
from ..runtime import machine
from ..runtime.timing import seconds_by_phase
from ..simulation import memory
from ..simulation.stepper import Stepper


def setting(stepper: Stepper) -> JsonDict:
    """Collective. What does not change during a launch."""
    comm = stepper.grid.comm
    cores: dict[str, set[int]] = collections.defaultdict(set)
    placements = comm.allgather((MPI.Get_processor_name(), os.sched_getaffinity(0)))
    for node, allowed in placements:
        cores[node] |= allowed
    ranks_per_node = collections.Counter(node for node, _ in placements)
    return {
        "versions": {
            "bigrid-hpc": __version__,
            "firedrake": importlib.metadata.version("firedrake"),
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "mpi": " ".join(MPI.Get_library_version().replace(",", "\n").splitlines()[0].split()),
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
        "machine": machine.description(),
        "ranks": comm.size,
        "nodes": len(cores),
        "oversubscribed": any(count > len(cores[node]) for node, count in ranks_per_node.items()),
    }


def sizes(stepper: Stepper) -> JsonDict:
    """Collective. A coarse grid counts once it has been solved on."""
    band = stepper.state.band
    coarse_grids = stepper.coarse_grids
    return {
        "unknowns": {
            "fine": stepper.grid.size,
            "coarse": coarse_grids[0].unknowns if coarse_grids else 0,
            "active": band.size,
        },
        "coarse_grids": [dataclasses.asdict(use) for use in coarse_grids],
        "preconditioners": [{**dataclasses.asdict(use), "text": str(use)} for use in stepper.preconditioners],
        "preconditioner": next((str(use) for use in stepper.preconditioners if use.grid == "fine"), None),
        # The busiest rank over the mean. Waiting hides imbalance from the timers, so count the work.
        "load_imbalance": max(band.comm.allgather(len(band.fields))) * band.comm.size / band.piece_count
        if band.piece_count
        else 1.0,
    }


def spent(comm: MPI.Comm, since: dict[str, float]) -> JsonDict:
    """Collective. Seconds are the mean over the ranks, so that the phases add up."""
    seconds, peaks = zip(*comm.allgather((seconds_by_phase(since), memory.peak())), strict=True)
    return {
        "seconds_by_phase": {name: float(np.mean([rank[name] for rank in seconds])) for name in seconds[0]},
        "peak_memory_bytes": {"total": sum(peaks), "largest_rank": max(peaks)},
    }
