"""What goes into a field file: u, or the grains' numbers, orientations and boundaries."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ..grids.element import Lagrange, linear_subcells
from ..grids.lattice import SIDE, Lattice
from ..measuring.leaders import Leaders, leaders
from ..model.grains import GrainGrowth
from ..operators.active import ActiveSet
from ..operators.band import Band, ByPiece
from ..operators.element_band import ElementBand
from ..stepping.state import State
from ..tiles.band import TileBand
from .grain_arrays import grain_arrays
from .vti import Voxels, write_vti
from .vtu import Part, Patch, Values, element_part, row_type, voxel_corners, voxel_part, whole_type, write_vtu

_ENTRIES_AT_ONCE = 1 << 21
#: Grains are sampled in batches of this many nodes, to bound the memory: each node has a value for several grains.
_NODES_AT_ONCE = 1 << 17
#: What zlib leaves of an image, as measured in bytes a voxel: with all cells active, and with few.
_PACKED_U = (3.3, 0.018)
_PACKED_GRAINS = (0.18, 0.035)
#: What orientations and stored energy add to a cell of a .vtu file.
_ORIENTATION_BYTES = 19
#: The factor by which they enlarge a .vti file.
_ORIENTED_IMAGE = 3


def write_snapshot(path: Path, state: State, time: float) -> None:
    """Collective. The path's ending gives the format."""
    model = state.model
    if path.suffix == ".vti":
        _write_image(path, state, time)
    elif isinstance(model, GrainGrowth):
        arrays = grain_arrays(model, whole_type(model.shown_numbers.max()), time, state.band.comm)
        resting = _resting_part(state.active, lambda labels: _grain_values(np.zeros((len(labels), 1)), labels, arrays))
        parts = [_grain_part(state.band, state.u, arrays), resting]
        on_cells = {name: row_type(rows) for name, rows in arrays.items()}
        write_vtu(path, state.band.grid, parts, time, {"boundaries": np.float32}, on_cells)
    else:
        resting = _resting_part(state.active, lambda labels: ({"u": state.active.values_of(labels)[:, None]}, {}))
        parts = [field_part(state.band, state.u), resting]
        write_vtu(path, state.band.grid, parts, time, {"u": state.u.dtype}, {})


def snapshot_bytes(
    file_format: str,
    *,
    dimension: int,
    simplex: bool,
    degree: int,
    is_lattice: bool,
    cell_count: int,
    active_share: float,
    has_grains: bool,
    has_orientations: bool = False,
) -> int:
    """An estimate of the size of one "vtu" or "vti" file.

    `active_share` is that of the cells, as in the history. A lattice needs no `simplex` or `degree`. An image's size
    depends on how well it compresses: the figures are for curved interfaces on a default grid, and a
    symmetric field can take less than half.
    """
    simplex = simplex and not is_lattice
    side = SIDE if is_lattice else degree
    cubes = cell_count / (math.factorial(dimension) if simplex else 1)
    if file_format == "vti":
        most, least = _PACKED_GRAINS if has_grains else _PACKED_U
        # Grains cost by their boundaries' area, which grows faster than the share once their bands overlap.
        weight = active_share**3 if has_grains else active_share
        voxel_bytes = (weight * most + (1 - weight) * least) * (_ORIENTED_IMAGE if has_orientations else 1)
        return round(cubes * side**dimension * voxel_bytes)
    subdivision = active_share * side**dimension + 1 - active_share
    corners = dimension + 1 if simplex else 2**dimension
    point_bytes = 24 + (4 if has_grains or is_lattice else 8)  # three coordinates and a value
    cell_bytes = 4 * corners + 4 + 1  # connectivity, offset and type
    if has_grains:
        cell_bytes += 4
    if has_orientations:
        cell_bytes += _ORIENTATION_BYTES
    return round(subdivision * (cubes * point_bytes + cell_count * cell_bytes))


