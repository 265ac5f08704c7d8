"""The implicit step: a step equation solved in full by a SNES."""

import math

import numpy as np
from petsc4py import PETSc

from ..runtime.options import Options, defaults
from ..runtime.timing import phase
from .accelerator import Accelerator
from .linear import reason_name
from .multigrid import Multigrid, is_worth_factorising
from .settings import GridUse, SolverSettings, Work
from .step_equation import StepEquation, StepFailure

#: The relative rounding error of u, from which that of the residual follows.
_ROUNDING = 1e-15
#: An absolute tolerance that is positive, so that a residual of exactly zero has converged.
_TINY = 1e-150


class StallTest:
    """A SNES's convergence test that gives up once the least norm so far has not halved in `patience` iterations."""

    def __init__(self, patience: int) -> None:
        self._patience = patience
        self._least: list[float] = []

    def __call__(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        reasons = PETSc.SNES.ConvergedReason
        relative, absolute, _, _ = snes.getTolerances()
        norm = norms[2]
        self._least = [*self._least[:iteration], min(norm, self._least[-1]) if iteration else norm]
        if norm < absolute:
            return reasons.CONVERGED_FNORM_ABS
        if iteration and norm <= relative * self._least[0]:
            return reasons.CONVERGED_FNORM_RELATIVE
        if iteration >= self._patience and not self._least[-1] < self._least[-1 - self._patience] / 2:
            return reasons.DIVERGED_LOCAL_MIN
        return reasons.ITERATING


class ImplicitSolver:
    """`grid_name` is "coarse" or "fine": the options prefix, and the phase that the time counts for.

    With `patience`, a solve that stalls for so many iterations fails, unless PETSc's options set `snes_max_it`.
    """

    def __init__(
        self,
        equation: StepEquation,
        settings: SolverSettings,
        work: Work,
        grid_name: str,
        use: GridUse | None = None,
        patience: int | None = None,
    ) -> None:
        self.equation = equation
        self._shift = settings.shift
        self._work = work
        self._grid_name = grid_name
        self._use = use
        prefix = f"{grid_name}_"
        space = equation.space
        accelerator = Accelerator(settings.accelerator, settings.kappa, settings.depth, settings.restart)
        self.snes = PETSc.SNES().createPython(accelerator, comm=space.comm)
        self.snes.setOptionsPrefix(prefix)
        self.snes.setFunction(lambda _, point, result: equation.residual(point.array_r, result.array), space.vector())
        # PETSc's own solvers may have tried other points since the one that they linearise at.
        self._linearize = lambda _, point, *matrices: equation.residual(point.array_r, np.empty(space.owned))
        jacobian = equation.jacobian.matrix()
        self.snes.setJacobian(self._linearize, jacobian)

        given = PETSc.Options(prefix)
        self._given = {name for name in ("snes_rtol", "snes_atol") if given.hasName(name)}
        if patience and not given.hasName("snes_max_it"):
            self.snes.setConvergenceTest(StallTest(patience))
        self._uses_accelerator = given.getString("snes_type", "python") == "python"
        # The paper's iterations have no safeguard, and need φ itself, not one cycle's approximation.
        exact = self._uses_accelerator and given.getString("snes_accelerator_type", settings.accelerator) != "anderson"
        linear: Options = {"ksp_type": "preonly" if self._uses_accelerator else "minres"}
        if exact and not is_worth_factorising(equation.loop, prefix):
            linear = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_atol": _TINY}
        limits = {"snes_max_it": settings.max_iterations, "snes_max_funcs": 2**30, "snes_stol": 0}
        with defaults(limits | linear, prefix):
            self.snes.setFromOptions()
        operator = None if exact else jacobian
        self.multigrid = Multigrid(self.snes.getKSP(), operator, equation.loop, equation.fixed, work, grid_name)
        self._followed = 0
        self._floor = 0.0

    def solve(self, increment: np.ndarray, tolerance: float, size: float = 0.0) -> None:
        """Starts from `increment`, which already has its boundary values.

        The tolerance is relative to the first residual, or to `size` if that is more.
        """
        with phase(f"{self._grid_name}_solve"):
            self.multigrid.prepare(self.equation.stand_in(self.equation.dt, self._shift))
            if self._followed != self.multigrid.setups:
                self._follow_multigrid()
            if "snes_rtol" not in self._given:
                self.snes.setTolerances(rtol=tolerance)
            if "snes_atol" not in self._given:
                goal = 0.0 if "snes_rtol" in self._given or not self._uses_accelerator else tolerance * size
                self.snes.setTolerances(atol=max(goal, self._floor))
            self.snes.solve(None, self.equation.space.as_vector(increment))
        self.multigrid.note_solve()
        self._work[f"{self._grid_name}_solves"] += 1
        self._work[f"{self._grid_name}_iterations"] += self.snes.getIterationNumber()
        if self._use:
            self._use.solves += 1
            self._use.iterations += self.snes.getIterationNumber()
        if (reason := self.snes.getConvergedReason()) < 0:
            raise StepFailure(
                f"the {self._grid_name} nonlinear solve failed ({reason_name(PETSc.SNES.ConvergedReason, reason)} "
                f"after {self.snes.getIterationNumber()} iterations)"
            )

    def _follow_multigrid(self) -> None:
        """After a new set-up: give the SNES the new matrices, and find the least residual that is worth asking for."""
        self._followed = self.multigrid.setups
        self.snes.setJacobian(self._linearize, *self.snes.getKSP().getOperators())
        # Near a steady state, the residual starts at rounding level.
        loop = self.equation.loop
        potential = self.equation.model.potential
        diagonal = loop.stiffness_diagonal + self.multigrid.stand_in.sigma * loop.mass_diagonal
        scale = math.sqrt(loop.comm.allreduce((diagonal if self._uses_accelerator else diagonal**2).sum()))
        self._floor = max(_ROUNDING * max(map(abs, potential.wells)) * scale, _TINY)
