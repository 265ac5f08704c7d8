"""Shares a grid's cells out in compact lumps, for as long as a start looks at them.

A box gives each rank a slab of cells, which on many ranks is far thinner than the margin of pixels or facets that a
start borrows around it. What is borrowed around a lump stays in proportion to the lump.
"""

import numpy as np

from ..grids.boxes import BoxGrid
from ..grids.curve import curve_positions, even_cuts
from ..grids.grid import Grid
from ..grids.lattice import Lattice
from ..runtime.exchange import Delivery


class Lump:
    """This rank's run of the Morton curve through a box. Other grids keep their partition. All is collective."""

    def __init__(self, grid: Grid) -> None:
        comm = grid.comm
        numbers = grid.first + np.arange(grid.count)
        positions = numbers
        cuts = grid.starts[1:-1]
        if comm.size > 1 and isinstance(grid, BoxGrid | Lattice):
            positions = np.concatenate([curve_positions(grid, cells) for cells in grid.chunks()])
            cuts = even_cuts(np.sort(positions), grid.cell_count, comm)
        self._delivery = Delivery(np.searchsorted(cuts, positions, side="right"), comm)
        self._order = np.argsort(self._delivery.send(positions), kind="stable")
        #: Counted from this rank's first cell of the grid. A box knows all cells, not only this rank's.
        self.cells = self.brought(numbers) - grid.first

    def brought(self, rows: np.ndarray) -> np.ndarray:
        """A row for each of the lump's cells, from one for each of this rank's cells of the grid."""
        return self._delivery.send(rows)[self._order]

    def returned(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `brought`."""
        as_arrived = np.empty_like(rows)
        as_arrived[self._order] = rows
        return self._delivery.reply(as_arrived)
