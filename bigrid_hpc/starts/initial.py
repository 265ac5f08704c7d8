"""Initial fields, and noise that depends on a node's position and the seed alone."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np
import sympy
from mpi4py import MPI

from ..errors import InputError
from ..grids.grid import Grid
from ..model.allen_cahn import NO_LABEL, AllenCahn
from ..model.fields import Field, values_at
from ..operators.active import ActiveSet
from ..operators.band import Band
from ..runtime.parallel import together
from ..solvers.data import check_finite
from ..stepping.state import State
from .lumps import Lump

if TYPE_CHECKING:
    from ..grids.meshed import MeshGrid

_LATTICE = 2.0**24  # positions are hashed on a lattice this much finer than the domain
#: In lattice spacings. This irrational offset keeps nodes at simple fractions of the domain off the lattice's planes,
#: where rounding would decide their hash.
_LATTICE_OFFSET = 0.3819660112
_POINTS_AT_ONCE = 1 << 15


class Start(Protocol):
    """The state at t = 0. The methods are collective, and called in this order."""

    def model_and_range(self, model: AllenCahn, grid: Grid) -> tuple[AllenCahn, tuple[float, float]]:
        """The model, given the fields that this start has, and the range of their values."""

    def hot_pieces(self, active: ActiveSet) -> tuple[np.ndarray, np.ndarray]:
        """Labels this rank's cells, and returns the cells and fields that are not in a well."""

    def on(self, band: Band) -> np.ndarray | None:
        """The values at the band's owned unknowns. None for UFL on another mesh, which only a projection can move."""

    def account(self, state: State) -> None:
        """Warns of what the input has, and the state at t = 0 has lost or changed."""


@dataclasses.dataclass(frozen=True)
class Sampled:
    """A field that something else evaluates at (point, direction), collectively, such as a checkpoint or an image."""

    at: Callable[[np.ndarray], np.ndarray]


class InitialField:
    """A scalar field: a formula, `Sampled`, UFL, or an array of the grid's owned values."""

    def __init__(self, field: Field, noise: float, seed: int, grid: Grid) -> None:
        self._field = field
        self._noise = noise
        self._seed = seed
        self._grid = grid
        self._owned: np.ndarray | None = None
        meshed = cast("MeshGrid", grid)  # only the Python API gives arrays and UFL
        if isinstance(field, np.ndarray):
            with together(grid.comm):
                if field.shape != (meshed.native.owned,) or field.dtype.kind not in "fiub":
                    raise InputError(
                        f"the initial array has the shape {field.shape} and the type {field.dtype}, but this rank owns "
                        f"{meshed.native.owned} real unknowns. Give it as Function.dat.data_ro would, or give a "
                        "Function."
                    )
            self._owned = field.astype(float)
        elif not isinstance(field, sympy.Expr | Sampled):
            self._owned = meshed.interpolant(field)(0.0).copy()

    def model_and_range(self, model: AllenCahn, grid: Grid) -> tuple[AllenCahn, tuple[float, float]]:
        basis = grid.geometry.values(grid.element.nodes)
        ranges = []
        lump = Lump(grid)
        for cells in grid.chunks(lump.cells, in_step=True):
            by_axis = grid.vertices(cells).transpose(2, 0, 1).reshape(-1, basis.shape[1]) @ basis.T
            points = grid.tidied(by_axis).reshape(grid.dimension, -1).T
            values = self._values(points, lambda cells=cells: grid.nodes(cells).ravel()).reshape(len(cells), len(basis))
            ranges.append((values.min(axis=1), values.max(axis=1)))
        self._lows, self._highs = (lump.returned(np.concatenate(part)) for part in zip(*ranges, strict=True))
        self._lows = self._lows - self._noise
        self._highs = self._highs + self._noise
        low = grid.comm.allreduce(float(self._lows.min(initial=np.inf)), op=MPI.MIN)
        return model, (low, grid.comm.allreduce(float(self._highs.max(initial=-np.inf)), op=MPI.MAX))

    def hot_pieces(self, active: ActiveSet) -> tuple[np.ndarray, np.ndarray]:
        active.labels[:] = NO_LABEL if self._noise else active.classify(self._lows, self._highs)
        cells = np.flatnonzero(active.labels < 0)
        return cells, np.zeros_like(cells)

    def on(self, band: Band) -> np.ndarray | None:
        if self._owned is not None and band.grid is not self._grid:
            return None
        points = band.tidy_points()
        values = self._values(points, lambda: band.nodes)
        return values + self._noise * uniform_noise(points, band.comm, self._seed) if self._noise else values

    def account(self, state: State) -> None:
        pass

    def _values(self, points: np.ndarray, nodes: Callable[..., np.ndarray]) -> np.ndarray:
        """Collective. The field at the points. `nodes` gives their node numbers, which only stored values need."""
        grid = self._grid
        if self._owned is not None:
            values = cast("MeshGrid", grid).fetch(nodes())(self._owned)
        elif isinstance(self._field, Sampled):
            values = self._field.at(points)
        else:
            parts = np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE)
            values = np.concatenate([values_at(self._field, part) for part in parts])
        check_finite(values, points, "the initial field", grid.comm)
        return values


def uniform_noise(points: np.ndarray, comm: MPI.Comm, seed: int) -> np.ndarray:
    """Collective. Independent values in [−1, 1), hashed from the points, which `Grid.tidied` must have rounded."""
    ends = np.array(comm.allgather([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)]))
    bounds = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
    state = _mixed(np.full(len(points), seed, dtype=np.uint64))
    for along, low, high in zip(points.T, *bounds, strict=True):
        state = _mixed(state ^ ((along - low) / (high - low) * _LATTICE + _LATTICE_OFFSET).astype(np.uint64))
    return (state >> np.uint64(11)) * 2.0**-52 - 1  # the top 53 bits, which a double holds exactly


def _mixed(state: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))
