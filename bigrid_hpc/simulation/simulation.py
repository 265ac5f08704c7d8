"""A simulation is built once, and then advanced one accepted step at a time."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import firedrake
from firedrake.petsc import PETSc

from ..case.reading import validated
from ..case.schema import Initial, Solver, Stepping
from ..errors import BigridWarning, InputError, SolverError
from ..grids.grid import Grid
from ..model.equation import AllenCahn
from ..model.fields import Field
from ..options import inserted
from ..schemes.base import Step, Workshop, scheme_class
from ..solvers.equation import StepEquation, StepFailure
from ..timing import phase
from ..transfer.projection import Transfer, transfer_between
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


class Simulation:
    """Solves `model` in a Firedrake Lagrange space, from the field `initial` at t = 0.

    `coarse` is any Lagrange space on the same domain; by default it is two levels down the mesh's
    hierarchy, or a lower degree on the same mesh. `solver` takes the keys of a case's [solver], and
    `options` those of its [petsc]. The other arguments are the case keys of the same name.
    """

    @phase("setup")
    def __init__(
        self,
        model: AllenCahn,
        space: Any,
        initial: Field,
        *,
        coarse: Any = None,
        scheme: str = "bigrid",
        step: float | None = None,
        tolerance: float = 1e-3,
        max_step: float | None = None,
        stabilization: float = 1.0,
        noise: float = 0.0,
        seed: int = 1,
        solver: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        given = {"scheme": scheme, "step": step, "tolerance": tolerance, "max_step": max_step}
        stepping = validated(Stepping, {**given, "stabilization": stabilization})
        settings = validated(Solver, solver or {})
        randomness = validated(Initial, {"noise": noise, "seed": seed})
        self.model, self._stepping = model, stepping
        self._grid = grid = Grid.of(space)
        self._options = {name.lstrip("-"): value for name, value in (options or {}).items()}
        self._used_options: set[str] = set()
        with inserted(self._options, used=self._used_options):
            equation = StepEquation(model, grid, settings.quadrature_degree)
            workshop = Workshop(equation, lambda: _transfer(coarse, grid), settings, stepping.stabilization)
            self._scheme = scheme_class(stepping.scheme)(workshop)
            start = InitialField(model.field(initial), randomness.noise, randomness.seed, grid)
            self._u, self._diffusion, self._increment = start.on(grid), grid.vector(), grid.vector()
            equation.boundary.impose(0.0, self._u)
            self._scheme.start(start.on, self._u)
        self._past, self._surveyor = Extrapolation(grid), Surveyor(equation)
        self._control = self._controller()
        self._function = firedrake.Function(grid.space, name="u")
        self._damped = False
        self._centre = self._u.sum() / grid.size
        first = self._resurvey()
        if not math.isfinite(first.energy):
            raise InputError(
                f"the initial energy is not finite for u in [{first.min:.6g}, {first.max:.6g}]. "
                "Keep the initial field where the potential is defined."
            )
        #: The last accepted step; step 0 is the initial field.
        self.record = Record(0, 0.0, 0.0, first.energy, first.mean, first.min, first.max)

    @property
    def time(self) -> float:
        return self.record.time

    @property
    def u(self) -> firedrake.Function:
        """The current field, copied into one and the same Function at each reading."""
        with self._function.dat.vec_wo as values:
            self._u.copy(values)
        return self._function

    @property
    def work(self) -> dict[str, int]:
        """Solves, iterations and preconditioner set-ups on each grid, since this object was built."""
        counts = {}
        for name in ("coarse", "fine"):
            solver = self._scheme.solvers.get(name)
            counts[f"{name}_solves"] = solver.solves if solver else 0
            counts[f"{name}_iterations"] = solver.iterations if solver else 0
            counts[f"{name}_preconditioner_setups"] = solver.multigrid.setups if solver else 0
        return counts

    def steps(self, until: float) -> Iterator[Record]:
        """Advance to exactly `until`, yielding each accepted step."""
        while self.time < until:
            yield self.advance(until)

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
        self._surveyor.v.copy(self._u)
        self._surveyor.diffusion.copy(self._diffusion)
        self._past.remember(self._increment, dt)
        self._scheme.accept()
        self._centre = self.record.mean
        self.record = Record(
            self.record.step + 1, time_next, dt, survey.energy, survey.mean, survey.min, survey.max,
            *(work[name] - before[name] for name in ("coarse_iterations", "fine_iterations")),
            rejected, survey.change / dt,
        )  # fmt: skip
        if self.record.step % _STEPS_BETWEEN_CLEANUPS == 0:
            PETSc.garbage_cleanup(self._u.comm)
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
            if self._stepping.step:
                _warn("some steps failed at time.step and were split; the history's dt column shows where.")
            return None
        if not self._control.judge(self.time, dt, self._error(survey, dt), order, -survey.decay_rate):
            return None
        self._damped = self._rings(survey, dt)
        return survey

    def _solve(self, dt: float) -> tuple[Survey, int]:
        order = self._past.predict(dt, 1 if self._damped else self._scheme.order)
        usual_dt = max(dt, self._control.dt)
        step = Step(self.time, dt, usual_dt, self._u, self._diffusion, self._past.guess, order, self._damped)
        self._scheme.solve(step, self._increment)
        error = 0.0 if self._stepping.step else self._past.local_error(self._increment, dt, order)
        last = self._past.increments[0]
        survey = self._surveyor(self._u, self._diffusion, self._increment, last, self.record.mean, error)
        if not math.isfinite(survey.energy + survey.change):
            raise StepFailure("the solution is no longer finite")
        return survey, order

    def _rings(self, survey: Survey, dt: float) -> bool:
        """Under forcing, a smooth solution also has stiff increments; there, ringing must show itself."""
        suspect = not self.model.is_forced or survey.reverses or self.record.step == 0
        return self._scheme.order == 2 and suspect and survey.decay_rate * dt > _RINGING

    def _error(self, survey: Survey, dt: float) -> float:
        error, model = survey.error, self.model
        if self._scheme.order == 1:  # these delay the reaction or add inertia, which extrapolation cannot see
            lag = dt * (model.mobility * self._scheme.tau + 0.5 / model.reaction_time)
            error = max(error, lag * survey.change)
        return error / model.potential.amplitude

    def _check_energy(self, survey: Survey) -> None:
        potential, energy = self.model.potential, self.record.energy
        scale = abs(energy) + 1e-2 * potential.barrier * self._grid.volume / self.model.epsilon**2
        if self.model.is_forced or survey.energy <= energy + _ENERGY_ROUNDING * scale:
            return
        if self._scheme.enforces_energy_law:
            raise StepFailure("the energy rises")
        if (peak := max(survey.max, -survey.min)) > 100 * max(map(abs, potential.wells)):
            raise SolverError(
                f"the solution blew up at t = {self.time:.6g}: |u| reached {peak:.3g}. Lower time.step, "
                "raise time.stabilization, or use the default scheme, bigrid."
            )
        _warn(f"the energy rose: `{self._stepping.scheme}` does not prevent that here. The history shows where.")

    def _controller(self) -> FixedSteps | AdaptiveSteps:
        stepping, stable = self._stepping, self._scheme.stable_dt()
        if not stepping.step:
            longest = min(stepping.max_step or math.inf, 0.9 * stable)
            return AdaptiveSteps(stepping.tolerance, self.model.reaction_time, longest)
        if stepping.step > stable:
            _warn(f"time.step = {stepping.step:g} is above {stable:.3g}, the stability limit of `{stepping.scheme}`.")
        return FixedSteps(stepping.step, may_split=self._scheme.enforces_energy_law)

    def _resurvey(self) -> Survey:
        """Measure the current field, and set a(u, ·) from it."""
        self._increment.zeroEntries()
        survey = self._surveyor(self._u, self._diffusion, self._increment, self._increment, self._centre, 0.0)
        self._surveyor.diffusion.copy(self._diffusion)
        return survey


def _warn(message: str) -> None:
    warnings.warn(message, BigridWarning, stacklevel=1)


def _transfer(coarse: Any, fine: Grid) -> Transfer:
    if callable(coarse):
        return coarse()
    if coarse is not None:
        return transfer_between(Grid.of(coarse), fine)
    if below := fine.level.coarser:
        return transfer_between((below.coarser or below).grid(fine.degree), fine)
    return transfer_between(fine.level.grid(max(1, fine.degree // 2)), fine, nested=True)
