"""Compares and averages measured orientations, each of which may be any symmetric copy. All is local."""

import functools
import math

import numpy as np
from scipy.spatial.transform import Rotation

from ..images.crystallography import LAUE_GROUPS

#: SciPy's names for the rotations of each Laue group.
_NAMES = ("C1", "C2", "D2", "C4", "D4", "C3", "D3", "C6", "D6", "T", "O", "C2", "C2", "D3")
_ROTATIONS = dict(zip(LAUE_GROUPS, _NAMES, strict=True))
#: No symmetry turns by less than 60°, so a copy within 30° is the nearest. This is the cosine of half that.
_SURELY_NEAREST = math.cos(math.radians(15))
_ROWS_AT_ONCE = 1 << 16
#: The mean is taken this many times, each about the last, since the first is about one point that may be an outlier.
_PASSES = 3


def nearest_copies(quaternions: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each orientation, the symmetric copy and the sign that lie nearest its target.

    `groups` has each row's place in LAUE_GROUPS.
    """
    copies = quaternions.copy()
    is_far = np.abs((quaternions * targets).sum(axis=1)) < _SURELY_NEAREST
    for group in np.unique(groups[is_far]).tolist():
        rotations = _rotations(LAUE_GROUPS[group])
        rows = np.flatnonzero(is_far & (groups == group))
        for some in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE)):
            between = _product(quaternions[some] * [-1, -1, -1, 1], targets[some])
            copies[some] = _product(quaternions[some], rotations[np.abs(between @ rotations.T).argmax(axis=1)])
    return np.where((copies * targets).sum(axis=1, keepdims=True) < 0, -copies, copies)


def mean_orientations(quaternions: np.ndarray, groups: np.ndarray, grains: np.ndarray) -> np.ndarray:
    """The mean quaternion of each grain, as the symmetric copy nearest to the grain's first row.

    `grains` has the grain of each row, and must use every number from 0 to its largest.
    """
    means = quaternions[np.unique(grains, return_index=True)[1]]
    for _ in range(_PASSES):
        copies = nearest_copies(quaternions, means[grains], groups)
        means = np.column_stack([np.bincount(grains, component) for component in copies.T])
        means /= np.linalg.norm(means, axis=1, keepdims=True)
    return means


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The product of quaternions (x, y, z, w), row by row. SciPy's takes many times as long."""
    (a, a_w), (b, b_w) = ((given[:, :3], given[:, 3:]) for given in (first, second))
    return np.hstack([a_w * b + b_w * a + np.cross(a, b), a_w * b_w - (a * b).sum(axis=1, keepdims=True)])


@functools.cache
def _rotations(group: str) -> np.ndarray:
    rotations = Rotation.create_group(_ROTATIONS[group], {"2/m11": "X", "2/m": "Y"}.get(group, "Z"))
    turn = Rotation.from_euler("z", 30 * (group == "-31m"), degrees=True)  # its twofold axes lie between the a axes
    return (turn * rotations * turn.inv()).as_quat().reshape(-1, 4)
