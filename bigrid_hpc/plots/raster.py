"""Samples a field file on a plane of pixels, with VTK. Needs neither MPI nor Firedrake."""

import dataclasses
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..output.field_reading import INSIDE, read_field, sampled

#: Along the plane's longer side.
_PIXELS = 500
#: The least strength, from 0 to 1, with which a grain boundary is drawn.
_FAINTEST = 0.85


@dataclasses.dataclass(frozen=True)
class Raster:
    values: np.ndarray  # NaN outside the mesh
    extent: tuple[float, ...]
    axes: str
    plane: str  # empty for a 2D field
    boundaries: np.ndarray | None = None  # their strength from 0 to 1, if the values are grains' numbers


def sample(path: Path, axis: str = "z", position: float | None = None) -> Raster:
    """A 2D field as pixels or, of a 3D field, the plane where `axis` is `position`, by default the middle one."""
    mesh = read_field(path, "Remove it to draw the rest.")
    has_grains = bool(mesh.GetCellData().HasArray("grain"))
    low, high = np.reshape(mesh.GetBounds(), (3, 2)).T
    is_solid = high[2] > low[2]
    normal = "xyz".index(axis) if is_solid else 2
    if position is None or not is_solid:
        position = (low[normal] + high[normal]) / 2
    if not low[normal] <= position <= high[normal]:
        raise InputError(f"--slice {axis}={position:g} misses the mesh. Choose {low[normal]:g} to {high[normal]:g}.")

    sides = np.where(np.arange(3) == normal, 0, high - low)
    counts = np.maximum(1, np.rint(_PIXELS * sides / sides.max())).astype(int)
    spacing = np.where(sides > 0, sides / counts, 1)
    on_plane = sampled(mesh, np.where(sides > 0, low + spacing / 2, position), spacing, counts)
    across, up = (index for index in range(3) if index != normal)

    def probed(name: str) -> np.ndarray:
        return on_plane(name).reshape(counts[up], counts[across])

    values = np.where(probed(INSIDE), probed("grain" if has_grains else "u").astype(float), np.nan)
    boundaries = None
    if has_grains:
        boundaries = _outlines(values)
        if path.suffix == ".vtu":  # its own boundaries are smooth, but those of low energy are too faint to see
            boundaries = np.maximum(probed("boundaries"), _FAINTEST * boundaries)
    return Raster(
        values,
        (low[across], high[across], low[up], high[up]),
        "xyz"[across] + "xyz"[up],
        f"{axis} = {position:g}" if is_solid else "",
        boundaries,
    )


def _outlines(numbers: np.ndarray) -> np.ndarray:
    """1 where a pixel's grain differs from the one before it in either direction, and 0 elsewhere."""
    across, up = (np.diff(numbers, axis=axis, prepend=numbers.take([0], axis)) != 0 for axis in (1, 0))
    return (across | up).astype(float)
