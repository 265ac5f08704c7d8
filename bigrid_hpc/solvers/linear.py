"""The linear correction: one Newton step of a step equation, by a KSP."""

from typing import NamedTuple

from firedrake.petsc import PETSc

from ..case.schema import Solver
from ..options import defaults
from ..timing import phase
from .equation import StepEquation, StepFailure
from .multigrid import Multigrid

_INDEFINITE = (PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT, PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC)
_NO_FLOOR = 1e-150


class Guess(NamedTuple):
    """An increment nearer the result than the point of linearisation, and its norm in σM + A."""

    increment: PETSc.Vec
    size: float


def reason_name(reasons: type, code: int) -> str:
    return next(name for name, value in vars(reasons).items() if value == code and name.isupper())


class LinearCorrection:
    """CG, which hands over to MINRES if it meets the negative curvature that long steps can bring."""

    def __init__(self, equation: StepEquation, settings: Solver) -> None:
        self.equation, self._shift = equation, settings.shift
        self.ksp = PETSc.KSP().create(equation.grid.comm)
        self.ksp.setOptionsPrefix("fine_")
        self.ksp.setOperators(equation.jacobian, equation.grid.stiffness)
        self._given = {name for name in ("ksp_type", "ksp_rtol", "ksp_atol") if PETSc.Options("fine_").hasName(name)}
        options = {"ksp_type": "cg", "ksp_max_it": settings.max_iterations, "ksp_atol": _NO_FLOOR}
        with defaults(options if "ksp_type" in self._given else {**options, "ksp_norm_type": "natural"}, "fine_"):
            self.ksp.setFromOptions()
        self.multigrid = Multigrid(self.ksp, equation.jacobian, equation.grid, equation.boundary.tags, is_fine=True)
        self.residual, self.update = equation.grid.vector(), equation.grid.vector()
        self.iterations = self.solves = 0

    @phase("fine_solve")
    def linearize(self, increment: PETSc.Vec) -> None:
        self.equation.residual(increment, self.residual)

    @phase("fine_solve")
    def correct(self, increment: PETSc.Vec, usual_dt: float, tolerance: float, guess: Guess | None = None) -> None:
        """From the last `linearize`. A step cut short to land on a time keeps `usual_dt`'s preconditioner."""
        self.multigrid.prepare(self.equation.sigma(usual_dt, self._shift))
        if "ksp_rtol" not in self._given:
            self.ksp.setTolerances(rtol=tolerance)
        if guess:
            self.update.waxpy(-1, guess.increment, increment)
            self.equation.boundary.clear(self.update)
            if not self._given:
                self.ksp.setTolerances(atol=max(tolerance * guess.size, _NO_FLOOR))
        self.ksp.setInitialGuessNonzero(guess is not None)
        reason = self._solve()
        if reason in _INDEFINITE and "ksp_type" not in self._given:
            self._switch_to("minres" if reason == _INDEFINITE[0] else "gmres", PETSc.KSP.NormType.PRECONDITIONED)
            reason = self._solve()
            self._switch_to("cg", PETSc.KSP.NormType.NATURAL)
        self.solves += 1
        if reason < 0:
            raise StepFailure(f"the fine linear solve failed ({reason_name(PETSc.KSP.ConvergedReason, reason)})")
        increment.axpy(-1, self.update)

    def _solve(self) -> int:
        self.ksp.solve(self.residual, self.update)
        self.iterations += self.ksp.getIterationNumber()
        return self.ksp.getConvergedReason()

    def _switch_to(self, method: str, norm: int) -> None:
        self.ksp.setType(method)
        self.ksp.setNormType(norm)
