"""How much of a polycrystal has recrystallised."""

import numpy as np

from ..model.grains import GrainGrowth
from ..stepping.state import State
from .census import volume_shares


def recrystallised_fraction(state: State) -> float:
    """Collective. The share of the grains' volume that has grown from seeds, or has had no stored energy all along."""
    model = state.model
    band = state.band
    assert isinstance(model, GrainGrowth)
    stored = model.crystals.stored_energies
    # If no grain has any stored energy, only the seeds count.
    is_new = np.zeros(model.field_count, dtype=bool) if stored is None or not stored.any() else stored == 0
    is_new[model.seed_fields.start :] = True
    is_grain = np.ones(model.field_count, dtype=bool)
    is_grain[list(model.frozen_fields)] = False
    volumes = np.zeros(model.field_count)
    for edges, shares in volume_shares(state, by_corner=False):
        volumes += np.bincount(band.fields[edges[0] : edges[-1]], shares[:, 0], len(volumes))
    if band.comm.rank == 0:  # every rank has the whole of the resting volumes
        volumes += state.active.resting_volumes
    new, total = band.comm.allreduce(np.array([volumes[is_new & is_grain].sum(), volumes[is_grain].sum()]))
    return float(new / total)
