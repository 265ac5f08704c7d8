"""Seeds in a polycrystal. Each that forms is a new grain, with no stored energy and a random orientation."""

import itertools
import math

import numpy as np
import sympy

from ..errors import SolverError, warn
from ..formulas.functions import evaluate
from ..formulas.intervals import bounds
from ..grids.grid import Grid
from ..measuring.census import living
from ..model.allen_cahn import AllenCahn
from ..model.fields import TIME, coordinate_ranges, coordinates
from ..model.grains import GrainGrowth
from ..stepping.state import State
from ..stepping.tracking import BandTracker
from .boundary_sites import NUMBERS_FOR_A_SITE, BoundarySites
from .carving import Hosts, NewGrains, carve, hosts_at
from .nucleation import Nucleation, integral_since
from .places import Places, separations
from .seeds import Origin, Seeds

#: Without an end in time, a rate's seeds are drawn until there are this many,
_RESERVED = 10_000
#: or until this time.
_FAR_FUTURE = 1e15
#: Which of the random seed's independent streams give the new grains' orientations, and their sites on boundaries.
_ORIENTATION_STREAM, _SITE_STREAM = 3, 5
#: In ε, half a boundary's width. Seeds nearer to each other than this are at one place.
_ONE_PLACE = math.sqrt(2)
#: A grain holds a point if it has over half of it. The excess keeps rounding from deciding on a boundary's middle.
_MOST_OF_IT = 0.501
#: By dimension, a round seed's section over its surface. The boundary that it replaces repays this share of its own.
_BOUNDARY_PULL = {2: 1 / math.pi, 3: 1 / 4}
#: A seed that finds no site in this many draws is where its rate has next to no boundary.
_MOST_DRAWS = 50


