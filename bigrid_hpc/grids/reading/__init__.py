"""Reads a mesh file of any kind into checked arrays. Runs on one rank, and needs neither MPI nor Firedrake."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..part import MeshPart
from .block_arrays import chosen_array
from .checks import checked_cells
from .formats import INCLUDES, READERS
from .gmsh_files import read_gmsh
from .raw import RawMesh

#: By dimension and corners, the permutation from the files' order of corners to PETSc's. In 2D the two agree.
_TO_PETSC_ORDER = {(3, 4): [1, 0, 2, 3], (3, 8): [0, 3, 2, 1, 4, 5, 6, 7]}
#: A surface lies in a plane z = constant if its z varies by at most this share of its size.
_FLATNESS = 1e-9


@dataclasses.dataclass
class FileMesh:
    part: MeshPart
    boundaries: dict[str, int]
    notes: list[str]
    spacing: float  # the mean cell size
    blocks: np.ndarray  # for each of the part's cells, the number of its block or group in the file; 0 if it has none
    block_names: dict[int, str]
    block_note: str | None  # if the file has other numberings that might be the blocks
    places: np.ndarray  # of the part's cells among those of the file, from 0

    @property
    def cells_in_file_order(self) -> np.ndarray:
        cells = self.part.cells  # each change of order is its own inverse
        return cells[:, _TO_PETSC_ORDER.get((self.part.coordinates.shape[1], cells.shape[1]), slice(None))]


def read_mesh(path: Path, array: str | None = None) -> FileMesh:
    """`array` names the numbering of the cells that gives their blocks."""
    with _naming(path):
        return _assembled(READERS.get(path.suffix.lower(), read_gmsh)(path), array)


def included_files(path: Path) -> list[Path]:
    """The other files that hold parts of this mesh."""
    with _naming(path):
        return INCLUDES[ending](path) if (ending := path.suffix.lower()) in INCLUDES else []


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Starts the message of any `InputError` with the mesh's path."""
    try:
        yield
    except InputError as failure:
        raise InputError(f"the mesh {path} {failure}") from None


def _assembled(raw: RawMesh, array: str | None) -> FileMesh:
    """The checked mesh, without repeated cells or unused nodes, and with its groups as tagged facets."""
    dimension = raw.dimension
    cells, places = _one_kind(raw)
    # Some formats list a cell once for each group that it is in.
    ordered = np.sort(cells, axis=1)
    order = np.lexsort(ordered.T)
    distinct = np.sort(order[np.append(True, np.diff(ordered[order], axis=0).any(axis=1))])
    cells = cells[distinct]
    places = places[distinct]
    arrays = {name: np.concatenate(parts)[places].astype(np.int64) for name, parts in raw.arrays.items()}
    array, block_note = chosen_array(arrays, array)
    blocks = np.zeros(len(cells), np.int64) if array is None else arrays[array]
    for nodes in (cells, *(group.members for group in raw.groups)):
        if nodes.size and (nodes.min() < 0 or nodes.max() >= len(raw.coordinates)):
            raise InputError("has cells or sets with nodes that it does not list. Save it again.")
    is_used = np.bincount(cells.ravel(), minlength=len(raw.coordinates)) > 0
    numbers = np.cumsum(is_used) - 1
    coordinates = np.asarray(raw.coordinates, dtype=float)[is_used]
    if not np.isfinite(coordinates).all():
        raise InputError("has coordinates that are not finite. Mesh it again.")
    if dimension == 2 and np.ptp(coordinates[:, 2:], axis=0).sum() > _FLATNESS * np.ptp(coordinates, axis=0).max():
        raise InputError(
            "is a surface that does not lie in a plane z = constant. Rotate a flat one into that plane; "
            "for a solid, mesh its volume, and in Gmsh give that a physical group."
        )
    cells = numbers[cells]
    coordinates = np.ascontiguousarray(coordinates[:, :dimension])
    spacing, outer_sides = checked_cells(cells, coordinates, raw.notes)

    facets = [np.empty((0, outer_sides.shape[1] + 1), dtype=np.int64)]
    boundaries: dict[str, int] = {}
    stated_tags = [group.tag or 0 for group in raw.groups]
    for name, tag, members in raw.groups:
        if members.ndim == 1:  # a node set stands for the outer sides that it covers
            sides = outer_sides[np.isin(outer_sides, numbers[members[is_used[members]]]).all(axis=1)]
        else:
            sides = numbers[members[is_used[members].all(axis=1)]]
        if len(sides) and sides.shape[1] == outer_sides.shape[1] and boundaries.get(name) in (None, tag):
            boundaries[name] = tag or max([0, *boundaries.values(), *stated_tags]) + 1
            facets.append(np.insert(sides, sides.shape[1], boundaries[name], axis=1))
    cells = cells[:, _TO_PETSC_ORDER.get((dimension, cells.shape[1]), slice(None))]
    part = MeshPart(cells, coordinates, np.concatenate(facets))
    block_names = raw.block_names.get(array or "", {})
    return FileMesh(part, boundaries, sorted(raw.notes), spacing, blocks, block_names, block_note, places)


def _one_kind(raw: RawMesh) -> tuple[np.ndarray, np.ndarray]:
    """The cells, all of one shape, and the place of each in the file. Quadrilaterals among triangles are cut in two."""
    by_corners = {corners: np.concatenate(parts).astype(np.int64) for corners, parts in raw.cells.items()}
    places = {corners: np.concatenate(parts) for corners, parts in raw.places.items()}
    if not by_corners:
        raise InputError(
            "has no 2D or 3D cells. Mesh its surface or volume; if it has physical groups, Gmsh saves only those, so "
            "add one for the surface or volume. For a 1D problem, use a strip one cell high."
        )
    if raw.dimension == 2 and sorted(by_corners) == [3, 4]:
        raw.notes.add("mixes triangles and quadrilaterals; each quadrilateral is cut into two triangles")
        triangles = [by_corners[3], by_corners[4][:, [0, 1, 2]], by_corners[4][:, [0, 2, 3]]]
        return np.concatenate(triangles), np.concatenate([places[3], places[4], places[4]])
    supported = ([4], [8]) if raw.dimension == 3 else ([3], [4])
    if list(by_corners) not in supported:
        raise InputError(
            "has prisms, pyramids, polygons or mixed cells. Mesh it with tetrahedra alone, or hexahedra alone."
        )
    (corners,) = by_corners
    return by_corners[corners], places[corners]
