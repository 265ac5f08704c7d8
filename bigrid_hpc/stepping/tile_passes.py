"""Explicit stages on tiles: four vectors, and one fused pass a stage."""

import functools
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..grids.lattice import LINE_RADIUS
from ..operators.band import Band
from ..operators.pair_table import StoredDensities
from ..operators.pointwise import CoefficientValues
from ..runtime.events import event
from ..runtime.native import Library, aligned_empty
from ..tiles.band import TileBand
from ..tiles.loop import DIFFERENCE_SCALE, TileLoop, compiled
from .passes import Passes, Rates
from .state import BandSums, State

#: The roles of the four vectors.
_FIELD, _RATE, _ODD, _EVEN = range(4)
#: Touching fresh memory costs as much as a pass. So a vector's memory is kept until the band has grown by this factor,
#: or shrunk by its square.
_HEADROOM = 1.25


class _Vectors:
    """The four work vectors, by role. Their memory is reused from band to band."""

    def __init__(self) -> None:
        self._memory = [np.empty(0, np.uint8)] * 4

    def get(self, role: int, count: int, real: np.dtype) -> np.ndarray:
        size = count * real.itemsize
        if not size <= len(self._memory[role]) <= _HEADROOM**3 * size:
            self._memory[role] = np.empty(0, np.uint8)
            self._memory[role] = aligned_empty(int(_HEADROOM * size), np.uint8)
        return self._memory[role][:size].view(real)

    def swap(self, first: int, second: int) -> None:
        self._memory[first], self._memory[second] = self._memory[second], self._memory[first]

    def hold_field(self, u: np.ndarray) -> None:
        """The last field stays as it is until the next step, so that a move can be undone."""
        role = next((role for role, memory in enumerate(self._memory) if np.may_share_memory(memory, u)), None)
        if role is None:
            self._memory[_FIELD] = u.view(np.uint8)
        else:
            self.swap(_FIELD, role)


class _Setting:
    """All that tile_passes.c needs of one band, in one precision."""

    def __init__(self, state: State, library: Library) -> None:
        band = state.band
        loop = state.loop
        model = state.model
        real = state.u.dtype
        assert isinstance(band, TileBand) and isinstance(loop, TileLoop)
        self.band = band
        self.library = library
        self.node_volume = loop.node_volume
        self.halo = loop.halo_for(real, is_field=True)
        stiffnesses = (model.epsilon / band.grid.node_spacings) ** 2
        self.diffusion_radius = LINE_RADIUS * float(stiffnesses.sum())
        is_frozen = np.zeros(band.field_count, np.uint8)
        is_frozen[list(model.frozen_fields)] = 1
        constants = [model.epsilon**2, model.potential.middle, 1 / model.potential.amplitude]
        pairs = state.kernel.pairs
        densities = None
        of_pairs = np.empty(0), np.empty(0)
        if pairs:
            densities = StoredDensities(pairs, band.fields, real)
            of_pairs = densities.values, pairs.rows(band.halo.starts, band.fields).astype(real)
        self.coefficients = CoefficientValues(state.kernel, loop, real, densities)
        #: In the order of the C struct. They are kept here so that their addresses stay valid.
        self._parts: tuple[np.ndarray, ...] = (
            loop.layout,
            self.coefficients.addresses,
            is_frozen.take(band.fields),
            self.halo,
            *of_pairs,
            np.array([*constants, *(stiffnesses / DIFFERENCE_SCALE)], real),
        )
        self.addresses = np.array([part.ctypes.data for part in self._parts], np.int64)
        flops = state.kernel.flops
        of_rate = loop.laplacian_flops + 2 + flops["FORCE"] + flops["SOURCE"] + flops["DRAG"]
        self.stage_flops = band.owned * (of_rate + 10)
        self.sums_flops = band.owned * (of_rate + 31 + flops["DENSITY"] + flops["CURVATURE"])


