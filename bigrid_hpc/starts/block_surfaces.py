"""The blocks of a mesh file as cells, and the sides at which two blocks meet. All runs on the rank that reads it."""

import itertools
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..grids.cells import Cells
from ..grids.element import Lagrange
from ..grids.reading import read_mesh
from ..grids.reading.checks import as_cells
from ..grids.reading.raw import SIDES
from ..images.neper_descriptors import Descriptor
from ..transfer.interpolation import locate
from .accounting import Sizes


class Blocks(NamedTuple):
    """The `unknowns` of the cells and of the facets are their fields, which count from 1 in the order of `numbers`."""

    numbers: np.ndarray
    cells: Cells
    #: Segments or triangles, once for the block on each side. They repeat a corner, so that they can travel as cells.
    facets: Cells
    sizes: Sizes
    euler_angles: np.ndarray | None
    symmetry: str | None


def read_blocks(path: Path, bounds: np.ndarray, periods: np.ndarray) -> Blocks:
    """The blocks of a mesh file, for a domain with these bounds and periods. A period is 0 between walls."""
    mesh = read_mesh(path)
    corners = mesh.cells_in_file_order
    coordinates = mesh.part.coordinates
    numbers, fields = np.unique(mesh.blocks, return_inverse=True)
    _check(path, numbers, coordinates.shape[1], len(periods))
    cells = as_cells(corners, coordinates)
    cells = cells.holding(cells.vertices, fields[:, None] + 1)

    table = np.array(SIDES[len(periods), corners.shape[1]])
    sides = corners[:, table].reshape(-1, table.shape[1])
    owners = np.repeat(fields + 1, len(table))
    beyond = _fields_beyond(sides, owners)
    for axis in np.flatnonzero(periods).tolist():
        _look_across_the_seam(beyond, coordinates[sides], cells, axis, bounds[:, axis])
    is_between = (beyond > 0) & (beyond != owners)
    vertices, facet_fields = _as_simplices(coordinates[sides[is_between]], owners[is_between])

    volumes = np.bincount(fields, cells.sizes() ** len(periods)) / _cells_in_a_cube(cells)
    surfaces = np.bincount(facet_fields - 1, _areas(vertices), len(numbers))
    widths = np.divide(2 * volumes, surfaces, out=np.full(len(numbers), np.inf), where=surfaces > 0)
    sizes = Sizes(volumes, np.zeros(len(numbers)), widths, np.zeros(len(numbers), dtype=bool))

    simplex = Lagrange.linear(True, len(periods))
    facets = Cells(simplex, simplex, np.concatenate([vertices, vertices[:, -1:]], axis=1), facet_fields[:, None])
    return Blocks(numbers, cells, facets, sizes, *_neper_orientations(path, numbers))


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


def _fields_beyond(sides: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The field of the cell on the other side of each side, or 0 at a wall. A side is a row of vertex numbers."""
    ordered = np.sort(sides, axis=1)
    order = np.lexsort(ordered.T)
    shared = np.flatnonzero((ordered[order[1:]] == ordered[order[:-1]]).all(axis=1))
    first, second = order[shared], order[shared + 1]
    beyond = np.zeros_like(owners)
    beyond[first] = owners[second]
    beyond[second] = owners[first]
    return beyond


def _look_across_the_seam(beyond: np.ndarray, sides: np.ndarray, cells: Cells, axis: int, ends: np.ndarray) -> None:
    """Sets `beyond`, for the sides on the two periodic walls of this axis, to the field at the opposite wall."""
    for here, there in (ends, ends[::-1]):
        on_seam = (np.abs(sides[..., axis] - here) < 1e-9 * np.ptp(ends)).all(axis=1)
        opposite = sides[on_seam].mean(axis=1)
        opposite[:, axis] = there
        beyond[on_seam] = locate(cells, opposite, MPI.COMM_SELF, must_find=False).unknowns[:, 0]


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


def _neper_orientations(path: Path, numbers: np.ndarray) -> tuple[np.ndarray | None, str | None]:
    """Bunge's angles and the symmetry, if the file is a Neper mesh that has them."""
    content = path.read_bytes() if path.suffix.lower() == ".msh" else b""

    def section(name: str) -> list[str]:
        found = re.search(rb"^\$%b\s(.*?)^\$End" % name.encode(), content, re.MULTILINE | re.DOTALL)
        return found[1].decode(errors="replace").split() if found else []

    if not (words := section("ElsetOrientations")):
        return None, None
    try:
        descriptor = Descriptor(words[1], is_before_4_10="".join(section("MeshVersion")) < "2.3")
        rows = np.array(words[2:], dtype=float).reshape(int(words[0]), 1 + descriptor.width)
        rows = rows[np.argsort(rows[:, 0])]
        angles = descriptor.euler_angles(rows[np.isin(rows[:, 0], numbers), 1:])
    except InputError as failure:
        raise InputError(f"the mesh {path} {failure}") from None
    except (IndexError, ValueError):
        angles = np.empty((0, 3))
    if len(angles) != len(numbers):
        raise InputError(f"the mesh {path} lacks a row for each grain under $ElsetOrientations. Write it again.")
    symmetry = "hexagonal" if section("ElsetCrySym") == ["hexagonal"] else None
    return angles, symmetry
