"""The matrix that evaluates a distributed field at any rank's points.

The matrix is the prolongation between nested grids. Its search, `locate`, also serves probes and checkpoints.
"""

import dataclasses

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError
from ..grids.cells import Cells
from ..grids.search import bring, overlaps_in_batches
from ..grids.space import Space

#: A point this little outside a cell, in cell sizes, is inside but for rounding.
_INSIDE = 1e-9
#: How far outside a mesh, in cell sizes, a point still takes the nearest cell's polynomial.
REACH = 1.5
#: The search takes this many points at a time. Each may lie in the boxes of dozens of cells.
_BATCH = 4096
_CURVE_BITS = 10  # for each direction
# Equally near cells are told apart by a nudge, not by their order, which depends on the partition.
_NUDGE = 1e-7 * np.array([0.7548776662, 0.5698402910, 0.3247179572])


class OutsideMesh(InputError):
    def __init__(self, point: list[float]) -> None:
        super().__init__(point)
        self.point = point

    def __str__(self) -> str:
        return f"the point {self.point} lies outside the mesh. Both meshes must cover the same domain."


@dataclasses.dataclass
class Location:
    unknowns: np.ndarray  # of each point's cell
    reference: np.ndarray  # each point in its cell's reference coordinates
    vertices: np.ndarray | None


def locate(
    cells: Cells,
    points: np.ndarray,
    comm: MPI.Comm,
    reach: float = REACH,
    with_vertices: bool = False,
    must_find: bool = True,
) -> Location:
    """Collective. The cell of each point: the one around it, or the nearest within `reach` cell sizes.

    A point without one raises `OutsideMesh` or, if `must_find` is off, gets the unknowns −1.
    """
    count = len(points)
    vertices = np.empty((count, *cells.vertices.shape[1:])) if with_vertices else None
    found = Location(
        np.full((count, cells.unknowns.shape[1]), -1, dtype=cells.unknowns.dtype), np.empty_like(points), vertices
    )
    missing = in_compact_order(points)
    # The search widens in turn, so that only points outside the mesh pay for the wide ones.
    margins = (_INSIDE, reach / 6, reach) if reach > _INSIDE else (_INSIDE,)
    for margin in margins:
        queries = np.broadcast_to(points[missing, None], (len(missing), 2, points.shape[1]))
        nearby = bring(cells, queries, margin, comm)
        settled = np.zeros(len(missing), dtype=bool)
        for query, cell, near in overlaps_in_batches(queries, nearby.boxes(margin), _BATCH):
            some = nearby.holding(nearby.vertices[near], nearby.unknowns[near])
            reference = some.reference_points(cell, points[missing[query]])
            excess = cells.geometry.excess(reference)
            is_last_resort = margin == reach and reach > _INSIDE
            # The excess is in reference coordinates, where a distance can be several times that in cell sizes.
            best = np.flatnonzero(excess <= (3 * reach if is_last_resort else margin))
            if margin != _INSIDE or with_vertices:
                best = best[np.lexsort((_nudged_excess(some, cell[best], points[missing[query[best]]]), query[best]))]
            best = best[np.diff(query[best], prepend=-1) > 0]  # the first cell of each point
            settled[query[best]] = True
            rows = missing[query[best]]
            found.unknowns[rows] = some.unknowns[cell[best]]
            found.reference[rows] = reference[best]
            if found.vertices is not None:
                found.vertices[rows] = some.vertices[cell[best]]
        missing = missing[~settled]
        lost = [point for point in comm.allgather(points[np.sort(missing)[:1]].tolist()) if point]
        if not lost:
            return found
    if not must_find:
        return found
    raise OutsideMesh([float(f"{coordinate:.6g}") for coordinate in lost[0][0]])


def in_compact_order(points: np.ndarray) -> np.ndarray:
    """Their order along Morton's curve, in which a batch of them is near few cells, and needs only a small tree."""
    if len(points) <= _BATCH:
        return np.arange(len(points))
    offsets = points - points.min(axis=0)
    sites = (offsets.T * ((2**_CURVE_BITS - 1) / (offsets.max() or 1))).astype(np.int32, order="C")
    positions = np.zeros(len(points), np.int32)
    for bit in reversed(range(_CURVE_BITS)):
        for along in sites:
            positions = positions << 1 | along >> bit & 1
    return np.argsort(positions)


def _nudged_excess(cells: Cells, cell: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How far each point lies outside its cell, in reference coordinates, once `_NUDGE` has moved it."""
    boxes = cells.boxes()
    sizes = (boxes[:, 1] - boxes[:, 0]).max(axis=1, keepdims=True)[cell]
    return cells.geometry.excess(cells.reference_points(cell, points + sizes * _NUDGE[: points.shape[1]]))


def evaluation_matrix(
    cells: Cells, points: np.ndarray, owned_unknowns: int, comm: MPI.Comm, reach: float = REACH, clamp: bool = False
) -> PETSc.Mat:
    """Collective. The matrix from a field on the cells to its values at this rank's points.

    `owned_unknowns` is the local size of the vectors that it acts on. With `clamp`, a point outside takes a value on
    the cell's boundary, which is safe for a rough field.
    """
    found = locate(cells, points, comm, reach)
    reference = cells.element.clamped(found.reference) if clamp else found.reference
    return _from_rows(found.unknowns, cells.element.values(reference), owned_unknowns, comm)


def interpolation_matrix(source: Space, target: Space) -> PETSc.Mat:
    return evaluation_matrix(source.cells(), target.points(), source.owned, target.comm)


def times(matrix: PETSc.Mat, owned: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Collective. The product of the matrix, or of its transpose, with a vector of owned values."""
    given, result = matrix.createVecs()
    if transposed:
        given, result = result, given
    given.array[:] = owned
    multiply = matrix.multTranspose if transposed else matrix.mult
    multiply(given, result)
    product = result.array.copy()
    given.destroy()
    result.destroy()
    return product


def _from_rows(columns: np.ndarray, values: np.ndarray, owned_columns: int, comm: MPI.Comm) -> PETSc.Mat:
    """A matrix from each row's columns and values. Zeros are dropped: between nested grids they would be half."""
    from .sparse_rows import as_petsc, rows_from  # SciPy is slow to import

    kept = values != 0
    starts = np.append(0, np.cumsum(kept.sum(axis=1)))
    return as_petsc(rows_from(values[kept], columns[kept], starts, comm.allreduce(owned_columns)), owned_columns, comm)
