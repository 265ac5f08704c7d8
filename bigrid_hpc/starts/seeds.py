"""Where and when seeds appear: listed, a number of them at random, or at a rate.

Every rank draws the same seeds, from the random seed alone, so a resumed run needs no record of them.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
import sympy

from ..errors import InputError
from ..formulas.functions import evaluate
from ..formulas.intervals import bounds
from ..grids.grid import Grid
from ..model.fields import coordinate_ranges, coordinates
from ..transfer.sampling import contains, random_points

#: A rate's seeds are drawn in slabs of time, whose ends do not depend on the steps. From this time on,
_FIRST_SLAB = 2.0**-40
#: each doubling of the time is cut into this many slabs.
_PARTS = 8
#: The rate is bounded separately in this many boxes along each side of the domain.
_BOXES_ALONG = 8
#: Which of the random seed's independent streams gives a rate's seeds.
_RATE_STREAM = 1
_MAX_CANDIDATES = 10**7


@dataclasses.dataclass(frozen=True)
class Seeds:
    """`listed` has rows of (time, radius, coordinates). `rate` is per volume and time."""

    radius: float = math.nan
    listed: Sequence[Sequence[float]] = ()
    count: int = 0
    during: Sequence[float] = (0.0, 0.0)
    rate: sympy.Expr | None = None
    seed: int = 1


class SeedList:
    """The seeds of a run, in the order of their times. All methods are collective."""

    #: Which of the random seed's independent streams places them.
    _stream = 0

    def __init__(self, seeds: Seeds, grid: Grid) -> None:
        self._given = seeds
        self._grid = grid
        if any(len(row) != 2 + grid.dimension for row in seeds.listed):
            raise InputError(f"nucleation.seeds: each place needs {grid.dimension} coordinates.")
        listed = np.array(seeds.listed, dtype=float).reshape(-1, 2 + grid.dimension)
        if len(listed) and not (inside := contains(grid, listed[:, 2:], reach=0.5)).all():
            raise InputError(
                f"nucleation.seeds: the place {listed[~inside][0, 2:].tolist()} lies outside the mesh. Move it."
            )
        generator = np.random.default_rng([seeds.seed, self._stream])
        times = generator.uniform(seeds.during[0], seeds.during[1], seeds.count)
        drawn = np.column_stack(
            [times, np.full(seeds.count, seeds.radius), random_points(grid, seeds.count, generator)]
        )
        #: Those drawn so far, in the order of their times, as rows of (time, radius, coordinates).
        self.seeds = listed[:0]
        self._times = np.empty(0)
        self._add(np.concatenate([listed, drawn]))
        self._slabs = itertools.count()
        self._drawn_until = 0.0

    def next_time(self, time: float, sight: float) -> float:
        """The time of the first seed after `time`. It may be infinity if there is none up to the time `sight`."""
        while (
            self._given.rate is not None
            and self._drawn_until < sight
            and not self._first_after(time) <= self._drawn_until
        ):
            self._draw_slab(self._given.rate)
        first = self._first_after(time)
        return first if self._given.rate is None or first <= self._drawn_until else math.inf

    def due(self, time: float) -> slice:
        """The rows of `seeds` that have exactly this time."""
        return slice(*(int(np.searchsorted(self._times, time, side)) for side in ("left", "right")))

    def _first_after(self, time: float) -> float:
        later = self.due(time).stop
        return float(self._times[later]) if later < len(self._times) else math.inf

    def _add(self, rows: np.ndarray) -> None:
        if len(rows):
            rows = np.concatenate([self.seeds, rows])
            self.seeds = rows[np.argsort(rows[:, 0], kind="stable")]
            self._times = np.ascontiguousarray(self.seeds[:, 0])

    def _draw_slab(self, rate: sympy.Expr) -> None:
        """Adds the seeds of the next slab of time, by thinning.

        In each box, candidates come from a Poisson process at an upper bound of the rate. Each is kept with the
        probability rate / bound.
        """
        index = next(self._slabs)
        grid = self._grid
        octave, part = divmod(index, _PARTS)
        start = self._drawn_until
        end = _FIRST_SLAB * 2**octave * (1 + (part + 1) / _PARTS)
        generator = np.random.default_rng([self._given.seed, _RATE_STREAM, index])
        sides = (grid.bounds[1] - grid.bounds[0]) / _BOXES_ALONG
        lows = grid.bounds[0] + np.indices([_BOXES_ALONG] * grid.dimension).reshape(grid.dimension, -1).T * sides
        ceilings = np.maximum(bounds(rate, **coordinate_ranges(lows, lows + sides), t=(start, end))[1], 0)
        expected = ceilings * sides.prod() * (end - start)
        if not expected.sum() < _MAX_CANDIDATES:
            raise InputError(
                f"nucleation.rate is unbounded near t = {start:.3g}, or gives over {_MAX_CANDIDATES:.0e} seeds. Cap it "
                "with min()."
            )
        boxes = np.repeat(np.arange(len(lows)), generator.poisson(expected))
        times = generator.uniform(start, end, len(boxes))
        places = lows[boxes] + generator.random((len(boxes), grid.dimension)) * sides
        kept = generator.random(len(boxes)) * ceilings[boxes] < evaluate(rate, **coordinates(places), t=times)
        drawn = np.column_stack([times, np.full(len(boxes), self._given.radius), places])[kept]
        self._add(drawn[contains(grid, drawn[:, 2:])] if len(drawn) else drawn)
        self._drawn_until = end