class GrainNucleation(Nucleation):
    """The n-th seed in time has the n-th of the model's `seed_fields`, which stays empty if it does not form."""

    _stream = 4  # the lower ones gave the grains' centres and the particles

    def __init__(self, seeds: Seeds, grid: Grid, model: AllenCahn, horizon: float, on_boundaries: bool) -> None:
        super().__init__(seeds, grid, model, horizon)
        self._on_boundaries = on_boundaries

    def with_fields(self, model: AllenCahn, horizon: float) -> AllenCahn:
        assert isinstance(model, GrainGrowth)
        rate = self._given.rate
        if rate is not None and math.isinf(horizon):
            while self._drawn_until < _FAR_FUTURE and len(self.seeds) < _RESERVED:
                self._draw_slab(rate)
            horizon = self._drawn_until
        count = self.between(0, horizon).stop
        return model.with_seeds(count, np.random.default_rng([self._given.seed, _ORIENTATION_STREAM]))

    def next_time(self, state: State, time: float, sight: float) -> float:
        if self._is_spent(state):
            later = [row[0] for row in self._given.listed if time < row[0] <= sight]
            return min(later, default=math.inf)
        latest = super().next_time(state, time, sight)
        model = _grains(state.model)
        if not model.recovery or math.isinf(latest):
            return latest
        # Seeds share a step only while the same grains hold energy, since that decides which of them form.
        first, *others = self.seeds[self.between(time, latest), 0].tolist()
        is_deformed = _stored(model, first) > 0
        alike = itertools.takewhile(lambda later: np.array_equal(_stored(model, later) > 0, is_deformed), others)
        return max(alike, default=first)

    def plant(self, tracker: BandTracker, start: float, time: float) -> float:
        state = tracker.state
        model = _grains(state.model)
        if self._is_spent(state) and not any(start < row[0] <= time for row in self._given.listed):
            return 0.0
        due = self.between(start, time)
        if due.start == due.stop:
            return 0.0
        if due.stop > len(model.seed_fields):
            raise SolverError(
                f"nucleation.rate has given all {len(model.seed_fields)} seeds that fit here. Run it as a case."
            )
        seeds = np.arange(due.start, due.stop)
        is_deformed = _stored(model, self.seeds[seeds[-1], 0]) > 0
        stores_energy = _may_be_deformed(model).any()
        if stores_energy:  # as in Avrami's theory, the others are phantoms
            hosts = hosts_at(tracker, self.seeds[seeds, 2:])
            has_energy = np.bincount(hosts.points, hosts.shares * is_deformed[hosts.fields], len(seeds)) > _MOST_OF_IT
            seeds = seeds[has_energy | (self._origins[seeds] == Origin.LISTED)]
        centres = self._sites(state, seeds, is_deformed) if self._on_boundaries else self.seeds[seeds, 2:]
        has_site = np.isfinite(centres[:, 0])
        seeds, centres = seeds[has_site], centres[has_site]
        if not len(seeds):
            return 0.0
        hosts = hosts_at(tracker, centres)
        radii = self.seeds[seeds, 1] + self._growth_in(model, hosts, seeds, centres, time)
        forms = self._distinct(model, hosts, seeds, centres, radii)
        if not forms.any():
            return 0.0
        is_random = self._origins[seeds] != Origin.LISTED
        new = NewGrains(model.seed_fields.start + seeds[forms], centres[forms], radii[forms], is_random[forms])
        return carve(tracker, new, _metal(model) & ~is_deformed & stores_energy, time)

    def _is_spent(self, state: State) -> bool:
        """Whether the case stores energy, and none is left."""
        may_be_deformed = _may_be_deformed(_grains(state.model))
        return bool(may_be_deformed.any() and not (living(state) & may_be_deformed).any())

    def _top_speeds(self, model: AllenCahn, radius: float, time: float) -> list[sympy.Expr]:
        model = _grains(model)
        energies, mobilities = model.laws.samples
        drives = np.abs(_stored(model, time)).max(), energies.max() * (self._grid.dimension - 1) / radius
        return [model.relative_mobility * float(drive * mobilities.max()) for drive in drives]

    def _growth_in(
        self, model: GrainGrowth, hosts: Hosts, seeds: np.ndarray, centres: np.ndarray, time: float
    ) -> np.ndarray:
        """Of these seeds' radii, from their own times to this one."""
        times, radii = self.seeds[seeds, :2].T
        if not (times < time).any():
            return np.zeros(len(seeds))
        met = model.boundaries(hosts.fields, model.seed_fields.start + seeds[hosts.points])
        curvatures = (self._grid.dimension - 1) / np.maximum(radii, model.epsilon)[hosts.points]
        if self._on_boundaries:
            curvatures *= 1 - _BOUNDARY_PULL[self._grid.dimension]
        speeds = met.mobilities * (_stored(model, time)[hosts.fields] - met.energies * curvatures)
        # A law that is not finite is refused, with its own message, once the grains meet.
        speeds = np.where(np.isfinite(speeds) & _metal(model)[hosts.fields], speeds, 0)
        mean_speeds = np.bincount(hosts.points, hosts.shares * speeds, len(seeds))
        return mean_speeds * integral_since(model, model.relative_mobility, centres, times, time)

    def _distinct(
        self, model: GrainGrowth, hosts: Hosts, seeds: np.ndarray, centres: np.ndarray, radii: np.ndarray
    ) -> np.ndarray:
        """Whether each seed is a grain of its own. It is not at the place of another, nor a phantom in one."""
        grid = self._grid
        one_place = _ONE_PLACE * model.epsilon
        times = self.seeds[seeds, 0]
        is_listed = self._origins[seeds] == Origin.LISTED
        forms = np.ones(len(seeds), dtype=bool)
        # On boundaries, the later of two seeds has moved to the front of the earlier, which has half of that point.
        least_share = _MOST_OF_IT / 2 if self._on_boundaries else _MOST_OF_IT
        in_a_seed = (hosts.fields >= model.seed_fields.start) & (hosts.shares > least_share)
        later, earlier = hosts.points[in_a_seed], hosts.fields[in_a_seed] - model.seed_fields.start
        forms[later[separations(grid, self.seeds[seeds[later], 2:], self.seeds[earlier, 2:]) < one_place]] = False

        # Among these seeds, the earlier goes first, and then the larger.
        ranks = np.argsort(np.lexsort((-radii, times)))
        may_be_phantom = ~is_listed & _may_be_deformed(model).any()
        reaches = np.maximum(np.where(times < times[-1], radii, 0), one_place)
        tree = Places(centres, grid).tree
        crowded = np.flatnonzero(tree.query(tree.data, k=2)[0][:, 1] < reaches)
        for seed in crowded[np.argsort(ranks[crowded])]:
            if forms[seed]:
                near = np.array(tree.query_ball_point(tree.data[seed], reaches[seed]))
                is_phantom = may_be_phantom[near] & (times[near] > times[seed])
                is_at_its_place = separations(grid, centres[near], centres[seed]) < one_place
                forms[near[(ranks[near] > ranks[seed]) & (is_phantom | is_at_its_place)]] = False
        if (is_listed & ~forms).any():
            warn("some of nucleation.seeds lie at the place of another seed, and make one grain with it.")
        return forms

    def _sites(self, state: State, seeds: np.ndarray, is_deformed: np.ndarray) -> np.ndarray:
        """The place of each seed on a boundary, or NaN if it has none."""
        model = _grains(state.model)
        centres = self.seeds[seeds, 2:]
        is_metal = _metal(model)
        if (is_listed := self._origins[seeds] == Origin.LISTED).any():
            moved = BoundarySites(state, lambda i, j: is_metal[i] & is_metal[j]).nearest(centres[is_listed])
            centres[is_listed] = np.where(np.isnan(moved), centres[is_listed], moved)
        if not is_listed.all():
            # Where energy is stored, the fronts of new grains are no sites, and nor are boundaries without any.
            is_old, is_enough = is_metal.copy(), is_metal
            if _may_be_deformed(model).any():
                is_old[model.seed_fields.start :] = False
                is_enough = is_deformed
            sites = BoundarySites(state, lambda i, j: is_old[i] & is_old[j] & (is_enough[i] | is_enough[j]))
            for origin in (Origin.COUNT, Origin.RATE):
                if (own := self._origins[seeds] == origin).any():
                    centres[own] = self._random_sites(model, sites, seeds[own], origin)
        if np.isnan(centres).any():
            warn('some seeds did not form, since nucleation.sites = "boundaries" and no boundary was left for them.')
        return centres

    def _random_sites(self, model: GrainGrowth, sites: BoundarySites, seeds: np.ndarray, origin: Origin) -> np.ndarray:
        """Even by area, times any rate. They are drawn at a bound of that rate over the seeds' times, and thinned."""
        rate = self._given.rate
        if origin != Origin.RATE or rate is None or rate.free_symbols <= {TIME}:
            rate = sympy.S.One
        times = self.seeds[seeds, 0]
        ranges = coordinate_ranges(sites.boxes[:, 0], sites.boxes[:, 1])
        ceilings = bounds(rate, **ranges, t=(times[0], times[-1]))[1].clip(0, np.finfo(np.float32).max)
        points = np.full((len(seeds), self._grid.dimension), np.nan)
        open_seeds = np.arange(len(seeds))
        for draw in range(_MOST_DRAWS):
            # Each seed has a stream of its own, so its site does not depend on which seeds share its step.
            streams = ([self._given.seed, _SITE_STREAM, seed, draw] for seed in seeds[open_seeds].tolist())
            numbers = np.array([np.random.default_rng(stream).random(1 + NUMBERS_FOR_A_SITE) for stream in streams])
            drawn, ceiling = sites.random(numbers[:, 1:], ceilings)
            is_kept = numbers[:, 0] * ceiling < evaluate(rate, **coordinates(drawn), t=times[open_seeds])
            points[open_seeds[is_kept]] = drawn[is_kept]
            if times[0] < times[-1] and _may_be_deformed(model).any():
                points[self._taken_before(points, times, self._given.radius + model.epsilon)] = np.nan
            open_seeds = np.flatnonzero(np.isnan(points[:, 0]))
            if not len(open_seeds) or np.isnan(ceiling).all():
                break
        is_found = np.isfinite(points[:, 0])
        points[is_found] = sites.nearest(points[is_found])
        return points

    def _taken_before(self, points: np.ndarray, times: np.ndarray, reach: float) -> np.ndarray:
        """The seeds whose nearest neighbour came earlier, and has consumed the boundary at their point."""
        placed = np.flatnonzero(np.isfinite(points[:, 0]))
        tree = Places(points[placed], self._grid).tree
        distances, neighbours = tree.query(tree.data, k=2)
        near = np.flatnonzero(distances[:, 1] < reach)
        return placed[near[times[placed[neighbours[near, 1]]] < times[placed[near]]]]


def _grains(model: AllenCahn) -> GrainGrowth:
    assert isinstance(model, GrainGrowth)
    return model


def _metal(model: GrainGrowth) -> np.ndarray:
    """By field: whether it is a grain, and no particle."""
    is_metal = np.ones(model.field_count, dtype=bool)
    is_metal[list(model.frozen_fields)] = False
    return is_metal


def _stored(model: GrainGrowth, time: float) -> np.ndarray:
    """By field."""
    return np.where(_metal(model), model.stored_energies(time), 0)


def _may_be_deformed(model: GrainGrowth) -> np.ndarray:
    """By field: whether it is a grain that may hold energy at some time."""
    if model.recovery:
        return _metal(model) & (np.arange(model.field_count) < model.seed_fields.start)
    return _stored(model, 0) > 0
