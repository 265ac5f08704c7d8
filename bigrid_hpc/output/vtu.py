"""One VTK file for a field, with one piece from each rank.

Cells are cut into linear ones at their nodes, so that every filter and reader shows all the values.
"""

import itertools
from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc

from ..grids.element import Lagrange
from ..grids.ghosts import Ghosted
from ..grids.grid import Grid
from ..parallel import on_root, together
from .files import publish, reserve, write_at

_CELL_TYPES = {(2, True): 5, (2, False): 9, (3, True): 10, (3, False): 12}
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_FOOTER = b"\n</AppendedData>\n</VTKFile>\n"


def linear_subcells(element: Lagrange) -> np.ndarray:
    """(subcell, corner): the element's nodes, in VTK's order."""
    degree, dimension = element.degree, element.dimension
    origins = np.array(list(itertools.product(range(degree), repeat=dimension)))
    if element.simplex:
        # Cut the cube by sorted coordinates, keep the part where they descend, and shear that onto the simplex.
        paths = [np.cumsum([[0] * dimension, *p], axis=0) for p in itertools.permutations(np.eye(dimension, dtype=int))]
        lattice = -np.diff(np.concatenate([origins[:, None] + path for path in paths]), append=0, axis=2)
        lattice = lattice[(lattice >= 0).all(axis=(1, 2))]
    else:
        corners = _SQUARE if dimension == 2 else [(*corner, z) for z in (0, 1) for corner in _SQUARE]
        lattice = origins[:, None] + np.array(corners)
    # The nodes crowd towards the walls. Spread them as their spacing along an edge says, and match.
    along_edge = np.sort(element.nodes[np.abs(element.nodes[:, 1:]).max(axis=1) < 1e-12, 0])
    spread = np.interp(element.nodes, along_edge, np.arange(degree + 1))
    return np.linalg.norm(lattice[:, :, None] - spread, axis=3).argmin(axis=2)


class VtuWriter:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._values = grid, Ghosted(grid)
        self._nodes, points, cell_points = _points(grid)
        connectivity = _oriented_subcells(grid.element, points, cell_points)
        corners = connectivity.shape[2]
        self._cell_count = connectivity.size // corners
        self._mesh_arrays = [
            points,
            connectivity,
            np.arange(1, self._cell_count + 1, dtype=np.int32) * np.int32(corners),
            np.full(self._cell_count, _CELL_TYPES[grid.dimension, grid.element.simplex], dtype=np.uint8),
        ]

    def write(self, path: Path, u: PETSc.Vec, time: float) -> None:
        comm = self._grid.comm
        arrays = [self._values.fill(u)[self._nodes], *self._mesh_arrays]
        blocks = [block for array in arrays for block in (np.array([array.nbytes], dtype=np.uint64), array)]
        pieces = comm.allgather((len(self._nodes), self._cell_count, [8 + array.nbytes for array in arrays]))
        header, starts = _header(pieces, time)
        on_root(comm, lambda: reserve(path, len(header) + starts[-1] + len(_FOOTER)))
        offset = len(header) + starts[comm.rank]
        if comm.rank == 0:
            blocks, offset = [np.frombuffer(header, np.uint8), *blocks], 0
        if comm.rank == comm.size - 1:
            blocks.append(np.frombuffer(_FOOTER, np.uint8))
        offsets = itertools.accumulate((block.nbytes for block in blocks), initial=offset)
        with together(comm):
            write_at(path, zip(offsets, blocks, strict=False))
        on_root(comm, lambda: publish(path, durable=False))


def _oriented_subcells(element: Lagrange, points: np.ndarray, cell_points: np.ndarray) -> np.ndarray:
    """VTK signs volumes by the corners' order, so a mirrored cell would count against the others."""
    subcells = linear_subcells(element)
    mirror = ([0, 2, 1, 3] if element.simplex else [0, 3, 2, 1, 4, 7, 6, 5])[: subcells.shape[1]]
    axes = ([1, 2, 3] if element.simplex else [1, 3, 4])[: element.dimension]

    def is_mirrored(corners: np.ndarray) -> np.ndarray:
        return np.linalg.det(corners[:, axes] - corners[:, :1]) < 0

    subcells = np.where(is_mirrored(element.nodes[subcells])[:, None], subcells[:, mirror], subcells)
    flipped = is_mirrored(points[cell_points[:, subcells[0]], : element.dimension])
    connectivity = np.ascontiguousarray(cell_points[:, subcells])
    connectivity[flipped] = connectivity[flipped][:, :, mirror]
    return connectivity


def _points(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The node behind each point, the points in 3D, and each cell's points. A periodic seam gets copies."""
    positions = grid.cells().positions(grid.element.nodes)
    cell_points = grid.cell_nodes.astype(np.int32)
    used = np.zeros(len(grid.numbering), dtype=bool)
    used[cell_points] = True
    cell_points = (np.cumsum(used, dtype=np.int32) - np.int32(1))[cell_points]
    points = np.empty((used.sum(), grid.dimension))
    points[cell_points] = positions
    across = np.zeros(cell_points.shape, dtype=bool)
    spacing = grid.spacing
    for axis, along in enumerate(points.T):
        across |= np.abs(along[cell_points] - positions[..., axis]) > 1e-3 * spacing
    cell_points[across] = len(points) + np.arange(across.sum())
    points = np.pad(np.concatenate([points, positions[across]]), ((0, 0), (0, 3 - grid.dimension)))
    return np.concatenate([np.flatnonzero(used), grid.cell_nodes[across]], dtype=np.int32), points, cell_points


def _header(pieces: list[tuple[int, int, list[int]]], time: float) -> tuple[bytes, list[int]]:
    """The XML before the raw data, and where each rank's data start within them."""
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        "<UnstructuredGrid>",
        f'<FieldData><DataArray type="Float64" Name="TimeValue" NumberOfTuples="1" format="ascii">{time!r}'
        "</DataArray></FieldData>",
    ]
    starts = [0]
    for points, cells, sizes in pieces:
        *offsets, end = itertools.accumulate(sizes, initial=starts[-1])
        u, xyz, connectivity, ends, types = (f'format="appended" offset="{offset}"/>' for offset in offsets)
        starts.append(end)
        if cells:
            lines += [
                f'<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">',
                f'<PointData Scalars="u"><DataArray type="Float64" Name="u" {u}</PointData>',
                f'<Points><DataArray type="Float64" NumberOfComponents="3" {xyz}</Points>',
                f'<Cells><DataArray type="Int32" Name="connectivity" {connectivity}',
                f'<DataArray type="Int32" Name="offsets" {ends}<DataArray type="UInt8" Name="types" {types}</Cells>',
                "</Piece>",
            ]
    return "\n".join([*lines, "</UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]).encode(), starts
