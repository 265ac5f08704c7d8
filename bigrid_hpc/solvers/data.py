"""The model's data on one band: boundary values, the walls' energy, and a source that only Firedrake can evaluate."""

import math
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np
import sympy
from mpi4py import MPI

from ..errors import BigridError, InputError
from ..formulas.functions import call
from ..grids.grid import Grid
from ..model.allen_cahn import AllenCahn
from ..model.fields import TIME, Field, as_ufl, ufl_formula, values_at
from ..operators.band import Band
from ..operators.element_band import ElementBand
from ..operators.pointwise import LEAST_MOBILITY
from ..runtime import stack
from ..runtime.parallel import together

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from ..grids.meshed import MeshGrid

#: Owned values as a function of time.
_OfTime = Callable[[float], np.ndarray]

#: Firedrake's kernels for UFL data, which are slow to set up and so outlive the bands.
_compiled: weakref.WeakKeyDictionary[Grid, dict[tuple[str, int], tuple[_OfTime, Field]]] = weakref.WeakKeyDictionary()


def _from_firedrake(grid: "MeshGrid", method: str, field: Field, *arguments: int) -> _OfTime:
    """The cached result of one of the grid's methods. The field is kept with it, so that its id stays its own."""
    known = _compiled.setdefault(grid, {})
    key = (method, id(field))
    if key not in known:
        known[key] = getattr(grid, method)(field, *arguments), field
    return known[key][0]


def check_finite(
    values: np.ndarray, points: np.ndarray, name: str, comm: MPI.Comm, kind: type[BigridError] = InputError
) -> None:
    with together(comm):
        if not np.isfinite(values).all():
            place = [float(f"{along:.6g}") for along in points[~np.isfinite(values)][0]]
            raise kind(
                f"{name} is not finite at {place}. Look for a division by zero, or a root or logarithm of a negative "
                "number."
            )


class BoundaryPart:
    """One boundary's value at the band's owned unknowns on it."""

    def __init__(self, tag: int | str, field: Field, band: Band, unknowns: np.ndarray, points: np.ndarray) -> None:
        self.field = field
        self.unknowns = unknowns
        self.points = points[unknowns]
        self.name = "the value on " + ("the boundary" if tag == "on_boundary" else f"boundary {tag}")
        if not isinstance(field, sympy.Expr):
            grid = cast("MeshGrid", band.grid)  # only such a grid takes data in UFL
            self._interpolant = _from_firedrake(grid, "interpolant", field)
            self._fetch = grid.fetch(band.nodes[unknowns])

    def at(self, time: float) -> np.ndarray:
        if isinstance(self.field, sympy.Expr):
            return values_at(self.field, self.points, time)
        return self._fetch(self._interpolant(time))


class BoundaryValues:
    """Where boundaries meet, the one listed last wins. All methods are collective."""

    def __init__(self, model: AllenCahn, band: Band) -> None:
        self._comm = band.comm
        self.parts = []
        self.unknowns = np.empty(0, np.int64)
        if model.boundary:
            winners = np.full(band.owned, -1)
            points = band.tidy_points()
            for index, tag in enumerate(model.boundary):
                winners[band.grid.on_boundary(tag, band.nodes)] = index
            for index, (tag, field) in enumerate(model.boundary.items()):
                self.parts.append(BoundaryPart(tag, field, band, np.flatnonzero(winners == index), points))
            self.unknowns = np.concatenate([part.unknowns for part in self.parts])
        self.moves = any(not isinstance(part.field, sympy.Expr) or part.field.has(TIME) for part in self.parts)
        self._known = (math.nan, np.empty(0))
        self._domain = model.potential.domain

    def at(self, time: float, kind: type[BigridError] = InputError) -> np.ndarray:
        """In the order of `unknowns`. A value that is not finite raises `kind`."""
        if self.parts and (self.moves or math.isnan(self._known[0])):
            values = [part.at(time) for part in self.parts]
            for part, some in zip(self.parts, values, strict=True):
                check_finite(some, part.points, f"at t = {time:.6g}, {part.name}", self._comm, kind)
            self._known = time, np.concatenate(values)
            with together(self._comm):
                if ((self._known[1] < self._domain[0]) | (self._known[1] > self._domain[1])).any():
                    raise kind(
                        f"at t = {time:.6g}, a boundary value lies outside {list(self._domain)}, where the potential "
                        "is defined. Keep it within."
                    )
        return self._known[1]


def fixed_unknowns(model: AllenCahn, band: Band, boundary: BoundaryValues) -> np.ndarray:
    """The unknowns that no step solves for: on the band's rim, on a Dirichlet boundary, or of frozen fields."""
    fixed = [band.rim, boundary.unknowns]
    if np.isin(band.fields, model.frozen_fields).any():
        fixed.append(np.flatnonzero(np.isin(band.unknown_fields, model.frozen_fields)))
    return np.concatenate(fixed)


class Walls:
    """The energy −cos θ/ε ∫ √(2F) du of the wetted boundaries, by a quadrature at their nodes."""

    def __init__(self, model: AllenCahn, band: Band) -> None:
        assert isinstance(band, ElementBand)
        weights = sum(
            math.cos(math.radians(degrees)) / model.epsilon * band.grid.wall_weights(tag, band, band.nodes)
            for tag, degrees in model.contact_angle.items()
        )
        self.unknowns = np.flatnonzero(weights)
        self._weights = np.asarray(weights)[self.unknowns]
        self._potential = model.potential
        self._force = -model.potential.profile

    def force(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The walls' term of the residual at their nodes, and its derivative by u."""
        s = self._scaled(values)
        return self._weights * self._force(s), self._weights * self._force.deriv()(s) / self._potential.amplitude

    def energy(self, values: np.ndarray) -> float:
        """This rank's part. It is zero in the lower phase."""
        return float(self._weights @ self._force.integ(lbnd=-1)(self._scaled(values))) * self._potential.amplitude

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return (values - self._potential.middle) / self._potential.amplitude


def source_load(model: AllenCahn, band: Band, quadrature_degree: int) -> Callable[[float], np.ndarray]:
    """(s(t)/M, φ) times the nominal mobility, for a source in UFL."""
    grid = cast("MeshGrid", band.grid)  # only such a grid takes data in UFL

    def dragged(time: "Expr") -> "Expr":
        place = dict(zip("xyz", [*stack.firedrake().SpatialCoordinate(grid.mesh), 0.0], strict=False))
        given = {stand_in.name: part for stand_in, part in model.given.parts.items()}
        mobility = call("max", model.mobility_field / model.mobility, LEAST_MOBILITY)
        return as_ufl(model.source, time) / ufl_formula(mobility, {**place, **given, "t": time})

    load = _from_firedrake(
        grid, "load", dragged if model.mobility_field.free_symbols else model.source, quadrature_degree
    )
    fetch = grid.fetch(band.nodes)
    return lambda time: fetch(load(time))
