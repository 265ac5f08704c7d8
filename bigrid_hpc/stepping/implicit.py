"""Steps that a scheme solves for."""

import math

import numpy as np

from ..runtime.native import aligned_copy
from ..schemes.base import Scheme, Step
from ..solvers.step_equation import StepFailure
from .candidate import Candidate
from .method import Attempt, Interval, Method
from .records import StepSettings
from .state import State, StepDiagnostics
from .time_formulas import Multistep, OneStep, Plan


class ImplicitMethod(Method):
    def __init__(self, state: State, scheme: Scheme, stepping: StepSettings) -> None:
        self._state = state
        self.scheme = scheme
        self._tolerance = None if stepping.step else stepping.tolerance
        is_multistep = scheme.takes_multistep_formulas and (not stepping.step or bool(state.kernel.coupling))
        self.formula = Multistep(not stepping.step, stepping.tolerance) if is_multistep else OneStep(scheme)
        self._bound: Candidate | None = None
        self._plan: Plan | None = None

    @property
    def _candidate(self) -> Candidate:
        assert self._bound
        return self._bound

    def bind(self) -> None:
        if self._state.u.dtype != float:
            self._state.take(aligned_copy(self._state.u, float))
        self._bound = Candidate(self._state)
        self.scheme.bind(self._bound.equation)

    def release(self) -> None:
        self.scheme.release()
        self._bound = self._plan = None

    def measure(self, time: float) -> StepDiagnostics:
        return self._state.diagnose(self._candidate.measure(time), time)

    def solve(self, interval: Interval) -> Attempt:
        """The step is solved again if the formula in time asks for that, as when it must damp stiff modes."""
        state = self._state
        candidate = self._candidate
        dt = interval.dt
        while True:
            self._plan = plan = self.formula.plan(candidate, dt, interval.order)
            step = Step(
                time=interval.time,
                end=interval.end,
                effective_time=state.model.effective_time,
                inertia_dt=plan.inertia_dt,
                usual_dt=plan.inertia_dt * max(1, interval.usual_dt / dt),
                u=state.u,
                diffusion=candidate.diffusion,
                guess_order=plan.guess_order,
                terms=plan.terms,
                lag=plan.lag,
                last_miss=plan.last_miss,
                shortfall=interval.shortfall,
                tolerance=self._tolerance,
            )
            self.scheme.solve(step, candidate.increment)
            diagnostics = state.diagnose(candidate.sums(interval.end, candidate.equation.old), interval.end)
            if not math.isfinite(diagnostics.energy + diagnostics.change):
                raise StepFailure("the solution is no longer finite")
            if not self.formula.wants_repeat(candidate, diagnostics, dt):
                return Attempt(candidate.v, diagnostics, plan.order)

    def errors(self, attempt: Attempt, dt: float) -> dict[int, float]:
        assert self._plan
        return self.formula.errors(self._candidate, attempt.diagnostics, dt, self._plan)

    def accept(self, attempt: Attempt, interval: Interval) -> np.ndarray:
        candidate = self._candidate
        dt = interval.dt
        self.formula.accept(candidate, attempt.diagnostics, dt)
        self.scheme.accept()
        is_sliver = dt < interval.usual_dt / 2
        candidate.increment = candidate.past.remember(candidate.increment, dt, is_sliver, self.formula.kept_increments)
        return candidate.accept()
