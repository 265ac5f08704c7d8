"""The blocks of a mesh file as cells, and the sides at which two blocks meet. All runs on the rank that reads it."""

import itertools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..grids.cells import Cells
from ..grids.element import Lagrange
from ..grids.reading import read_mesh
from ..grids.reading.checks import as_cells, just_outside
from ..grids.reading.raw import SIDES
from ..images.keys import LabelKeys
from ..transfer.interpolation import locate
from .accounting import Sizes
from .block_orientations import block_orientations
from .regions import first_split


class Blocks(NamedTuple):
    """The `unknowns` of the cells and of the facets are their fields, which count from 1 in the order of `numbers`."""

    numbers: np.ndarray
    cells: Cells
    #: Segments or triangles, once for the block on each side. They repeat a corner, so that they can travel as cells.
    facets: Cells
    sizes: Sizes
    euler_angles: np.ndarray | None
    symmetry: str | None
    notes: list[str]  # sentences for warnings


def read_blocks(path: Path, bounds: np.ndarray, periods: np.ndarray, keys: LabelKeys) -> Blocks:
    """The blocks of a mesh file, for a domain with these bounds and periods. A period is 0 between walls."""
    mesh = read_mesh(path, keys.array)
    corners = mesh.cells_in_file_order
    coordinates = mesh.part.coordinates
    numbers, fields = np.unique(mesh.blocks, return_inverse=True)
    _check(path, numbers, coordinates.shape[1], len(periods))
    cells = as_cells(corners, coordinates)
    table = np.array(SIDES[len(periods), corners.shape[1]])
    sides = corners[:, table].reshape(-1, table.shape[1])
    beyond = _cells_beyond(sides, coordinates, cells, bounds, periods)
    sides, beyond, owners = sides[beyond >= 0], beyond[beyond >= 0], np.flatnonzero(beyond >= 0) // len(table)
    is_between = fields[owners] != fields[beyond]
    vertices, facet_fields = _as_simplices(coordinates[sides[is_between]], fields[owners[is_between]] + 1)

    cell_volumes = cells.sizes() ** len(periods) / _cells_in_a_cube(cells)
    volumes = np.bincount(fields, cell_volumes)
    surfaces = np.bincount(facet_fields - 1, _areas(vertices), len(numbers))
    widths = np.divide(2 * volumes, surfaces, out=np.full(len(numbers), np.inf), where=surfaces > 0)
    sizes = Sizes(volumes, np.zeros(len(numbers)), widths, np.zeros(len(numbers), dtype=bool))

    simplex = Lagrange.linear(True, len(periods))
    facets = Cells(simplex, simplex, np.concatenate([vertices, vertices[:, -1:]], axis=1), facet_fields[:, None])
    cells = cells.holding(cells.vertices, fields[:, None] + 1)

    notes = [mesh.block_note] if mesh.block_note else []
    if field := first_split(fields + 1, cell_volumes, owners[~is_between], beyond[~is_between]):
        periodic = "" if periods.all() else " If the mesh is periodic, set mesh.periodic."
        notes.append(
            f"block {numbers[field - 1]} covers separate regions, which count as one grain and merge if they meet. If "
            f"the blocks are phases or materials, give each grain a block of its own.{periodic}"
        )
    if found := block_orientations(path, mesh, keys.symmetry):
        return Blocks(numbers, cells, facets, sizes, found.euler_angles, found.symmetry, notes + found.notes)
    return Blocks(numbers, cells, facets, sizes, None, None, notes)


def with_periodic_images(facets: Cells, bounds: np.ndarray, periods: np.ndarray, reach: float) -> Cells:
    """The facets, and their periodic copies, that lie within `reach` of the domain."""
    vertices = []
    fields = []
    unshifted = facets.boxes()
    for shift in itertools.product(*((-period, 0, period) if period else (0,) for period in periods)):
        boxes = unshifted + shift
        is_near = ((boxes[:, 0] <= bounds[1] + reach) & (boxes[:, 1] >= bounds[0] - reach)).all(axis=1)
        vertices.append(facets.vertices[is_near] + shift)
        fields.append(facets.unknowns[is_near])
    return facets.holding(np.concatenate(vertices), np.concatenate(fields))


def _check(path: Path, numbers: np.ndarray, dimension: int, domain_dimension: int) -> None:
    if dimension != domain_dimension:
        raise InputError(f"grains.blocks: {path} is {dimension}D, and the domain {domain_dimension}D. Make them agree.")
    if len(numbers) < 2:
        raise InputError(
            f"grains.blocks: all cells of {path} are in one block. Give each grain a physical group, an element set or "
            "a block of its own, or a number in an array on the cells."
        )
    if numbers[0] < 0:
        raise InputError(f"grains.blocks: {path} has a block {numbers[0]}. Number the grains from 0 or 1.")


def _cells_beyond(
    sides: np.ndarray, coordinates: np.ndarray, cells: Cells, bounds: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """The cell on the other side of each side, or −1 at a wall. A side is a row of vertex numbers, cell by cell."""
    owners = np.arange(len(sides)) // (len(sides) // len(cells.vertices))
    ordered = np.sort(sides, axis=1)
    order = np.lexsort(ordered.T)
    shared = np.flatnonzero((ordered[order[1:]] == ordered[order[:-1]]).all(axis=1))
    first, second = order[shared], order[shared + 1]
    beyond = np.full(len(sides), -1)
    beyond[first] = owners[second]
    beyond[second] = owners[first]

    # Cells also meet without sharing nodes: at a periodic seam, and where each block was meshed by itself.
    outer = np.flatnonzero(beyond < 0)
    corners = coordinates[sides[outer]]
    probes = just_outside(corners.mean(axis=1), cells.vertices[owners[outer]].mean(axis=1))
    numbered = cells.holding(cells.vertices, np.arange(len(cells.vertices))[:, None])
    beyond[outer] = locate(numbered, probes, MPI.COMM_SELF, reach=0.0, must_find=False).unknowns[:, 0]
    for axis in np.flatnonzero(periods).tolist():
        ends = bounds[:, axis]
        for here, there in (ends, ends[::-1]):
            on_seam = (np.abs(corners[..., axis] - here) < 1e-9 * np.ptp(ends)).all(axis=1)
            opposite = corners[on_seam].mean(axis=1)
            opposite[:, axis] = there
            beyond[outer[on_seam]] = locate(numbered, opposite, MPI.COMM_SELF, must_find=False).unknowns[:, 0]
    return beyond


def _as_simplices(sides: np.ndarray, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sides and their fields, with each quadrilateral cut into two triangles."""
    if sides.shape[1] < 4:
        return sides, fields
    return np.concatenate([sides[:, [0, 1, 2]], sides[:, [0, 2, 3]]]), np.tile(fields, 2)


def _areas(facets: np.ndarray) -> np.ndarray:
    """The lengths of segments, or the areas of triangles, from the Gram determinant of their edges."""
    edges = facets[:, 1:] - facets[:, :1]
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))) / edges.shape[1]


def _cells_in_a_cube(cells: Cells) -> int:
    return math.factorial(cells.geometry.dimension) if cells.geometry.simplex else 1
