"""A field on a rectangle or box as one compressed VTK image, of which no rank holds more than a block.

The file runs through x fastest. A *sheet* is a cube's voxels at one z, and a *strip* is the sheets along x, which are
contiguous in the file. A block is some strips, and each rank fills and compresses a run of blocks.
"""

import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..grids.grid import Grid
from ..runtime.exchange import Delivery, run_starts, spanned
from ..runtime.parallel import on_root, share_starts, together
from .files import publish, reserve, write_at
from .vtu import FOOTER, array_tag, row_type, xml_header

_VOXELS_IN_A_BLOCK = 1 << 17
#: zlib's fastest level, and one that also finds long repeats, which pays where a grain has several numbers a voxel.
_FAST, _THOROUGH = 1, 6


class Voxels:
    """Cuts each square or cube of a box's grid into `degree` voxels each way. On a lattice, they are its own."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        dimension = grid.dimension
        side = grid.degree
        #: The number of cells in a cube.
        self.parts = math.factorial(dimension) if grid.element.simplex else 1
        vertices = grid.vertices(np.arange(self.parts) - grid.first) - grid.bounds[0]  # a box knows all cells
        lengths = grid.bounds[1] - grid.bounds[0]
        cube = vertices.max(axis=(0, 1))
        #: By direction, with one flat layer for a rectangle's z: the cubes, and the voxels in each.
        self.counts = [*np.rint(lengths / cube).astype(int).tolist(), 1][:3]
        self.shape = [side, side, side if dimension == 3 else 1]
        spacings = (lengths / self.counts[:dimension] / side).tolist()
        self.origin = [*grid.bounds[0].tolist(), 0.0][:3]
        self.spacings = [*spacings, min(spacings)][:3]
        centres = (np.indices([side] * dimension).reshape(dimension, -1).T + 0.5) / side
        #: (part, voxel, direction): the centres in the coordinates of each cell of a cube, which need not hold them.
        self.centres = centres[None]
        if grid.element.simplex:
            corners = np.rint(vertices / cube)
            self.centres = (centres - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
        #: (x, y, z): the part that holds each centre.
        self.holders = np.argmin([grid.element.excess(points) for points in self.centres], axis=0).reshape(self.shape)


def write_vti(
    path: Path,
    voxels: Voxels,
    time: float,
    arrays: Mapping[str, Callable[[np.ndarray], np.ndarray]],
    active: tuple[np.ndarray, np.ndarray],
    at_rest: Callable[[np.ndarray], np.ndarray],
) -> None:
    """Collective. Writes the image, with a value for each voxel in each of the `arrays`.

    `active` is some cells' global numbers, and their values as (cell, voxel). All other cells are flat, and `at_rest`
    gives the values for this rank's cells of the grid. Each of the `arrays` makes its rows from some voxels' values.
    """
    comm = voxels.grid.comm
    x_count, y_count, z_count = voxels.counts
    strip_count = y_count * z_count * voxels.shape[2]
    strip_size = x_count * voxels.shape[0] * voxels.shape[1]
    length = math.ceil(_VOXELS_IN_A_BLOCK / strip_size)
    level = _FAST if len(arrays) == 1 else _THOROUGH
    packed = {name: list[bytes]() for name in arrays}
    for block in _blocks(voxels, strip_count, length, *active, at_rest):
        values = block.ravel()
        for name, rows in arrays.items():
            packed[name].append(zlib.compress(rows(values).tobytes(), level))
    kinds = {name: row_type(rows(np.empty(0, active[1].dtype))) for name, rows in arrays.items()}
    contents = list[tuple[int, bytes]]()
    offsets = {}
    end = 0
    for name in arrays:
        strip_bytes = strip_size * kinds[name].itemsize
        pieces, size = _laid_out(packed[name], length * strip_bytes, strip_count % length * strip_bytes, comm)
        contents += [(end + place, data) for place, data in pieces]
        offsets[name] = end
        end += size
    header = _header(voxels, time, kinds, offsets)
    contents = [(len(header) + place, data) for place, data in contents]
    if comm.rank == 0:
        contents += [(0, header), (len(header) + end, FOOTER)]
    on_root(comm, lambda: reserve(path, len(header) + end + len(FOOTER)))
    with together(comm):
        write_at(path, ((place, np.frombuffer(data, np.uint8)) for place, data in contents))
    on_root(comm, lambda: publish(path, durable=False))


def _laid_out(
    blocks: list[bytes], block_bytes: int, last_bytes: int, comm: MPI.Comm
) -> tuple[list[tuple[int, bytes]], int]:
    """Collective. What this rank writes of one array, by the place within it, and the array's size.

    An array starts with the number of blocks, their unpacked size and the last one's, and then each one's packed size.
    """
    sizes = np.array([len(block) for block in blocks], np.uint64)
    block_starts = run_starts(len(blocks), comm).tolist()
    byte_starts = run_starts(int(sizes.sum()), comm).tolist()
    counts = np.array([block_starts[-1], block_bytes, last_bytes], np.uint64).tobytes()
    start = len(counts) + 8 * block_starts[-1]
    places = start + byte_starts[comm.rank] + np.cumsum(sizes) - sizes
    pieces = [(len(counts) + 8 * block_starts[comm.rank], sizes.tobytes()), *zip(places.tolist(), blocks, strict=True)]
    if comm.rank == 0:
        pieces.append((0, counts))
    return pieces, start + byte_starts[-1]


def _blocks(
    voxels: Voxels,
    strip_count: int,
    length: int,
    cells: np.ndarray,
    values: np.ndarray,
    at_rest: Callable[[np.ndarray], np.ndarray],
) -> Iterator[np.ndarray]:
    """Collective. This rank's blocks of `length` strips, as (strip, y, cube, x). All ranks fill one at a time."""
    grid = voxels.grid
    comm = grid.comm
    parts = voxels.parts
    depth = voxels.shape[2]
    x_count, y_count, z_count = voxels.counts
    values = values.reshape(len(cells), *voxels.shape)
    x, y, z, part = np.unravel_index(cells, (*voxels.counts, parts))
    in_strip = x * parts + part
    strips = ((z[:, None] * depth + np.arange(depth)) * y_count + y[:, None]).ravel()
    order = np.argsort(strips, kind="stable")
    strips = strips[order]
    block_count = math.ceil(strip_count / length)
    first_blocks = share_starts(block_count, comm)
    edges = np.minimum(first_blocks * length, strip_count)  # each rank's first strip, and then the end
    for done in range(0, np.diff(edges).max(), length):
        # Each rank's next block runs from `lows` to `highs`. First fill ours as if all its cells were at rest.
        lows = np.minimum(edges[:-1] + done, edges[1:])
        highs = np.minimum(edges[:-1] + done + length, edges[1:])
        mine = np.arange(lows[comm.rank], highs[comm.rank])
        layers, rows = np.divmod(mine, y_count)
        cubes = (np.arange(x_count) * y_count + rows[:, None]) * z_count + layers[:, None] // depth
        flat = grid.ask((cubes[..., None] * parts + np.arange(parts)).ravel(), at_rest)
        sheets = np.empty((len(flat), *voxels.shape[:2]), values.dtype)
        sheets[:] = flat[:, None, None]

        # Then send the active cells' sheets to the ranks whose blocks they lie in.
        firsts, ends = np.searchsorted(strips, [lows, highs])
        sent = spanned(firsts, ends - firsts)
        delivery = Delivery(np.repeat(np.arange(comm.size), ends - firsts), comm)
        sources, levels = np.divmod(order[sent], depth)
        places = delivery.send(strips[sent] * x_count * parts + in_strip[sources]) - lows[comm.rank] * x_count * parts
        sheets[places] = delivery.send(values[sources, :, :, levels])
        if len(mine):
            sheets = sheets.reshape(len(mine), x_count, parts, *voxels.shape[:2])
            if parts > 1:  # each voxel takes its value from the simplex that holds its centre
                holders = np.moveaxis(voxels.holders[:, :, layers % depth], 2, 0)
                sheets = np.take_along_axis(sheets, holders[:, None, None], axis=2)
            yield sheets[:, :, 0].transpose(0, 3, 1, 2)


def _header(voxels: Voxels, time: float, kinds: Mapping[str, np.dtype], offsets: Mapping[str, int]) -> bytes:
    counts = np.multiply(voxels.counts, voxels.shape)
    counts[voxels.grid.dimension :] = 0  # a rectangle has no extent in z
    extent = " ".join(f"0 {count}" for count in counts)
    origin, spacing = (" ".join(map(repr, numbers)) for numbers in (voxels.origin, voxels.spacings))
    tags = [array_tag(name, kind, offsets[name]) for name, kind in kinds.items()]
    piece = [f'<Piece Extent="{extent}">', f'<CellData Scalars="{next(iter(kinds))}">', *tags, "</CellData>"]
    attributes = f' WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}"'
    return xml_header("ImageData", attributes, time, [*piece, "</Piece>"], compressed=True)
