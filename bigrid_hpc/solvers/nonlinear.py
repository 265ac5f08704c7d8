"""The implicit step: a step equation solved in full by a SNES."""

import math

from firedrake.petsc import PETSc

from ..case.schema import Solver
from ..options import defaults
from ..timing import phase
from .accelerator import Accelerator
from .equation import StepEquation, StepFailure
from .linear import reason_name
from .multigrid import Multigrid

_ROUNDING = 1e-15


class ImplicitSolver:
    """`grid_name` is "coarse" or "fine": the options prefix, and the phase that the time counts for."""

    def __init__(self, equation: StepEquation, settings: Solver, grid_name: str) -> None:
        self.equation, self._shift, self._grid_name = equation, settings.shift, grid_name
        prefix, grid = f"{grid_name}_", equation.grid
        accelerator = Accelerator(settings.accelerator, settings.kappa, settings.depth, settings.restart)
        self.snes = PETSc.SNES().createPython(accelerator, comm=grid.comm)
        self.snes.setOptionsPrefix(prefix)
        self.snes.setFunction(lambda _, increment, result: equation.residual(increment, result), grid.vector())
        work = grid.vector()
        # PETSc's own solvers may have tried other points since the one that they linearise at.
        self._linearize = lambda _, increment, *matrices: equation.residual(increment, work)
        self.snes.setJacobian(self._linearize, equation.jacobian, grid.stiffness)

        given = PETSc.Options(prefix)
        self._given = {name for name in ("snes_rtol", "snes_atol") if given.hasName(name)}
        self._is_ours = given.getString("snes_type", "python") == "python"
        # The paper's iterations have no safeguard, and need φ itself, not one cycle's approximation.
        exact = self._is_ours and given.getString("snes_accelerator_type", settings.accelerator) != "anderson"
        linear: dict[str, object] = {"ksp_type": "preonly" if self._is_ours else "minres"}
        if exact:
            linear = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_atol": 1e-150}
        with defaults(
            {"snes_max_it": settings.max_iterations, "snes_max_funcs": 2**30, "snes_stol": 0} | linear, prefix
        ):
            self.snes.setFromOptions()
        jacobian = None if exact else equation.jacobian
        self.multigrid = Multigrid(self.snes.getKSP(), jacobian, grid, equation.boundary.tags, grid_name == "fine")
        self._followed = 0
        self.iterations = self.solves = 0

    def solve(self, increment: PETSc.Vec, tolerance: float) -> None:
        """Starts from `increment`, which already has its boundary values."""
        with phase(f"{self._grid_name}_solve"):
            self.multigrid.prepare(self.equation.sigma(self.equation.dt, self._shift))
            if self._followed != self.multigrid.setups:
                self._follow_multigrid()
            if "snes_rtol" not in self._given:
                self.snes.setTolerances(rtol=tolerance)
            self.snes.solve(None, increment)
        self.iterations += self.snes.getIterationNumber()
        self.solves += 1
        if (reason := self.snes.getConvergedReason()) < 0:
            raise StepFailure(
                f"the {self._grid_name} nonlinear solve failed ({reason_name(PETSc.SNES.ConvergedReason, reason)} "
                f"after {self.snes.getIterationNumber()} iterations)"
            )

    def _follow_multigrid(self) -> None:
        self._followed = self.multigrid.setups
        self.snes.setJacobian(self._linearize, *self.snes.getKSP().getOperators())
        if "snes_atol" not in self._given:  # near a steady state the residual starts at rounding level
            grid = self.equation.grid
            diagonal = grid.stiffness.getDiagonal()
            diagonal.axpy(self.multigrid.sigma, grid.mass.getDiagonal())
            scale = math.sqrt(diagonal.sum()) if self._is_ours else diagonal.norm()
            self.snes.setTolerances(atol=_ROUNDING * self.equation.model.potential.amplitude * scale)
