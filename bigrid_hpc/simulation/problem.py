"""All that a time loop is given, and the choices that follow from it alone."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from .. import tuning
from ..case.rules import EXPLICIT
from ..grids.grid import Grid
from ..grids.lattice import Lattice
from ..model.allen_cahn import AllenCahn
from ..operators.active import ActiveSet, threshold_for
from ..operators.element_active import ElementActiveSet
from ..operators.pointwise import Kernel
from ..runtime.options import only_watches
from ..schemes.base import Scheme, scheme_class
from ..schemes.coarse_grid import CoarseGrid
from ..solvers.settings import SolverSettings
from ..stepping.choice import MethodChoice
from ..stepping.records import StepSettings
from ..tiles.active import TileActiveSet

if TYPE_CHECKING:
    from ..starts.nucleation import Nucleation
    from .given import GivenValues


@dataclasses.dataclass(frozen=True)
class Problem:
    """`options` are PETSc's, as text."""

    model: AllenCahn
    grid: Grid
    coarse: CoarseGrid
    stepping: StepSettings
    settings: SolverSettings
    options: Mapping[str, str]
    nucleation: "Nucleation | None" = None
    given: "GivenValues | None" = None

    @property
    def scheme_class(self) -> type[Scheme]:
        """Of the implicit steps. Explicit stages take their order, their checks and their resting cells from `auto`."""
        return scheme_class("auto" if self.stepping.scheme == EXPLICIT else self.stepping.scheme)

    def with_seeds(self, model: AllenCahn) -> AllenCahn:
        """Collective. Grains that nucleate need their fields from the start."""
        return self.nucleation.with_fields(model, self.stepping.horizon) if self.nucleation else model

    def active_set(self, model: AllenCahn) -> ActiveSet:
        """Collective. `model` is ours, once it is located."""
        stepping = self.stepping
        threshold = 0.0
        if stepping.active_cells and not self.scheme_class.is_published:
            threshold = resting_threshold(model, stepping.tolerance, self.settings.tolerance, stepping.horizon)
        if isinstance(self.grid, Lattice):
            return TileActiveSet(self.grid, model, threshold)
        return ElementActiveSet(self.grid, model, threshold)

    def method_choice(self, kernel: Kernel) -> MethodChoice:
        """`auto` starts with explicit stages on a lattice, unless they are slow or the user asks for a solver."""
        if self.stepping.scheme == EXPLICIT:
            return MethodChoice(is_explicit=True, may_change=False)
        model = kernel.model
        names_a_solver = (
            self.settings != SolverSettings()
            or self.coarse.named
            or any(name.startswith(("fine_", "coarse_")) and not only_watches(name) for name in self.options)
        )
        suits_stages = not (model.conserve or model.potential.is_singular or kernel.varies_in_space_and_time)
        is_free = self.stepping.scheme == "auto" and not self.stepping.step and not names_a_solver
        has_both = is_free and suits_stages and isinstance(self.grid, Lattice)
        return MethodChoice(is_explicit=has_both, may_change=has_both)


def resting_threshold(model: AllenCahn, tolerance: float, solver_tolerance: float | None, horizon: float) -> float:
    """The tail that resting cells cut off, in amplitudes."""
    by_step = min(tuning.TAIL_PER_TOLERANCE * tolerance, tuning.LARGEST_TAIL, solver_tolerance or 1)
    by_step *= model.resting_slack
    duration = model.effective_time.between(0, horizon) * model.mobility / model.epsilon**2
    if not 0 < duration < math.inf:
        return by_step
    return min(by_step, threshold_for(tuning.HELD_BACK_BY_TAILS * tolerance / duration))
