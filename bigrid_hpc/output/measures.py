"""A history row: the step's record, and the case's own error, integrals and probes."""

import dataclasses
import math
from typing import Any

import firedrake
import numpy as np
from firedrake.assemble import get_assembler

from ..case.schema import HISTORY_COLUMNS, Case
from ..errors import InputError
from ..model.fields import as_ufl
from ..simulation.stepper import Stepper
from ..transfer.interpolation import OutsideMesh, evaluation_matrix

_PROBE_REACH = 0.1  # cell sizes: a point on a curved wall lies just outside the polygon


class Measures:
    def __init__(self, case: Case, stepper: Stepper) -> None:
        self._stepper, grid = stepper, stepper.grid
        self._time, self._u = firedrake.Constant(0.0), firedrake.Function(grid.space)
        formulas = {"error": f"(u - ({case.model.exact}))^2"} if case.model.exact else {}
        self._integrals = {
            name: self._assembler(case, text) for name, text in (formulas | case.output.integrals).items()
        }
        self._probes = list(case.output.probes)
        if self._probes:
            points = np.array(list(case.output.probes.values()))[: None if grid.comm.rank == 0 else 0]
            try:
                self._evaluation = evaluation_matrix(grid.cells(), points, grid.owned, grid.comm, _PROBE_REACH)
            except OutsideMesh as outside:
                raise InputError(f"output.probes: the point {outside.point} lies outside the mesh. Move it.") from None
            self._values = self._evaluation.createVecLeft()
        self.columns = list(dict.fromkeys([*HISTORY_COLUMNS, *self._integrals, *self._probes]))

    def row(self) -> dict[str, float]:
        """Collective; only rank 0 gets the probes."""
        stepper = self._stepper
        low, high = stepper.model.potential.wells
        row = dataclasses.asdict(stepper.record)
        row["volume"] = (row["mean"] - low) / (high - low) * stepper.grid.volume
        if self._integrals:
            self._time.assign(stepper.time)
            with self._u.dat.vec_wo as values:
                stepper.u.copy(values)
            row |= {name: float(assemble()) for name, assemble in self._integrals.items()}
            if "error" in row:
                row["error"] = math.sqrt(abs(row["error"]))
        if self._probes:
            self._evaluation.mult(stepper.u, self._values)
            row |= dict(zip(self._probes, self._values.array_r.tolist(), strict=False))
        return {name: row[name] for name in self.columns if name in row}

    def _assembler(self, case: Case, text: str) -> Any:
        grid, gradient = self._stepper.grid, firedrake.grad(self._u)
        variables = {"u": self._u, "grad_u_squared": firedrake.inner(gradient, gradient)}
        density = as_ufl(case.formula(text), grid.mesh, self._time, **variables)
        if density == 0:  # UFL drops the integral, and with it the mesh
            return float
        return get_assembler(density * firedrake.dx(grid.mesh, degree=2 * grid.degree + 2)).assemble
