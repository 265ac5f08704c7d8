"""Grains that are the blocks of a mesh file. Each follows the exact distance to the sides at which it meets others."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..errors import InputError, warn
from ..grids.cells import Cells
from ..grids.grid import Grid
from ..grids.search import bring, overlaps, overlaps_in_batches
from ..images.keys import BY_FORMAT, LabelKeys
from ..runtime.exchange import distinct
from ..runtime.native import Library
from ..runtime.parallel import together
from ..transfer.interpolation import REACH as CELLS_BEYOND_THE_MESH
from ..transfer.interpolation import OutsideMesh, locate
from .block_surfaces import read_blocks, with_periodic_images
from .shapes import REACH, Structure, cut_profile

_PIECES_AT_ONCE = 1 << 12
#: If the file's volume and the domain's differ by more than this share, the domain is only a part of the file's mesh,
#: and the file's grain sizes do not apply.
_SAME_VOLUME = 0.01


class BlockGrains(Structure):
    """Rank 0 reads the file. Each rank then keeps the part around its own cells. Building it is collective."""

    samples_every_node = False

    def __init__(self, path: Path, grid: Grid, epsilon: float, keys: LabelKeys = BY_FORMAT) -> None:
        comm = grid.comm
        bounds = grid.bounds
        self._path = path
        self._comm = comm
        self._epsilon = epsilon
        self._reach = REACH * epsilon
        with together(comm):
            blocks = read_blocks(path, bounds, grid.periods, keys) if comm.rank == 0 else None
        self.numbers, self.sizes = comm.bcast(blocks and (blocks.numbers, blocks.sizes))
        self.euler_angles, self.symmetry = comm.bcast(blocks and (blocks.euler_angles, blocks.symmetry))
        for note in comm.bcast(blocks and blocks.notes):
            warn(f"{path.name}: {note}")
        if not np.isclose(self.sizes.volumes.sum(), grid.volume, rtol=_SAME_VOLUME):
            self.sizes = None
        facets = with_periodic_images(blocks.facets, bounds, grid.periods, self._reach) if blocks else None
        self._own_cells = _dealt_out(blocks.cells if blocks else None, comm)
        self._own_facets = _dealt_out(facets, comm)
        self._cells = self._own_cells
        self._facets = self._own_facets
        self._library = Library(Path(__file__).with_suffix(".c"), {"DIM": grid.dimension}, comm)

    def prepare(self, cells: Iterable[np.ndarray]) -> None:
        boxes = np.concatenate([np.empty((0, 2, self._own_cells.geometry.dimension)), *map(_boxes, cells)])
        self._cells = bring(self._own_cells, boxes, CELLS_BEYOND_THE_MESH, self._comm)
        self._facets = bring(self._own_facets, _widened(boxes, self._reach), 0.0, self._comm)

    def candidates(self, centres: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.numbers) + 1
        pairs = [np.arange(len(centres)) * count + self._fields_at(centres)]
        queries = _widened(centres[:, None], self._reach + radius)
        for centre, facet, near in overlaps_in_batches(queries, self._facets.boxes(), _PIECES_AT_ONCE):
            pairs.append(distinct(centre * count + self._facets.unknowns[near[facet], 0])[0])
        return np.divmod(np.unique(np.concatenate(pairs)), count)

    def values(self, points: np.ndarray, fields: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(points)
        depths = np.full(points.shape[:2], self._reach)
        queries = _widened(_boxes(points), self._reach)
        boxes = self._facets.boxes()
        for field in np.unique(fields):
            pieces = np.flatnonzero(fields == field)
            facets = np.flatnonzero(self._facets.unknowns[:, 0] == field)
            piece, facet = overlaps(queries[pieces], boxes[facets])
            pairs = len(piece), pieces[piece], facets[facet]
            self._library.call("lower_distances", *pairs, points.shape[1], points, self._facets.vertices, depths)
        is_inside = self._fields_at(points.reshape(-1, points.shape[2])).reshape(depths.shape) == fields[:, None]
        return cut_profile(np.where(is_inside, depths, -depths), self._epsilon)

    def _fields_at(self, points: np.ndarray) -> np.ndarray:
        """Local. The field of the block around each point."""
        try:
            return locate(self._cells, points, MPI.COMM_SELF).unknowns[:, 0]
        except OutsideMesh as outside:
            raise InputError(
                f"grains.blocks: {self._path} does not cover the point {outside.point}. Make the domain the file's, "
                "in its units and with its origin."
            ) from None


def _dealt_out(whole: Cells | None, comm: MPI.Comm) -> Cells:
    """Collective. This rank's equal share of the cells, which only rank 0 gives."""
    parts = None
    if whole is not None:
        vertices, fields = (np.array_split(rows, comm.size) for rows in (whole.vertices, whole.unknowns))
        parts = list(map(whole.holding, vertices, fields))
    return comm.scatter(parts)


def _boxes(corners: np.ndarray) -> np.ndarray:
    return np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)


def _widened(boxes: np.ndarray, margin: float) -> np.ndarray:
    return boxes + [[-margin], [margin]]
