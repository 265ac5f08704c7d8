"""Takes a scheme's steps: tries, measures, judges, and retries until one is accepted."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from firedrake.petsc import PETSc

from ..case.schema import Solver, Stepping, petsc_text
from ..errors import BigridWarning, InputError, SolverError
from ..grids.grid import Grid
from ..model.equation import AllenCahn
from ..options import inserted
from ..schemes.base import Step, Workshop, scheme_class
from ..solvers.equation import StepEquation, StepFailure
from ..timing import phase
from ..transfer.projection import Transfer
from .control import AdaptiveSteps, FixedSteps
from .extrapolation import Extrapolation
from .initial import InitialField
from .survey import Survey, Surveyor

#: Beyond this Δt × decay rate, `midpoint` flips the increment's sign at each step instead of damping it.
_RINGING = 4.0
_ENERGY_ROUNDING = 1e-13
_STEPS_BETWEEN_CLEANUPS = 50


@dataclasses.dataclass(frozen=True)
class Record:
    """One accepted step. Iterations include those of its rejected attempts."""

    step: int
    time: float
    dt: float
    energy: float
    mean: float
    min: float
    max: float
    coarse_iterations: int = 0
    fine_iterations: int = 0
    rejected: int = 0
    rate: float = math.inf  # max |v − u|/Δt


class Stepper:
    """`transfer` is only called if the scheme has a coarse grid. `options` are PETSc's."""

    @phase("setup")
    def __init__(
        self,
        model: AllenCahn,
        start: InitialField,
        transfer: Callable[[], Transfer],
        stepping: Stepping,
        settings: Solver,
        options: Mapping[str, Any],
    ) -> None:
        self.model, self.stepping, self.grid = model, stepping, start.home
        self._options = petsc_text(options)
        self._used_options: set[str] = set()
        self.u = start.at_home()
        self._diffusion, self._increment = self.grid.vector(), self.grid.vector()
        with inserted(self._options, used=self._used_options):
            equation = StepEquation(model, self.grid, settings.quadrature_degree)
            self.scheme = scheme_class(stepping.scheme)(Workshop(equation, transfer, settings, stepping.stabilization))
            equation.boundary.impose(0.0, self.u)
            self.scheme.start(start.on, self.u)
        self._past, self._surveyor = Extrapolation(self.grid), Surveyor(equation)
        self._control = self._controller()
        self._damped = False
        self._centre = self.u.sum() / self.grid.size
        first = self._resurvey()
        if not math.isfinite(first.energy):
            raise InputError(
                f"the initial energy is not finite for u in [{first.min:.6g}, {first.max:.6g}]. "
                "Keep the initial field where the potential is defined."
            )
        self.record = Record(0, 0.0, 0.0, first.energy, first.mean, first.min, first.max)

    @property
    def time(self) -> float:
        return self.record.time

    @property
    def unused_options(self) -> list[str]:
        return [name for name in self._options if name not in self._used_options]

    @property
    def work(self) -> dict[str, int]:
        """Solves, iterations and preconditioner set-ups on each grid, since this object was built."""
        counts = {}
        for name in ("coarse", "fine"):
            solver = self.scheme.solvers.get(name)
            counts[f"{name}_solves"] = solver.solves if solver else 0
            counts[f"{name}_iterations"] = solver.iterations if solver else 0
            counts[f"{name}_preconditioner_setups"] = solver.multigrid.setups if solver else 0
        return counts

    def fields(self) -> dict[str, tuple[Grid, PETSc.Vec]]:
        """With `state`, all that the next step depends on."""
        increments = {f"increment_{age}": (self.grid, vector) for age, vector in enumerate(self._past.increments)}
        return {"u": (self.grid, self.u), **increments, **self.scheme.fields()}

    def state(self) -> dict[str, Any]:
        return {
            "record": dataclasses.asdict(self.record),
            "fixed_step": self.stepping.step,
            "next_dt": self._control.dt,
            "past_steps": self._past.lengths,
            "damped": self._damped,
            "centre": self._centre,
            "preconditioners": {name: solver.multigrid.sigma for name, solver in self.scheme.solvers.items()},
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """The vectors of `fields` have been filled already."""
        self.record = Record(**state["record"])
        if state["fixed_step"] == self.stepping.step:
            self._control.dt = state["next_dt"]
        self._past.lengths, self._damped, self._centre = list(state["past_steps"]), state["damped"], state["centre"]
        with inserted(self._options, used=self._used_options):
            for name, sigma in state["preconditioners"].items():
                if sigma:
                    self.scheme.solvers[name].multigrid.prepare(sigma)
        self._resurvey()

    @phase("step_control")
    def advance(self, until: float = math.inf) -> Record:
        """Take one accepted step that does not pass `until`. A `SolverError` leaves the field as it was."""
        if not until > self.time:
            raise InputError(f"cannot advance to t = {until}, since the simulation is at t = {self.time}.")
        before, rejected = self.work, 0
        with inserted(self._options, used=self._used_options):
            while not (survey := self._attempt(time_next := self._control.next_time(self.time, until))):
                rejected += 1
        dt, work = time_next - self.time, self.work
        self._surveyor.v.copy(self.u)
        self._surveyor.diffusion.copy(self._diffusion)
        self._past.remember(self._increment, dt)
        self.scheme.accept()
        self._centre = self.record.mean
        self.record = Record(
            self.record.step + 1, time_next, dt, survey.energy, survey.mean, survey.min, survey.max,
            work["coarse_iterations"] - before["coarse_iterations"],
            work["fine_iterations"] - before["fine_iterations"],
            rejected, survey.change / dt,
        )  # fmt: skip
        if self.record.step % _STEPS_BETWEEN_CLEANUPS == 0:
            PETSc.garbage_cleanup(self.u.comm)
        return self.record

    def _attempt(self, time_next: float) -> Survey | None:
        dt = time_next - self.time
        try:
            survey, order = self._solve(dt)
            if self._rings(survey, dt) and not self._damped:
                self._damped = True
                survey, order = self._solve(dt)
            self._check_energy(survey)
        except StepFailure as failure:
            self._control.shorten(self.time, dt, str(failure))
            if self.stepping.step:
                _warn("some steps failed at time.step and were split; the history's dt column shows where.")
            return None
        if not self._control.judge(self.time, dt, self._error(survey, dt), order, -survey.decay_rate):
            return None
        self._damped = self._rings(survey, dt)
        return survey

    def _solve(self, dt: float) -> tuple[Survey, int]:
        order = self._past.predict(dt, 1 if self._damped else self.scheme.order)
        usual_dt = max(dt, self._control.dt)
        step = Step(self.time, dt, usual_dt, self.u, self._diffusion, self._past.guess, order, self._damped)
        self.scheme.solve(step, self._increment)
        error = 0.0 if self.stepping.step else self._past.local_error(self._increment, dt, order)
        last = self._past.increments[0]
        survey = self._surveyor(self.u, self._diffusion, self._increment, last, self.record.mean, error)
        if not math.isfinite(survey.energy + survey.change):
            raise StepFailure("the solution is no longer finite")
        return survey, order

    def _rings(self, survey: Survey, dt: float) -> bool:
        """Under forcing, a smooth solution also has stiff increments; there, ringing must show itself."""
        suspect = not self.model.is_forced or survey.reverses or self.record.step == 0
        return self.scheme.order == 2 and suspect and survey.decay_rate * dt > _RINGING

    def _error(self, survey: Survey, dt: float) -> float:
        error, model = survey.error, self.model
        if self.scheme.order == 1:  # these delay the reaction or add inertia, which extrapolation cannot see
            lag = dt * (model.mobility * self.scheme.tau + 0.5 / model.reaction_time)
            error = max(error, lag * survey.change)
        return error / model.potential.amplitude

    def _check_energy(self, survey: Survey) -> None:
        potential, energy = self.model.potential, self.record.energy
        scale = abs(energy) + 1e-2 * potential.barrier * self.grid.volume / self.model.epsilon**2
        if self.model.is_forced or survey.energy <= energy + _ENERGY_ROUNDING * scale:
            return
        if self.scheme.enforces_energy_law:
            raise StepFailure("the energy rises")
        if (peak := max(survey.max, -survey.min)) > 100 * max(map(abs, potential.wells)):
            raise SolverError(
                f"the solution blew up at t = {self.time:.6g}: |u| reached {peak:.3g}. Lower time.step, "
                "raise time.stabilization, or use the default scheme, bigrid."
            )
        _warn(f"the energy rose: `{self.stepping.scheme}` does not prevent that here. The history shows where.")

    def _controller(self) -> FixedSteps | AdaptiveSteps:
        stepping, stable = self.stepping, self.scheme.stable_dt()
        if not stepping.step:
            longest = min(stepping.max_step or math.inf, 0.9 * stable)
            return AdaptiveSteps(stepping.tolerance, self.model.reaction_time, longest)
        if stepping.step > stable:
            _warn(f"time.step = {stepping.step:g} is above {stable:.3g}, the stability limit of `{stepping.scheme}`.")
        return FixedSteps(stepping.step, may_split=self.scheme.enforces_energy_law)

    def _resurvey(self) -> Survey:
        """Measure the current field, and set a(u, ·) from it."""
        self._increment.zeroEntries()
        survey = self._surveyor(self.u, self._diffusion, self._increment, self._increment, self._centre, 0.0)
        self._surveyor.diffusion.copy(self._diffusion)
        return survey


def _warn(message: str) -> None:
    warnings.warn(message, BigridWarning, stacklevel=1)
