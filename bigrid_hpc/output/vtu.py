"""One VTK file for a field, as one piece of which each rank writes its own rows.

Active cells are cut into linear ones, so that every filter and reader shows all the values. A resting cell stays whole.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from ..grids.cells import determinants, jacobians
from ..grids.element import Lagrange, linear_subcells
from ..grids.grid import Grid
from ..grids.lattice import SIDE, Lattice
from ..runtime.exchange import Delivery, distinct, run_starts
from ..runtime.parallel import on_root, together
from .files import publish, reserve, write_at

FOOTER = b"\n</AppendedData>\n</VTKFile>\n"
#: VTK's numbers for linear cells, by the dimension and whether they are simplices.
_CELL_TYPES = {(2, True): 5, (2, False): 9, (3, True): 10, (3, False): 12}
#: Each array's data follow their length, a UInt64.
_LENGTH_BYTES = 8
#: Weights of a periodic box's two ends, for a plane that is near its middle but unlikely to pass through a node.
_OFF_MIDDLE_WEIGHTS = (1, 1.0137)
_VOXELS_AT_ONCE = 1 << 17
#: By name: (cell, node) for a point field, and (cell, subcell) and any components for a cell field.
Values = tuple[Mapping[str, np.ndarray], Mapping[str, np.ndarray]]


class Part(NamedTuple):
    """This rank's share of some cells. Their points are numbered from 0, through all ranks in turn."""

    points: int
    cells: int
    #: Local. The next rows of the fields, of "Points" and of "connectivity", by name.
    rows: Iterator[dict[str, np.ndarray]]


class Patch(NamedTuple):
    """Some cells of any mesh."""

    vertices: Callable[[], np.ndarray]
    nodes: np.ndarray  # (cell, node): equal where cells share a node
    values: Callable[[], Values]


class _Array(NamedTuple):
    section: str
    kind: np.dtype  # of a row, with its shape

    @property
    def is_on_points(self) -> bool:
        return self.section.startswith("Point")


def write_vtu(
    path: Path,
    grid: Grid,
    parts: Sequence[Part],
    time: float,
    point_fields: Mapping[str, DTypeLike],
    cell_fields: Mapping[str, DTypeLike],
) -> None:
    """Collective. The fields are given by their names and types. The type of a vector has a shape."""
    comm = grid.comm
    corners = grid.dimension + 1 if grid.element.simplex else 2**grid.dimension
    point_starts = [run_starts(part.points, comm).tolist() for part in parts]
    cell_starts = [run_starts(part.cells, comm).tolist() for part in parts]
    points = sum(starts[-1] for starts in point_starts)
    cells = sum(starts[-1] for starts in cell_starts)
    arrays = {name: _Array("PointData", np.dtype(kind)) for name, kind in point_fields.items()}
    arrays |= {name: _Array("CellData", np.dtype(kind)) for name, kind in cell_fields.items()}
    arrays["Points"] = _Array("Points", np.dtype((float, 3)))
    arrays["connectivity"] = _Array("Cells", whole_type(points))
    arrays["offsets"] = _Array("Cells", whole_type(cells * corners))
    arrays["types"] = _Array("Cells", np.dtype(np.uint8))
    row_sizes = {name: array.kind.itemsize for name, array in arrays.items()}
    row_sizes["connectivity"] *= corners
    sizes = {name: row_sizes[name] * (points if array.is_on_points else cells) for name, array in arrays.items()}
    # Last first: meshio looks an array up by its offset, and can hit an earlier tag whose offset it has rewritten.
    *starts, end = itertools.accumulate((_LENGTH_BYTES + sizes[name] for name in reversed(arrays)), initial=0)
    offsets = dict(zip(reversed(arrays), starts, strict=True))
    header = _header(points, cells, time, arrays, offsets)
    on_root(comm, lambda: reserve(path, len(header) + end + len(FOOTER)))

    def blocks() -> Iterator[tuple[int, np.ndarray]]:
        if comm.rank == 0:
            yield 0, np.frombuffer(header, np.uint8)
            yield from ((len(header) + offsets[name], np.array([sizes[name]], np.uint64)) for name in arrays)
            yield len(header) + end, np.frombuffer(FOOTER, np.uint8)
        points_before = cells_before = 0
        for part, first_points, first_cells in zip(parts, point_starts, cell_starts, strict=True):
            point = points_before + first_points[comm.rank]
            cell = cells_before + first_cells[comm.rank]
            for rows in part.rows:
                count = rows["connectivity"].size // corners
                if points_before:
                    rows["connectivity"] = rows["connectivity"].astype(arrays["connectivity"].kind) + points_before
                rows["offsets"] = np.arange(cell + 1, cell + count + 1, dtype=arrays["offsets"].kind) * corners
                rows["types"] = np.full(count, _CELL_TYPES[grid.dimension, grid.element.simplex], np.uint8)
                for name, array in arrays.items():
                    first_row = point if array.is_on_points else cell
                    place = offsets[name] + _LENGTH_BYTES + row_sizes[name] * first_row
                    yield len(header) + place, np.ascontiguousarray(rows[name], array.kind.base)
                point += len(rows["Points"])
                cell += count
            points_before += first_points[-1]
            cells_before += first_cells[-1]

    with together(comm):
        write_at(path, blocks())
    on_root(comm, lambda: publish(path, durable=False))


