"""Each grain's orientation and stored energy, from the keys of [grains] or from the structure's own file."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import sympy

from ..errors import InputError
from ..formulas.functions import evaluate
from ..model.crystals import Crystals
from .tables import read_columns

#: The headings of Bunge's angles, with those that other programs use.
_ANGLES = (
    ("phi1", "φ1", "euler1", "eulerangles_0"),
    ("phi", "φ", "euler2", "eulerangles_1"),
    ("phi2", "φ2", "euler3", "eulerangles_2"),
)
_NUMBER = ("grain", "id", "grain_id", "feature_id")
_STORED_ENERGY = ("stored_energy", "stored energy")
#: No angle in radians is larger: 2π, and a little for a table's rounding.
_MOST_RADIANS = 2 * math.pi + 1e-2
#: A smooth step, such as a tanh, begins this near to 1.
_NEARLY_WHOLE = 1e-2
#: Which of the random seed's independent streams gives the orientations. polycrystal.py uses the lower ones.
_ORIENTATION_STREAM = 2


@dataclasses.dataclass(frozen=True)
class GrainData:
    """The keys of [grains] with these names.

    A text in `orientations` is "random" or a table's path. A tuple in `stored_energy` is a table's path and the name of
    its column, which may be empty.
    """

    orientations: str | Sequence[Sequence[float]] | None = None
    angle_unit: str | None = None
    symmetry: str | None = None
    stored_energy: sympy.Expr | Sequence[float] | tuple[str, str] | None = None
    seed: int = 1
    recovery: sympy.Expr = sympy.S.One

    def crystals(
        self, numbers: np.ndarray, own_angles: np.ndarray | None, own_symmetry: str | None, needs_orientations: bool
    ) -> Crystals:
        """Local. The data of the grains with these sorted numbers, after a row for field 0.

        `own_angles`, in degrees, and `own_symmetry` are those of the structure's file. The keys override them.
        """
        orientations = None
        if self.orientations is not None or own_angles is not None or needs_orientations:
            orientations = np.vstack([[0, 0, 0, 1], self._orientations(numbers, own_angles)])
        stored = None if self.stored_energy is None else np.append(0.0, self._stored_energies(numbers))
        return Crystals(orientations, stored, self.symmetry or own_symmetry or "cubic")

    def _orientations(self, numbers: np.ndarray, own_angles: np.ndarray | None) -> np.ndarray:
        from ..model.orientations import from_euler, random_orientations  # SciPy is slow to import

        given = self.orientations
        if given is None and own_angles is not None:
            return from_euler(own_angles)
        if given is None or given == "random":
            return random_orientations(len(numbers), np.random.default_rng([self.seed, _ORIENTATION_STREAM]))
        if isinstance(given, str):
            angles = _by_grain(Path(given), _ANGLES, numbers, "grains.orientations")
        else:
            angles = _one_each(np.array(given, dtype=float), numbers, "grains.orientations")
        if self.angle_unit is None and _look_like_radians(angles):
            raise InputError(
                "grains.orientations: no angle is over 2π, so they look like radians. Set grains.angle_unit = "
                '"radians", or "degrees" if they are meant as such small angles.'
            )
        if self.angle_unit == "radians" and np.abs(angles).max() > _MOST_RADIANS:
            raise InputError(
                "grains.orientations: some angles are over 2π, so they are degrees. Remove grains.angle_unit."
            )
        return from_euler(np.degrees(angles) if self.angle_unit == "radians" else angles)

    def _stored_energies(self, numbers: np.ndarray) -> np.ndarray:
        given = self.stored_energy
        key = "grains.stored_energy"
        if isinstance(given, sympy.Expr):
            values = evaluate(given, i=numbers, t=0.0)
        elif isinstance(given, tuple):
            path, column = given
            headings = (column.lower(),) if column else _STORED_ENERGY
            values = _by_grain(Path(path), [headings], numbers, key)[:, 0]
        else:
            values = _one_each(np.array(given, dtype=float), numbers, key)
        if not np.isfinite(values).all():
            raise InputError(f"{key} is not finite for grain {numbers[~np.isfinite(values)][0]}. Check the formula.")
        shares = evaluate(self.recovery, i=numbers, t=0.0)
        if len(wrong := np.flatnonzero(~np.isclose(shares, 1, rtol=0, atol=_NEARLY_WHOLE) & (values != 0))):
            raise InputError(
                f"grains.recovery is {shares[wrong[0]]:.6g} at t = 0. It is the share of the stored energy that is "
                'left, so let it fall from 1, as "exp(-t / 100)" does.'
            )
        return values


def _look_like_radians(angles: np.ndarray) -> bool:
    """Whether no angle is over 2π, unless all are multiples of ½, which is how people type degrees."""
    return bool(np.abs(angles).max() <= _MOST_RADIANS and (2 * angles != np.rint(2 * angles)).any())


def _one_each(rows: np.ndarray, numbers: np.ndarray, key: str) -> np.ndarray:
    if len(rows) != len(numbers):
        raise InputError(
            f"{key} has {len(rows)} entries for {len(numbers)} grains. Give one for each, in the order of their "
            "numbers, or a table with a column `grain`."
        )
    return rows


def _by_grain(path: Path, headings: Sequence[Sequence[str]], numbers: np.ndarray, key: str) -> np.ndarray:
    """A table's wanted columns, with a row for each of `numbers`.

    Rows are matched by the table's column of grain numbers, or else by their order.
    """
    rows, listed = read_columns(path, headings, _NUMBER)
    if listed is None:
        return _one_each(rows, numbers, f"{key}: {path}")
    order = np.argsort(listed, kind="stable")
    if len(twice := listed[order][1:][np.diff(listed[order]) == 0]):
        raise InputError(f"{key}: {path} lists grain {twice[0]:g} twice. Keep one row for each.")
    if len(missing := np.setdiff1d(numbers, listed)):
        raise InputError(
            f"{key}: {path} has no row for grain {missing[0]}. Add one, for each of the {len(missing)} that lack it."
        )
    return rows[order[np.searchsorted(listed[order], numbers)]]
