"""How much memory a case needs, and how much there is."""

import contextlib
import math
import resource
import warnings
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..case.rules import CORRECTED, SECOND_ORDER, WITH_COARSE_GRID
from ..case.schema import Case
from ..errors import BigridWarning, InputError
from ..grids.grid import Level
from ..grids.pairs import GridPair
from ..model.allen_cahn import AllenCahn
from ..model.fields import values_at
from ..model.grain_size import mean_grain
from ..runtime.machine import memory_limit
from ..runtime.parallel import on_root
from ..starts.tables import read_points
from .problem import resting_threshold

# Bytes, fitted to the peaks of runs.
_PER_RANK = 160e6
_FOR_FIREDRAKE = 140e6
_PER_CELL = {2: 250, 3: 500}
_PER_MESH_CELL = {(2, True): 800, (2, False): 1400, (3, True): 600, (3, False): 8000}
_PER_UNKNOWN = 170
_PER_GRAIN_UNKNOWN = 195
_PER_NODE_OF_A_CELL = 20
_PER_GAUSS_POINT = 60
_FULLY_IMPLICIT = 400  # for each unknown: Anderson's history, or the transfers of the paper's schemes
_PER_ENTRY = 12  # of a transfer's matrix: a double and its column
_FOR_THE_SUPERMESH = 40e6
#: The share of a coarse cell's basis functions that are not zero at a node of a nested grid.
_NESTED_FILL = 0.6
#: The allocator keeps some of each freed band, until a rank's arrays are large enough to go back to the system.
_SHARE_KEPT, _MOST_KEPT = 0.5, 600e6
#: Explicit stages keep four vectors. One field takes its first steps in double precision, and grains in single.
_PER_STAGED_UNKNOWN, _PER_STAGED_GRAIN_UNKNOWN = 4 * 8, 4 * 4
_PER_TILE = 100
#: In units of ε: how much wider than the tails the band of a grain's elements is, for its margin of whole cells.
_GRAIN_MARGIN = 1.5
#: A case is refused only if it needs this many times the memory that is present, since the estimate is rough.
_FAR_PAST = 1.5
_SAMPLES = 40_000


def active_share(case: Case, grids: GridPair, model: AllenCahn, comm: MPI.Comm) -> float:
    """Collective. Pieces per cell at the start, by a model or by sampling. Interfaces that lengthen later need more."""
    dimension = grids.fine.dimension
    spacing = grids.fine.spacing
    epsilon = case.model.epsilon
    volume = grids.fine.cell_count * spacing**dimension / (math.factorial(dimension) if grids.fine.simplex else 1)
    sides = case.mesh.size or [volume ** (1 / dimension)] * dimension
    paced = model.paced(np.cumsum([case.mesh.origin or [0.0] * dimension, sides], axis=0), case.time.end)
    threshold = resting_threshold(paced, case.time.tolerance, case.solver.tolerance, case.time.end)
    # The band around an interface ends on each side where the tail 2 exp(−√2 x/ε) falls to half the threshold.
    width = math.sqrt(2) * math.log(4 / threshold) * epsilon
    if case.grains.is_given:
        width += 0 if grids.fine.is_lattice else _GRAIN_MARGIN * epsilon
        count = grain_count(case, dimension, comm)
        size, spread = volume / count, dimension
        if case.mesh.shape:
            size, spread = mean_grain(count, case.mesh.volume, case.mesh.bounding_box[1])
        ratio = (width + spacing) / size ** (1 / spread)
        return min((1 + ratio) ** spread - max(0, 1 - ratio) ** spread, count)
    rests = case.time.scheme in SECOND_ORDER and case.solver.active_cells and model.source is None
    if not (rests and case.mesh.size and case.initial.u and not case.initial.noise and len(model.resting_values)):
        return 1.0
    generator = np.random.default_rng(0)
    points = np.array(case.mesh.origin) + generator.random((_SAMPLES, dimension)) * case.mesh.size
    reach = (width + spacing) / 8
    formula = case.formula(case.initial.u)
    wells = model.resting_values
    values = np.array(
        [values_at(formula, points + shift * reach) for shift in (*np.eye(dimension), *-np.eye(dimension))]
    )
    distances = np.abs(values[..., None] - wells).max(axis=0).min(axis=1)
    return float(np.mean(~(distances < 2e-3 * model.potential.amplitude)))


