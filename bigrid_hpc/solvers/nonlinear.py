"""The implicit step: a step equation solved in full by a SNES."""

from firedrake.petsc import PETSc

from ..case.schema import Solver
from ..options import inserted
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
        self._work = grid.vector()
        # PETSc's own solvers may have tried other points since the one that they linearise at.
        self._linearize = lambda _, increment, *matrices: equation.residual(increment, self._work)
        self.snes.setJacobian(self._linearize, equation.jacobian, grid.stiffness)

        given = PETSc.Options(prefix)
        self._given = {name for name in ("snes_rtol", "snes_atol") if given.hasName(name)}
        is_ours = given.getString("snes_type", "python") == "python"
        defaults = {"snes_max_it": settings.max_iterations, "snes_max_funcs": 2**30, "snes_stol": 0}
        with inserted(defaults | ({"ksp_type": "preonly"} if is_ours else {"ksp_type": "minres"}), prefix):
            self.snes.setFromOptions()
        # The paper's iterations have no safeguard, and need the very operator that defines φ.
        slack = 2.0 if accelerator.method == "anderson" else 1.0 + 1e-6
        self.multigrid = Multigrid(
            self.snes.getKSP(), equation.jacobian, grid, equation.boundary.tags, grid_name == "fine", slack
        )
        self._followed = 0
        self.iterations = self.solves = 0

    def solve(self, increment: PETSc.Vec, tolerance: float) -> None:
        """Starts from `increment`, which already has its boundary values."""
        with phase(f"{self._grid_name}_solve"):
            self.multigrid.prepare(self.equation.sigma(self.equation.dt, self._shift))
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
        matrix = self.multigrid.matrix
        assert matrix
        if self._followed == self.multigrid.setups:
            return
        self._followed = self.multigrid.setups
        self.snes.setJacobian(self._linearize, self.equation.jacobian, matrix)
        if "snes_atol" not in self._given:  # near a steady state the residual starts at rounding level
            matrix.getDiagonal(self._work)
            self.equation.boundary.clear(self._work)
            self.snes.setTolerances(atol=_ROUNDING * self.equation.model.potential.amplitude * self._work.norm())
