"""Where and when seeds appear: listed, a number of them at random, or at a rate.

Every rank draws the same seeds, from the random seed alone, so a resumed run needs no record of them.
"""

import dataclasses
import enum
import itertools
import math
from collections.abc import Sequence

import numpy as np
import sympy

from ..errors import InputError
from ..formulas.functions import evaluate
from ..formulas.intervals import bounds
from ..grids.grid import Grid
from ..model.allen_cahn import AllenCahn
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
#: Every rank holds all the seeds.
_MOST_SEEDS = 10**7
#: Over a run, seeds may outnumber the room for them by this factor, since they may vanish or fall in changed metal.
_MOST_COVERINGS = 1000
#: Seeds that come at one time and cover the domain this often leave e⁻²⁰ of it. Any more only take memory.
_MOST_COVERINGS_AT_ONCE = 20
#: A rate is averaged over this many points in each slab, to tell how many seeds it gives.
_RATE_SAMPLES = 256


class Origin(enum.IntEnum):
    """The key that a seed comes from."""

    LISTED = 0
    COUNT = 1
    RATE = 2


@dataclasses.dataclass(frozen=True)
class Seeds:
    """`listed` has rows of (time, radius, coordinates). `rate` is per volume and time."""

    radius: float = math.inf
    listed: Sequence[Sequence[float]] = ()
    count: int = 0
    during: Sequence[float] = (0.0, 0.0)
    rate: sympy.Expr | None = None
    seed: int = 1

    def room(self, volume: float, dimension: int, epsilon: float) -> float:
        """How many of the random ones have the domain's volume. None is narrower than an interface."""
        return max(1.0, volume / (math.pi * (dimension + 1) / 3) / max(self.radius, epsilon) ** dimension)

    def check_number(self, box: np.ndarray, volume: float, epsilon: float, horizon: float) -> None:
        """Refuses far more seeds than the domain has room for, without drawing them. `box` is (low or high, axis)."""
        room = self.room(volume, box.shape[1], epsilon)
        over_a_run = min(_MOST_COVERINGS * room, _MOST_SEEDS)
        limits = f"in a domain with room for about {room:,.0f}, and {{:,.0f}} are the most that it takes"
        most = min(_MOST_COVERINGS_AT_ONCE * room, over_a_run) if self.during[0] == self.during[1] else over_a_run
        if self.count > most:
            raise InputError(
                f"nucleation.count asks for {self.count:,} seeds {limits.format(most)}. Lower it or nucleation.radius."
            )
        if (expected := self._mean_rate_integral(box, horizon) * volume) > over_a_run:
            raise InputError(
                f"nucleation.rate gives about {expected:.2g} seeds by t = {horizon:g}, {limits.format(over_a_run)}. "
                "It is per volume and time in the case's own units: convert it, or lower it."
            )

    def _mean_rate_integral(self, box: np.ndarray, horizon: float) -> float:
        """Roughly, ∫ rate dt up to the horizon, as a mean over the box."""
        if self.rate is None:
            return 0.0
        ends = itertools.takewhile(lambda end: end < horizon, map(_slab_end, itertools.count()))
        edges = np.array([0.0, *ends, horizon])
        generator = np.random.default_rng(0)
        times = generator.uniform(edges[:-1], edges[1:], (_RATE_SAMPLES, len(edges) - 1))
        places = generator.uniform(box[0], box[1], (*times.shape, box.shape[1]))
        rates = evaluate(self.rate, **coordinates(places), t=times)
        return float(np.fmax(rates, 0).mean(axis=0) @ np.diff(edges))


