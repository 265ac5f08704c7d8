"""How much memory a case needs, and how much there is."""

import math
import resource
import warnings
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import BigridWarning, InputError
from ..grids.grid import Level
from ..grids.pairs import GridPair
from ..machine import memory_limit

# Within 20% of the peaks of runs with the default scheme, at degrees 1 to 3.
_PER_RANK = 300e6
_PER_CELL = {(2, True): 800, (2, False): 1400, (3, True): 600, (3, False): 8000}
_PER_UNKNOWN = 250
_PER_COUPLING = 24
_FAR_PAST = 1.5


def estimate(grids: GridPair, ranks: int) -> float:
    """Bytes over all ranks."""
    coarse = _needs(grids.coarse, grids.coarse_degree) if grids.coarse is not grids.fine else 0
    return _PER_RANK * ranks + (_needs(grids.fine, grids.degree) + coarse) * (1 if grids.nested else 1.5)


def available(comm: Any) -> float:
    """Bytes over all nodes, within any limit that the scheduler or a container has set."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), memory_limit()))).values())


def peak() -> int:
    """This rank's, in bytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def check_fits(grids: GridPair, comm: Any) -> None:
    needed, present = estimate(grids, comm.size), available(comm)
    unknowns = max(grids.fine.estimated_unknowns(grids.degree), grids.coarse.estimated_unknowns(grids.coarse_degree))
    verdict = f"about {unknowns:.3g} unknowns need about {needed / 1e9:.3g} GB, and there are {present / 1e9:.3g} GB"
    if needed > _FAR_PAST * present:
        raise InputError(f"the mesh is too large: {verdict}. Use fewer cells, or more nodes.")
    if max(unknowns, grids.fine.cell_count) > np.iinfo(PETSc.IntType).max:
        raise InputError(f"{unknowns:.3g} unknowns overflow PETSc's indices. See docs/install.md for 64-bit ones.")
    if needed > 0.9 * present:
        warnings.warn(f"memory may run out: {verdict}.", BigridWarning, stacklevel=1)


def _needs(level: Level, degree: int) -> float:
    nodes = math.comb(degree + level.dimension, degree) if level.simplex else (degree + 1) ** level.dimension
    per_cell = _PER_CELL[level.dimension, level.simplex] + _PER_COUPLING * nodes**2
    return level.cell_count * per_cell + level.estimated_unknowns(degree) * _PER_UNKNOWN
