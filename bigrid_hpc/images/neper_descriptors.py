"""The ways in which Neper writes an orientation."""

import warnings

import numpy as np

from ..errors import InputError
from .crystallography import laue_group

#: By descriptor, how many numbers make one orientation.
_WIDTHS = {
    "rodrigues": 3,
    "euler-bunge": 3,
    "euler-kocks": 3,
    "euler-roe": 3,
    "rotmat": 9,
    "axis-angle": 4,
    "quaternion": 4,
}
_SHORT_NAMES = dict(zip(("R", "e", "ek", "er", "g", "rtheta", "q"), _WIDTHS, strict=True))
#: In degrees about c. Neper before 4.10 laid a hexagonal crystal's x this far from a, and we lay it along a.
_HEXAGONAL_TURN = 30.0
_TURNED = (
    "it is in a format of Neper before 4.10, whose hexagonal x lay 30° from the a axis, so 30° are added to φ2. "
    "Disorientations are the same either way. If its x lies along a, give the angles as grains.orientations."
)


class Descriptor:
    """One way to write an orientation, named by a word such as rodrigues:passive.

    Neper before 4.10 called Bunge's sense of rotation active, and later ones call it passive.
    """

    def __init__(self, word: str, is_before_4_10: bool) -> None:
        name, _, convention = word.partition(":")
        self._name = _SHORT_NAMES.get(name, name)
        if self._name not in _WIDTHS or convention not in ("", "active", "passive"):
            raise InputError(f"gives orientations as '{word[:40]}'. Write it with Neper's -oridescriptor rodrigues.")
        self.width = _WIDTHS[self._name]
        self._is_inverse = convention == ("passive" if is_before_4_10 else "active")
        self._is_before_4_10 = is_before_4_10

    def crystals(self, rows: np.ndarray, symmetry: str) -> tuple[np.ndarray, str | None, list[str]]:
        """Bunge's angles in our crystal frame, the Laue group of Neper's word for the `symmetry`, and any notes."""
        angles = self._euler_angles(rows) if len(rows) else np.empty((0, 3))
        group = laue_group(symmetry)
        if self._is_before_4_10 and group == "6/mmm":
            return angles + [0, 0, _HEXAGONAL_TURN], group, [_TURNED]
        return angles, group, []

    def _euler_angles(self, rows: np.ndarray) -> np.ndarray:
        """Bunge's Euler angles in degrees, for rows that are written in this way."""
        from scipy.spatial.transform import Rotation  # SciPy is slow to import

        if not np.isfinite(rows).all():
            raise InputError("has orientations that are not finite. Write it again with Neper.")
        match self._name:
            case "rodrigues":
                rotations = Rotation.from_quat(np.column_stack([rows, np.ones(len(rows))]))
            case "quaternion":
                rotations = Rotation.from_quat(np.roll(rows, -1, axis=1))
            case "axis-angle":
                lengths = np.linalg.norm(rows[:, :3], axis=1, keepdims=True).clip(min=1e-30)
                rotations = Rotation.from_rotvec(rows[:, :3] / lengths * rows[:, 3:], degrees=True)
            case "rotmat":  # from the sample's coordinates to the crystal's
                rotations = Rotation.from_matrix(rows.reshape(-1, 3, 3)).inv()
            case "euler-roe":
                rotations = Rotation.from_euler("ZYZ", rows, degrees=True)
            case "euler-kocks":
                rotations = Rotation.from_euler("ZYZ", rows * [1, 1, -1] + [0, 0, 180], degrees=True)
            case _:
                rotations = Rotation.from_euler("ZXZ", rows, degrees=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Gimbal lock")  # with Φ = 0, only φ1 + φ2 counts
            return (rotations.inv() if self._is_inverse else rotations).as_euler("ZXZ", degrees=True)
