"""Orientations and symmetries as files state them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

#: Each Laue group's other names: EDAX's code, its rotation group, and Neper's word.
_OTHER_NAMES = {
    "-1": ("1", "triclinic"),
    "2/m": ("2", "20"),
    "mmm": ("22", "222"),
    "4/m": ("4",),
    "4/mmm": ("42", "422"),
    "-3": ("3",),
    "-3m": ("32", "321", "-3m1"),
    "6/m": ("6",),
    "6/mmm": ("62", "622", "hexagonal"),
    "m-3": ("23", "m3"),
    "m-3m": ("43", "432", "m3m", "cubic"),
    "2/m11": (),
    "112/m": (),
    "-31m": ("312",),
}
#: A monoclinic group with its twofold axis along a, b and c.
_MONOCLINIC = ("2/m11", "2/m", "112/m")
#: The eleven in the order of the International Tables, and then those with their twofold axes in other directions.
LAUE_GROUPS = tuple(_OTHER_NAMES)
#: In radians: how far a file's rounding may move an angle.
_ROUNDING = 1e-2
_FULL_TURN = 2 * math.pi + _ROUNDING


@dataclasses.dataclass(frozen=True)
class Orientations:
    """A row for each point, voxel or grain that has an orientation."""

    angles: np.ndarray  # Bunge's, in degrees
    phases: np.ndarray
    laue_groups: Mapping[int, str | None]  # by phase, where the file states them
    grains: np.ndarray | None  # each row's label; None in a raw scan, whose pixels hold their row, from 1


def laue_group(name: str) -> str | None:
    name = name.strip().lower()
    return next((group for group, others in _OTHER_NAMES.items() if name in (group, *others)), None)


def monoclinic_group(group: str | None, lattice_angles: Sequence[float]) -> str | None:
    """The group, with any single twofold axis where the lattice has it. Many writers have one code for all three."""
    oblique = [axis for axis, degrees in enumerate(lattice_angles[:3]) if abs(degrees - 90) > 1e-3]
    return _MONOCLINIC[oblique[0]] if group in _MONOCLINIC and len(oblique) == 1 else group


def are_blank(angles: np.ndarray, *qualities: np.ndarray) -> np.ndarray:
    """Whether a point was never measured: its angles are 0, and so is each quality, unless no point has any."""
    has_quality = np.any(qualities, axis=0)
    return ~angles.any(axis=1) & ~has_quality & has_quality.any()


def are_measured(angles: np.ndarray) -> np.ndarray:
    """Whether each row is an orientation. EDAX marks unindexed points by angles of 4π, which others pass on."""
    return np.isfinite(angles).all(axis=1) & ~(np.abs(angles - 4 * math.pi) < _ROUNDING).all(axis=1)


def from_radians(angles: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Degrees from a format that has radians, and a note if this file clearly does not."""
    if np.abs(angles).max(initial=0) <= 2 * _FULL_TURN:
        return np.degrees(angles), []
    return angles, ["its Euler angles go far past 2π, so they are read as degrees, though the format has radians."]


def from_degrees(angles: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Degrees from a format that has degrees, and a note if this file seems to have radians.

    Small angles that are all multiples of a half stay degrees, since that is how people type them.
    """
    if np.abs(angles).max(initial=0) > _FULL_TURN or np.array_equal(2 * angles, np.rint(2 * angles)):
        return angles, []
    note = "no Euler angle is over 2π, so they are read as radians, though the format has degrees."
    return np.degrees(angles), [note]