class SeedList:
    """The seeds of a run, in the order of their times. All methods are collective.

    `horizon` is the end of the run, or infinity.
    """

    #: Which of the random seed's independent streams places them.
    _stream = 0

    def __init__(self, seeds: Seeds, grid: Grid, model: AllenCahn, horizon: float) -> None:
        self._given = seeds
        self._grid = grid
        if any(len(row) != 2 + grid.dimension for row in seeds.listed):
            raise InputError(f"nucleation.seeds: each place needs {grid.dimension} coordinates.")
        listed = np.array(seeds.listed, dtype=float).reshape(-1, 2 + grid.dimension)
        if len(listed) and not (inside := contains(grid, listed[:, 2:], reach=0.5)).all():
            raise InputError(
                f"nucleation.seeds: the place {listed[~inside][0, 2:].tolist()} lies outside the mesh. Move it."
            )
        if math.isinf(horizon):  # any run outlasts the time that an interface takes to form
            horizon = 0.0 if model.mobility_field.free_symbols else model.epsilon**2 / model.mobility
        seeds.check_number(grid.bounds, grid.volume, model.epsilon, horizon)
        self._room = seeds.room(grid.volume, grid.dimension, model.epsilon)
        self._least_radius = float(listed[:, 1].min(initial=seeds.radius))
        generator = np.random.default_rng([seeds.seed, self._stream])
        times = generator.uniform(seeds.during[0], seeds.during[1], seeds.count)
        drawn = np.column_stack(
            [times, np.full(seeds.count, seeds.radius), random_points(grid, seeds.count, generator)]
        )
        #: Those drawn so far, in the order of their times, as rows of (time, radius, coordinates).
        self.seeds = listed[:0]
        self._times = np.empty(0)
        self._origins = np.empty(0, np.int8)
        self._add(listed, Origin.LISTED)
        self._add(drawn, Origin.COUNT)
        self._slabs = itertools.count()
        self._drawn_until = 0.0

    def first_after(self, time: float, sight: float) -> float:
        """The time of the first seed after `time`, or infinity if there is none up to the time `sight`."""
        while self._given.rate is not None and self._drawn_until < min(sight, self._first_drawn_after(time)):
            self._draw_slab(self._given.rate)
        first = self._first_drawn_after(time)
        return first if first <= sight else math.inf

    def between(self, start: float, end: float) -> slice:
        """The rows of `seeds` after `start`, and up to `end`."""
        while self._given.rate is not None and self._drawn_until < end:
            self._draw_slab(self._given.rate)
        return slice(*np.searchsorted(self._times, [start, end], "right").tolist())

    def _first_drawn_after(self, time: float) -> float:
        later = np.searchsorted(self._times, time, "right")
        return float(self._times[later]) if later < len(self._times) else math.inf

    def _add(self, rows: np.ndarray, origin: Origin) -> None:
        if len(rows):
            origins = np.append(self._origins, np.full(len(rows), origin, np.int8))
            rows = np.concatenate([self.seeds, rows])
            order = np.argsort(rows[:, 0], kind="stable")
            self.seeds = rows[order]
            self._origins = origins[order]
            self._times = np.ascontiguousarray(self.seeds[:, 0])

    def _draw_slab(self, rate: sympy.Expr) -> None:
        """Adds the seeds of the next slab of time, by thinning.

        In each box, candidates come from a Poisson process at an upper bound of the rate. Each is kept with the
        probability rate / bound.
        """
        index = next(self._slabs)
        grid = self._grid
        start = self._drawn_until
        end = _slab_end(index)
        generator = np.random.default_rng([self._given.seed, _RATE_STREAM, index])
        sides = (grid.bounds[1] - grid.bounds[0]) / _BOXES_ALONG
        lows = grid.bounds[0] + np.indices([_BOXES_ALONG] * grid.dimension).reshape(grid.dimension, -1).T * sides
        ceilings = np.maximum(bounds(rate, **coordinate_ranges(lows, lows + sides), t=(start, end))[1], 0)
        expected = ceilings * sides.prod() * (end - start)
        if not len(self.seeds) + expected.sum() < _MOST_SEEDS:
            raise InputError(
                f"nucleation.rate is unbounded near t = {start:.3g}, or gives over {_MOST_SEEDS:.0e} seeds. Cap it "
                "with min()."
            )
        boxes = np.repeat(np.arange(len(lows)), generator.poisson(expected))
        times = generator.uniform(start, end, len(boxes))
        places = lows[boxes] + generator.random((len(boxes), grid.dimension)) * sides
        kept = generator.random(len(boxes)) * ceilings[boxes] < evaluate(rate, **coordinates(places), t=times)
        drawn = np.column_stack([times, np.full(len(boxes), self._given.radius), places])[kept]
        self._add(drawn[contains(grid, drawn[:, 2:])] if len(drawn) else drawn, Origin.RATE)
        self._drawn_until = end


def _slab_end(index: int) -> float:
    octave, part = divmod(index, _PARTS)
    return _FIRST_SLAB * 2.0**octave * (1 + (part + 1) / _PARTS)
