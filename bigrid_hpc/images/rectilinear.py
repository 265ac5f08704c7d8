"""Voxels between stated coordinates, which may fall or be uneven, as an image whose pixels rise and are all alike."""

import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from .image import Image, Placement, without_flat_z

#: In pixels: how far a voxel's face may lie from a pixel's. It allows for coordinates written with six digits.
_SLACK = 0.02
#: The most pixels across the thinnest voxel, for coordinates that have no common step.
_FINEST = 4
#: Resampling may take this many pixels, or eight for each voxel if that is more.
_MOST_PIXELS = 1 << 26


def even_edges(origin: float, spacing: float, count: int) -> np.ndarray:
    return origin + spacing * np.arange(count + 1)


def edges_around(points: np.ndarray) -> np.ndarray:
    """The faces' coordinates of voxels that have these points inside, and meet halfway between them."""
    if len(points) == 1:
        return points + np.array([-0.5, 0.5])
    extended = np.concatenate([[2 * points[0] - points[1]], points, [2 * points[-1] - points[-2]]])
    return (extended[1:] + extended[:-1]) / 2


class Voxels:
    """A rectilinear grid of voxels, and the even grid of pixels that stands for it.

    `edges` has the faces' coordinates for each direction of an array, and `axes` says which is x, y and z.
    """

    def __init__(self, edges: Sequence[np.ndarray], axes: Sequence[int] = (0, 1, 2)) -> None:
        self._stored_shape = [max(len(along) - 1, 1) for along in edges]
        self._axes = axes
        dimension = len(without_flat_z([self._stored_shape[axis] for axis in axes]))
        # A plane of points has no thickness of its own.
        self._edges = [edges[axis] if len(edges[axis]) > 1 else edges_around(edges[axis]) for axis in axes[:dimension]]
        for along in self._edges:
            if not np.isfinite(along).all() or not (np.diff(along) * (along[-1] - along[0]) > 0).all():
                raise InputError("has coordinates that neither rise nor fall. Save it again, with a positive spacing.")
        self._counts = self._pixel_counts()

    @property
    def placement(self) -> Placement:
        sides = [float(np.ptp(along)) / count for along, count in zip(self._edges, self._counts, strict=True)]
        return Placement(self._counts, sides, [float(along.min()) for along in self._edges])

    def image(self, flat: np.ndarray, counts_from_zero: bool = False) -> Image:
        """The image of a value for each voxel, listed with the first index running fastest."""
        values = flat.reshape(self._stored_shape[::-1]).T.transpose(self._axes)
        values = values[..., 0] if len(self._edges) == 2 else values
        for axis, (along, count) in enumerate(zip(self._edges, self._counts, strict=True)):
            if along[0] > along[-1]:
                along = along[::-1]
                values = np.flip(values, axis)
            if count != len(along) - 1:
                values = _resampled(values, axis, along, count)
        return Image(values, proportions=self.placement.spacing, counts_from_zero=counts_from_zero)

    def _pixel_counts(self) -> list[int]:
        most = max(_MOST_PIXELS, 8 * math.prod(self._stored_shape))
        for finest in range(_FINEST, 0, -1):
            counts = [_pixel_count(along, finest) for along in self._edges]
            if math.prod(counts) <= most:
                return counts
        raise InputError(
            f"has such uneven coordinates that its thinnest cells would take {math.prod(counts):.3g} pixels. Resample "
            "it to an even grid, as ParaView's Resample To Image does."
        )


def _pixel_count(edges: np.ndarray, finest: int) -> int:
    """The fewest even pixels whose faces include the `edges`, or else enough for `finest` across the thinnest voxel."""
    shares = (edges - edges[0]) / (edges[-1] - edges[0])
    thinnest = np.diff(shares).min()
    refined = [round(across / thinnest) for across in range(1, finest + 1)]
    for count in [len(edges) - 1, *refined]:
        faces = np.rint(shares * count)
        if np.abs(shares * count - faces).max() < _SLACK and np.diff(faces).all():
            break
    return count


def _resampled(values: np.ndarray, axis: int, edges: np.ndarray, count: int) -> np.ndarray:
    """The values at `count` even pixels along `axis`.

    Whole numbers may be labels, so a pixel takes its voxel's. A field is interpolated between the voxels' centres.
    """
    centres = edges[0] + (np.arange(count) + 0.5) * (edges[-1] - edges[0]) / count
    if values.dtype.kind != "f" or np.array_equal(values, np.rint(values), equal_nan=True):
        return values.take(np.searchsorted(edges, centres) - 1, axis)
    places = np.interp(centres, (edges[1:] + edges[:-1]) / 2, np.arange(len(edges) - 1))
    below, above = (values.take(rounded(places).astype(int), axis) for rounded in (np.floor, np.ceil))
    weights = (places % 1).reshape(-1, *[1] * (values.ndim - 1 - axis))
    return below + (above - below) * weights
