"""The active set of a mesh with elements. Its margin is whole layers of cells, whose rim is held at the wells."""

import functools
import math

import numpy as np

from .. import tuning
from ..grids.neighbours import Neighbours, beside_another
from ..model.allen_cahn import NO_LABEL
from ..runtime.exchange import Delivery, distinct
from .active import ActiveSet, Activity, Move
from .cell_loop import CellLoop
from .element_band import ElementBand
from .loop import Loop

_MAX_LAYERS = 16


class ElementActiveSet(ActiveSet[ElementBand]):
    """A piece is named by its cell on this rank × the field count + its field."""

    def classify(self, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        if not self.is_enabled:
            return np.full(len(lows), NO_LABEL)
        wells, distances = self._distances(lows, highs)
        return np.where(distances > 2 * math.sinh(tuning.MARGIN), NO_LABEL, wells)

    def activity_of(self, loop: Loop, band: ElementBand, values: np.ndarray) -> Activity:
        assert isinstance(loop, CellLoop)
        lows, highs = loop.ranges(values)
        wells = self.classify(lows, highs)
        frontier = band.frontier
        tails = np.empty(0)
        if self.is_enabled and len(frontier):
            # Held at the rim, a tail that would be 1 there is 2 sinh(x) at x tail lengths from it.
            reach = np.minimum(band.cell_sizes[frontier] / self.model.tail_length, tuning.MARGIN)
            tails = self._distances(lows[frontier], highs[frontier])[1] / (2 * np.sinh(reach))
            wells[frontier[tails > tuning.WAKING_GROWTH]] = NO_LABEL
        return self._activity(band, wells, lows, highs, tails)

    def first_band(self, cells: np.ndarray, fields: np.ndarray, forced: np.ndarray) -> ElementBand:
        if not self.is_enabled:
            return ElementBand.whole(self.grid)
        # Two wells can meet with no hot cell between, as across a periodic seam.
        at_jumps = beside_another(self.grid, self.labels)
        cells = np.concatenate([cells, at_jumps])
        fields = np.concatenate([fields, self.model.resting_fields(self.labels[at_jumps])])
        return self._band_of(self._with_margin(cells * self.model.field_count + fields, forced, 1))

    def wanted_pieces(
        self, band: ElementBand, activity: Activity, forced: np.ndarray, may_rest: bool, margins: int = 1
    ) -> np.ndarray:
        grid = self.grid
        count = self.model.field_count
        delivery = Delivery.by_range(band.cell_numbers, grid.starts, grid.comm)
        cells = delivery.send(band.cell_numbers) - grid.first
        fields = delivery.send(band.fields)
        wells = delivery.send(activity.wells)
        keys = cells * count + fields
        if may_rest:
            self.labels[cells] = NO_LABEL
            labels = self.model.labels(wells, fields)
            self.labels[cells[labels >= 0]] = labels[labels >= 0]
        return self._with_margin(keys[wells < 0], forced, margins, kept=None if may_rest else keys)

    def band_after(self, old: ElementBand, pieces: np.ndarray) -> tuple[ElementBand, Move]:
        band = self._band_of(pieces)
        reader = band.reader_of(old)

        def field(values: np.ndarray, _: np.ndarray | None) -> np.ndarray:
            carried = reader(values)
            is_woken = np.ones(len(band.fields), dtype=bool)
            is_woken[reader.pieces] = False
            at_rest = np.zeros(band.local)
            at_rest[band.cell_nodes[is_woken]] = self.at_rest(band.cell_numbers[is_woken], band.fields[is_woken])[
                :, None
            ]
            carried[reader.new] = at_rest[reader.new]
            return self.with_rim_at_rest(carried, band)

        def increment(values: np.ndarray) -> np.ndarray:
            carried = reader(values)
            carried[band.rim] = 0
            return carried

        return band, Move(field, increment)

    def every_piece(self, band: ElementBand) -> np.ndarray:
        return np.arange(self.grid.count)

    @functools.cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self.grid)

    def _with_margin(
        self, hot: np.ndarray, forced: np.ndarray, margins: int, kept: np.ndarray | None = None
    ) -> np.ndarray:
        grid = self.grid
        count = self.model.field_count
        wanted = layer = distinct(np.concatenate([hot, forced]))[0]
        totals = grid.comm.allreduce(np.array([grid.volumes[layer // count].sum(), len(layer)]))
        if totals[1] and (count > 1 or totals[1] < grid.cell_count):
            # The odd fraction keeps round inputs off the edge, where rounding on the ranks would decide.
            layers = math.ceil(tuning.MARGIN * self.model.tail_length / grid.cell_size(totals[0] / totals[1]) - 0.2137)
            for _ in range(margins * min(max(1, layers), _MAX_LAYERS)):
                known = len(wanted)
                wanted = distinct(np.concatenate([wanted, self._neighbours.around(*np.divmod(layer, count), count)]))[0]
                layer = wanted[known:]
        if kept is not None:
            wanted = np.concatenate([wanted, kept])
        if count > 1:  # where one grain wakes in a cell, so does the grain that fills it
            cells = wanted // count
            cells = cells[self.labels[cells] >= 0]
            wanted = np.concatenate([wanted, cells * count + self.model.resting_fields(self.labels[cells])])
        return distinct(wanted)[0]

    def _band_of(self, pieces: np.ndarray) -> ElementBand:
        return ElementBand.dealt_out(self.grid, *np.divmod(pieces, self.model.field_count), self.model.field_count)
