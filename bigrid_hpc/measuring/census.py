"""The grains of a polycrystal: how many live, and the volume, centroid and neighbours of each."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from ..model.grains import PARTICLES, GrainGrowth
from ..operators.cell_loop import CellLoop
from ..runtime.exchange import Delivery, Fetch, distinct
from ..runtime.parallel import share, share_starts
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
    is_alive = state.active.resting_volumes > 0
    is_alive[state.band.fields[state.activity.highs > _ALIVE]] = True
    bits = np.packbits(is_alive)  # this is asked in every step
    state.band.comm.Allreduce(MPI.IN_PLACE, bits, op=MPI.BOR)
    is_alive = np.unpackbits(bits, count=len(is_alive)).view(bool)
    excluded = [PARTICLES] if with_frozen else list(state.model.frozen_fields)
    is_alive[excluded] = False
    return is_alive


def census(state: State, with_frozen: bool = False) -> dict[str, np.ndarray]:
    """Collective. The columns of grains.csv, whole on every rank."""
    comm = state.band.comm
    return {name: np.concatenate(comm.allgather(rows)) for name, rows in grain_rows(state, with_frozen).items()}


def grain_rows(state: State, with_frozen: bool = False) -> dict[str, np.ndarray]:
    """Collective. The columns of grains.csv, for this rank's `share` of the fields. A volume is ∫ η_i²/Σ η_j²."""
    model = state.model
    grid = state.band.grid
    assert isinstance(model, GrainGrowth)
    mine = share(model.field_count, grid.comm)
    periods = np.where(grid.periods, grid.periods, np.inf)

    # A rank sums over the fields that are present on it, and each field's own rank adds those sums up.
    fields, *by_chunk = zip(*_weighted_points(state), strict=True)
    present, all_places = distinct(np.concatenate(fields))
    parts = list(zip(np.split(all_places, np.cumsum(list(map(len, fields[:-1])), dtype=int)), *by_chunk, strict=True))
    owners = Fetch(present, share_starts(model.field_count, grid.comm), grid.comm)
    count = len(present)

    def totals(rows: np.ndarray) -> np.ndarray:
        return np.array([owners.sums(row, mine.stop - mine.start) for row in rows])

    sums = np.zeros((1 + 2 * grid.dimension, count))
    for places, weights, points in parts:
        angles = 2 * np.pi * points.T / periods[:, None]
        sums += [np.bincount(places, weights * factor, count) for factor in (1, *np.cos(angles), *np.sin(angles))]
    sums = totals(sums)
    # Around a periodic direction, positions are taken from the image nearest to the grain's circular mean.
    cosines = sums[1 : 1 + grid.dimension]
    sines = sums[1 + grid.dimension :]
    anchors = np.column_stack([owners(along) for along in np.arctan2(sines, cosines)]) / (2 * np.pi) * grid.periods
    moments = np.zeros((grid.dimension, count))
    for places, weights, points in parts:
        unwrapped = points - grid.periods * np.rint((points - anchors[places]) / periods)
        moments += [np.bincount(places, weights * along, count) for along in unwrapped.T]
    is_alive = living(state, with_frozen)
    is_listed = is_alive[mine]
    centroids = (totals(moments)[:, is_listed] / sums[0, is_listed]).T
    centroids -= grid.periods * np.floor((centroids - grid.bounds[0]) / periods)
    columns = {
        "grain": model.numbers[mine][is_listed],
        "volume": sums[0, is_listed],
        "neighbours": _neighbours(state, is_alive)[is_listed],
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
    """Collective. How many grains each field of this rank's `share` meets."""
    comm = state.band.comm
    mine = share(len(is_alive), comm)
    fields = np.concatenate(meeting_pairs(state, is_alive, with_areas=False)[:2])
    arrived = Delivery.by_range(fields, share_starts(len(is_alive), comm), comm).send(fields)
    return np.bincount(arrived - mine.start, minlength=mine.stop - mine.start)
