"""The boundaries of a polycrystal: which grains meet, and over what area."""

import numpy as np

from ..formulas.boundary_laws import middle_values, overlaps
from ..model.grains import GrainGrowth
from ..operators.cell_loop import CellLoop
from ..runtime.exchange import Delivery, distinct, largest_by
from ..runtime.parallel import share_starts
from ..stepping.state import State
from .leaders import cell_edges, leaders

#: Two grains meet where their order parameters are the two largest, and the lesser one exceeds this share of the
#: value that it has in the middle of a flat boundary.
_TOUCHING = 0.6
#: Where the lesser order parameter is below this, it adds under a thousandth to a boundary's area.
_FAINT = 0.01
_ENTRIES_AT_ONCE = 1 << 16


def meeting_pairs(state: State, is_alive: np.ndarray, with_areas: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Collective. This rank's share of the pairs of living fields that meet, lower first, and their boundaries' areas.

    An area is ∫ η_i² η_j² where those two are the largest, divided by that integral across a flat boundary of the same
    energy. Without `with_areas` it is quicker, and the areas are meaningless.
    """
    band = state.band
    model = state.model
    loop = state.loop
    count = len(is_alive)
    assert isinstance(model, GrainGrowth)
    # In the middle of a plain boundary both order parameters are ½, so a mere count can skip the lower values.
    least = _FAINT if with_areas or not model.laws.are_plain else _TOUCHING / 2
    by_piece = band.by_piece(state.u)
    found = [_merged(np.empty(0, np.int64), np.empty(0), np.empty(0))]
    for edges in cell_edges(band, _ENTRIES_AT_ONCE // len(band.grid.element.nodes)):
        leading = leaders(band, edges, by_piece(slice(edges[0], edges[-1])))
        cells, nodes = near = np.nonzero(leading.runner_up > least)
        first = leading.first[near].astype(np.int64)
        second = leading.second[near]
        lesser = leading.runner_up[near]
        weights: np.ndarray | float = band.grid.volume / band.grid.size
        if isinstance(loop, CellLoop):
            volumes = (loop.measures[edges[:-1]] * loop.reference.weights).sum(axis=1)
            weights = volumes[cells] * loop.reference.node_shares[nodes]
        keys = np.minimum(first, second) * count + np.maximum(first, second)
        found.append(_merged(keys, weights * (leading.peak[near] * lesser) ** 2, lesser))
    # Merge this rank's chunks, and then all ranks' parts of a pair on the rank that its key picks.
    mine = _merged(*map(np.concatenate, zip(*found, strict=True)))
    keys, integrals, peaks = _merged(*map(Delivery.by_key(mine[0], band.comm).send, mine))
    first, second = np.divmod(keys, count)
    energies = model.boundaries(first, second).energies
    meets = (peaks > _TOUCHING * middle_values(energies)) & is_alive[first] & is_alive[second]
    return first[meets], second[meets], (integrals / (model.epsilon * overlaps(energies)))[meets]


def boundary_rows(state: State, is_alive: np.ndarray) -> dict[str, np.ndarray]:
    """Collective. The columns of boundaries.csv, for the boundaries whose lower field is in this rank's `share`."""
    model = state.model
    comm = state.band.comm
    assert isinstance(model, GrainGrowth)
    pairs = meeting_pairs(state, is_alive, with_areas=True)
    first, second, areas = map(Delivery.by_range(pairs[0], share_starts(model.field_count, comm), comm).send, pairs)
    order = np.lexsort((second, first))
    first, second = first[order], second[order]
    found = model.boundaries(first, second)
    return {
        "grain": model.numbers[first],
        "neighbour": model.numbers[second],
        "area": areas[order],
        "disorientation": found.disorientations,
        "energy": found.energies,
        "mobility": found.mobilities,
    }


def _merged(keys: np.ndarray, integrals: np.ndarray, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct keys, with the sum of the integrals and the largest of the peaks for each."""
    found, places = distinct(keys)
    return found, np.bincount(places, integrals, len(found)), largest_by(places, peaks.astype(float), len(found), 0)
