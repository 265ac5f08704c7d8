"""Grain growth after Fan and Chen, with Moelans' unequal boundaries and stored energy."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
import sympy

from .. import tuning
from ..formulas.boundary_laws import BoundaryLaws, layer_share
from ..formulas.wells import U
from .allen_cahn import NO_LABEL, PAIRS, SQUARES, AllenCahn, Pointwise
from .crystals import PLAIN_TENSION, Boundaries, Crystals, boundaries_between
from .recovery import Recovery

if TYPE_CHECKING:
    from ufl.core.expr import Expr

#: The field of the pinning particles. Grains are the fields from 1 on.
PARTICLES = 0


class GrainGrowth(AllenCahn):
    """∂η_i/∂t = mobility (Δη_i − (η_i³ − η_i + 3 η_i Σ_{j≠i} η_j²)/ε²), with an order parameter for each grain.

    `mobility` is a number, a formula in x, y, z and t, or a UFL expression, which may hold the caller's `Function`s and
    `Constant`s. The keys of [grains] may make the boundaries unequal, and add stored energy; docs/polycrystals.md has
    that equation.
    """

    resting_slack = tuning.GRAIN_TAIL_FACTOR
    #: What users call each field.
    numbers = np.zeros(1, dtype=np.int64)
    laws = BoundaryLaws()
    crystals = Crystals()
    #: The last fields, of the grains that nucleate.
    seed_fields = range(0)
    _recovery_law: sympy.Expr | None = None

    def __init__(self, epsilon: float, *, mobility: "float | str | sympy.Expr | Expr" = 1.0) -> None:
        # Across a boundary, each η follows this double well. It sets the widths and the time scales.
        super().__init__(epsilon, mobility=mobility, potential="u^2 * (1 - u)^2", wells=(0, 1))

    def with_laws(self, laws: BoundaryLaws, recovery_law: sympy.Expr | None = None) -> Self:
        changed = copy.copy(self)
        changed.laws = laws
        changed._recovery_law = recovery_law
        if not laws.are_plain:
            # The force from a cut tail is the same on every boundary, so the weakest one needs a lower threshold.
            changed.resting_slack = tuning.GRAIN_TAIL_FACTOR * math.sqrt(min(1, laws.samples[0].min()))
        return changed

    def with_grains(self, numbers: np.ndarray, frozen: Sequence[int], crystals: Crystals, seeds: int = 0) -> Self:
        """A copy for the grains of these numbers, the last of which are `seeds`. The `frozen` fields never change."""
        named = copy.copy(self)
        named.numbers = np.append(0, numbers).astype(np.int64)
        named.crystals = crystals
        named.field_count = len(named.numbers)
        named.frozen_fields = sorted({PARTICLES, *frozen})
        named.seed_fields = range(named.field_count - seeds, named.field_count)
        if self._recovery_law is not None and crystals.stored_energies is not None:
            deformed = np.setdiff1d(np.arange(named.seed_fields.start), named.frozen_fields)
            named.recovery = Recovery(self._recovery_law, named.numbers, crystals.stored_energies, deformed)
        return named

    def with_seeds(self, count: int, generator: np.random.Generator) -> Self:
        """A copy with fields for this many more grains, numbered on from the last."""
        orientations = self.crystals.orientations
        stored = self.crystals.stored_energies
        if orientations is not None:
            from .orientations import random_orientations  # SciPy is slow to import

            orientations = np.vstack([orientations, random_orientations(count, generator)])
        stored = None if stored is None else np.append(stored, np.zeros(count))
        crystals = dataclasses.replace(self.crystals, orientations=orientations, stored_energies=stored)
        numbers = np.append(self.numbers[1:], self.numbers[-1] + 1 + np.arange(count))
        return self.with_grains(numbers, self.frozen_fields, crystals, seeds=count)

    @property
    def is_unequal(self) -> bool:
        return not self.laws.are_plain or self.crystals.stored_energies is not None

    @property
    def sharpest_epsilon(self) -> float:
        return self.epsilon if self.laws.are_plain else self.epsilon * layer_share(float(self.laws.samples[0].max()))

    @property
    def is_driven(self) -> bool:
        return self.crystals.stored_energies is not None

    def boundaries(self, first: np.ndarray, second: np.ndarray) -> Boundaries:
        """Local. Between these fields. Those of particles are plain."""
        found = boundaries_between(first, second, self.numbers, self.crystals, self.laws)
        at_a_particle = np.isin([first, second], self.frozen_fields).any(axis=0)
        return Boundaries(
            *(np.where(at_a_particle, plain, values) for plain, values in zip((np.nan, 1, 1), found, strict=True))
        )

    def stored_energies(self, time: float, fields: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Local. Of these fields at this time."""
        if self.recovery:
            return self.recovery.energies(time, fields)
        at_first = self.crystals.stored_energies
        return (np.zeros(self.field_count) if at_first is None else at_first)[fields]

    def resting_energy(self, volumes: np.ndarray, time: float) -> float:
        return PLAIN_TENSION / self.epsilon * float(volumes @ self.stored_energies(time))

    def supplied_energy(self, times: np.ndarray) -> float:
        return PLAIN_TENSION / self.epsilon * self.recovery.largest_rise(times) if self.recovery else 0.0

    @property
    def shown_numbers(self) -> np.ndarray:
        """By field. All particles show as 0, or as one more than the highest number if a grain is called 0."""
        particle = self.numbers.max() + 1 if 0 in self.numbers[1:] else 0
        return np.where(np.isin(np.arange(self.field_count), self.frozen_fields), particle, self.numbers)

    @property
    def pointwise(self) -> Pointwise:
        # With S = Σ η², the density is Σ −(η⁴ + η²)/2 + 3S²/4 + 1/4. Each field bears η²/S of the last two terms.
        density = U**2 * (0.75 * SQUARES + 0.25 / (SQUARES + 1e-30) - (U**2 + 1) / 2)
        force = U * (3 * SQUARES - 2 * U**2 - 1)
        curvature = 3 * SQUARES - 6 * U**2 - 1
        if not self.is_unequal:
            return Pointwise(density, force, curvature, self.relative_mobility, coupling=6.0)
        density = density + U**2 * PAIRS.density
        force = force + U * PAIRS.force
        curvature += PAIRS.force - U**2 * PAIRS.coupling
        return Pointwise(density, force, curvature, self.relative_mobility, coupling=6.0, drag=PAIRS.drag)

    @property
    def label_count(self) -> int:
        return self.field_count

    def labels(self, wells: np.ndarray, fields: np.ndarray) -> np.ndarray:
        return np.where(wells == 1, fields, NO_LABEL)

    def values_at_rest(self, labels: np.ndarray, fields: np.ndarray) -> np.ndarray:
        return (labels == fields) * 1.0

    def resting_fields(self, labels: np.ndarray) -> np.ndarray:
        return labels
