"""The grains of a polycrystal: how many live, and the volume, centroid and neighbours of each."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from ..model.grains import PARTICLES, GrainGrowth
from ..operators.active import field_peaks
from ..operators.cell_loop import CellLoop
from ..stepping.state import State
from .boundaries import meeting_pairs
from .leaders import cell_edges, leaders

#: A grain lives while its order parameter passes this somewhere.
_ALIVE = 0.5
_ENTRIES_AT_ONCE = 1 << 16
#: Added to Σ η² to avoid 0/0. It is a normal number in single precision too.
_TINY = 1e-30


def living(state: State, with_frozen: bool = False) -> np.ndarray:
    """Collective. Whether each field is a grain that still exists. Frozen grains count only if asked for."""
    is_alive = (field_peaks(state.band, state.activity) > _ALIVE) | (state.active.resting_volumes > 0)
    excluded = [PARTICLES] if with_frozen else list(state.model.frozen_fields)
    is_alive[excluded] = False
    return is_alive


def census(state: State, with_frozen: bool = False) -> dict[str, np.ndarray]:
    """Collective. The columns of grains.csv. A grain's volume is ∫ η_i²/Σ η_j²."""
    model = state.model
    grid = state.band.grid
    assert isinstance(model, GrainGrowth)
    count = model.field_count
    periods = np.where(grid.periods, grid.periods, np.inf)

    parts = list(_weighted_points(state))
    sums = np.zeros((1 + 2 * grid.dimension, count))
    for fields, weights, points in parts:
        angles = 2 * np.pi * points.T / periods[:, None]
        sums += [np.bincount(fields, weights * factor, count) for factor in (1, *np.cos(angles), *np.sin(angles))]
    grid.comm.Allreduce(MPI.IN_PLACE, sums)
    # Around a periodic direction, positions are taken from the image nearest to the grain's circular mean.
    cosines = sums[1 : 1 + grid.dimension]
    sines = sums[1 + grid.dimension :]
    anchors = np.arctan2(sines, cosines).T / (2 * np.pi) * grid.periods
    moments = np.zeros((grid.dimension, count))
    for fields, weights, points in parts:
        unwrapped = points - grid.periods * np.rint((points - anchors[fields]) / periods)
        moments += [np.bincount(fields, weights * along, count) for along in unwrapped.T]
    grid.comm.Allreduce(MPI.IN_PLACE, moments)
    is_alive = living(state, with_frozen)
    centroids = (moments[:, is_alive] / sums[0, is_alive]).T
    centroids -= grid.periods * np.floor((centroids - grid.bounds[0]) / periods)
    columns = {
        "grain": model.numbers[is_alive],
        "volume": sums[0, is_alive],
        "neighbours": _neighbours(state, is_alive)[is_alive],
    }
    return columns | dict(zip("xyz", centroids.T, strict=False))


def volume_shares(state: State, by_corner: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields, for some cells at a time, their `cell_edges` and each piece's ∫ η²/Σ η².

    The integral is one column or, with `by_corner`, is split among the cell's corners so as to keep its centroid.
    Asking for the first chunk is collective.
    """
    band = state.band
    loop = state.loop
    grid = state.band.grid
    by_piece = band.by_piece(state.u)
    points = loop.reference.points if isinstance(loop, CellLoop) else grid.element.nodes
    split = grid.geometry.values(points) if by_corner else np.ones((len(points), 1), state.u.dtype)
    for edges in cell_edges(band, _ENTRIES_AT_ONCE // len(points)):
        pieces = slice(edges[0], edges[-1])
        values = by_piece(pieces) @ loop.reference.basis.T if isinstance(loop, CellLoop) else by_piece(pieces)
        shares = values**2 / np.repeat(leaders(band, edges, values).squares + _TINY, np.diff(edges), axis=0)
        if isinstance(loop, CellLoop):
            yield edges, shares * loop.measures[pieces] * loop.reference.weights @ split
        else:
            yield edges, shares @ split * (grid.volume / grid.size)


def _weighted_points(state: State) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yields the resting cells and then the pieces in chunks: the field of each, its volume there, and its centroid."""
    band = state.band
    active = state.active
    grid = state.band.grid
    resting = active.resting_cells()
    yield active.labels[resting], grid.volumes[resting], grid.boxes[resting].mean(axis=1)
    for edges, by_corner in volume_shares(state, by_corner=True):
        volumes = by_corner.sum(axis=1)
        corners = np.repeat(band.corners(edges[:-1]), np.diff(edges), axis=0)
        moments = np.einsum("pv,pvi->pi", by_corner, corners)
        yield band.fields[edges[0] : edges[-1]], volumes, moments / np.where(volumes, volumes, 1)[:, None]


def _neighbours(state: State, is_alive: np.ndarray) -> np.ndarray:
    first, second, _ = meeting_pairs(state, is_alive, with_areas=False)
    return state.band.comm.allreduce(np.bincount(np.concatenate([first, second]), minlength=len(is_alive)))
