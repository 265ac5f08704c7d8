"""What every format's reader gives."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..errors import InputError, suggestion
from .crystallography import Orientations

#: The usual names of an array of labels, in lower case. The first that a file has is taken.
LABEL_ARRAYS = ("featureids", "grainids", "grain", "labels", "material", "materialid")


@dataclasses.dataclass(frozen=True)
class Placement:
    """Where a file says that its pixels lie. Directions that the image lacks may follow in `spacing` and `origin`."""

    shape: Sequence[int]
    spacing: Sequence[float] | None = None  # in the file's own unit of length
    origin: Sequence[float] | None = None  # the first pixel's low corner


@dataclasses.dataclass(frozen=True)
class Image:
    values: np.ndarray  # [x, y, z], each index rising along its axis, in the file's own type
    is_coloured: bool = False  # then they have a last axis of red, green and blue
    white: float | None = None  # the value of full brightness in a picture; None for an array of numbers
    palette: np.ndarray | None = None  # (value, channel), from 0 to `white`
    proportions: Sequence[float] | None = None  # of a pixel's sides, if the file states them
    is_transparent: np.ndarray | None = None  # for each pixel, or for each colour of a palette; those are black
    counts_from_zero: bool = False  # whether the format numbers its grains so
    orientations: Orientations | None = None
    notes: Sequence[str] = ()  # what was guessed, as sentences for a warning

    @property
    def is_picture(self) -> bool:
        return self.is_coloured or self.white is not None or self.palette is not None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1] if self.is_coloured else self.values.shape


def cut_short() -> InputError:
    return InputError("cannot be read as an image: it is cut short. Copy or save it again.")


def without_flat_z(shape: Sequence[int]) -> tuple[int, ...]:
    """The shape without a z of length 1, since one layer of voxels is a 2D image."""
    return tuple(shape[:2] if len(shape) == 3 and shape[2] == 1 else shape)


def chosen_array(names: Sequence[str], wanted: str | None) -> str:
    """The name of the array to read: the `wanted` one, or else the first of `LABEL_ARRAYS`, or else the only one.

    Names may be paths, which match by their last parts and in any letter case. An exact match is preferred.
    """
    if not names:
        raise InputError("has no array with one number a pixel. Save the labels or the field in it.")
    for candidate in [wanted] if wanted else LABEL_ARRAYS:
        ending = "/" + candidate.strip("/")
        found = [name for name in names if f"/{name}".lower().endswith(ending.lower())]
        if wanted and (exact := [name for name in found if f"/{name}".endswith(ending)]):
            found = [name for name in exact if f"/{name}" == ending] or exact
        if len(found) == 1:
            return found[0]
        if found:
            names = found
            break
    else:
        if wanted:
            last_parts = dict.fromkeys(name.rpartition("/")[2] for name in names)
            raise InputError(f"has no array '{wanted}' with one number a pixel. {suggestion(wanted, last_parts)}")
    if len(names) > 1:
        raise InputError(f'has the arrays {", ".join(names)}. Name one beside image, as in array = "{names[0]}".')
    return names[0]
