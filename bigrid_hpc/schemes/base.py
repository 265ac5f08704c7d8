"""What a scheme is given, and what the time loop needs to know about it."""

import dataclasses
import math
import pkgutil
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from .. import tuning
from ..errors import SolverError
from ..formulas.effective_time import EffectiveTime
from ..json_types import JsonDict
from ..operators.band import Band
from ..operators.element_band import ElementBand
from ..operators.pointwise import Kernel
from ..solvers.linear import LinearCorrection
from ..solvers.nonlinear import ImplicitSolver
from ..solvers.settings import SolverSettings, Work
from ..solvers.step_equation import IMPLICIT, SECANT, BandEquation, Terms
from . import NAMES
from .coarse_grid import CoarseGrid

MIDPOINT = Terms(theta=0.5, reaction=SECANT)
BACKWARD_EULER = Terms(theta=1.0, reaction=IMPLICIT)
#: Relative tolerance of the first-order schemes, which are solved in full from v = u.
PUBLISHED_TOLERANCE = 1e-5


@dataclasses.dataclass(frozen=True)
class Step:
    """A multistep formula is posed as a backward Euler step of the shorter `inertia_dt`, for d − lag."""

    time: float
    end: float  # just before time + dt, so that a switch there has not happened yet
    effective_time: EffectiveTime  # in which the lengths are
    inertia_dt: float
    usual_dt: float  # longer than inertia_dt when the step is cut short to land on a time
    u: np.ndarray
    diffusion: np.ndarray  # a(u, ·)
    guess_order: int  # of the increment, which comes extrapolated from earlier steps
    terms: Terms  # for the second-order schemes
    lag: np.ndarray | None = None
    last_miss: np.ndarray | None = None  # of the guess in the step before, between midpoint steps of one length
    shortfall: float = 0.0  # what a conserved ∫u lacks
    tolerance: float | None = None  # of an adaptive step

    @property
    def length(self) -> float:
        return self.effective_time.between(self.time, self.end)


@dataclasses.dataclass(frozen=True)
class SchemeSetup:
    kernel: Kernel
    coarse: CoarseGrid
    settings: SolverSettings
    stabilization: float
    work: Work
    #: For cells by their global numbers, and a field on each: its value there if it is not active.
    resting_values: Callable[[np.ndarray, np.ndarray], np.ndarray]


class Scheme:
    order: ClassVar[int] = 1
    #: The paper's schemes run as published: on every cell, warning about a rise, and stopping where a step fails.
    is_published: ClassVar[bool] = True
    takes_multistep_formulas: ClassVar[bool] = False
    #: `Step.last_miss` needs one more past increment.
    wants_last_miss: ClassVar[bool] = False

    def __init__(self, setup: SchemeSetup) -> None:
        self.setup = setup
        self.model = setup.kernel.model
        self.settings = setup.settings
        self.tau = 0.0
        self.solvers: dict[str, LinearCorrection | ImplicitSolver] = {}

    def bind(self, fine: BandEquation) -> None:
        """Work on this band from now on."""
        self.fine = fine

    def release(self) -> None:
        """Free what belongs to the band, before the next one is built."""
        self.solvers.clear()
        del self.fine

    def solve(self, step: Step, increment: np.ndarray) -> None:
        """Set increment = v − u, or raise `StepFailure`."""
        raise NotImplementedError

    def stable_dt(self) -> float:
        """The longest step for which the energy is known not to rise."""
        return math.inf

    def start(self, initial: Callable[[Band], np.ndarray | None], u: np.ndarray) -> None:
        """Set up any fields of the scheme's own. `initial` gives u₀ on a band, where it can."""

    def accept(self) -> None:
        """The last solved step is kept."""

    def fields(self) -> dict[str, tuple[ElementBand, np.ndarray]]:
        """With `state`, what a checkpoint must hold."""
        return {}

    def state(self) -> JsonDict:
        return {}

    def restore(self, state: JsonDict) -> None:
        pass

    def _pose(self, step: Step, terms: Terms, increment: np.ndarray, tau_lag: np.ndarray | None = None) -> None:
        pose(self.fine, step, step.u, step.diffusion, terms, increment, tau_lag)

    def _tolerance(self, step: Step) -> float:
        """A better guess leaves less to solve for, and what is left is of the size of the step's own error."""
        if self.settings.tolerance:
            return self.settings.tolerance
        is_adaptive_multistep = step.lag is not None and step.tolerance
        if is_adaptive_multistep:
            return tuning.ROUGH_TOLERANCE if self.fine.loop.collocated else tuning.CONSISTENT_TOLERANCE
        return tuning.TOLERANCES_BY_GUESS[step.guess_order]


def pose(
    equation: BandEquation,
    step: Step,
    u: np.ndarray,
    diffusion: np.ndarray,
    terms: Terms,
    increment: np.ndarray,
    tau_lag: np.ndarray | None = None,
) -> None:
    """Pose an equation, and give the first guess `increment` its fixed values."""
    time = float(step.effective_time.within(step.time, step.end, terms.theta))
    boundary = equation.boundary
    equation.pose(u, equation.with_source(diffusion, time), time, step.inertia_dt, terms, step.lag, tau_lag)
    increment[equation.fixed] = 0
    increment[boundary.unknowns] = boundary.at(step.end, SolverError) - u[boundary.unknowns]


def explicit_limit(scheme: Scheme) -> float:
    """With f(u) explicit, the energy falls while 1/(mobility Δt) + τ ≥ L/(2ε²)."""
    model = scheme.model
    shortfall = model.potential.lipschitz / (2 * model.epsilon**2) - scheme.tau
    return 1 / (model.mobility * shortfall) if shortfall > 1e-9 * scheme.tau else math.inf


def scheme_class(name: str) -> type[Scheme]:
    return pkgutil.resolve_name(f"{__package__}.{NAMES[name]}")
