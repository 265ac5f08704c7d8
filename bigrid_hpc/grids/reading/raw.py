"""A mesh as a file has it. Corners are in the order that Gmsh, VTK, Exodus and Abaqus share."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...errors import InputError

#: By dimension and corners, a positively oriented cell's sides, facing out, as Exodus numbers them.
SIDES = {
    (2, 3): [[0, 1], [1, 2], [2, 0]],
    (2, 4): [[0, 1], [1, 2], [2, 3], [3, 0]],
    (3, 4): [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    (3, 8): [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}
#: The start of a cell type's name, with its dimension and corners.
_SHAPES = {
    **dict.fromkeys(("vertex", "sphere", "circle", "point"), (0, 1)),
    **dict.fromkeys(("line", "bar", "beam", "truss", "edge"), (1, 2)),
    "tri": (2, 3),
    **dict.fromkeys(("quad", "shell"), (2, 4)),
    "tet": (3, 4),
    "hex": (3, 8),
    "wedge": (3, 6),
    "pyramid": (3, 5),
}


def shape_named(name: str) -> tuple[int, int]:
    """The dimension and the corners of a cell type, as Exodus or meshio calls it."""
    for start, shape in _SHAPES.items():
        if name.lower().startswith(start):
            return shape
    raise unknown_cells(name)


def unknown_cells(name: str) -> InputError:
    return InputError(f"has cells of the type {name}. Mesh it with triangles, quadrilaterals, tetrahedra or hexahedra.")


class Group(NamedTuple):
    name: str
    tag: int | None  # None: any that is free
    members: np.ndarray  # (side, corner), or a list of nodes


@dataclasses.dataclass
class RawMesh:
    dimension: int
    coordinates: np.ndarray
    cells: dict[int, list[np.ndarray]] = dataclasses.field(default_factory=dict)  # by their number of corners
    #: Laid out as `cells`: the place of each, from 0, in the order in which they were added.
    places: dict[int, list[np.ndarray]] = dataclasses.field(default_factory=dict)
    #: The numberings of the cells that may be their blocks, the likeliest first, in parts by the order of `places`.
    arrays: dict[str, list[np.ndarray]] = dataclasses.field(default_factory=dict)
    block_names: dict[str, dict[int, str]] = dataclasses.field(default_factory=dict)  # by the array
    cell_count: int = 0
    groups: list[Group] = dataclasses.field(default_factory=list)
    notes: set[str] = dataclasses.field(default_factory=set)

    def add_cells(self, nodes: np.ndarray, corners: int, arrays: Mapping[str, int | np.ndarray]) -> None:
        if nodes.shape[1] > corners:
            self.notes.add(
                "has elements of a higher order; only their corners are used, so curved edges are straightened"
            )
        if len(nodes):
            self.cells.setdefault(corners, []).append(nodes[:, :corners])
            self.places.setdefault(corners, []).append(self.cell_count + np.arange(len(nodes)))
            self.cell_count += len(nodes)
            for name, values in arrays.items():
                self.arrays.setdefault(name, []).append(np.broadcast_to(values, len(nodes)))
