"""Initial fields, and noise that depends on a node's position and the seed alone."""

import dataclasses
from collections.abc import Callable

import numpy as np
import sympy
from firedrake.petsc import PETSc

from ..grids.grid import Grid
from ..model.fields import Field
from ..solvers.data import NodalValues, tidy_points

_LATTICE = 2.0**24  # positions are hashed on a lattice this much finer than the domain


@dataclasses.dataclass(frozen=True)
class Stored:
    """A field that something else can evaluate on any grid, such as a checkpoint."""

    on: Callable[[Grid], PETSc.Vec]


@dataclasses.dataclass(frozen=True)
class InitialField:
    field: Field
    noise: float
    seed: int
    home: Grid

    def on(self, grid: Grid) -> PETSc.Vec | None:
        """None where the field is UFL on another mesh, so that only a projection can move it."""
        is_portable = isinstance(self.field, Stored | sympy.Expr)
        return self._values(grid) if is_portable or grid.mesh is self.home.mesh else None

    def at_home(self) -> PETSc.Vec:
        return self._values(self.home)

    def _values(self, grid: Grid) -> PETSc.Vec:
        if isinstance(self.field, Stored):
            values = self.field.on(grid)
        else:
            values = grid.vector()
            values.array[:] = NodalValues(self.field, grid, "the initial field").checked_at(0.0)
        if self.noise:
            values.array[:] += self.noise * uniform_noise(grid, self.seed)
        return values


def uniform_noise(grid: Grid, seed: int) -> np.ndarray:
    """Independent values in [−1, 1) at the owned nodes."""
    points = tidy_points(grid)
    bounds = np.array(grid.comm.allgather([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)]))
    low, high = bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)
    # The odd offset keeps nodes at simple fractions of the domain away from the lattice's walls.
    sites = ((points - low) / (high - low) * _LATTICE + 0.3819660112).astype(np.uint64)
    state = _mixed(np.full(len(points), seed, dtype=np.uint64))
    for column in sites.T:
        state = _mixed(state ^ column)
    return (state >> np.uint64(11)) * 2.0**-52 - 1


def _mixed(state: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))
