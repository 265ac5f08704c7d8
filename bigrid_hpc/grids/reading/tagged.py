"""Boundaries and blocks in the formats that have no sets, only arrays of numbers on cells and points."""

from typing import NamedTuple

import numpy as np

from .raw import Group, RawMesh

#: The names under which well-known programs save the cells' tags.
_TAG_ARRAYS = ("gmsh:physical", "CellEntityIds", "medit:ref", "cell_tags")
#: An array on the points with this many values is a numbering, and marks no boundaries.
_MOST_MARKS = 100


class TaggedCells(NamedTuple):
    """Cells of one type."""

    dimension: int
    corners: int
    nodes: np.ndarray
    arrays: dict[str, np.ndarray]


def from_tags(
    points: np.ndarray, cells: list[TaggedCells], on_points: dict[str, np.ndarray], fields: dict[str, np.ndarray]
) -> RawMesh:
    """A mesh whose blocks and boundaries come from the arrays of whole numbers on its cells and points.

    `fields` may name the tags in Gmsh's way: for each name, a tag and a dimension.
    """
    raw = RawMesh(max([2, *(part.dimension for part in cells)]), points)

    def names(dimension: int) -> dict[int, str]:
        return {int(pair[0]): name for name, pair in fields.items() if np.shape(pair) == (2,) and pair[1] == dimension}

    solids = [part for part in cells if part.dimension == raw.dimension]
    keys = list(_whole_arrays(solids))
    for part in solids:
        raw.add_cells(part.nodes, part.corners, {key: np.ravel(part.arrays[key]) for key in keys})
    raw.block_names = dict.fromkeys(_TAG_ARRAYS, names(raw.dimension))

    if raw.dimension == 2:
        side_corners = 2
    else:
        has_hexahedra = 8 in raw.cells
        side_corners = 4 if has_hexahedra else 3
    sides = [part for part in cells if (part.dimension, part.corners) == (raw.dimension - 1, side_corners)]
    for key, tags in _whole_arrays(sides).items():
        members = np.concatenate([part.nodes[:, :side_corners] for part in sides]).astype(np.int64)
        raw.groups = _by_value(key, tags, members, names(raw.dimension - 1), has_gaps=True)
        if raw.groups:
            break
    for key, values in on_points.items():
        if _are_whole(values, len(points)) and len(np.unique(values)) < _MOST_MARKS:
            found = _by_value(key, np.ravel(values), np.arange(len(points)), {}, has_gaps=values.min() < 0)
            is_mask = values.min() == 0 and values.max() == 1
            raw.groups += [Group(key if is_mask else name, None, nodes) for name, _, nodes in found]
    return raw


def _whole_arrays(parts: list[TaggedCells]) -> dict[str, np.ndarray]:
    """The arrays with a whole number for every cell of these parts, the well-known ones first."""
    keys = sorted(parts[0].arrays, key=lambda key: key not in _TAG_ARRAYS) if parts else []
    return {
        key: np.concatenate([np.ravel(part.arrays[key]) for part in parts])
        for key in keys
        if all(key in part.arrays and _are_whole(part.arrays[key], len(part.nodes)) for part in parts)
    }


def _are_whole(values: np.ndarray, count: int) -> bool:
    return values.size == count > 0 and bool((np.isfinite(values) & (values == np.rint(values))).all())


def _by_value(key: str, values: np.ndarray, members: np.ndarray, named: dict[int, str], has_gaps: bool) -> list[Group]:
    """A group for each positive value in the array `key`, or for each set if meshio wrote it.

    meshio saves sets as one array that is named after them all, numbers them from 0, and has −1 in the gaps.
    """
    names = key.split("-")
    are_sets = key not in _TAG_ARRAYS and has_gaps and values.max() < len(names)
    tags = np.unique(values).astype(int).tolist()
    if are_sets:
        return [Group(names[tag], None, members[values == tag]) for tag in tags if tag >= 0]
    return [Group(named.get(tag, str(tag)), tag, members[values == tag]) for tag in tags if tag >= 1]
