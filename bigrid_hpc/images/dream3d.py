"""The orientations that DREAM.3D keeps beside its labels. Versions 7 and 8 both have a group for each kind of data."""

import dataclasses
import warnings
from typing import TYPE_CHECKING

import numpy as np

from .crystallography import Orientations, are_measured, from_radians
from .image import Image

if TYPE_CHECKING:
    import h5py

#: By the value in CrystalStructures.
_LAUE_GROUPS = dict(enumerate(("6/mmm", "m-3m", "6/m", "m-3", "-1", "2/m", "mmm", "4/m", "4/mmm", "-3", "-3m")))
#: The labels that number the rows of the features' data. Others, such as ParentIds, do not.
_FEATURE_LABELS = ("featureids", "grainids")
#: The arrays of the features' orientations, the preferred one first, with how many numbers make an orientation.
_FEATURE_ORIENTATIONS = {"AvgEulerAngles": 3, "EulerAngles": 3, "AvgQuats": 4}


def with_orientations(image: Image, labels: "h5py.Dataset", flat: np.ndarray) -> Image:
    """The image with the features' mean orientations, or else the cells' Euler angles, if the file has either.

    `flat` has the labels in their stored order.
    """
    if flat.dtype.kind not in "iu":
        return image
    stored = _of_features(labels, int(flat.max()))
    if stored is not None:
        rows = stored[1:]  # row 0 stands for no feature
        grains = np.arange(1, len(stored))
    else:
        stored = labels.parent.get("EulerAngles")
        if getattr(stored, "shape", None) != (*labels.shape[:3], 3):
            return image
        rows = stored[()].reshape(-1, 3)
        grains = flat
    column = stored.parent.get("Phases")
    if getattr(column, "size", None) == stored.size // stored.shape[-1]:
        phases = column[()].ravel()[-len(rows) :]
    else:
        phases = _phases_of_cells(labels, flat, grains)
    are_angles = rows.shape[1] == 3  # or else quaternions, whose norm is 1 if they are set
    is_set = are_measured(rows) if are_angles else np.linalg.norm(rows, axis=1) > 0.5
    is_measured = (phases > 0) & is_set
    rows = rows[is_measured].astype(float)
    angles, notes = from_radians(rows) if are_angles else (_from_quaternions(rows), [])
    orientations = Orientations(angles, phases[is_measured], _laue_groups(labels), grains[is_measured])
    return dataclasses.replace(image, orientations=orientations, notes=notes)


def _of_features(labels: "h5py.Dataset", highest: int) -> "h5py.Dataset | None":
    """The array with an orientation for each feature up to the `highest`, if the file has one."""
    if labels.name.rpartition("/")[2].lower() not in _FEATURE_LABELS:
        return None
    for name, width in _FEATURE_ORIENTATIONS.items():
        found = [item for item in _beside(labels, name) if item.shape[1:] == (width,) and len(item) > highest]
        if found:
            return min(found, key=len)
    return None


def _phases_of_cells(labels: "h5py.Dataset", flat: np.ndarray, grains: np.ndarray) -> np.ndarray:
    """The phases of these grains from their cells, for orientations that have none beside them. By default, 1."""
    column = labels.parent.get("Phases")
    if getattr(column, "size", None) != len(flat):
        return np.ones(len(grains), np.int64)
    phases = np.zeros(int(grains.max()) + 1, np.int64)
    np.maximum.at(phases, flat.clip(min=0), column[()].ravel())
    return phases[grains]


def _laue_groups(labels: "h5py.Dataset") -> dict[int, str | None]:
    structures = _beside(labels, "CrystalStructures")
    codes = structures[0][()].ravel().tolist() if structures else []
    return {phase: _LAUE_GROUPS.get(code) for phase, code in enumerate(codes)}


def _beside(labels: "h5py.Dataset", name: str) -> "list[h5py.Dataset]":
    """The arrays of this name in the groups of the labels' geometry."""
    groups = [group for group in labels.parent.parent.values() if hasattr(group, "keys")]
    return [group[name] for group in groups if hasattr(group.get(name), "shape")]


def _from_quaternions(rows: np.ndarray) -> np.ndarray:
    """Bunge's angles in degrees. DREAM.3D's quaternions are (x, y, z, w), from the sample's axes to the crystal's."""
    from scipy.spatial.transform import Rotation  # SciPy is slow to import

    if not len(rows):
        return np.empty((0, 3))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # with Φ = 0, only φ1 + φ2 counts
        return Rotation.from_quat(rows).inv().as_euler("ZXZ", degrees=True)
