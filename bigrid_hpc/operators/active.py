"""Which cells are at work, and the wells in which the others rest.

A resting cell holds its well's value exactly, so all that is stored of it is a label. A piece is *hot* while it is
away from a well. The band is the hot pieces and a margin around them, in which the field's tail dies out. It is laid
out again before the tail at its edge grows far past `threshold`.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from mpi4py import MPI

from .. import tuning
from ..grids.grid import Grid
from ..model.allen_cahn import NO_LABEL, AllenCahn
from .band import Band
from .loop import Loop

#: A tail δ that is cut off pushes its interface back with 2 F″ δ², or 3√2 δ² times the tension in the double well.
_TAIL_FORCE = 3 * math.sqrt(2) * tuning.WAKING_GROWTH**2
AnyBand = TypeVar("AnyBand", bound=Band)


@dataclasses.dataclass(frozen=True)
class Activity:
    """A field's look on a band."""

    wells: np.ndarray  # by piece: the index of the well that it is in, or NO_LABEL if it is hot
    lows: np.ndarray
    highs: np.ndarray
    tails: np.ndarray  # by place on the band's edge, over the threshold
    edge_tail: float  # the largest tail on any rank, over that which wakes cells
    must_wake: bool
    cold_share: float


class Move(NamedTuple):
    """Takes vectors from one band to the next. Both functions are collective."""

    #: Woken unknowns start from their well. The second argument is an array that may serve for the result.
    field: Callable[[np.ndarray, np.ndarray | None], np.ndarray]
    #: Woken unknowns start from zero.
    increment: Callable[[np.ndarray], np.ndarray]


