"""What a scheme is given, and what the time loop needs to know about it."""

import dataclasses
import math
import pkgutil
from collections.abc import Callable
from typing import ClassVar

from firedrake.petsc import PETSc

from ..case.schema import Solver
from ..grids.grid import Grid
from ..solvers.equation import StepEquation, Terms
from ..solvers.linear import LinearCorrection
from ..solvers.nonlinear import ImplicitSolver
from ..solvers.reaction import IMPLICIT, SECANT
from ..transfer.projection import Transfer
from . import NAMES

MIDPOINT = Terms(theta=0.5, reaction=SECANT)
BACKWARD_EULER = Terms(theta=1.0, reaction=IMPLICIT)
#: Relative tolerance of the first-order schemes, which are solved in full from v = u.
PUBLISHED_TOLERANCE = 1e-5


@dataclasses.dataclass(frozen=True)
class Step:
    time: float
    dt: float
    usual_dt: float  # longer than dt when the step is cut short to land on a time
    u: PETSc.Vec
    diffusion: PETSc.Vec  # a(u, ·)
    guess: PETSc.Vec  # the increment, extrapolated from earlier steps
    guess_order: int
    damped: bool  # second-order schemes then take a backward Euler step


@dataclasses.dataclass(frozen=True)
class Workshop:
    """What schemes build their solvers from. The coarse grid is only made for those that ask."""

    fine: StepEquation
    transfer: Callable[[], Transfer]
    settings: Solver
    stabilization: float


class Scheme:
    order: ClassVar[int] = 1
    uses_coarse_grid: ClassVar[bool] = False
    #: The paper's schemes run as published: they warn about a rise, and stop where a step fails.
    enforces_energy_law: ClassVar[bool] = False

    def __init__(self, workshop: Workshop) -> None:
        self.fine, self.model, self.settings = workshop.fine, workshop.fine.model, workshop.settings
        self.stabilization = workshop.stabilization
        self.tau = 0.0
        self.solvers: dict[str, LinearCorrection | ImplicitSolver] = {}

    def solve(self, step: Step, increment: PETSc.Vec) -> None:
        """Set increment = v − u, or raise `StepFailure`."""
        raise NotImplementedError

    def stable_dt(self) -> float:
        """The longest step for which the energy is known not to rise."""
        return math.inf

    def start(self, initial: Callable[[Grid], PETSc.Vec | None], u: PETSc.Vec) -> None:
        """Set up any state of the scheme's own. `initial` gives u₀ on a grid, where it can."""

    def accept(self) -> None:
        """The last solved step is kept."""

    def fields(self) -> dict[str, tuple[Grid, PETSc.Vec]]:
        """State that a checkpoint must hold."""
        return {}

    def _pose(self, step: Step, terms: Terms, increment: PETSc.Vec, lag: PETSc.Vec | None = None) -> None:
        """Pose the fine equation, and give the first guess `increment` its boundary values."""
        self.fine.pose(step.u, step.dt, terms)
        self.fine.set_load(step.diffusion, step.time, lag)
        self.fine.boundary.impose_on_increment(step.time + step.dt, step.u, increment)

    def _tolerance(self, step: Step) -> float:
        """A better guess leaves less to solve for, and what is left is of the size of the step's own error."""
        return self.settings.tolerance or (1e-4, 1e-3, 3e-3)[step.guess_order]


def explicit_limit(scheme: Scheme) -> float:
    """With f(u) explicit, the energy falls while 1/(mobility Δt) + τ ≥ L/(2ε²)."""
    model = scheme.model
    shortfall = model.potential.lipschitz / (2 * model.epsilon**2) - scheme.tau
    return 1 / (model.mobility * shortfall) if shortfall > 1e-9 * scheme.tau else math.inf


def scheme_class(name: str) -> type[Scheme]:
    return pkgutil.resolve_name(f"{__package__}.{NAMES[name]}")
