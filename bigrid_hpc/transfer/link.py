"""The transfers of the bi-grid step. Each is one sparse product, with no mass solve.

Between nested grids, prolongation is interpolation. Otherwise the coarse field is projected in L² onto each fine
cell, through the supermesh, and a node takes the mean of its cells by volume. Like the global projection, that keeps
every polynomial that both grids hold. Fields are restricted by their values at the coarse nodes.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ..grids.cells import Cells
from ..grids.grid import Grid
from ..operators.band import Band
from ..operators.element_band import ElementBand
from ..runtime.exchange import Delivery, Fetch, distinct, run_starts
from ..runtime.parallel import share
from ..runtime.timing import phase
from .interpolation import REACH, OutsideMesh, locate
from .node_matrix import BandMatrix, NodeMatrix
from .overlap import Overlap, check_simplices
from .sparse_rows import ENTRIES_AT_ONCE, batches, rows_from, stacked

#: For cells by their global numbers, and a field on each: the value that the field has there if it is not active.
RestingValues = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: Two meshes of one curved domain may have walls this share of its size apart.
_GAP_SHARE = 0.01


class GridLink:
    """The prolongation and restriction between two whole grids, which are worked out once.

    If `nested` is None, it tests whether the grids are nested. Building it is collective.
    """

    def __init__(self, coarse: Grid, fine: Grid, nested: bool | None) -> None:
        self.coarse = coarse
        self.fine = fine
        self.is_nested = _is_nested(coarse, fine) if nested is None else nested
        if self.is_nested:
            self.prolongation = _evaluation(coarse, fine, REACH)[0]
            self._relate_cells()
            return
        check_simplices(coarse, fine)
        rows, overlap = _cellwise_projection(coarse, fine)
        self.prolongation = NodeMatrix(rows, fine.comm)
        with overlap.explaining():
            self._relate_cells()

    def _relate_cells(self) -> None:
        coarse = self.coarse
        fine = self.fine
        centres = fine.by_cell(lambda vertices: vertices.mean(axis=1))
        #: The coarse cell around the centre of each of this rank's fine cells.
        self.parents = locate(coarse.outline(), centres, fine.comm, with_vertices=True).unknowns[:, 0].astype(np.int64)
        # At a curved wall, the gap between the meshes is a small part of a coarse cell, but may be many fine ones.
        # Refining the coarse mesh leaves the gap as it is.
        gap = max(coarse.spacing / 4, _GAP_SHARE * fine.volume ** (1 / fine.dimension))
        reach = REACH * max(1.0, gap / fine.spacing)
        #: `hosts` is the fine cell around each coarse node, distributed like the restriction's rows.
        self.restriction, self.hosts = _evaluation(fine, coarse, reach)

    def cells_under(self, cells: np.ndarray) -> np.ndarray:
        """Collective. For each of any coarse cells, the fine cell around its first node. Numbers are global."""
        nodes = self.coarse.ask(cells, lambda own: self.coarse.nodes(own, [0]))[:, 0]
        return Fetch(nodes, self.restriction.starts, self.fine.comm)(self.hosts)


class BandTransfer:
    """The transfers between a fine band and `coarse`, the band of coarse cells around it. All is collective."""

    def __init__(self, link: GridLink, fine: Band, resting_values: RestingValues) -> None:
        self.coarse = coarse = _band_around(link, fine)
        self._prolongation = BandMatrix(link.prolongation.rows_at(fine.nodes), fine, coarse)
        self._restriction = BandMatrix(link.restriction.rows_at(coarse.nodes), coarse, fine)
        self._resting_part: np.ndarray | float = 0.0
        if not fine.is_whole:
            hosts = Fetch(coarse.nodes, link.restriction.starts, fine.comm)(link.hosts)
            resting_share = 1 - self._restriction.times(np.ones(fine.owned))
            self._resting_part = resting_share * np.nan_to_num(resting_values(hosts, coarse.unknown_fields))

    @phase("transfer")
    def prolong(self, coarse: np.ndarray) -> np.ndarray:
        return self._prolongation.times(coarse)

    @phase("transfer")
    def restrict_residual(self, fine: np.ndarray) -> np.ndarray:
        """The transpose of `prolong`."""
        return self._prolongation.transpose_times(fine)

    @phase("transfer")
    def restrict(self, fine: np.ndarray) -> np.ndarray:
        """The values at the coarse nodes of a field that is zero on resting cells, such as an increment."""
        return self._restriction.times(fine)

    def restrict_field(self, fine: np.ndarray) -> np.ndarray:
        """The values at the coarse nodes of a field that is in its wells on resting cells."""
        return self.restrict(fine) + self._resting_part


def _band_around(link: GridLink, fine: Band) -> ElementBand:
    """Collective. The coarse band that has each fine piece's field on the cell around that piece's centre."""
    coarse = link.coarse
    count = fine.field_count
    if fine.is_whole:
        return ElementBand.whole(coarse)
    keys = distinct(link.fine.ask(fine.cell_numbers, link.parents.take) * count + fine.fields)[0]
    keys = Delivery.by_range(keys, coarse.starts * count, coarse.comm).send(keys)
    cells, fields = np.divmod(distinct(keys - coarse.first * count)[0], count)
    return ElementBand.dealt_out(coarse, cells, fields, count)


def _is_nested(coarse: Grid, fine: Grid) -> bool:
    """Whether each fine cell lies within a coarse one of its kind, and holds its polynomials."""
    if coarse.dimension != fine.dimension or coarse.element.simplex != fine.element.simplex:
        return False
    if coarse.degree > fine.degree or not np.isclose(coarse.volume, fine.volume, rtol=1e-9, atol=0):
        return False
    vertices = fine.vertices(np.arange(fine.count))
    try:
        found = locate(coarse.outline(), vertices.mean(axis=1), fine.comm, with_vertices=True)
    except OutsideMesh:
        return False
    assert found.vertices is not None
    parents = Cells(coarse.geometry, coarse.geometry, found.vertices, found.unknowns)
    cells = np.arange(fine.count)
    corners = (parents.reference_points(cells, vertices[:, corner]) for corner in fine.geometry.corners)
    return fine.comm.allreduce(all((coarse.geometry.excess(at) < 1e-8).all() for at in corners), op=MPI.LAND)


def _node_points(grid: Grid) -> np.ndarray:
    """Where this rank's even share of the nodes lies. On a periodic seam that is the low side."""
    comm = grid.comm
    basis = grid.geometry.values(grid.element.nodes)
    mine = share(grid.size, comm)
    starts = run_starts(mine.stop - mine.start, comm)
    points = np.full((grid.dimension, mine.stop - mine.start), np.inf)
    for cells in grid.chunks(in_step=True):
        nodes = grid.nodes(cells).ravel()
        delivery = Delivery.by_range(nodes, starts, comm)
        rows = delivery.send(nodes) - mine.start
        for axis, along in enumerate(points):
            np.minimum.at(along, rows, delivery.send((grid.vertices(cells)[..., axis] @ basis.T).ravel()))
    return np.ascontiguousarray(points.T)