class TilePasses(Passes):
    may_use_single_precision = True

    def __init__(self, state: State) -> None:
        self._state = state
        self._vectors = _Vectors()
        self._bound: _Setting | None = None
        self._result = _ODD
        self._result_rate = _EVEN
        source = Path(__file__).with_suffix(".c")
        band = state.band
        self._library = functools.cache(
            functools.partial(compiled, source, band.dimension, macros=state.kernel.macros, comm=band.comm)
        )

    @property
    def _setting(self) -> _Setting:
        assert self._bound
        return self._bound

    def bind(self) -> None:
        self._vectors.hold_field(self._state.u)
        self._bound = _Setting(self._state, self._library(self._state.u.dtype))

    def release(self) -> None:
        self._bound = None

    def retire(self) -> None:
        self._bound = None
        self._vectors = _Vectors()

    def room_for(self, band: Band) -> np.ndarray:
        return self._vectors.get(_ODD, band.owned, self._state.u.dtype)

    def measure(self, time: float) -> Rates:
        u = self._state.u
        return self._step_sums(u, u, self._vector(_RATE), 0.0, time)  # with no length, any array serves as the old rate

    def step(self, weights: np.ndarray, times: np.ndarray, length: float) -> tuple[np.ndarray, Rates]:
        setting = self._setting
        u = self._state.u
        band = setting.band
        coefficients = setting.coefficients
        rate, last, out = (self._vector(role) for role in (_RATE, _ODD, _EVEN))
        with event("TileStage", 2 * band.owned):
            setting.library.call("first_stage", len(band.keys), u, rate, float(weights[0, 3]), last)
        # Python's cost in a stage must stay far below a small band's, so arrays pass as their addresses.
        stage = setting.library.bound("stage", setting.addresses, u, rate)
        last_at, older_at, out_at, row_at = (array.ctypes.data for array in (last, u, out, weights))
        last = band.tiles(last)
        out = band.tiles(out)
        row_size = weights.strides[0]
        for time in times[:-1].tolist():
            if coefficients.vary_in_time:
                coefficients.move_to(time)
            band.halo.exchange(last, setting.halo)
            row_at += row_size
            with event("TileStage", setting.stage_flops):
                stage(row_at, last_at, older_at, out_at)
            # The next stage overwrites the older of its two inputs.
            last, out = out, last
            last_at, out_at = out_at, last_at
            older_at = out_at
        self._result, self._result_rate = (_ODD, _EVEN) if len(times) % 2 else (_EVEN, _ODD)
        v = last.reshape(-1)
        return v, self._step_sums(rate, v, out.reshape(-1), length, float(times[-1]))

    def accept(self) -> np.ndarray:
        v = self._vector(self._result)
        self._vectors.swap(_FIELD, self._result)
        self._vectors.swap(_RATE, self._result_rate)
        return v

    def _vector(self, role: int) -> np.ndarray:
        return self._vectors.get(role, self._state.band.owned, self._state.u.dtype)

    def _step_sums(self, old_rate: np.ndarray, v: np.ndarray, rate: np.ndarray, length: float, time: float) -> Rates:
        setting = self._setting
        state = self._state
        setting.coefficients.move_to(time)
        setting.band.halo.exchange(setting.band.tiles(v), setting.halo)
        totals = np.empty(8)
        peaks = np.empty(6)
        with event("TileSums", setting.sums_flops):
            setting.library.call("step_sums", setting.addresses, state.u, old_rate, v, rate, length, totals, peaks)
        state.band.comm.Allreduce(MPI.IN_PLACE, totals)
        state.band.comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
        sums = [total * setting.node_volume for total in totals.tolist()]
        gradient, potential, total, size, work, dissipation, error, measure = sums
        below, above, change, worst_error, curvature, mobility = peaks.tolist()
        strength = state.model.epsilon**-2
        return Rates(
            BandSums(
                strength * gradient / 2, strength * potential, total, -below, above, change, size, strength * work
            ),
            dissipation=strength * dissipation,
            diffusion_radius=setting.diffusion_radius,
            reaction_radius=curvature,
            mobility=mobility,
            error=error,
            worst_error=worst_error,
            measure=measure,
        )
