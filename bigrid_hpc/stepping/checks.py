"""What is watched while a run goes on: the energy law, steps that collapse, and steady states."""

import math

import numpy as np

from .. import tuning
from ..errors import SolverError, warn
from ..model.allen_cahn import AllenCahn
from ..solvers.step_equation import StepFailure
from .control import STALL_CURE
from .records import Record, StepSettings
from .state import StepDiagnostics

#: The relative rise of the energy that counts as rounding.
_ENERGY_ROUNDING = 1e-13
#: Near zero, that is relative to this share of the energy of a field on top of the barrier.
_ENERGY_FLOOR = 1e-2
#: A solution has blown up when |u| is this many times the furthest well.
_BLOWN_UP = 100
#: Steps are watched for a collapse this many at a time.
_STALL_WINDOW = 150


class EnergyLaw:
    """Checks that the energy does not rise. If that `is_enforced`, a step that raises it fails; otherwise it warns."""

    def __init__(self, model: AllenCahn, volume: float, scheme: str, is_enforced: bool) -> None:
        self._model = model
        self._volume = volume
        self._scheme = scheme
        self._is_enforced = is_enforced
        potential = model.potential
        self._floor = _ENERGY_FLOOR * potential.barrier * volume / model.epsilon**2
        self._rounding = _ENERGY_ROUNDING * max(1, abs(potential.middle) / potential.amplitude)

    def supplied(self, start: float, end: float, margin: float) -> float:
        """The most that data add to the energy in a step. They may switch within `margin` of either end."""
        times = np.array([max(start - margin, 0), start, max(end - margin, start), end])
        return self._volume * self._model.supplied_energy(times)

    def allows(self, energy: float, before: float) -> bool:
        return not self._model.has_energy_law or energy <= before + self._rounding * (abs(before) + self._floor)

    def check(self, diagnostics: StepDiagnostics, before: float, time: float) -> None:
        if self.allows(diagnostics.energy, before):
            return
        if self._is_enforced:
            raise StepFailure("the energy rises")
        peak = max(diagnostics.max, -diagnostics.min)
        if peak > _BLOWN_UP * max(map(abs, self._model.potential.wells)):
            raise SolverError(
                f"the solution blew up at t = {time:.6g}: |u| reached {peak:.3g}. Lower time.step, "
                "raise time.stabilization, or use the default scheme, auto."
            )
        warn(f"the energy rose: `{self._scheme}` does not prevent that here. The history shows where.")


class StallWatch:
    """Steps have collapsed if, for two windows running, they are tiny, keep being rejected, and do not grow.

    Steps that are short because the user or the forcing says so are seldom rejected, so a long run goes on.
    """

    def __init__(self, model: AllenCahn, stepping: StepSettings) -> None:
        potential = model.potential
        natural = model.epsilon**2 / (model.mobility * (potential.concavity or potential.lipschitz or 1))
        # About the length of a first adaptive step, at the default tolerance or a tighter one.
        tiny = min(stepping.tolerance, tuning.TOLERANCE) * natural
        self._tiny = stepping.step / 100 if stepping.step else tiny
        self._is_fixed = bool(stepping.step)
        self._steps = 0
        self._rejected = 0
        self._elapsed = 0.0
        self._last_mean = math.inf
        self.cause = "the error estimate stays above time.tolerance"
        self._verdict: str | None = None

    def note(self, record: Record, length: float) -> None:
        """`length` is the step's, in effective time."""
        self._steps += 1
        self._rejected += record.rejected
        self._elapsed += record.dt if self._is_fixed else length
        if self._steps < _STALL_WINDOW:
            return
        mean = self._elapsed / self._steps
        is_stuck = mean < self._tiny and self._rejected > self._steps / 10
        if is_stuck and mean < 2 * self._last_mean < math.inf:
            self._verdict = (
                f"the steps have collapsed to {record.dt:.2g} at t = {record.time:.6g}, and do not recover: "
                f"{self.cause}. {STALL_CURE}"
            )
        self._steps = 0
        self._rejected = 0
        self._elapsed = 0.0
        self._last_mean = mean if is_stuck else math.inf

    def check(self) -> None:
        if self._verdict:
            raise SolverError(self._verdict)


def effective_rate(record: Record, model: AllenCahn) -> float:
    """max |u_t| by the effective time. After a step in which the mobility rested, it is the most that it could be."""
    if not model.effective_time.varies:
        return record.rate
    length = model.effective_time.between(record.time - record.dt, record.time)
    is_known = length and 0 < record.rate < math.inf
    return record.rate * record.dt / length if is_known else 2 * model.potential.amplitude / model.reaction_time


def stays_below(rate: float, record: Record, growth_rate: float, end: float, model: AllenCahn) -> bool:
    """Whether a field that hardly moves stays below `rate` until `end`, though the mobility rise or a mode grow."""
    effective = model.effective_time
    present = effective_rate(record, model) * effective.fastest(record.time, end)
    if present >= rate or (present and growth_rate * effective.between(record.time, end) > math.log(rate / present)):
        return False
    # On top of the barrier, decaying modes can hide the growing one. Only walls can hold a field there.
    is_on_top = record.max - record.min < model.potential.amplitude and model.potential.is_unstable(record.mean)
    if not is_on_top:
        return True
    return bool(model.boundary) and growth_rate < 0 and effective.between(0, record.time) > 10 * model.reaction_time
