"""Seeds in a polycrystal. Each is a new grain, with no stored energy and a random orientation."""

import math

import numpy as np
from mpi4py import MPI

from ..errors import SolverError
from ..grids.grid import Grid
from ..measuring.leaders import cell_edges, leaders
from ..model.allen_cahn import AllenCahn
from ..model.grains import GrainGrowth
from ..stepping.state import State
from ..stepping.tracking import BandTracker
from .nucleation import Nucleation, Places
from .seeds import Seeds
from .shapes import REACH, cut_profile

#: Without an end in time, a rate's seeds are drawn until there are this many,
_RESERVED = 10_000
#: or until this time.
_FAR_FUTURE = 1e15
#: Which of the random seed's independent streams gives the new grains' orientations.
_ORIENTATION_STREAM = 3
#: A direction that no symmetry of a mesh singles out.
_SKEW_DIRECTION = np.array([0.75, 0.57, 0.32])
#: A node is on a boundary if the second largest order parameter passes this.
_ON_A_BOUNDARY = 0.3
_POINTS_AT_ONCE = 1 << 16


class GrainNucleation(Nucleation):
    """The n-th seed in time has the n-th of the model's `seed_fields`."""

    _stream = 4  # the lower ones gave the grains' centres and the particles

    def __init__(self, seeds: Seeds, grid: Grid, on_boundaries: bool) -> None:
        super().__init__(seeds, grid)
        self._on_boundaries = on_boundaries

    def with_fields(self, model: AllenCahn, horizon: float) -> AllenCahn:
        assert isinstance(model, GrainGrowth)
        rate = self._given.rate
        has_end = math.isfinite(horizon)
        last = horizon if has_end else _FAR_FUTURE
        while rate is not None and self._drawn_until < last and (has_end or len(self.seeds) < _RESERVED):
            self._draw_slab(rate)
        count = self.due(horizon if rate is None else min(horizon, self._drawn_until)).stop
        return model.with_seeds(count, np.random.default_rng([self._given.seed, _ORIENTATION_STREAM]))

    def plant(self, tracker: BandTracker, time: float) -> float:
        due = self.due(time)
        state = tracker.state
        model = tracker.state.model
        assert isinstance(model, GrainGrowth)
        if due.start == due.stop:
            return 0.0
        if due.stop > len(model.seed_fields):
            raise SolverError(
                f"nucleation.rate has given all {len(model.seed_fields)} seeds that fit here. Run it as a case."
            )
        centres = self.seeds[due, 2:]
        radii = self.seeds[due, 1]
        fields = np.array(model.seed_fields[due])
        places = Places(_nearest_boundaries(state, centres) if self._on_boundaries else centres, self._grid)
        reaches = radii + REACH * model.epsilon
        cells, seeds = self._cells_near(tracker, places, reaches)
        tracker.add_pieces(cells * model.field_count + fields[seeds], time)
        self._carve(state, places, radii, fields)
        return self._grid.comm.allreduce(len(cells)) / state.band.piece_count

    def _carve(self, state: State, places: Places, radii: np.ndarray, fields: np.ndarray) -> None:
        """Writes the seeds into the fields, at the expense of the grains there.

        Particles keep their share. Where two seeds overlap, a point goes to the one that it lies deeper in.
        """
        band = state.band
        epsilon = state.model.epsilon
        points = band.points()
        unknown_fields = band.unknown_fields
        is_free = np.ones(band.owned, dtype=bool)
        is_free[state.fixed] = False
        taken = np.zeros(band.owned)  # the largest of the seeds' profiles at each unknown
        own = np.zeros(band.owned)  # the share of that which goes to the unknown's own field
        for start in range(0, band.owned, _POINTS_AT_ONCE):
            unknowns, seeds, distances = places.pairs(
                points[start : start + _POINTS_AT_ONCE], radii.max() + REACH * epsilon
            )
            depths = radii[seeds] - distances
            unknowns = unknowns + start
            np.maximum.at(taken, unknowns, cut_profile(depths, epsilon))
            is_own = fields[seeds] == unknown_fields[unknowns]
            own[unknowns[is_own]] = _share_of_each(unknowns - start, depths, epsilon)[is_own]
        near = np.flatnonzero(taken)
        sites = np.unique(band.nodes[near], return_inverse=True)[1]
        is_particle = np.isin(unknown_fields[near], state.model.frozen_fields)
        room = 1 - np.bincount(sites, state.u[near] * is_particle)[sites]
        carved = state.u[near] * (1 - taken[near]) + own[near] * taken[near] * room
        state.u[near] = np.where(is_free[near], carved, state.u[near])


def _share_of_each(points: np.ndarray, depths: np.ndarray, epsilon: float) -> np.ndarray:
    """For pairs of a point and a seed: the seed's share of that point, as a softmax of the depths.

    Two seeds that overlap thus get a boundary with the usual profile.
    """
    deepest = np.full(points.max(initial=-1) + 1, -np.inf)
    np.maximum.at(deepest, points, depths)
    weights = np.exp((depths - deepest[points]) / (math.sqrt(2) * epsilon))
    return weights / np.bincount(points, weights)[points]


def _nearest_boundaries(state: State, centres: np.ndarray) -> np.ndarray:
    """Collective. For each centre, the nearest node between two grains, or itself if there is none."""
    band = state.band
    grid = state.band.grid
    found = [np.empty((0, centres.shape[1]))]
    by_piece = band.by_piece(state.u)
    basis = grid.geometry.values(grid.element.nodes)
    for edges in cell_edges(band, _POINTS_AT_ONCE // len(basis)):
        leading = leaders(band, edges, by_piece(slice(edges[0], edges[-1])))
        is_particle = np.isin([leading.first, leading.second], state.model.frozen_fields).any(axis=0)
        is_on_boundary = (leading.runner_up > _ON_A_BOUNDARY) & ~is_particle
        found.append((basis @ band.corners(edges[:-1]))[is_on_boundary])
    nodes = grid.tidied(np.concatenate(found))
    # A tiny offset breaks ties between equally near nodes, so that the choice does not depend on the partition.
    offset = 1e-5 * state.model.epsilon * _SKEW_DIRECTION[: grid.dimension]
    distances, nearest = Places(nodes, grid).nearest(centres + offset)
    least = distances.copy()
    grid.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    moved = np.full(centres.shape, -np.inf)
    is_ours = np.isfinite(distances) & (distances == least)
    moved[is_ours] = nodes[nearest[is_ours]]
    grid.comm.Allreduce(MPI.IN_PLACE, moved, op=MPI.MAX)
    return np.where(np.isfinite(moved), moved, centres)
