"""Reads which grains lie at some points, and cuts new grains out of them."""

import math
from typing import NamedTuple

import numpy as np

from ..stepping.tracking import BandTracker
from .nucleation import write
from .places import Places, band_cells, in_chunks, nearest_nodes, node_points, pieces_of, separations
from .shapes import REACH, cut_profile


class Hosts(NamedTuple):
    """The grains at some points. There is a row for each point and each field that is there."""

    points: np.ndarray
    fields: np.ndarray
    shares: np.ndarray  # η²/Σ η²


class NewGrains(NamedTuple):
    fields: np.ndarray  # rising
    centres: np.ndarray
    radii: np.ndarray
    is_sparing: np.ndarray  # whether it leaves the spared grains as they are


def hosts_at(tracker: BandTracker, points: np.ndarray) -> Hosts:
    """Collective. At the node nearest to each point. All ranks give the same points, and get the same answer."""
    state = tracker.state
    band = state.band
    grid = band.grid
    near = np.unique(Places(points, grid).cells_near(tracker.forced, np.full(len(points), state.model.epsilon))[0])
    resting = near[state.active.is_resting[near]]
    awake = band_cells(band, near)
    corners = np.concatenate([band.corners(band.cell_starts[awake]), grid.vertices(resting)])
    ours, nodes = nearest_nodes(grid, node_points(grid, corners).reshape(-1, grid.dimension), points)
    cells, nodes = np.divmod(nodes, len(grid.element.nodes))
    is_awake = cells < len(awake)
    pieces, counts = pieces_of(band, awake[cells[is_awake]])
    values = band.by_piece(state.u)(pieces)[np.arange(len(pieces)), np.repeat(nodes[is_awake], counts)]
    labels = state.active.labels[resting[cells[~is_awake] - len(awake)]]
    rows = [
        (np.repeat(ours[is_awake], counts), band.fields[pieces], values.astype(float) ** 2),
        (ours[~is_awake], labels, np.ones(len(labels))),
    ]
    which, fields, squares = map(np.concatenate, zip(*grid.comm.allreduce(rows), strict=True))
    return Hosts(which, fields, squares / np.bincount(which, squares)[which])


def carve(tracker: BandTracker, new: NewGrains, is_spared: np.ndarray, time: float) -> float:
    """Collective. Writes the new grains into the fields, and returns the share of the band that they reach.

    Particles keep their share. So do the fields that are spared, against the new grains that spare them.
    """
    state = tracker.state
    model = state.model
    grid = state.band.grid
    epsilon = model.epsilon
    cells, seeds = Places(new.centres, grid).cells_near(tracker.forced, np.maximum(new.radii, 0) + REACH * epsilon)
    tracker.add_pieces(cells * model.field_count + new.fields[seeds], time)
    band = state.band
    by_piece = band.by_piece(state.u)

    def carved(some_cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pieces, counts = pieces_of(band, some_cells)
        starts = np.cumsum(counts) - counts

        def over_cell(values: np.ndarray, how: np.ufunc = np.add) -> np.ndarray:
            return np.repeat(how.reduceat(values, starts), counts, axis=0)

        fields = band.fields[pieces]
        is_new = np.isin(fields, new.fields)
        own = np.searchsorted(new.fields, fields[is_new])
        old = by_piece(pieces)
        depths = np.full(old.shape, -np.inf)
        points = node_points(grid, band.corners(pieces[is_new]))
        depths[is_new] = new.radii[own, None] - separations(grid, points, new.centres[own, None])
        deepest = over_cell(depths, np.maximum)
        taken = cut_profile(deepest.clip(-REACH * epsilon, REACH * epsilon), epsilon)
        # Seeds that overlap share a point by a softmax of its depths, which gives their boundary the usual profile.
        weights = np.exp((depths - deepest) / (math.sqrt(2) * epsilon))
        claims = taken * weights / over_cell(weights)
        is_sparing = np.zeros((len(pieces), 1), dtype=bool)
        is_sparing[is_new, 0] = new.is_sparing[own]
        is_particle = np.isin(fields, model.frozen_fields)[:, None]
        spared = is_spared[fields, None]
        room = 1 - over_cell(old * is_particle) - is_sparing * over_cell(old * spared)
        lost = np.where(spared, over_cell(claims * ~is_sparing), taken)
        return pieces, np.where(is_particle, old, old * (1 - lost) + claims * np.maximum(room, 0))

    write(state, map(carved, in_chunks(grid, band_cells(band, cells))))
    return grid.comm.allreduce(len(cells)) / band.piece_count
