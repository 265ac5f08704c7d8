"""Further Newton steps on the few cells that need them, such as those around a vanishing domain."""

import dataclasses

import numpy as np

from .. import tuning
from ..operators.cell_loop import CellLoop
from ..operators.element_band import ElementBand
from ..operators.pointwise import Sites
from .step_equation import BandEquation, StepEquation


@dataclasses.dataclass(frozen=True)
class Patch:
    """The posed equation on some cells, with the values on their rim held. `kept` are its unknowns in the band."""

    equation: StepEquation
    kept: np.ndarray


def patch_around(fine: BandEquation, update: np.ndarray, limit: float) -> Patch | None:
    """Collective. The cells where the update passes `limit`, and a layer around them; None if they are too many.

    Tiles have no patches.
    """
    band = fine.band
    loop = fine.loop
    if not (isinstance(band, ElementBand) and isinstance(loop, CellLoop)):
        return None
    lows, highs = loop.ranges(update)
    chosen = _whole_cells(fine, np.maximum(highs, -lows) > limit)
    marks = np.zeros(band.local)
    marks[band.cell_nodes[chosen]] = 1
    chosen = _whole_cells(fine, loop.ranges(band.collect(marks))[1] > 0)
    if band.comm.allreduce(np.count_nonzero(chosen)) > tuning.LARGEST_PATCH * band.piece_count:
        return None
    space, kept = band.restricted(np.flatnonzero(chosen))
    part = CellLoop(space, loop.quadrature_degree)
    # An unknown is free if all of its cells are here, and so is all of its mass.
    is_fixed = np.zeros(band.owned, dtype=bool)
    is_fixed[fine.fixed] = True
    is_fixed = is_fixed[kept] | (part.mass_diagonal < (1 - 1e-9) * loop.mass_diagonal[kept])
    sites = fine.pointwise.sites and Sites(
        part, band.nodes_of(band.owned_keys[kept]), band.cell_numbers[chosen], band.fields[chosen]
    )
    equation = StepEquation(fine.pointwise.kernel, part, np.flatnonzero(is_fixed), sites)
    lag = None if fine.lag is None else fine.lag[kept]
    equation.pose(fine.u[kept], fine.constant[kept], fine.time, fine.dt, fine.terms, lag)
    return Patch(equation, kept)


def _whole_cells(fine: BandEquation, pieces: np.ndarray) -> np.ndarray:
    """With a piece, all others of its cell."""
    starts = fine.band.cell_starts
    return (
        np.repeat(np.logical_or.reduceat(pieces, starts), np.diff(starts, append=len(pieces)))
        if len(pieces)
        else pieces
    )
