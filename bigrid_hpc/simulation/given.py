"""The values of the caller's `Function`s and `Constant`s in the mobility and the potential.

They are copied before a step, so they hold still within it, and the caller need not say when they change.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import sympy

from ..errors import InputError
from ..formulas.intervals import Interval
from ..grids.element import Lagrange, quadrature
from ..model.allen_cahn import AllenCahn
from ..model.fields import SPACE, values_at
from ..operators.cell_loop import CellLoop
from ..operators.element_band import ElementBand
from ..operators.loop import Loop
from ..runtime import stack
from ..runtime.exchange import Fetch
from ..runtime.parallel import together
from ..solvers.data import check_finite
from ..transfer.interpolation import locate

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from ..grids.meshed import MeshGrid

#: Of the polynomials that hold a field on each cell: the highest that a mesh may have.
_HIGHEST_DEGREE = 6
#: A mobility may fall below 0 by this share of its largest value, as one that is 0 may by rounding.
_ROUNDING = 1e-12


class GivenValues:
    """Fields are kept by cell, as discontinuous polynomials, which hold a `Function` of any usual space exactly.

    Values go by the names of their stand-ins in the model's formulas. All methods are collective.
    """

    def __init__(self, model: AllenCahn, grid: "MeshGrid") -> None:
        self._model = model
        self._grid = grid
        parts = model.given.parts
        self._constants = {stand_in.name: part for stand_in, part in parts.items() if not stand_in.has(*SPACE)}
        fields = {stand_in.name: part for stand_in, part in parts.items() if stand_in.has(*SPACE)}
        self._element = grid.geometry
        self._readers: dict[str, Callable[[], np.ndarray]] = {}
        if fields:
            self._element, self._readers = _by_cell(fields, grid)
        #: Counts the changes.
        self.version = -1
        self._values: dict[str, np.ndarray] = {}
        self.refresh()

    def refresh(self) -> None:
        """Copy the caller's values. If they are refused, the last ones stay."""
        grid = self._grid
        values = {name: np.array(float(constant)) for name, constant in self._constants.items()}
        values |= {name: read() for name, read in self._readers.items()}
        with together(grid.comm):
            self._model.given.check_exponents()
        is_same = all(np.array_equal(new, self._values.get(name, np.nan)) for name, new in values.items())
        if not grid.comm.allreduce(not is_same):
            return
        points, weights = quadrature(grid.element.simplex, grid.dimension, self._element.degree)
        shares = weights @ self._element.values(points) / weights.sum()
        by_cell = {name: some @ shares if some.ndim else np.full(grid.count, some) for name, some in values.items()}
        centres = grid.boxes.mean(axis=1)
        for means in by_cell.values():
            check_finite(means, centres, "a Function or Constant in the mobility or the potential", grid.comm)
        with together(grid.comm):
            self._check_mobility(values)
        self._values = values
        #: The mean on each of this rank's cells.
        self.by_cell = by_cell
        self.version += 1

    def _check_mobility(self, values: dict[str, np.ndarray]) -> None:
        """Local. At the quadrature points, since a polynomial through a jump dips between its nodes."""
        grid = self._grid
        vertices = grid.vertices(np.arange(grid.count))
        for point in quadrature(grid.element.simplex, grid.dimension, 2 * grid.degree)[0][:, None]:
            basis = self._element.values(point)[0]
            places = grid.geometry.values(point)[0] @ vertices
            there = {name: some @ basis if some.ndim else np.full(grid.count, some) for name, some in values.items()}
            mobilities = values_at(self._model.mobility_field, places, **there)
            least = -_ROUNDING * np.nanmax(np.abs(mobilities), initial=0)
            if not (is_fine := np.isfinite(mobilities) & (mobilities >= least)).all():
                raise InputError(
                    f"the mobility is {mobilities[~is_fine][0]:.3g} near {places[~is_fine][0].tolist()}. Keep it at 0 "
                    "or more, also between the nodes: for one that jumps, use a Function of degree 0 or 1."
                )

    @property
    def means(self) -> dict[sympy.Expr, float]:
        """By stand-in. Those of fields are rounded, so that the partition does not show in them."""
        grid = self._grid

        def mean(name: str) -> float:
            if name in self._constants:
                return float(self._values[name])
            totals = np.array([self.by_cell[name], np.abs(self.by_cell[name])]) @ grid.volumes / grid.volume
            total, size = grid.comm.allreduce(totals)
            return float(f"{total:.10g}") if abs(total) > 1e-10 * size else 0.0

        return {stand_in: mean(stand_in.name) for stand_in in self._model.given.parts}

    def ranges(self) -> dict[str, Interval]:
        found = {}
        for name, values in self._values.items():
            ends = np.array(self._grid.comm.allgather((values.min(initial=np.inf), values.max(initial=-np.inf))))
            found[name] = ends[:, 0].min(), ends[:, 1].max()
        return found

    def sampler(self, loop: Loop) -> Callable[[], dict[str, np.ndarray]]:
        """A function that gives the present values at the loop's points."""
        at_points = self._at_points_of(loop) if self._readers else None
        return lambda: {
            name: at_points(values) if at_points and values.ndim else values for name, values in self._values.items()
        }

    def _at_points_of(self, loop: Loop) -> Callable[[np.ndarray], np.ndarray]:
        assert isinstance(loop, CellLoop)
        grid = self._grid
        space = loop.space
        width = len(self._element.nodes)

        def rows_of(cells: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
            numbers = cells.astype(np.int64)[:, None] * width + np.arange(width)
            fetch = Fetch(numbers.ravel(), grid.starts * width, grid.comm)
            return lambda values: fetch(values.ravel()).reshape(-1, width)

        if isinstance(space, ElementBand) and space.grid is grid:  # its cells are ours, so nothing is searched for
            rows = rows_of(space.cell_numbers)
            basis = self._element.values(loop.reference.points)
            return lambda values: loop.by_point(rows(values) @ basis.T)
        # A coarse mesh may cut across a curved wall. Its points out there take the values at the wall.
        found = locate(grid.outline(), loop.points, grid.comm, must_find=False)
        cells = found.unknowns[:, 0]
        is_far = cells < 0
        found.reference[is_far] = self._element.centre
        basis = self._element.values(self._element.clamped(found.reference))
        rows = rows_of(np.maximum(cells, 0))

        def at_points(values: np.ndarray) -> np.ndarray:
            total, count = grid.comm.allreduce(np.array([values.sum(), values.size]))
            return np.where(is_far, total / count, (rows(values) * basis).sum(axis=1))

        return at_points


def _by_cell(fields: "dict[str, Expr]", grid: "MeshGrid") -> tuple[Lagrange, dict[str, Callable[[], np.ndarray]]]:
    """An element, and for each field a function that gives its present values as (cell, node of that element)."""
    firedrake = stack.firedrake()
    algorithms = stack.require("ufl.algorithms")
    for field in fields.values():
        if any(mesh is not grid.mesh for mesh in stack.require("ufl.domain").extract_domains(field)):
            raise InputError(
                "a Function in the mobility or the potential lives on another mesh than the simulation's space. Give "
                "one on that space's mesh, and fill it by its `interpolate` or with a Supermesh."
            )
    degrees = [
        np.max(algorithms.estimate_total_polynomial_degree(algorithms.expand_derivatives(field)))
        for field in fields.values()
    ]
    space = firedrake.FunctionSpace(
        grid.mesh, "DG" if grid.element.simplex else "DQ", int(np.clip(max(degrees), 1, _HIGHEST_DEGREE))
    )
    function = firedrake.Function(space)

    def reader(field: "Expr") -> Callable[[], np.ndarray]:
        return lambda: function.interpolate(field).dat.data_ro[space.cell_node_map().values]

    element = Lagrange.through(grid.element.simplex, space.finat_element.dual_basis[1].points)
    return element, {name: reader(field) for name, field in fields.items()}
