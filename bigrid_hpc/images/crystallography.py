"""Orientations and symmetries as files state them."""

import dataclasses
import math
from collections.abc import Mapping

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
}
#: In the order of the International Tables.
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
