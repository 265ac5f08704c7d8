"""The model's fields on one grid: nodal values, boundary values and the source's load."""

import math
from typing import Any

import firedrake
import numpy as np
import sympy
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from ..case.functions import evaluate
from ..errors import InputError
from ..grids.grid import Grid
from ..model.equation import AllenCahn
from ..model.fields import Field, as_ufl
from ..parallel import together


def tidy_points(grid: Grid) -> np.ndarray:
    """The owned nodes without rounding noise, so that a jump at x = 0.3 falls alike on any partition."""
    points = grid.points()
    reach = max(grid.comm.allgather(np.abs(points).max(initial=0)))
    return np.round(points, 13 - math.ceil(math.log10(reach)))


class NodalValues:
    """A field at some of a grid's owned nodes, as a function of time."""

    def __init__(self, field: Field, grid: Grid, name: str, nodes: np.ndarray | slice = slice(None)) -> None:
        self._field, self._grid, self._name, self.nodes = field, grid, name, nodes
        self._points = tidy_points(grid)[nodes]
        if not isinstance(field, sympy.Expr):
            self._time, self._function = firedrake.Constant(0.0), firedrake.Function(grid.space)
            self._field = as_ufl(field, grid.mesh, self._time)

    def at(self, time: float) -> np.ndarray:
        if isinstance(self._field, sympy.Expr):
            return evaluate(self._field, **{"z": 0.0, **dict(zip("xyz", self._points.T, strict=False))}, t=time)
        self._time.assign(time)
        return self._function.interpolate(self._field).dat.data_ro[self.nodes]

    def checked_at(self, time: float) -> np.ndarray:
        values = self.at(time)
        with together(self._grid.comm):
            if not np.isfinite(values).all():
                raise InputError(
                    f"{self._name} is not finite at {self._points[~np.isfinite(values)][0].tolist()}. "
                    "Look for a division by zero, or a root or logarithm of a negative number."
                )
        return values


class BoundaryValues:
    """Where boundaries meet, the one listed last wins."""

    def __init__(self, model: AllenCahn, grid: Grid) -> None:
        self.tags = list(model.boundary)
        self._parts = [
            NodalValues(value, grid, f"the value on boundary {tag}", grid.boundary_nodes(tag))
            for tag, value in model.boundary.items()
        ]
        for part in self._parts:
            part.checked_at(0.0)
        self.nodes = grid.boundary_nodes(*self.tags)

    def impose(self, time: float, u: PETSc.Vec) -> None:
        for part in self._parts:
            u.array[part.nodes] = part.at(time)

    def impose_on_increment(self, time: float, u: PETSc.Vec, increment: PETSc.Vec) -> None:
        for part in self._parts:
            increment.array[part.nodes] = part.at(time) - u.array_r[part.nodes]

    def clear(self, vector: PETSc.Vec) -> None:
        if self.tags:
            vector.array[self.nodes] = 0


class SourceLoad:
    """(s(t), φ), by an assembler that is built once."""

    def __init__(self, source: Field, grid: Grid, quadrature_degree: int) -> None:
        self._time, self._load = firedrake.Constant(0.0), firedrake.Cofunction(grid.space.dual())
        density = as_ufl(source, grid.mesh, self._time)
        form = density * firedrake.TestFunction(grid.space) * firedrake.dx(grid.mesh, degree=quadrature_degree)
        self._assemble: Any = get_assembler(form).assemble

    def add(self, time: float, factor: float, result: PETSc.Vec) -> None:
        self._time.assign(time)
        self._assemble(tensor=self._load)
        with self._load.dat.vec_ro as load:
            result.axpy(factor, load)
