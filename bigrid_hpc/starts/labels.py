"""What an image's pixels mean as grains. Each rank interprets its own bricks."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..errors import InputError, warn
from ..images.keys import BY_FORMAT, LabelKeys
from .bricks import Bricks
from .images import SharedImage, share_labels
from .lines import drawn_lines
from .segmentation import GrainOrientations
from .texture import blended_share, is_photograph, plain_pixels

#: A picture counts as anti-aliased if this share of the changes between pixels are mixtures of their neighbours. The
#: share is higher for greys, since a third of them lie between two others by chance, and a palette is often a ramp.
_BLENDED_GREYS = 0.3
_BLENDED_COLOURS = 0.05
#: In an anti-aliased picture, a pixel surely belongs to a grain if it lies in a square of one colour with this side.
_PLAIN_SIDE = 3
#: Such pixels must be more than this share of the picture, or it is not taken for anti-aliased.
_LEAST_PLAIN = 0.4
#: In pixels. Blends that fill a square of this side are too wide for an anti-aliased edge.
_WIDE_BLEND = 20
#: A picture is a photograph if more than this share of its blends are that wide.
_MOST_WIDE = 0.2
#: How many labels a message names.
_NAMED = 3
_FILLED = (
    "and filled from the grains beside them. If they are grains, save the labels as a NumPy .npy file, which is taken "
    "as it is."
)


class Labels(NamedTuple):
    numbers: np.ndarray  # of the grains, rising
    fields: Bricks  # for each pixel, its grain's place among them from 1, or 0 for none
    orientations: GrainOrientations | None


def count_labels(path: Path, comm: MPI.Comm, keys: LabelKeys = BY_FORMAT) -> int:
    """Collective. The number of grains in an image, without the warnings of `read_labels`."""
    return len(_interpreted(path, comm, keys)[0].numbers)


def read_labels(path: Path, comm: MPI.Comm, keys: LabelKeys = BY_FORMAT) -> Labels:
    """Collective. The grains of an image. Colours are numbered from 1 in the order of their red, green and blue."""
    labels, notes = _interpreted(path, comm, keys)
    for note in notes:
        warn(f"{path.name}: {note}")
    return labels


def labels_in(pixels: np.ndarray) -> np.ndarray:
    """The distinct positive values, sorted. Labels come in runs, so only the first of each run is looked at."""
    line = pixels.ravel()
    found = np.unique(np.concatenate([line[:1], line[1:][line[1:] != line[:-1]]])).astype(np.int64)
    return found[found > 0]


def _values(image: SharedImage) -> Bricks:
    """One finite number for each pixel. A colour is packed into 16 bits for each channel."""
    pixels = image.pixels
    if image.is_coloured:
        return pixels.mapped(lambda colours: colours.astype(np.int64) @ [1 << 32, 1 << 16, 1], np.int64)
    if pixels.own.dtype.kind == "f":
        return pixels.mapped(lambda values: np.nan_to_num(values, posinf=0, neginf=0), pixels.own.dtype)
    return pixels


def _interpreted(path: Path, comm: MPI.Comm, keys: LabelKeys) -> tuple[Labels, list[str]]:
    """The labels, and what was guessed on the way."""
    image = share_labels(path, comm, keys)
    notes = list(image.notes)
    values = _values(image)
    is_picture = image.is_coloured or image.white is not None or image.palette is not None
    if not image.orientations:
        _refuse_photograph(values, image, path)
    known = _distinct(values)
    if is_picture and (plain := _without_blends(values, image, len(known))):
        if _has_wide_blends(values, plain):
            raise _photograph(path)
        values = plain
        shades = len(known)
        known = _distinct(plain)
        notes.append(f"{shades - len(known)} thin shades are taken for blended edges, {_FILLED}")
    _refuse_too_few(known, path)
    fields = values.mapped(functools.partial(_places, known), np.min_scalar_type(len(known)))
    if is_picture and (is_line := drawn_lines(fields, len(known) + 1)).any():
        named = ", ".join(_name(value, image) for value in known[is_line[1:]][:_NAMED])
        more = ", …" if is_line.sum() > _NAMED else ""
        notes.append(f"the pixels of {named}{more} are taken for drawn boundary lines, {_FILLED}")
        known = known[~is_line[1:]]
        places = np.where(is_line, 0, np.cumsum(~is_line) - 1)
        fields = fields.mapped(places.take, fields.own.dtype)
    numbers = np.arange(1, len(known) + 1) if image.is_coloured else known - image.shift
    orientations = image.orientations.of(numbers) if image.orientations else None
    if orientations:
        notes += orientations.notes
    return Labels(numbers, fields, orientations), notes


def _refuse_photograph(values: Bricks, image: SharedImage, path: Path) -> None:
    has_fractions = values.own.dtype.kind == "f" and any((brick != np.rint(brick)).any() for brick in values)
    if (
        values.layout.comm.allreduce(has_fractions)
        or path.suffix.lower() in (".jpg", ".jpeg")
        or is_photograph(values, functools.partial(_channels, image))
    ):
        raise _photograph(path)


def _photograph(path: Path) -> InputError:
    return InputError(
        f"{path} looks like a photograph or a continuous field, not labels. Segment it, so that all pixels of a "
        "grain have one whole number or colour, and save it without loss, as PNG or TIFF."
    )


def _refuse_too_few(known: np.ndarray, path: Path) -> None:
    if len(known) < 2:
        raise InputError(
            f"{path} has fewer than two grains: 0 and black mean no label. Give each grain a number from 1 on, or a "
            "colour of its own, or set grains.zero_is_grain = true if 0 or black is one. A picture of boundaries needs "
            "thin, closed lines that meet at junctions."
        )


def _without_blends(values: Bricks, image: SharedImage, count: int) -> Bricks | None:
    """Collective. The values with 0 on anti-aliased edges, or None if the edges are sharp.

    `count` is the number of distinct values. Each pixel is judged by its surroundings and not by its value, since a
    blend may happen to equal some grain's shade.
    """
    least = _BLENDED_COLOURS if image.is_coloured else _BLENDED_GREYS
    if blended_share(values, functools.partial(_channels, image)) < least:
        return None
    plain = Bricks(values.layout, values.own.copy())
    kept = 0
    for is_plain, brick in zip(plain_pixels(values, _PLAIN_SIDE), plain, strict=True):
        brick[~is_plain] = 0
        kept += int(np.count_nonzero(is_plain))
    grains = len(_distinct(plain))
    # A thin twin's grey may also lie between those of its neighbours. But the greys of true blends outnumber the
    # grains, or take up half of the greys that no grain has.
    unused_greys = (image.white or 255) - grains
    least_blends = 1 if image.is_coloured else min(grains, unused_greys // 2)
    is_blended = count - grains >= least_blends
    if is_blended and values.layout.comm.allreduce(kept) > _LEAST_PLAIN * values.layout.shape.prod():
        return plain
    return None


def _has_wide_blends(values: Bricks, plain: Bricks) -> bool:
    """Collective. Whether the blends fill whole areas, as in a photograph with a plain margin."""
    is_blend = Bricks(values.layout, (values.own != plain.own).view(np.uint8))
    counts = np.zeros(2, np.int64)
    for is_wide, brick in zip(plain_pixels(is_blend, _WIDE_BLEND), is_blend, strict=True):
        counts += np.count_nonzero(brick[is_wide]), np.count_nonzero(brick)
    wide, blends = values.layout.comm.allreduce(counts)
    return bool(wide > _MOST_WIDE * blends)


def _distinct(values: Bricks) -> np.ndarray:
    """Collective. The distinct positive values of the whole image, sorted."""
    mine = np.unique(np.concatenate([np.empty(0, np.int64), *map(labels_in, values)]))
    return values.layout.comm.allreduce(mine, op=np.union1d)


def _places(known: np.ndarray, brick: np.ndarray) -> np.ndarray:
    """Each pixel's place among the sorted `known` values, counted from 1, or 0 if it is none of them."""
    labels = brick.astype(np.int64)
    places = np.searchsorted(known, labels).clip(max=len(known) - 1)
    return np.where(known[places] == labels, places + 1, 0)


def _channels(image: SharedImage, values: np.ndarray) -> np.ndarray:
    """The red, green and blue, or the grey, of values from `_values`, along a new last axis."""
    if image.is_coloured:
        return (values[..., None] >> [32, 16, 0] & 0xFFFF).astype(float)
    if image.palette is not None:
        return image.palette.take(values, axis=0, mode="clip").astype(float)
    return values[..., None].astype(float)


def _name(value: np.integer, image: SharedImage) -> str:
    if image.is_coloured:
        return f"colour {tuple(_channels(image, np.array(value)).astype(int).tolist())}"
    return f"label {value - image.shift}"
