"""Neighbours in an image that one rank holds whole."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage


def filled(pixels: np.ndarray, sides: Sequence[float] | None = None) -> np.ndarray:
    """The image with each 0 replaced by the nearest other value. `sides` are a pixel's side lengths."""
    if pixels.all():
        return pixels
    nearest = scipy.ndimage.distance_transform_edt(pixels == 0, sides, return_distances=False, return_indices=True)
    return pixels[tuple(nearest)]


def sides_of_faces(pixels: np.ndarray) -> np.ndarray:
    """(side, face): the values on the two sides of each face where they differ."""
    pairs = []
    for axis in range(pixels.ndim):
        layers = np.moveaxis(pixels, axis, 0)
        differs = layers[1:] != layers[:-1]
        pairs.append(np.array([layers[:-1][differs], layers[1:][differs]]))
    return np.hstack(pairs)