def element_part(grid: Grid, element: Lagrange, patches: Iterable[Patch]) -> Part:
    """Collective. The patches' cells, cut at the element's nodes. They share their points within a patch."""
    basis = grid.geometry.values(element.nodes).T
    subcells = linear_subcells(element)
    # The order of corners that reverses a cell's orientation. That of a 2D cell is the start of the solid's.
    solid_mirror = [0, 2, 1, 3] if element.simplex else [0, 3, 2, 1, 4, 7, 6, 5]
    mirror = solid_mirror[: subcells.shape[1]]
    centre = np.full((1, grid.dimension), element.centre)

    def numbered(patch: Patch) -> Patch:
        keys = patch.nodes.astype(np.int64)
        for axis in np.flatnonzero(grid.periods):  # a node on a seam gets a point on each side
            off_middle = np.average(grid.bounds[:, axis], weights=_OFF_MIDDLE_WEIGHTS)
            is_in_upper_half = patch.vertices()[..., axis] @ basis > off_middle
            keys = 2 * keys + is_in_upper_half
        return patch._replace(nodes=distinct(keys)[1])

    patches = [numbered(patch) for patch in patches]
    counts = [int(patch.nodes.max()) + 1 for patch in patches]
    firsts = run_starts(sum(counts), grid.comm).tolist()

    def rows(patch: Patch, count: int, first: int) -> dict[str, np.ndarray]:
        vertices = patch.vertices()
        on_points, on_cells = patch.values()
        by_point = {name: np.empty(count, values.dtype) for name, values in on_points.items()}
        for name, values in on_points.items():
            by_point[name][patch.nodes] = values
        points = np.zeros((count, 3))
        for axis in range(grid.dimension):
            points[patch.nodes, axis] = vertices[..., axis] @ basis
        connectivity = (patch.nodes.astype(whole_type(firsts[-1])) + first).take(subcells, axis=1)
        # VTK signs volumes by the corners' order, so a mirrored cell would count against the others.
        is_mirrored = determinants(jacobians(grid.geometry, vertices, centre))[:, 0] < 0
        connectivity[is_mirrored] = connectivity[is_mirrored][:, :, mirror]
        return {**by_point, **on_cells, "Points": points, "connectivity": connectivity}

    cells = len(subcells) * sum(len(patch.nodes) for patch in patches)
    starts = itertools.accumulate(counts, initial=firsts[grid.comm.rank])
    return Part(sum(counts), cells, map(rows, patches, counts, starts))


def voxel_corners(dimension: int) -> Lagrange:
    """The element whose subcells are the voxels of a lattice's cell, in the order of their nodes."""
    return Lagrange.through(False, list(itertools.product(np.arange(SIDE + 1) / SIDE, repeat=dimension)))


