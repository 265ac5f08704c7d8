"""Places on a polycrystal's boundaries: the nearest to a point, or random ones that are even by area."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..formulas.boundary_laws import middle_values, overlaps
from ..measuring.leaders import cell_edges, leaders
from ..model.grains import GrainGrowth
from ..operators.cell_loop import CellLoop
from ..runtime.exchange import distinct
from ..stepping.state import State
from .places import nearest_nodes

#: A node is on a boundary if the lesser order parameter has this share of its value in the boundary's middle.
_MIDDLE = 0.6
#: A cell in which it stays below this has under a hundredth of a boundary's area.
_FAINT = 0.03
_POINTS_AT_ONCE = 1 << 16
#: How many random numbers `BoundarySites.random` takes for a place: one for each bit of a position, and for each axis.
NUMBERS_FOR_A_SITE = 63 + 3


class BoundarySites:
    """The boundaries between the pairs of fields that `admits` accepts. All is collective."""

    def __init__(self, state: State, admits: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        band = state.band
        model = state.model
        assert isinstance(model, GrainGrowth)
        self._grid = grid = band.grid
        count = len(grid.element.nodes)
        shares = state.loop.reference.node_shares if isinstance(state.loop, CellLoop) else np.full(count, 1 / count)
        basis = grid.geometry.values(grid.element.nodes)
        by_piece = band.by_piece(state.u)
        found = [(np.empty(0, np.int64), np.empty(0), np.empty((0, 2, grid.dimension)), np.empty((0, grid.dimension)))]
        for edges in cell_edges(band, _POINTS_AT_ONCE // count):
            leading = leaders(band, edges, by_piece(slice(edges[0], edges[-1])))
            lesser = leading.runner_up * ((leading.runner_up > 0) & admits(leading.first, leading.second))
            cells = np.flatnonzero(lesser.max(axis=1) > _FAINT)
            lesser = lesser[cells]
            # A cell's boundary takes its width from the pair that overlaps most there.
            peaks = cells, lesser.argmax(axis=1)
            pairs, places = distinct(leading.first[peaks].astype(np.int64) * model.field_count + leading.second[peaks])
            energies = model.boundaries(*np.divmod(pairs, model.field_count)).energies
            corners = band.corners(edges[cells])
            volumes = grid.sizes_of(corners) ** grid.dimension if isinstance(state.loop, CellLoop) else 1.0
            areas = (leading.peak[cells] * lesser) ** 2 @ shares * volumes / overlaps(energies)[places]
            boxes = np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)
            is_middle = lesser > _MIDDLE * middle_values(energies)[places, None]
            found.append((band.positions[edges[cells]], areas, boxes, (basis @ corners)[is_middle]))
        #: For this rank's cells that have some boundary, along the curve. Areas are in an arbitrary unit.
        self._positions, self._areas, self.boxes, self._nodes = map(np.concatenate, zip(*found, strict=True))

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """For each point, the nearest node on a boundary, or NaN if there is none."""
        ours, nodes = nearest_nodes(self._grid, self._nodes, points)
        moved = np.full(points.shape, -np.inf)
        moved[ours] = self._grid.tidied(self._nodes[nodes])
        self._grid.comm.Allreduce(MPI.IN_PLACE, moved, op=MPI.MAX)
        return np.where(np.isfinite(moved), moved, np.nan)

    def random(self, numbers: np.ndarray, densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of uniform numbers, a point beside a boundary and the density there; NaN if there is none.

        A cell's chance is its area times its density, which is given for each of `boxes`. The curve is halved again
        and again, and a number of its own picks each half. So a small change of the boundaries moves few points.
        """
        comm = self._grid.comm
        dimension = self._grid.dimension
        weights = self._areas * densities
        before = np.append(0, np.cumsum(weights))
        chosen = np.zeros(len(numbers), np.int64)
        last = comm.allreduce(int(self._positions.max(initial=0)), op=MPI.MAX)
        for bit in reversed(range(last.bit_length())):
            halves = np.diff(before[np.searchsorted(self._positions, chosen[:, None] + (np.arange(3) << bit))])
            comm.Allreduce(MPI.IN_PLACE, halves)
            chosen += (numbers[:, dimension + bit] * halves.sum(axis=1) >= halves[:, 0]).astype(np.int64) << bit
        cells = np.searchsorted(self._positions, chosen)
        ours = np.flatnonzero(np.append(self._positions, -1)[cells] == chosen)
        ours = ours[weights[cells[ours]] > 0]
        low, high = self.boxes[cells[ours]].transpose(1, 0, 2)
        rows = np.full((len(numbers), dimension + 1), -np.inf)
        rows[ours] = np.column_stack([low + numbers[ours, :dimension] * (high - low), densities[cells[ours]]])
        comm.Allreduce(MPI.IN_PLACE, rows, op=MPI.MAX)
        rows[np.isinf(rows)] = np.nan
        return rows[:, :-1], rows[:, -1]
