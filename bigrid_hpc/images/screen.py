"""From rows of pixels, as a screen shows them, to an `Image`."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from .image import Image

Item = TypeVar("Item")
#: By the Orientation tag of TIFF and Exif: the steps through rows and columns, after any exchange of the two.
_STEPS = {2: (1, -1), 3: (-1, -1), 4: (-1, 1), 6: (1, -1), 7: (-1, -1), 8: (-1, 1)}
_EXCHANGING = (5, 6, 7, 8)


def upright(rows: np.ndarray, orientation: int = 1) -> np.ndarray:
    """[x, y, z] from [page, row, column], where the first row is the top unless `orientation` says otherwise."""
    rows = rows[0] if rows.ndim == 3 and len(rows) == 1 else rows
    if rows.ndim < 2:
        return rows
    down, across = _STEPS.get(orientation, (1, 1))
    rows = rows.swapaxes(-1, -2) if orientation in _EXCHANGING else rows
    return rows[..., ::-down, ::across].T


def by_axis(stored: Sequence[Item], orientation: int) -> tuple[Item, ...]:
    """Reorders what is given for columns, rows and pages into x, y and z."""
    return (stored[1], stored[0], *stored[2:]) if orientation in _EXCHANGING else tuple(stored)


def from_channels(pixels: np.ndarray, white: float | None, orientation: int) -> Image:
    """An image from pixels whose last axis has grey, or red, green and blue, and then perhaps the opacity."""
    channels = [upright(channel, orientation) for channel in np.moveaxis(pixels, -1, 0)]
    is_transparent = channels.pop() == 0 if len(channels) in (2, 4) else None
    if is_transparent is not None:
        channels = [channel * ~is_transparent for channel in channels]
    if all(np.array_equal(channel, channels[0]) for channel in channels[1:3]):
        return Image(channels[0], False, white, is_transparent=is_transparent)
    return Image(np.stack(channels[:3], axis=-1), True, white, is_transparent=is_transparent)