class ActiveSet(abc.ABC, Generic[AnyBand]):
    """Methods are collective unless they are called local. `threshold` is in amplitudes; with 0, no cell rests.

    Labels stay with the rank that has the cell in the grid, wherever the cell's pieces are.
    """

    def __init__(self, grid: Grid, model: AllenCahn, threshold: float) -> None:
        self.grid = grid
        self.model = model
        self.threshold = threshold
        self._wells = model.resting_values
        self.is_enabled = bool(threshold and len(self._wells))
        self.labels = np.full(grid.count, NO_LABEL, dtype=np.int32)
        self.is_resting = np.zeros(grid.count, dtype=bool)
        #: By label, over all ranks.
        self.resting_volumes = np.zeros(model.label_count)
        #: Of the cells that are active.
        self.share = 1.0
        #: The share of cold pieces when it was last asked whether some could rest.
        self.last_cold_share = 0.0
        self._volumes = np.zeros(model.label_count)
        self._counts = np.zeros(model.label_count, np.int64)
        self._home_cells = np.arange(grid.count)
        # A stiff well holds more energy at the same distance.
        potential = model.potential
        softness = np.sqrt(4 * (potential.concavity or potential.lipschitz) / potential.resting_curvatures)
        self._tails = threshold * potential.amplitude * np.minimum(1, softness[: len(self._wells)])
        nodes_in_a_tail = model.tail_length * grid.degree / grid.spacing
        self._worth_resting = (
            tuning.WORTH_NEW_MATRICES if nodes_in_a_tail > tuning.OVER_RESOLVED else tuning.WORTH_RESTING
        )

    @abc.abstractmethod
    def classify(self, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """Local. For pieces with these ranges of values: the index of the well that each is in, or NO_LABEL."""

    @abc.abstractmethod
    def activity_of(self, loop: Loop, band: AnyBand, values: np.ndarray) -> Activity: ...

    @abc.abstractmethod
    def first_band(self, cells: np.ndarray, fields: np.ndarray, forced: np.ndarray) -> AnyBand:
        """From the hot pieces on this rank's cells, once `labels` is set. The `forced` cells must be active."""

    @abc.abstractmethod
    def wanted_pieces(
        self, band: AnyBand, activity: Activity, forced: np.ndarray, may_rest: bool, margins: int = 1
    ) -> np.ndarray:
        """This rank's part of the next band, for `band_after`. Cells that may rest get their labels.

        The `forced` pieces must be active. Each is one of this rank's cells × the field count + a field.
        """

    @abc.abstractmethod
    def band_after(self, old: AnyBand, pieces: np.ndarray) -> tuple[AnyBand, Move]: ...

    @abc.abstractmethod
    def every_piece(self, band: AnyBand) -> np.ndarray:
        """For `band_after`: one field on all cells."""

    def may_shrink(self, activity: Activity) -> bool:
        """Local. Whether enough pieces have cooled to make it worth asking."""
        return activity.cold_share > self.last_cold_share + (1 - self.last_cold_share) * self._worth_resting / 2

    def is_worth_moving(self, band: AnyBand, pieces: np.ndarray) -> bool:
        """For the sake of the cells that would rest."""
        return self.grid.comm.allreduce(len(pieces)) <= (1 - self._worth_resting) * band.piece_count

    def at_rest(self, cells: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """For any cells by their global numbers: the value that each field has there if it is not active."""
        return self.model.values_at_rest(self.grid.ask(cells, self.labels.take), fields)

    def with_rim_at_rest(self, values: np.ndarray, band: Band) -> np.ndarray:
        """Local."""
        if len(band.rim):
            values[band.rim] = self._wells[self._nearest(values[band.rim])]
        return values

    def adopt(self, band: Band) -> None:
        """The cells outside this band rest from now on. The work is in proportion to the two bands."""
        woken = band.home_cells[self.is_resting[band.home_cells]]
        self.is_resting[self._home_cells] = True
        self.is_resting[band.home_cells] = False
        for cells, sign in ((woken, -1), (self._home_cells[self.is_resting[self._home_cells]], 1)):
            self._volumes += sign * np.bincount(self.labels[cells], self.grid.volumes[cells], len(self._volumes))
            self._counts += sign * np.bincount(self.labels[cells], minlength=len(self._counts))
        self._home_cells = band.home_cells
        self._volumes[self._counts == 0] = 0
        self.resting_volumes = self._volumes.copy()
        self.grid.comm.Allreduce(MPI.IN_PLACE, self.resting_volumes)
        self.share = self.grid.comm.allreduce(len(band.home_cells)) / self.grid.cell_count

    def resting_cells(self) -> np.ndarray:
        """Local."""
        return np.flatnonzero(self.is_resting)

    def values_of(self, labels: np.ndarray) -> np.ndarray:
        """Local. The value of the field that each label speaks of."""
        return self.model.values_at_rest(labels, self.model.resting_fields(labels))

    def _nearest(self, values: np.ndarray) -> np.ndarray:
        wells = np.zeros(len(values), np.intp)
        for barrier in (self._wells[1:] + self._wells[:-1]) / 2:  # so few that this beats a search
            wells += values > barrier
        return wells

    def _distances(self, lows: np.ndarray, highs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For ranges of values: the nearest well of each, and its distance from that over the threshold."""
        wells = self._nearest(lows)
        return wells, np.maximum(highs - self._wells[wells], self._wells[wells] - lows) / self._tails[wells]

    def _activity(
        self, band: Band, wells: np.ndarray, lows: np.ndarray, highs: np.ndarray, tails: np.ndarray
    ) -> Activity:
        counts = np.array([np.count_nonzero(tails > tuning.WAKING_GROWTH), len(tails), np.count_nonzero(wells >= 0)])
        peak = np.array([tails.max(initial=0) / tuning.WAKING_GROWTH])
        self.grid.comm.Allreduce(MPI.IN_PLACE, counts)
        self.grid.comm.Allreduce(MPI.IN_PLACE, peak, op=MPI.MAX)
        (grown, edge, cold) = counts.tolist()
        edge_tail = float(peak[0])
        must_wake = edge_tail > tuning.LATE_WAKING_GROWTH or grown > tuning.LATE_WAKING_SHARE * edge
        return Activity(wells, lows, highs, tails, edge_tail, must_wake, cold / max(band.piece_count, 1))


def held_by_tails(active: ActiveSet) -> float:
    """The curvature, in units of 1/ε, that the band's edge can hold."""
    return _TAIL_FORCE * active.threshold**2 * active.is_enabled


def threshold_for(curvature: float) -> float:
    """The one at which the band's edge holds no more than this."""
    return math.sqrt(curvature / _TAIL_FORCE)


def merged(first: Activity, second: Activity) -> Activity:
    """Hot where either is."""
    wells = np.where(second.wells < 0, NO_LABEL, first.wells)
    return dataclasses.replace(first, wells=wells, tails=np.maximum(first.tails, second.tails))
