"""Plants seeds in the field. The cost is in proportion to the seeds' size, plus one pass over the band."""

import itertools
import math

import numpy as np

from ..grids.grid import Grid
from ..model.allen_cahn import AllenCahn
from ..runtime.point_search import point_tree
from ..stepping.tracking import BandTracker
from .seeds import SeedList

#: A seed's tail is cut this many widths beyond its radius.
_REACH = 9.0
_POINTS_AT_ONCE = 1 << 16


class Places:
    """A set of points in a grid's domain, with searches for neighbours that cross periodic seams."""

    def __init__(self, points: np.ndarray, grid: Grid) -> None:
        self._grid = grid
        self.tree = point_tree(self._wrapped(points), grid.periods)

    def nearest(self, points: np.ndarray, within: float = math.inf) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the distance to the nearest place, or infinity if none is `within`, and its index."""
        return self.tree.query(self._wrapped(points), distance_upper_bound=within)

    def pairs(self, points: np.ndarray, within: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All pairs of a point and a place `within` this distance: the index of each, and their distance."""
        near = np.flatnonzero(self.nearest(points, within)[0] < within)
        found = Places(points[near], self._grid).tree.sparse_distance_matrix(self.tree, within, output_type="ndarray")
        found = found[np.argsort(found["j"], kind="stable")]  # so that sums do not depend on the partition
        return near[found["i"]], found["j"], found["v"]

    def _wrapped(self, points: np.ndarray) -> np.ndarray:
        """The points relative to the domain's low corner, and in [0, period) along periodic directions."""
        offsets = points - self._grid.bounds[0]
        periods = self._grid.periods
        wrapped = offsets % np.where(periods, periods, np.inf)
        wrapped = np.where(wrapped < periods, wrapped, 0)  # a tiny negative offset rounds up to the period itself
        return np.where(periods, wrapped, offsets)


class Nucleation(SeedList):
    """Seeds of the upper phase."""

    def with_fields(self, model: AllenCahn, horizon: float) -> AllenCahn:
        """The model with any fields that the seeds up to the horizon need."""
        return model

    def plant(self, tracker: BandTracker, time: float) -> float:
        """Adds the seeds of this very time to the field, up to the upper well.

        Returns the share of the band that they reach.
        """
        due = self.seeds[self.due(time)]
        state = tracker.state
        if not len(due):
            return 0.0
        model = state.model
        radii = due[:, 1]
        low, high = model.potential.wells
        width = math.sqrt(2) * model.epsilon * (model.potential.profile_width or 1)
        reaches = radii + _REACH * width
        # A search goes as far as its largest seed reaches, so seeds are grouped by size, within a factor of two.
        octaves = np.floor(np.log2(reaches / reaches.min()))
        groups = [(Places(due[octaves == octave, 2:], self._grid), octaves == octave) for octave in np.unique(octaves)]
        cells = np.unique(np.concatenate([self._cells_near(tracker, at, reaches[own])[0] for at, own in groups]))
        tracker.wake(cells, time)
        points = state.band.points()
        added = np.zeros(state.band.owned)
        for (places, own), start in itertools.product(groups, range(0, len(points), _POINTS_AT_ONCE)):
            some = slice(start, start + _POINTS_AT_ONCE)
            unknowns, seeds, distances = places.pairs(points[some], reaches[own].max())
            profiles = (1 - np.tanh((distances - radii[own][seeds]) / width)) / 2
            added[some] += np.bincount(unknowns, (high - low) * profiles, len(added[some]))
        added[state.fixed] = 0
        state.u[:] = np.minimum(state.u + added, np.maximum(state.u, high))
        return self._grid.comm.allreduce(len(cells)) / state.band.piece_count

    def _cells_near(self, tracker: BandTracker, places: Places, reaches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Local. Pairs of one of this rank's cells, and a seed that may reach it."""

        def may_reach(boxes: np.ndarray) -> np.ndarray:
            return places.nearest(boxes.mean(axis=1))[0] < reaches.max() + _radii(boxes)

        cells = tracker.forced.cells_where(may_reach)
        boxes = self._grid.boxes[cells]
        found, seeds, distances = places.pairs(boxes.mean(axis=1), reaches.max() + _radii(boxes).max(initial=0))
        is_reached = distances < reaches[seeds] + _radii(boxes)[found]
        return cells[found[is_reached]], seeds[is_reached]


def _radii(boxes: np.ndarray) -> np.ndarray:
    return np.linalg.norm(boxes[:, 1] - boxes[:, 0], axis=1) / 2
