"""Whether a field's phases are decided everywhere, so that the rounding of single precision cannot decide them.

Times are in units of ε²/M. Near the top of the potential's barrier, w = u − top follows w_t = ε² Δw + c w, with c the
concavity. Rounding errors hold long waves, which grow at the rate c until the field has left the top. A field whose
mean wavenumber is k leaves at the rate c − ε²k². If that is at least c/2, the errors grow by at most 1/w² meanwhile.
A field of shorter waves lingers or falls back, and leaves the result to whatever ripple it carries, however small.
"""

import math

import numpy as np

from .. import tuning
from ..formulas.wells import U
from ..grids.lattice import SIDE
from ..model.fields import TIME
from ..runtime.exchange import Delivery, distinct
from ..runtime.native import aligned_zeros
from ..tiles.band import TileBand
from ..tiles.loop import TileLoop
from .state import State


def is_decided(state: State, allowed_growth: float) -> bool:
    """Collective, on tiles. Whether a disturbance of the field can grow on the barrier by less than this factor."""
    model = state.model
    potential = model.potential
    band = state.band
    loop = state.loop
    assert isinstance(band, TileBand) and isinstance(loop, TileLoop)
    if state.kernel.coupling:  # grains start in their wells
        return True
    if potential.curvature.xreplace({U: potential.middle}).has(TIME):  # a quench raises a barrier under the field
        return False
    if not potential.concavity:
        return True
    if band.is_whole and band.size < tuning.FEWEST_CROWDED_SINGLE_NODES:
        return False
    # A front invades the top at the speed 2ε√c. So a narrower patch than this is gone before errors have grown.
    unit_length = model.epsilon / math.sqrt(potential.concavity)
    blocks = _blocks(band, 2 * unit_length * math.log(allowed_growth))

    w = band.tiles(state.u - potential.top)
    bending = aligned_zeros(band.owned, state.u.dtype)
    loop.add_diffusion(state.u, bending)
    by_tile = np.einsum("ij,ij->i", w, w), np.einsum("ij,ij->i", w, band.tiles(bending)) / loop.node_volume

    delivery = Delivery.by_key(blocks, band.comm)
    places = distinct(delivery.send(blocks))[1]
    squares, squared_slopes = (np.bincount(places, delivery.send(sums)) for sums in by_tile)
    nodes = band.tile_size * np.bincount(places)
    is_fast = unit_length**2 * squared_slopes <= squares / 2
    is_far = allowed_growth * squares >= nodes * potential.amplitude**2
    return not band.comm.allreduce(not (is_fast & is_far).all())


def _blocks(band: TileBand, width: float) -> np.ndarray:
    """For each tile, the number of its block. The lattice is cut evenly into blocks of at most about this width."""
    grid = band.grid
    counts = np.ceil(grid.counts * np.minimum(SIDE * grid.node_spacings / width, 1)).astype(np.int64)
    indices = np.array(np.unravel_index(band.cell_numbers, grid.counts))
    return np.ravel_multi_index(tuple(indices * counts[:, None] // grid.counts[:, None]), counts)
