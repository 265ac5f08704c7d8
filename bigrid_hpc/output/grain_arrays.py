"""What a field file tells of the grain in each cell."""

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from ..model.grains import GrainGrowth
from ..runtime.parallel import share


def grain_arrays(model: GrainGrowth, number_type: DTypeLike, time: float, comm: MPI.Comm) -> dict[str, np.ndarray]:
    """Collective. By the arrays' names, a row for each field. Particles are black, and have angles of 0."""
    arrays = {"grain": model.shown_numbers.astype(number_type)}
    crystals = model.crystals
    if crystals.orientations is None:
        return arrays
    from ..model.orientations import to_euler  # SciPy is slow to import
    from ..model.pole_figures import ipf_colours

    # The conversions take many times the memory of their results, so each rank makes only its share.
    orientations = crystals.orientations[share(model.field_count, comm)]
    of_mine = {
        "euler_angles": to_euler(orientations).astype(np.float32),
        "ipf_z": np.rint(255 * ipf_colours(orientations, crystals.symmetry)).astype(np.uint8),
    }
    of_crystals = {name: np.concatenate(comm.allgather(rows)) for name, rows in of_mine.items()}
    if crystals.stored_energies is not None:
        of_crystals["stored_energy"] = model.stored_energies(time).astype(np.float32)
    for rows in of_crystals.values():
        rows[list(model.frozen_fields)] = 0
    return arrays | of_crystals
