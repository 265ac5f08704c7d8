"""Voronoi cells: η = ½(1 + tanh(d/(√2 ε))), with d the least signed distance to a grain's bisectors."""

from pathlib import Path

import numpy as np

from ..errors import InputError
from ..grids.grid import Grid
from ..runtime.exchange import distinct
from ..runtime.native import Library
from ..runtime.parallel import on_root
from .shapes import REACH, Structure, cut_profile

_PLACES_AT_ONCE = 1 << 16
#: A first guess at how many grains reach a place. If there are more, the search is repeated with room for all.
_GRAINS_AT_A_PLACE = 16


class VoronoiGrains(Structure):
    """Every rank has all centres, at 64 bytes each, and works only on its own cells. Building it is collective."""

    samples_every_node = False

    def __init__(self, centres: np.ndarray, grid: Grid, epsilon: float) -> None:
        count, dimension = centres.shape
        self.numbers = np.arange(1, count + 1)
        self._epsilon = epsilon
        low = grid.bounds[0]
        sides = grid.bounds[1] - grid.bounds[0]
        centres = centres - grid.periods * np.floor((centres - low) / sides)
        self.centres = centres
        on_root(grid.comm, lambda: _check_distinct(centres - low, sides))
        # About one centre to a bin. Those outside a wall go to the bins along it.
        counts = np.clip(np.rint(sides * (count / sides.prod()) ** (1 / dimension)), 1, count).astype(np.int64)
        indices = np.floor((centres - low) / sides * counts).astype(np.int64)
        bins = np.ravel_multi_index(tuple(indices.T), tuple(counts), mode="clip")
        order = np.argsort(bins, kind="stable")
        starts = np.searchsorted(bins[order], np.arange(counts.prod() + 1))
        self._tables = counts, np.array([low, sides / counts, grid.periods]), starts, order + 1, centres[order]
        #: The `Bins` of voronoi.c.
        self._bins = np.array([table.ctypes.data for table in self._tables], np.int64)
        self._library = Library(Path(__file__).with_suffix(".c"), {"DIM": dimension}, grid.comm)

    def candidates(self, centres: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        reach = float(REACH * self._epsilon + radius)
        found = [np.empty(0, np.int64)]
        pairs = np.empty((0, 2), np.int64)
        for start in range(0, len(centres), _PLACES_AT_ONCE):
            places = np.ascontiguousarray(centres[start : start + _PLACES_AT_ONCE])
            count = _GRAINS_AT_A_PLACE * len(places)
            while count >= len(pairs):
                pairs = np.empty((count + 1, 2), np.int64)
                count = self._library.call("candidates", self._bins, len(places), places, reach, len(pairs), pairs)
            # A grain is listed once for each of its periodic images, so repeated pairs are dropped.
            found.append(distinct((pairs[:count, 0] + start) * (len(self.numbers) + 1) + pairs[:count, 1])[0])
            pairs = pairs[:0]
        return np.divmod(np.concatenate(found), len(self.numbers) + 1)

    def values(self, points: np.ndarray, fields: np.ndarray) -> np.ndarray:
        depths = np.empty(points.shape[:2])
        given = (np.ascontiguousarray(points), fields.astype(np.int64))
        self._library.call("depths", self._bins, *depths.shape, *given, REACH * self._epsilon, depths)
        return cut_profile(depths, self._epsilon)


def _check_distinct(offsets: np.ndarray, sides: np.ndarray) -> None:
    rounded = np.rint(offsets / sides.max() * 1e9)
    order = np.lexsort(rounded.T)
    if len(twins := np.flatnonzero((np.diff(rounded[order], axis=0) == 0).all(axis=1))):
        first, second = sorted(order[twins[0] : twins[0] + 2] + 1)
        raise InputError(f"grains.points: the grains {first} and {second} have the same centre. Remove one.")