def estimate(case: Case, grids: GridPair, share: float, ranks: int) -> float:
    """Bytes over all ranks."""
    level = grids.fine
    degree = grids.degree
    is_box = case.mesh.is_grid
    if case.takes_stages:
        per_unknown = _PER_STAGED_GRAIN_UNKNOWN if case.grains.is_given else _PER_STAGED_UNKNOWN
        per_cell = _PER_CELL[level.dimension] / 2 + share * (degree**level.dimension * per_unknown + _PER_TILE)
        return ranks * _PER_RANK + level.cell_count * per_cell
    nodes = _nodes_of_a_cell(level, degree)
    per_rank = _PER_RANK
    per_cell = _PER_CELL[level.dimension]
    if not is_box:
        per_rank += _FOR_FIREDRAKE
        per_cell += _PER_MESH_CELL[level.dimension, level.simplex] + 8 * nodes
    per_node = _PER_NODE_OF_A_CELL
    if case.mesh.quadrature != "lobatto":
        per_node += 2 * _PER_GAUSS_POINT if case.grains.is_given else _PER_GAUSS_POINT
    per_piece = 0 if level.is_lattice else nodes * per_node
    per_unknown = _PER_GRAIN_UNKNOWN if case.grains.is_given else _PER_UNKNOWN
    if case.time.scheme not in CORRECTED:
        per_unknown += _FULLY_IMPLICIT
    active = share * (level.cell_count * per_piece + level.estimated_unknowns(degree) * per_unknown)
    total = ranks * per_rank + level.cell_count * per_cell + active + min(_SHARE_KEPT * active, ranks * _MOST_KEPT)
    if not _uses_coarse_mesh(case, grids, share):
        return total
    coarse_share = grids.coarse.estimated_unknowns(grids.coarse_degree) / level.estimated_unknowns(degree)
    total += active * coarse_share + (0 if grids.nested else ranks * _FOR_THE_SUPERMESH)
    # The band has a copy of its rows. A whole copy is made for a moment to sum them over ranks, or at a curved wall.
    is_copied = not grids.nested and (ranks > 1 or not is_box)
    copies = 1 + max(share if case.time.scheme in CORRECTED else 0, is_copied)
    return total + copies * _PER_ENTRY * _prolongation_entries(grids)


def _nodes_of_a_cell(level: Level, degree: float) -> float:
    if level.simplex:
        return math.prod((degree + k) / k for k in range(1, level.dimension + 1))
    return (degree + 1) ** level.dimension


def _uses_coarse_mesh(case: Case, grids: GridPair, share: float) -> bool:
    """Whether the run is sure to. Unless one is named, `auto` seldom does, and `bigrid` only while no cell rests."""
    scheme = case.time.scheme
    if scheme not in WITH_COARSE_GRID:
        return False
    if case.coarse.is_given or scheme not in CORRECTED:
        return True
    return scheme != "auto" and grids.coarse.cell_count < grids.fine.cell_count and (share == 1 or grids.degree == 1)


def _prolongation_entries(grids: GridPair) -> float:
    """Through a supermesh, a row has the nodes of the coarse cells that meet the fine ones around its node.

    They count as one simplex, widened by a number of fine cells that is fitted to boxes and Gmsh meshes. That number
    falls with the degree, since fewer of the nodes are vertices.
    """
    rows = grids.fine.estimated_unknowns(grids.degree)
    if grids.nested:
        return rows * _NESTED_FILL * _nodes_of_a_cell(grids.coarse, grids.coarse_degree)
    ratio = (grids.coarse.cell_count / grids.fine.cell_count) ** (1 / grids.fine.dimension)
    width = 1 + (1.3 + 1 / grids.degree) * ratio
    return rows * _nodes_of_a_cell(grids.coarse, grids.coarse_degree * width)


def available(comm: MPI.Comm) -> float:
    """Bytes over all nodes."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), memory_limit()))).values())


def peak() -> int:
    """This rank's, in bytes."""
    with contextlib.suppress(OSError, IndexError):
        # getrusage would count the peak of the process that started this one.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def check_fits(case: Case, grids: GridPair, model: AllenCahn, comm: MPI.Comm) -> None:
    present = available(comm)
    total = grids.fine.estimated_unknowns(grids.degree)
    fits_anyway = not case.grains.is_given and estimate(case, grids, 1.0, comm.size) < present / 2
    share = 1.0 if fits_anyway else active_share(case, grids, model, comm)
    needed = estimate(case, grids, share, comm.size)
    verdict = f"about {total:.3g} unknowns need about {needed / 1e9:.3g} GB, and there are {present / 1e9:.3g} GB"
    if needed > _FAR_PAST * present:
        if (coarse := grids.coarse.estimated_unknowns(grids.coarse_degree)) > total:
            raise InputError(f"the coarse grid is too large, with {coarse:.3g} unknowns. Give [coarse] fewer cells.")
        raise InputError(f"the mesh is too large: {verdict}. Use fewer cells, or more nodes.")
    if not case.takes_stages and (
        max(total * (share if case.mesh.is_grid else max(share, 1)), grids.fine.cell_count)
        > np.iinfo(PETSc.IntType).max
    ):
        raise InputError(f"{total:.3g} unknowns overflow PETSc's indices. See docs/install.md for 64-bit ones.")
    if needed > 0.9 * present:
        warnings.warn(f"memory may run out: {verdict}.", BigridWarning, stacklevel=1)
    elif case.nucleation.is_given and (most := estimate(case, grids, 1.0, comm.size)) > present:
        warnings.warn(
            f"memory may run out as the seeds grow: {verdict}, but with every cell active they need {most / 1e9:.3g} "
            "GB. Watch the history's active column, or use more nodes.",
            BigridWarning,
            stacklevel=1,
        )


def grain_count(case: Case, dimension: int, comm: MPI.Comm) -> int:
    """Collective."""
    grains = case.grains
    if grains.image:
        from ..starts.labels import count_labels  # SciPy is slow to import

        return count_labels(Path(grains.image), comm, grains.label_keys)
    if blocks := grains.blocks_file(case.mesh.file):
        from ..grids.reading import read_mesh

        return on_root(comm, lambda: len(np.unique(read_mesh(Path(blocks), grains.array).blocks)))
    points = read_points(Path(grains.points), dimension) if isinstance(grains.points, str) else grains.points
    return grains.count or len(points if points is not None else grains.shapes or ())
