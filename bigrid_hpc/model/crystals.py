"""What sets grains apart: each one's orientation and stored energy, and the boundary between any two."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..formulas.boundary_laws import LEAST_ENERGY, MOST_ENERGY, BoundaryLaws
from ..formulas.functions import evaluate

#: The energy of the plain boundary, times ε.
PLAIN_TENSION = math.sqrt(2) / 3


@dataclasses.dataclass(frozen=True)
class Crystals:
    """By field. Those of particles mean nothing."""

    orientations: np.ndarray | None = None  # see orientations.py
    stored_energies: np.ndarray | None = None  # at t = 0, in units of the plain boundary's energy per length
    symmetry: str = "cubic"


class Boundaries(NamedTuple):
    """By pair of fields."""

    disorientations: np.ndarray  # NaN without orientations
    given_energies: np.ndarray
    mobilities: np.ndarray

    @property
    def energies(self) -> np.ndarray:
        """Within the model's range."""
        return self.given_energies.clip(LEAST_ENERGY, MOST_ENERGY)


def boundaries_between(
    first: np.ndarray, second: np.ndarray, numbers: np.ndarray, crystals: Crystals, laws: BoundaryLaws
) -> Boundaries:
    """Local. For these pairs of fields alone, so that there is no table of every grain by every grain."""
    angles = np.full(len(first), np.nan)
    if crystals.orientations is not None:
        from .orientations import disorientations  # SciPy is slow to import

        angles = disorientations(crystals.orientations[first], crystals.orientations[second], crystals.symmetry)
    lower, higher = np.sort([numbers[first], numbers[second]], axis=0)
    energies, mobilities = (evaluate(law, theta=angles, i=lower, j=higher) for law in (laws.energy, laws.mobility))
    return Boundaries(angles, energies, mobilities)
