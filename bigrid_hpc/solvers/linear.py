"""The linear correction: one Newton step of a step equation, by a KSP."""

import functools
import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .. import tuning
from ..model.fields import SPACE
from ..runtime.native import aligned_zeros
from ..runtime.options import defaults, steering
from ..runtime.timing import phase
from .fused_cg import FusedCG
from .multigrid import Fronts, Multigrid
from .settings import SolverSettings, Work
from .stand_in import StandIn
from .step_equation import StepEquation, StepFailure

_INDEFINITE = (PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT, PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC)
_NO_FLOOR = 1e-150
_SINGLE_PRECISION_TOLERANCE = 1e-4


class Guess(NamedTuple):
    """What a coarse grid knows of the update."""

    #: The whole update's norm in σM + A. The tolerance is relative to that, if it is more than the residual's.
    size: float
    #: For the iteration, in place of zero.
    start: np.ndarray | None = None


def reason_name(reasons: type, code: int) -> str:
    return next(name for name, value in vars(reasons).items() if value == code and name.isupper())


class LinearCorrection:
    """CG, which hands over to MINRES if it meets the negative curvature that long steps can bring.

    With `loose`, solves ask for four digits at most, and CG is our fused one unless options ask for more.
    `levels_up_to` is the multigrid's.
    """

    def __init__(
        self,
        equation: StepEquation,
        settings: SolverSettings,
        work: Work,
        loose: bool = False,
        levels_up_to: float = 0.0,
    ) -> None:
        self.equation = equation
        self._levels_up_to = levels_up_to
        self._settings = settings
        self._work = work
        space = equation.space
        self.residual = aligned_zeros(space.owned)
        self.update = aligned_zeros(space.owned)
        self._vectors = space.as_vector(self.residual), space.as_vector(self.update)
        options = steering("fine_")
        self._given = {name for name in ("ksp_type", "ksp_rtol", "ksp_atol") if name in options}
        is_plain = all(name == "ksp_max_it" for name in options)
        is_loose = loose and (settings.tolerance or 1) >= _SINGLE_PRECISION_TOLERANCE
        self._may_fuse = is_loose and is_plain and 1e-12 < space.spacing < 1e12
        self._is_linearized = False
        self.ksp, self.multigrid = self._fused if self._may_fuse else self._plain

    @phase("fine_solve")
    def linearize(self, increment: np.ndarray) -> None:
        self.equation.residual(increment, self.residual)
        self._increment = increment
        self._is_linearized = False

    @phase("fine_solve")
    def solve(self, usual_dt: float, tolerance: float, guess: Guess | None = None, definite: bool = False) -> None:
        """Sets update = J⁻¹ residual. A step cut short to land on a time keeps `usual_dt`'s preconditioner.

        With `definite`, negative curvature is a failure.
        """
        guess = guess or Guess(0.0)
        stand_in = self.equation.stand_in(usual_dt, self._settings.shift)
        if self._may_fuse and not self._needs_v_cycle(stand_in.sigma):
            reason = self._solve_fused(stand_in, usual_dt, tolerance, guess)
        else:
            reason = self._solve_with("cg", stand_in, tolerance, guess)
        if reason in _INDEFINITE and "ksp_type" not in self._given and not definite:
            reason = self._solve_with("minres" if reason == _INDEFINITE[0] else "gmres", stand_in, tolerance, guess)
        self._work["fine_solves"] += 1
        self.multigrid.note_solve()
        if reason < 0:
            raise StepFailure(f"the fine linear solve failed ({reason_name(PETSc.KSP.ConvergedReason, reason)})")

    def is_local(self, usual_dt: float) -> bool:
        """Whether a correction dies out within a cell or so, which is when Jacobi alone preconditions it."""
        equation = self.equation
        is_short = usual_dt * equation.terms.theta <= tuning.LONG_STEP * equation.model.reaction_time
        return (
            self._may_fuse
            and is_short
            and not self._fused[1].needs_lower_level(equation.stand_in(usual_dt, self._settings.shift).sigma)
        )

    def _needs_v_cycle(self, sigma: float) -> bool:
        """Degree 1 has no lower degree for the fused CG to add."""
        always = self._levels_up_to == math.inf
        return self.equation.space.degree == 1 and (always or self._fused[1].needs_lower_level(sigma))

    @functools.cached_property
    def _fused(self) -> tuple[PETSc.KSP, Multigrid]:
        solver = FusedCG(self.equation.jacobian)
        return self._configured(PETSc.KSP().createPython(solver, comm=self.equation.space.comm), {}, np.float32)

    @functools.cached_property
    def _plain(self) -> tuple[PETSc.KSP, Multigrid]:
        options = {} if "ksp_type" in self._given else {"ksp_type": "cg", "ksp_norm_type": "natural"}
        return self._configured(PETSc.KSP().create(self.equation.space.comm), options, float)

    def _configured(self, ksp: PETSc.KSP, options: dict[str, str], real: type) -> tuple[PETSc.KSP, Multigrid]:
        equation = self.equation
        jacobian = self.equation.jacobian.matrix()
        ksp.setOptionsPrefix("fine_")
        ksp.setOperators(jacobian)
        with defaults({**options, "ksp_max_it": self._settings.max_iterations, "ksp_atol": _NO_FLOOR}, "fine_"):
            ksp.setFromOptions()
        given = equation.loop, equation.fixed, self._work, "fine", real, self._levels_up_to
        return ksp, Multigrid(ksp, jacobian, *given)

    def _solve_fused(self, stand_in: StandIn, usual_dt: float, tolerance: float, guess: Guess) -> int:
        ksp, multigrid = self._fused
        multigrid.prepare(stand_in, None if multigrid.needs_lower_level(stand_in.sigma) else self._fronts(usual_dt))
        solver = ksp.getPythonContext()
        solver.lower = multigrid.lower
        if not self._is_linearized:
            solver.linearize()
            self._is_linearized = True
        solver.first_direction = guess.start
        ksp.setTolerances(rtol=tolerance, atol=max(tolerance * guess.size, _NO_FLOOR))
        return self._run(ksp, multigrid)

    def _fronts(self, usual_dt: float) -> Fronts | None:
        equation = self.equation
        potential = self.equation.model.potential
        is_long = usual_dt * equation.terms.theta > tuning.LONG_STEP * equation.model.reaction_time
        is_plain = not (equation.jacobian.sites or potential.is_singular or equation.model.mobility_field.has(*SPACE))
        if not (is_long and is_plain and potential.concavity and equation.space.degree > 1):
            return None
        shape = (equation.u + self._increment - potential.middle).astype(np.float32) / np.float32(potential.amplitude)
        return Fronts(np.maximum(1 - shape * shape, 0), equation.inertia(usual_dt))

    def _solve_with(self, method: str, stand_in: StandIn, tolerance: float, guess: Guess) -> int:
        ksp, multigrid = self._plain
        multigrid.prepare(stand_in)
        if "ksp_type" not in self._given and ksp.getType() != method:
            ksp.setType(method)
            ksp.setNormType(PETSc.KSP.NormType.NATURAL if method == "cg" else PETSc.KSP.NormType.PRECONDITIONED)
        if "ksp_rtol" not in self._given:
            ksp.setTolerances(rtol=tolerance)
        if not self._given:
            ksp.setTolerances(atol=max(tolerance * guess.size, _NO_FLOOR))
        if guess.start is not None:
            self.update[:] = guess.start
        ksp.setInitialGuessNonzero(guess.start is not None)
        return self._run(ksp, multigrid)

    def _run(self, ksp: PETSc.KSP, multigrid: Multigrid) -> int:
        for vector in self._vectors:
            vector.stateIncrease()  # NumPy has changed them behind PETSc's back
        self.ksp = ksp
        self.multigrid = multigrid
        ksp.solve(*self._vectors)
        self._work["fine_iterations"] += ksp.getIterationNumber()
        return ksp.getConvergedReason()
