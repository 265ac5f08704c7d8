"""Which pixels of a label image have no grain, and what the others' grains are called."""

import dataclasses

import numpy as np

from .image import Image


def as_labels(image: Image, zero_is_grain: bool | None) -> tuple[Image, int]:
    """The image with 0 for the pixels of no grain, and by how much its other values exceed the grains' numbers."""
    if image.palette is not None:
        return _by_colour(image, image.palette, zero_is_grain)
    if zero_is_grain is None:
        zero_is_grain = image.counts_from_zero
    if not zero_is_grain:
        return image, 0
    values = image.values
    if values.dtype.kind == "f":
        values = values + np.ones(1, np.float32)
    else:
        values = np.add(values, 1, dtype=np.result_type(values.dtype, _type_above(values)))
    if image.is_transparent is not None:
        values[image.is_transparent] = 0
    return dataclasses.replace(image, values=values), 1


def _type_above(values: np.ndarray) -> np.dtype:
    """The smallest integer type that holds one more than the highest value."""
    return np.min_scalar_type(max(int(values.max()), 0) + 1)


def _by_colour(image: Image, palette: np.ndarray, zero_is_grain: bool | None) -> tuple[Image, int]:
    """The labels of an image with a palette, and their shift. A colour's number is the lowest index that shows it.

    By default, black has no label, and index 0 is like any other.
    """
    is_grain = np.zeros(len(palette), dtype=bool)
    for layer in image.values.T:
        is_grain[layer] = True
    if not zero_is_grain:
        is_grain &= palette.any(axis=1)
    if image.is_transparent is not None:
        is_grain &= ~image.is_transparent
    if zero_is_grain is False:
        is_grain[0] = False
    indices = np.flatnonzero(is_grain)
    shift = int(is_grain[0])
    _, firsts, colours = np.unique(palette[indices], axis=0, return_index=True, return_inverse=True)
    values = np.zeros(len(palette), np.min_scalar_type(indices.max(initial=0) + shift))
    values[indices] = indices[firsts][colours.ravel()] + shift
    shifted_palette = np.vstack([np.zeros((1, 3)), palette[1 - shift :]])
    return dataclasses.replace(image, values=values[image.values], palette=shifted_palette), shift