def field_part(band: Band, u: np.ndarray) -> Part:
    """Collective. The active cells of a scalar field."""
    if isinstance(band, TileBand):
        at_corners = band.resampled(u, voxel_corners(band.dimension))
        return voxel_part(band.grid, band.cells, lambda cells: ({"u": at_corners(cells)}, {}))
    assert isinstance(band, ElementBand)
    nodal = band.by_piece(u)

    def patch(some: slice) -> Patch:
        return Patch(lambda: band.vertices[some], band.cell_nodes[some], lambda: ({"u": nodal(some)}, {}))

    chunks = _slices(len(band.fields), _ENTRIES_AT_ONCE // len(band.element.nodes))
    return element_part(band.grid, band.element, map(patch, chunks))


def _grain_part(band: Band, u: np.ndarray, arrays: Mapping[str, np.ndarray]) -> Part:
    """Collective. The active cells of a polycrystal: the leading grain in each subcell, and 2 (1 − Σ η²) at points."""
    leading = _leading(band, band.by_piece(u))
    if isinstance(band, TileBand):
        boundaries = _by_cell(band, band.tile_size, np.float32, lambda cells: 2 * (1 - leading(cells).squares))
        # A band of one field on the same cells, which is 0 at rest, interpolates the boundaries to the voxels' corners.
        positions = band.positions[band.cell_starts]
        single = TileBand(band.grid, positions, 1, band.cuts, np.zeros(1), lambda cells, _: np.zeros_like(cells))
        at_corners = single.resampled(boundaries, voxel_corners(band.dimension))
        return voxel_part(
            band.grid, band.cells, lambda cells: _grain_values(at_corners(cells), leading(cells).first, arrays)
        )
    assert isinstance(band, ElementBand)
    subcells = linear_subcells(band.element)
    nodes = band.local_nodes

    def values(cells: slice) -> Values:
        found = leading(cells)
        # A subcell shows the grain of the corner at which the largest order parameter is highest.
        strongest = subcells[np.arange(len(subcells)), found.peak[:, subcells].argmax(axis=2)]
        return _grain_values(2 * (1 - found.squares), np.take_along_axis(found.first, strongest, axis=1), arrays)

    def patch(cells: slice) -> Patch:
        firsts = band.cell_starts[cells]
        return Patch(lambda: band.vertices[firsts], nodes[band.cell_nodes[firsts]], lambda: values(cells))

    chunks = _slices(len(band.cell_starts), _ENTRIES_AT_ONCE // (4 * len(band.element.nodes)))
    return element_part(band.grid, band.element, map(patch, chunks))


def _grain_values(boundaries: np.ndarray, fields: np.ndarray, arrays: Mapping[str, np.ndarray]) -> Values:
    return {"boundaries": boundaries.clip(0, 1)}, {name: rows.take(fields, axis=0) for name, rows in arrays.items()}


def _resting_part(active: ActiveSet, values: Callable[[np.ndarray], Values]) -> Part:
    """Collective. The resting cells, uncut, with the `values` that follow from their labels."""
    grid = active.grid
    resting = active.resting_cells()
    corners = Lagrange.linear(grid.element.simplex, grid.dimension)
    with_corners = grid.corner_grid if isinstance(grid, Lattice) else grid

    def patch(some: slice) -> Patch:
        cells = resting[some]
        nodes = with_corners.nodes(cells, with_corners.element.corners)
        return Patch(functools.partial(grid.vertices, cells), nodes, lambda: values(active.labels[cells]))

    return element_part(grid, corners, map(patch, _slices(len(resting), _ENTRIES_AT_ONCE // len(corners.nodes))))


def _write_image(path: Path, state: State, time: float) -> None:
    band = state.band
    active = state.active
    model = state.model
    voxels = Voxels(state.band.grid)
    at_centres = _at_centres(band, state.u, voxels)
    cells = band.cell_numbers[band.cell_starts]
    if not isinstance(model, GrainGrowth):
        field = (cells, at_centres(slice(None)))
        single = {"u": lambda values: values.astype(np.float32)}
        write_vti(path, voxels, time, single, field, lambda own: active.values_of(active.labels[own]))
        return
    # The ranks exchange only each voxel's field, from which all arrays follow.
    arrays = grain_arrays(model, np.min_scalar_type(model.shown_numbers.max()), time, band.comm)
    kind = np.min_scalar_type(model.field_count - 1)
    leading = _leading(band, at_centres)
    field = cells, _by_cell(band, voxels.holders.size, kind, lambda some: leading(some).first)
    lookups = {name: functools.partial(rows.take, axis=0) for name, rows in arrays.items()}
    write_vti(path, voxels, time, lookups, field, lambda own: active.labels[own].astype(kind))


def _at_centres(band: Band, u: np.ndarray, voxels: Voxels) -> ByPiece:
    """Collective. A function from some pieces to their values at the voxels' centres, as (piece, voxel)."""
    nodal = band.by_piece(u)
    if isinstance(band, TileBand):
        return nodal
    bases = [band.grid.element.values(centres).T for centres in voxels.centres]

    def at_centres(pieces: slice | np.ndarray) -> np.ndarray:
        given = nodal(pieces)
        parts = band.cell_numbers[pieces] % voxels.parts
        values = np.empty((len(given), voxels.holders.size), np.float32)
        for part, basis in enumerate(bases):
            values[parts == part] = given[parts == part] @ basis
        return values

    return at_centres


def _leading(band: Band, values: ByPiece) -> Callable[[slice], Leaders]:
    """A function from a slice of this rank's cells of the band to the leading grains at their nodes."""
    edges = np.append(band.cell_starts, len(band.fields))

    def leading(cells: slice) -> Leaders:
        some = edges[cells.start : cells.stop + 1]
        return leaders(band, some, values(slice(some[0], some[-1])))

    return leading


def _by_cell(band: Band, width: int, kind: DTypeLike, rows: Callable[[slice], np.ndarray]) -> np.ndarray:
    """A row of `width` values for each of this rank's cells of the band, made by `rows` a batch at a time."""
    values = np.empty((len(band.cell_starts), width), kind)
    for cells in _slices(len(values), _NODES_AT_ONCE // width):
        values[cells] = rows(cells)
    return values


def _slices(count: int, length: int) -> Iterator[slice]:
    return (slice(start, start + length) for start in range(0, count, length))
