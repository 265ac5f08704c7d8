"""What lies across each face of a rank's tiles, and the exchange that keeps other ranks' tiles at hand."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..grids.lattice import Lattice
from ..operators.band import ByPiece
from ..runtime.events import event
from ..runtime.exchange import Delivery, distinct, runs_of, spanned
from ..runtime.native import Library

#: Why links.c found no piece across a face.
_WALL = -1
_NO_CELL = -2
#: More than any position on the curve.
_BEYOND_THE_CURVE = 2**62
#: For cells by their global numbers, and a field on each: the index of the well that the field rests in there.
RestingWells = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Halo:
    """`links` is the index of the tile across each (piece, face). This rank's tiles come first, and then the halo's.

    The halo has other ranks' tiles, the mirror images of ours at walls, and last one flat tile for each well. A face
    that links to a well is *open*. Building it is collective.
    """

    def __init__(
        self,
        grid: Lattice,
        positions: np.ndarray,
        fields: np.ndarray,
        cuts: np.ndarray,
        resting_wells: RestingWells,
    ) -> None:
        self._grid = grid
        self._comm = grid.comm
        library = _library(grid)
        pieces = len(fields)
        faces = 2 * grid.dimension
        #: The first piece of each cell, and then the count.
        self.starts = runs_of(positions)
        all_positions = positions
        all_fields = fields
        all_starts = self.starts
        self._delivery: Delivery | None = None
        self._sent = np.empty(0, np.int64)
        if grid.comm.size > 1:
            self._delivery = delivery = self._plan_exchange(library, positions, cuts)
            all_positions = np.concatenate([positions, delivery.send(positions[self._sent])])
            all_fields = np.concatenate([fields, delivery.send(fields[self._sent])])
            all_starts = runs_of(all_positions)
        self.ghost_count = len(all_fields) - pieces

        self.links = np.empty((pieces, faces), np.int32)
        missing = np.empty(pieces * faces + 1, np.int32)
        # The hash table of the cells has 2^bits slots, and is at most a sixth full.
        bits = (3 * len(all_starts)).bit_length() + 1
        cells = len(self.starts) - 1, len(all_starts) - 1, all_positions[all_starts[:-1]], all_starts, all_fields
        table = np.zeros(1 << bits, np.int32)
        missing = missing[: library.call("link_pieces", grid.curve.axes, *cells, bits, table, self.links, missing)]

        flat_links = self.links.reshape(-1)
        is_wall = flat_links[missing] == _WALL
        #: The faces at walls and the open ones, each as piece × faces + face.
        self.wall_faces = missing[is_wall]
        self.open_faces = missing[~is_wall]
        self.first_well = self.ghost_count + len(self.wall_faces)
        # In an active cell, a field without a piece is a grain that is absent, which is the first well.
        resting = self.open_faces[flat_links[self.open_faces] == _NO_CELL]
        across = grid.curve.cells(grid.curve.beyond(positions[resting // faces], resting % faces))
        flat_links[self.wall_faces] = pieces + self.ghost_count + np.arange(len(self.wall_faces))
        flat_links[self.open_faces] = pieces + self.first_well
        flat_links[resting] += resting_wells(across, fields[resting // faces])

    def exchange(self, own: np.ndarray, halo: np.ndarray) -> None:
        """Fill the halo with the neighbouring ranks' tiles. Both arrays have a row for each tile."""
        if self._delivery:
            with event("HaloExchange"):
                self._delivery.send_in_order(own.take(self._sent, axis=0), halo)

    def lines(self, tiles: np.ndarray | ByPiece, axis: int, wells: np.ndarray) -> ByPiece:
        """Collective. A function from some pieces to their tiles, each joined to its two neighbours along an axis.

        That axis comes last in the result. `tiles` is (piece, x, y, z), and may have any number of nodes along the
        other axes. A function in its place is asked only for the tiles that are needed.
        """
        count, faces = self.links.shape
        tiles_of = tiles if callable(tiles) else tiles.__getitem__
        outgoing = tiles_of(self._sent)
        own = np.arange(count, dtype=np.int32)
        halo = np.empty((self.first_well + len(wells), *outgoing.shape[1:]), outgoing.dtype)
        if self._delivery:
            self._delivery.send_in_order(outgoing, halo)
        walls = np.flatnonzero(self.wall_faces % faces // 2 == axis)
        halo[self.ghost_count + walls] = np.flip(tiles_of(self.wall_faces[walls] // faces), axis + 1)
        halo[self.first_well :] = np.expand_dims(wells, tuple(range(1, halo.ndim)))

        def of(pieces: slice | np.ndarray) -> np.ndarray:
            links = self.links[pieces]
            needed, places = distinct(np.stack([links[:, 2 * axis], own[pieces], links[:, 2 * axis + 1]]))
            found = np.empty((len(needed), *halo.shape[1:]), halo.dtype)
            is_own = needed < count
            found[is_own] = tiles_of(needed[is_own])
            found[~is_own] = halo[needed[~is_own] - count]
            return np.moveaxis(np.concatenate(found.take(places, axis=0), axis=axis + 1), axis + 1, -1)

        return of

    def _plan_exchange(self, library: Library, positions: np.ndarray, cuts: np.ndarray) -> Delivery:
        """Collective. Sets which tiles go to which ranks, and returns the delivery for them.

        A rank sends each neighbour all pieces of the cells that touch that neighbour's run of the curve.
        """
        comm = self._comm
        cell_positions = positions[self.starts[:-1]]
        run_edges = np.concatenate([[0], cuts, [_BEYOND_THE_CURVE]])
        first, end = run_edges[comm.rank : comm.rank + 2].tolist()
        pairs = np.empty((2 * self._grid.dimension * len(cell_positions), 2), np.int64)
        count = library.call("bordering", self._grid.curve.axes, len(cell_positions), cell_positions, first, end, pairs)
        owners = np.searchsorted(cuts, pairs[:count, 1], side="right")
        ranks, cells = np.divmod(np.unique(owners * len(self.starts) + pairs[:count, 0]), len(self.starts))
        counts = self.starts[cells + 1] - self.starts[cells]
        self._sent = spanned(self.starts[cells], counts)
        return Delivery(np.repeat(ranks, counts), comm)


@functools.lru_cache(maxsize=1)
def _library(grid: Lattice) -> Library:
    return Library(Path(__file__).with_name("links.c"), {"DIM": grid.dimension}, MPI.COMM_SELF)
