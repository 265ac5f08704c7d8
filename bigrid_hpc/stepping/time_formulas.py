"""The formula in time that a step follows, and the estimate of its error, in amplitudes."""

import dataclasses
import math

import numpy as np

from .. import tuning
from ..model.allen_cahn import AllenCahn
from ..schemes.base import BACKWARD_EULER, MIDPOINT, Scheme
from ..solvers.step_equation import Terms
from .candidate import Candidate
from .past import MAX_ORDER
from .state import StepDiagnostics


@dataclasses.dataclass(frozen=True)
class Plan:
    order: int
    guess_order: int
    terms: Terms
    inertia_dt: float
    lag: np.ndarray | None = None
    last_miss: np.ndarray | None = None


class OneStep:
    """The scheme's own formula. A second-order one takes a backward Euler step instead where it would ring."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self.kept_increments = 3 if scheme.wants_last_miss else 2
        self.is_damped = False

    def plan(self, candidate: Candidate, dt: float, order: int) -> Plan:
        """Sets the candidate's increment to its first guess."""
        order = min(1 if self.is_damped else self._scheme.order, len(candidate.past.lengths))
        candidate.past.predict(dt, order, 1, candidate.increment, candidate.lag)
        last_miss = candidate.past.last_miss(dt) if order == 2 else None
        return Plan(order, order, BACKWARD_EULER if self.is_damped else MIDPOINT, dt, last_miss=last_miss)

    def wants_repeat(self, candidate: Candidate, diagnostics: StepDiagnostics, dt: float) -> bool:
        if self.is_damped or not self._rings(candidate, diagnostics, dt):
            return False
        self.is_damped = True
        return True

    def errors(self, candidate: Candidate, diagnostics: StepDiagnostics, dt: float, plan: Plan) -> dict[int, float]:
        """By Milne's device, from the guess's miss in the maximum norm."""
        model = self._scheme.model
        past = candidate.past
        order = plan.order
        miss = _misses(candidate, dt, [order])[1][0]
        error = miss * dt / past.span(dt, order) * (dt / (2 * past.span(dt, 1)) if order == 2 else 1)
        if self._scheme.order == 1:  # these delay the reaction or add inertia, which extrapolation cannot see
            delay = dt * (model.mobility * self._scheme.tau + 0.5 / model.reaction_time)
            error = max(error, delay * diagnostics.change / model.potential.amplitude)
        return {order: float(error)}

    def accept(self, candidate: Candidate, diagnostics: StepDiagnostics, dt: float) -> None:
        self.is_damped = self._rings(candidate, diagnostics, dt)

    def _rings(self, candidate: Candidate, diagnostics: StepDiagnostics, dt: float) -> bool:
        """Under forcing, a smooth solution also has stiff increments; there, ringing must show itself."""
        suspect = not self._scheme.model.is_forced or diagnostics.reverses or not candidate.past.lengths
        return self._scheme.order == 2 and suspect and diagnostics.decay_rate * dt > tuning.RINGING_LIMIT


class Multistep:
    """Backward difference formulas with variable steps, of order 1 to 4; of order 2 with fixed steps."""

    is_damped = False

    def __init__(self, is_adaptive: bool, tolerance: float) -> None:
        self._tolerance = tolerance
        self._is_adaptive = is_adaptive
        self.kept_increments = MAX_ORDER if is_adaptive else 2

    def plan(self, candidate: Candidate, dt: float, order: int) -> Plan:
        known = len(candidate.past.lengths)
        degree = min(order, known) if self._is_adaptive else known
        order = max(degree, 1) if self._is_adaptive else min(known + 1, 2)
        inertia_dt = candidate.past.predict(dt, degree, order, candidate.increment, candidate.lag)
        return Plan(degree if self._is_adaptive else order, degree, BACKWARD_EULER, inertia_dt, candidate.lag)

    def wants_repeat(self, candidate: Candidate, diagnostics: StepDiagnostics, dt: float) -> bool:
        return False

    def errors(self, candidate: Candidate, diagnostics: StepDiagnostics, dt: float, plan: Plan) -> dict[int, float]:
        """Of this step, and of the same step at the orders beside its own.

        The norm is the mean over the interfaces, so that one small event does not hold back a whole field.
        """
        past = candidate.past
        model = candidate.equation.model
        orders = [order for order in range(plan.order - 1, plan.order + 2) if 1 <= order <= len(past.lengths)] or [0]
        means, peaks, measure = _misses(candidate, dt, orders)
        shares = np.array([dt / past.span(dt, order) for order in orders])
        # One Newton step leaves about miss² Δt/ε² in the interfaces' positions. The root of that counts as an error.
        newton_share = math.sqrt(self._tolerance * dt / model.reaction_time / tuning.NEWTON_ALLOWANCE)
        if model.potential.is_singular:  # there, Newton's method goes on to the end
            newton_share = 0.0
        local = local_error(peaks * shares, measure, model, candidate.equation.band.dimension, self._tolerance)
        return dict(zip(orders, np.maximum(means * np.maximum(shares, newton_share), local).tolist(), strict=True))

    def accept(self, candidate: Candidate, diagnostics: StepDiagnostics, dt: float) -> None:
        pass


def local_error(
    peak: np.ndarray | float, measure: float, model: AllenCahn, dimension: int, tolerance: float
) -> np.ndarray:
    """What the largest error at one place counts for, in a field whose interfaces have this measure."""
    width = model.epsilon * min(model.potential.width, 1e30)
    local = peak / min(max(math.sqrt(measure / width**dimension), 1), tuning.LOCAL_ALLOWANCE)
    # An event comes without warning, so it only fails a step once it is well past what shortens the next.
    return np.minimum(local, np.maximum(tolerance, local / tuning.EVENT_ALLOWANCE))


def _misses(candidate: Candidate, dt: float, degrees: list[int]) -> tuple[np.ndarray, np.ndarray, float]:
    equation = candidate.equation
    return candidate.past.misses(
        dt, degrees, candidate.increment, candidate.v, equation.loop.mass_diagonal, equation.model.potential
    )