def _evaluation(source: Grid, target: Grid, reach: float) -> tuple[NodeMatrix, np.ndarray]:
    """The values of the source's basis at the target's nodes, and the source's cell around each of those."""
    comm = source.comm
    element = source.element
    found = locate(source.outline(), _node_points(target), comm, reach)
    hosts = found.unknowns[:, 0].astype(np.int64)
    length = ENTRIES_AT_ONCE // len(element.nodes)

    def rows_of(start: int) -> scipy.sparse.csr_array:
        some = slice(start, start + length)
        values = element.values(element.clamped(found.reference[some]))
        columns = source.ask(hosts[some], source.nodes)
        is_kept = values != 0
        return rows_from(values[is_kept], columns[is_kept], np.append(0, np.cumsum(is_kept.sum(axis=1))), source.size)

    starts = range(0, comm.allreduce(len(hosts), op=MPI.MAX), length)
    return NodeMatrix(stacked(map(rows_of, starts), source.size), comm), hosts


def _cellwise_projection(coarse: Grid, fine: Grid) -> tuple[scipy.sparse.csr_array, Overlap]:
    """Collective. This rank's rows of the prolongation between grids that are not nested, and their overlap."""
    from .clipping import MixedMass

    def cells_of(grid: Grid) -> Cells:
        return dataclasses.replace(grid.outline(), element=grid.element, unknowns=grid.nodes(np.arange(grid.count)))

    mine = share(fine.size, fine.comm)
    assembler = MixedMass(
        cells_of(coarse), coarse.size, cells_of(fine), mine.stop - mine.start, fine.comm, with_dual_basis=True
    )
    rows = assembler.overlap()
    shared = fine.comm.allreduce(float(assembler.covered @ fine.volumes))
    overlap = Overlap(shared, fine.volume, coarse.volume)
    overlap.check(max(fine.spacing, coarse.spacing), fine.dimension)
    with overlap.explaining():
        overhang = assembler.overhang()
    if overhang is not None:
        rows = rows + overhang
    volumes = rows.sum(axis=1)  # of each node's cells
    lengths = np.diff(rows.indptr)
    for some, entries in batches(rows):
        values = rows.data[entries] / np.repeat(volumes[some], lengths[some])
        rows.data[entries] = np.where(np.abs(values) < 1e-12, 0, values)
    rows.eliminate_zeros()
    return rows, overlap
