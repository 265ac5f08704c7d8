"""A band on a lattice. A vector is its tiles, one after another, so there are no node numbers and no gathers."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np
from mpi4py import MPI

from ..grids.curve import even_cuts
from ..grids.element import Lagrange
from ..grids.lattice import SIDE, Lattice, line_weights
from ..operators.band import Band, ByPiece, Sampler
from ..operators.element_band import ElementBand, Pieces
from ..runtime.exchange import Delivery, sorted_distinct
from ..runtime.native import aligned_empty
from ..runtime.parallel import together
from .halo import Halo, RestingWells
from .loop import TileLoop

_VALUES_AT_ONCE = 1 << 17


class TileBand(Band):
    """A piece's key is its cell's position on the curve × the field count + its field.

    Each rank gives the rising keys between its `cuts` of the curve. Building it is collective.
    """

    grid: Lattice

    def __init__(
        self,
        grid: Lattice,
        keys: np.ndarray,
        field_count: int,
        cuts: np.ndarray,
        wells: np.ndarray,
        resting_wells: RestingWells,
    ) -> None:
        self.tile_size = SIDE**grid.dimension
        super().__init__(len(keys) * self.tile_size, grid.dimension, SIDE, grid.comm)
        self.grid = grid
        self.keys = keys
        self.field_count = field_count
        self.cuts = cuts
        self.wells = wells
        self.periods = grid.periods
        self.piece_count = self.size // self.tile_size
        self.positions = keys // field_count
        self.fields = keys - self.positions * field_count
        self.halo = Halo(grid, self.positions, self.fields, cuts, resting_wells)
        self.cell_starts = self.halo.starts[:-1]
        #: The global number of each of this rank's cells.
        self.cells = grid.curve.cells(self.positions[self.cell_starts])
        self.home_cells = Delivery.by_range(self.cells, grid.starts, grid.comm).send(self.cells) - grid.first
        self.rim = np.empty(0, np.int64)
        self._element_bands: dict[int, ElementBand] = {}

    @functools.cached_property
    def cell_numbers(self) -> np.ndarray:  # type: ignore[override]
        return np.repeat(self.cells, np.diff(self.halo.starts))

    @property
    def owned_keys(self) -> np.ndarray:
        return self.keys_of(self.fields[:, None], self.grid.nodes(self.cell_numbers - self.grid.first)).ravel()

    @property
    def unknown_fields(self) -> np.ndarray:
        return np.repeat(self.fields, self.tile_size)

    @property
    def spacing(self) -> float:
        return self.grid.spacing

    def loop(self, quadrature_degree: int | None) -> TileLoop:
        return TileLoop(self)

    def tiles(self, owned: np.ndarray) -> np.ndarray:
        """(piece, node), without a copy."""
        return owned.reshape(-1, self.tile_size)

    def corners(self, pieces: slice | np.ndarray = slice(None)) -> np.ndarray:
        return self.grid.vertices(self.cell_numbers[pieces] - self.grid.first)

    def points(self) -> np.ndarray:
        return self.node_points(slice(None)).reshape(-1, self.dimension)

    def node_points(self, pieces: slice) -> np.ndarray:
        """(piece, node, direction)."""
        grid = self.grid
        corners = grid.low_corners(self.cell_numbers[pieces])[:, None].repeat(self.tile_size, axis=1)
        return np.add(corners, grid.element.nodes * SIDE * grid.node_spacings, out=corners)

    def sample(self, sampler: Sampler) -> np.ndarray:
        values = aligned_empty(self.owned)
        with together(self.comm):
            for some in self.chunks():
                self.tiles(values)[some] = sampler(self.node_points(some), self.fields[some])
        return values

    def by_piece(self, owned: np.ndarray) -> ByPiece:
        return self.tiles(owned).__getitem__

    def overwrite(self, owned: np.ndarray, changes: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
        for pieces, values in changes:
            self.tiles(owned)[pieces] = values

    def resampled(self, u: np.ndarray, element: Lagrange) -> ByPiece:
        """Interpolates along one axis at a time, so a pass needs only the tiles across faces. None is stored whole."""
        weights = line_weights(element.nodes[: element.degree + 1, -1])
        tiles: ByPiece = u.reshape(-1, *[SIDE] * self.dimension).__getitem__
        for axis in range(self.dimension):
            tiles = self._along(tiles, axis, weights)
        return lambda pieces: tiles(pieces).reshape(-1, len(element.nodes))

    def gradient_squares(self, u: np.ndarray) -> ByPiece:
        tiles = u.reshape(-1, *[SIDE] * self.dimension)
        weights = line_weights((np.arange(SIDE) + 0.5) / SIDE, 1)
        squares = np.zeros(tiles.shape)
        for axis, spacing in enumerate(self.grid.node_spacings):
            slopes = self._along(tiles, axis, weights)
            for some in self.chunks():
                squares[some] += (slopes(some) / spacing) ** 2
        return self.by_piece(squares)

    def with_elements(self, degree: int) -> ElementBand:
        """Collective. A band of elements of this degree with the same pieces, on the same ranks and in that order."""
        if degree not in self._element_bands:
            grid = self.grid.with_element(Lagrange.standard(False, self.dimension, degree))
            cells = self.cell_numbers - grid.first  # a box knows all cells, not only this rank's
            placing = self.positions, self.cuts, self.home_cells
            pieces = Pieces(self.cell_numbers, self.fields, *placing, lambda method: method(cells))
            self._element_bands[degree] = ElementBand(grid, pieces, self.field_count)
        return self._element_bands[degree]

    def as_elements(self, u: np.ndarray, degree: int) -> tuple[ElementBand, np.ndarray]:
        band = self.with_elements(degree)
        # Beside resting cells, two pieces may differ at a node by a tail. The larger value is taken, since
        # that does not depend on the partition.
        local = np.full(band.local, -np.inf)
        at_nodes = self.resampled(u, band.element)
        for some in self.chunks():
            np.maximum.at(local, band.cell_nodes[some].ravel(), at_nodes(some).astype(float).ravel())
        return band, band.collect(local, MPI.MAX)

    def chunks(self) -> Iterator[slice]:
        """Slices of this rank's pieces, each small enough to stay in the cache."""
        length = _VALUES_AT_ONCE // self.tile_size
        return (slice(start, start + length) for start in range(0, len(self.keys), length))

    def _along(self, tiles: np.ndarray | ByPiece, axis: int, weights: np.ndarray) -> ByPiece:
        """Collective. Applies `line_weights` along one axis, to each tile with its two neighbours there."""
        lines = self.halo.lines(tiles, axis, self.wells)

        def weighted(pieces: slice | np.ndarray) -> np.ndarray:
            given = lines(pieces)
            product = given.reshape(-1, 3 * SIDE) @ weights.T.astype(given.dtype)
            return np.ascontiguousarray(np.moveaxis(product.reshape(*given.shape[:-1], len(weights)), -1, axis + 1))

        return weighted


def dealt_out(
    grid: Lattice, keys: np.ndarray, field_count: int, wells: np.ndarray, resting_wells: RestingWells
) -> TileBand:
    """Collective. The band of the keys that the ranks give, shared out evenly."""
    comm = grid.comm
    keys = sorted_distinct(keys)
    cuts = even_cuts(keys // field_count, comm.allreduce(len(keys)), comm)
    keys = Delivery(np.searchsorted(cuts * field_count, keys, side="right"), comm).send(keys)
    return TileBand(grid, sorted_distinct(keys), field_count, cuts, wells, resting_wells)