def voxel_part(grid: Lattice, cells: np.ndarray, values: Callable[[slice], Values]) -> Part:
    """Collective. The voxels of any `cells`, by global number. `values` gives a slice's fields on `voxel_corners`.

    Each point is written once, by a cell that does not depend on the partition. Points are numbered in *groups*: those
    inside one vertex, edge, face or cell. A group is named by its lowest vertex, and the axes along which it extends.
    """
    dimension = grid.dimension
    element = voxel_corners(dimension)
    steps = np.rint(element.nodes * SIDE).astype(int)
    shape = (2,) * dimension
    # For each node of a cell, its group's lowest corner and axes, each as a bit for every axis.
    corner_of = np.ravel_multi_index((steps // SIDE).T, shape)
    extent_of = np.ravel_multi_index(np.sign(steps % SIDE).T, shape)
    groups, group_of, sizes = np.unique(corner_of * 2**dimension + extent_of, return_inverse=True, return_counts=True)
    corners, extents = np.divmod(groups, 2**dimension)
    order = np.argsort(group_of, kind="stable")
    place_in_group = np.argsort(order) - (np.cumsum(sizes) - sizes)[group_of]

    # The cells' vertices, with their numbers in the whole lattice as keys.
    lowest = np.ravel_multi_index(np.unravel_index(cells, grid.counts), grid.counts + 1)
    keys, vertices = distinct(lowest[:, None] + np.ravel_multi_index(np.indices(shape), grid.counts + 1).ravel())
    largest = _largest_by_key(keys, grid.comm)
    # Of the cells around a group, the one in which it has the lowest number writes it.
    claims = np.zeros((len(keys), 2**dimension), np.int8)
    for group in reversed(range(len(groups))):
        claims[vertices[:, corners[group]], extents[group]] = len(groups) - group
    is_written = largest(claims)[vertices[:, corners], extents] == len(groups) - np.arange(len(groups))

    # Each writer numbers its groups' points, and the other cells around a group learn its first number.
    counts = np.einsum("cg,g->c", is_written, sizes)
    starts = run_starts(int(counts.sum()), grid.comm)
    firsts = np.zeros(claims.shape, whole_type(starts[-1]))
    next_points = np.cumsum(counts) - counts
    for group, writers in enumerate(is_written.T):
        firsts[vertices[writers, corners[group]], extents[group]] = starts[grid.comm.rank] + next_points[writers]
        next_points += sizes[group] * writers
    firsts = largest(firsts)
    subcells = linear_subcells(element)

    def rows(some: slice) -> dict[str, np.ndarray]:
        on_points, on_cells = values(some)
        writers, nodes = np.nonzero(is_written[some][:, group_of[order]])
        nodes = order[nodes]
        points = np.zeros((len(writers), 3))
        for axis, along in enumerate(np.unravel_index(cells[some], grid.counts)):
            voxels = (SIDE * along).take(writers) + steps[:, axis].take(nodes)
            points[:, axis] = grid.bounds[0, axis] + voxels * grid.node_spacings[axis]
        numbers = firsts[vertices[some][:, corners], extents].take(group_of, axis=1)
        numbers += place_in_group.astype(numbers.dtype)
        by_point = {name: field[writers, nodes] for name, field in on_points.items()}
        return {**by_point, **on_cells, "Points": points, "connectivity": numbers.take(subcells, axis=1)}

    length = _VOXELS_AT_ONCE // len(subcells)
    chunks = (slice(start, start + length) for start in range(0, len(cells), length))
    return Part(int(counts.sum()), len(cells) * len(subcells), map(rows, chunks))


def row_type(rows: np.ndarray) -> np.dtype:
    return np.dtype((rows.dtype, rows.shape[1:]))


def whole_type(largest: int) -> np.dtype:
    """The signed integer type, of 32 or 64 bits, that holds numbers up to `largest`."""
    return np.dtype(np.int32 if largest < 2**31 else np.int64)


def xml_header(kind: str, attributes: str, time: float, piece: Iterable[str], compressed: bool = False) -> bytes:
    """What comes before the raw data in any of VTK's XML files."""
    compressor = ' compressor="vtkZLibDataCompressor"' if compressed else ""
    lines = [
        '<?xml version="1.0"?>',
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64"{compressor}>',
        f"<{kind}{attributes}>",
        f'<FieldData><DataArray type="Float64" Name="TimeValue" NumberOfTuples="1" format="ascii">{float(time)!r}'
        "</DataArray></FieldData>",
    ]
    return "\n".join([*lines, *piece, f"</{kind}>", '<AppendedData encoding="raw">', "_"]).encode()


def array_tag(name: str, kind: np.dtype, offset: int) -> str:
    type_name = {"i": "Int", "u": "UInt", "f": "Float"}[kind.base.kind] + str(8 * kind.base.itemsize)
    components = f' NumberOfComponents="{math.prod(kind.shape)}"' if kind.shape else ""
    return f'<DataArray type="{type_name}" Name="{name}"{components} format="appended" offset="{offset}"/>'


def _header(points: int, cells: int, time: float, arrays: Mapping[str, _Array], offsets: Mapping[str, int]) -> bytes:
    lines = [f'<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">']
    for section, group in itertools.groupby(arrays, lambda name: arrays[name].section):
        names = list(group)
        lines.append(f'<{section} Scalars="{names[0]}">' if section.endswith("Data") else f"<{section}>")
        lines += [*(array_tag(name, arrays[name].kind, offsets[name]) for name in names), f"</{section}>"]
    return xml_header("UnstructuredGrid", "", time, [*lines, "</Piece>"])


def _largest_by_key(keys: np.ndarray, comm: MPI.Comm) -> Callable[[np.ndarray], np.ndarray]:
    """A function from a row for each of our distinct `keys` to that row's maximum over all ranks with the key.

    Both this call and that function are collective.
    """
    if comm.size == 1:
        return lambda rows: rows
    delivery = Delivery.by_key(keys, comm)
    met, places = distinct(delivery.send(keys))

    def largest(rows: np.ndarray) -> np.ndarray:
        found = np.zeros((rows.shape[1], len(met)), rows.dtype)
        for result, column in zip(found, delivery.send(rows).T, strict=True):
            np.maximum.at(result, places, column)
        return delivery.reply(found.T[places])

    return largest
