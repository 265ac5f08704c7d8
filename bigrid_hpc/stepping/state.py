"""The solution on its band, and what is measured of it or of a candidate for the next step."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import sympy

from ..formulas.wells import U
from ..model.allen_cahn import PAIRS, SQUARES
from ..operators.active import ActiveSet, Activity
from ..operators.band import Band
from ..operators.integrals import RestingIntegral
from ..operators.pointwise import Kernel
from ..solvers.data import BoundaryValues, fixed_unknowns
from .past import PastSteps


class BandSums(NamedTuple):
    """Of a candidate v = u + d, over the active cells of all ranks."""

    gradient_energy: float
    other_energy: float  # of the potential and the walls
    total: float  # ∫ v
    low: float
    high: float
    change: float  # max |d|
    size: float  # ∫ drag d²
    work: float  # (E′(v) − E′(u)) · d, which over `size` gives the increment's decay rate
    reverses: bool = False  # whether d points against the last increment


@dataclasses.dataclass(frozen=True)
class StepDiagnostics:
    """Of a candidate v = u + d, over the whole domain."""

    energy: float
    mean: float
    min: float
    max: float
    change: float  # max |v − u|
    travel: float  # the root mean square of the distance that the interfaces moved
    decay_rate: float  # of the increment under the linearised equation; negative if it grows
    reverses: bool


class State:
    """All methods are collective."""

    def __init__(
        self, kernel: Kernel, active: ActiveSet, quadrature_degree: int | None, band: Band, u: np.ndarray
    ) -> None:
        self.kernel = kernel
        self.model = kernel.model
        self.active = active
        self._quadrature_degree = quadrature_degree
        self.past = PastSteps(band.comm)
        # Cells rest only while the caller's coefficients in the potential have their typical values.
        density = self.model.pointwise.density.xreplace({SQUARES: U**2, PAIRS.density: 0, **self.model.typical})
        density = sympy.S(density)
        self._resting_energy = RestingIntegral(density, active, 2 * active.grid.degree)
        self._activity: Activity | None = None
        self.take_band(band, u)

    def take_band(self, band: Band, u: np.ndarray) -> None:
        """Take this field, whose past increments are on the band already."""
        self.active.adopt(band)
        self.band = band
        self.loop = band.loop(self._quadrature_degree)
        self.boundary = BoundaryValues(self.model, band)
        self.take(u)

    def release(self) -> None:
        """Free all but the band, u and the past."""
        del self.loop, self.boundary

    def take(self, u: np.ndarray, activity: Activity | None = None) -> None:
        self.u = u
        self._activity = activity

    @property
    def activity(self) -> Activity:
        self._activity = self._activity or self.activity_of(self.u)
        return self._activity

    def activity_of(self, values: np.ndarray) -> Activity:
        return self.active.activity_of(self.loop, self.band, values)

    @property
    def fixed(self) -> np.ndarray:
        """Local. The unknowns that no step solves for."""
        return fixed_unknowns(self.model, self.band, self.boundary)

    def diagnose(self, sums: BandSums, time: float) -> StepDiagnostics:
        """Adds the resting cells' part to the band's sums."""
        active = self.active
        model = self.model
        labels = np.flatnonzero(active.resting_volumes)
        resting = active.values_of(labels)
        at_rest = self._resting_energy(time) / model.epsilon**2 + model.resting_energy(active.resting_volumes, time)
        is_moving = sums.size > 0 and sums.gradient_energy > 0
        return StepDiagnostics(
            energy=sums.gradient_energy + sums.other_energy + at_rest,
            mean=(sums.total + float(active.resting_volumes[labels] @ resting)) / active.grid.volume,
            min=float(resting.min(initial=sums.low)),
            max=float(resting.max(initial=sums.high)),
            change=sums.change,
            travel=math.sqrt(sums.size / (2 * sums.gradient_energy)) if is_moving else 0.0,
            decay_rate=model.mobility * sums.work / sums.size if sums.size else 0.0,
            reverses=sums.reverses,
        )
