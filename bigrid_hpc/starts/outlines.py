"""Finds the grains of a picture that has only their boundaries, as lines on a plain ground. All is local.

A picture of two phases has two shades as well. But lines take up little room, have different regions on their two
sides, and meet at junctions, which lamellae do not.
"""

import numpy as np
import scipy.ndimage

from ..images.image import Image
from .whole_images import filled, sides_of_faces

#: The largest share of a picture that boundary lines may cover.
_MOST_LINES = 0.25
#: At least this share of the lines' length parts two regions. The rest ends blindly, or is specks.
_LEAST_PARTING = 0.6
#: In pixels. An anti-aliased line fades within this distance of the pixels that have its core's shade.
_WIDEST_BLEND = 3
#: The least share of the line that lies within that distance.
_LEAST_NEAR_CORE = 0.8
_SAMPLES = 4096


def between_lines(image: Image) -> Image | None:
    """The regions between the lines, numbered from 1, with 0 on the lines. None if it is no such picture."""
    is_line = _off_the_ground(image)
    if is_line is None:
        return None
    regions, count = scipy.ndimage.label(~is_line)  # only through faces, since a thin line steps across corners
    if count < 3:
        return None
    sides = sides_of_faces(filled(regions))
    # A line that parts two regions has two faces for each face that is left between them once it is filled in.
    is_parting = 2 * sides.shape[1] >= _LEAST_PARTING * sides_of_faces(is_line).shape[1]
    if not is_parting:
        return None
    # Regions that meet at no junction form a tree, which has fewer pairs of neighbours than regions.
    pair_count = np.unique(np.sort(sides, axis=0), axis=1).shape[1]
    if pair_count < count:
        return None
    note = (
        f"it is taken for boundary lines around {count} grains, which share the lines' pixels. If its shades are "
        "grains or phases instead, set grains.zero_is_grain = true."
    )
    return Image(regions.astype(np.min_scalar_type(count)), proportions=image.proportions, notes=[note])


def _off_the_ground(image: Image) -> np.ndarray | None:
    """The pixels that lack the commonest shade, if they are few and could be lines."""
    # A sample spares large images of labels any further work.
    places = tuple(np.random.default_rng(0).integers(0, image.shape, (_SAMPLES, len(image.shape))).T)
    sampled, counts = np.unique(_shades(image, places), return_counts=True)
    is_mask = len(sampled) == 2 and 0 in sampled
    if counts.max() < _SAMPLES / 2 or not (image.is_picture or is_mask):
        return None
    shades = _shades(image, (slice(None),))
    is_line = shades != sampled[counts.argmax()]
    return is_line if is_line.mean() <= _MOST_LINES and _has_one_ink(shades, is_line, image.is_picture) else None


def _has_one_ink(shades: np.ndarray, is_line: np.ndarray, may_be_blended: bool) -> bool:
    """Whether the lines have a single shade, apart from the blends of anti-aliasing.

    A shade that fills a 3 × 3 square is either the core of the lines, with only blends around it, or a grain.
    """
    if not may_be_blended:
        return len(np.unique(shades[is_line])) == 1
    is_plain = scipy.ndimage.minimum_filter(shades, 3) == scipy.ndimage.maximum_filter(shades, 3)
    cores = np.unique(shades[is_line & is_plain])
    if len(cores) != 1:
        return len(cores) == 0
    is_near = scipy.ndimage.maximum_filter(shades == cores[0], 2 * _WIDEST_BLEND + 1)
    return bool(is_near[is_line].mean() >= _LEAST_NEAR_CORE)


def _shades(image: Image, places: tuple[np.ndarray | slice, ...]) -> np.ndarray:
    """A number for each of these pixels, which is equal for pixels that look alike."""
    values = image.values[places]
    if image.palette is not None:
        clear = np.zeros(len(image.palette)) if image.is_transparent is None else image.is_transparent
        looks = np.unique(np.column_stack([image.palette, clear]), axis=0, return_inverse=True)[1]
        return looks.ravel()[values]
    shades = values.astype(float) @ [2.0**32, 2.0**16, 1] if image.is_coloured else values.astype(float)
    return shades if image.is_transparent is None else np.where(image.is_transparent[places], -1, shades)
