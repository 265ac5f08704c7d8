"""Compares the grains at t = 0 with those of the input, and words the differences."""

from typing import NamedTuple

import numpy as np

#: A volume that is off by more than this share is reported.
_CHANGED = 0.1
#: In units of ε. A grain this wide has a core that its boundaries leave alone.
_KEPT_WIDTH = 3.0
#: How many grains a message names.
_NAMED = 3


class Sizes(NamedTuple):
    """The size of each grain in the input file."""

    volumes: np.ndarray
    doubts: np.ndarray  # how far the volumes may be off
    widths: np.ndarray  # twice the volume over the surface, which is a slab's thickness
    are_specks: np.ndarray  # whether they have too few pixels to have a shape


def lost_or_changed(numbers: np.ndarray, given: Sizes, volumes: np.ndarray, epsilon: float) -> str | None:
    """A warning about the grains whose volumes differ from the input's, or None if none does.

    `volumes` are those at t = 0, with 0 for a lost grain. A grain outside the mesh does not count as lost.
    """
    is_off = np.abs(volumes - given.volumes) > _CHANGED * given.volumes + given.doubts
    is_lost = is_off & (volumes == 0)
    is_changed = is_off & ~is_lost
    if not is_off.any():
        return None
    counts = []
    largest = []
    if is_lost.any():
        counts.append(f"{_count(is_lost)} lost")
        named = (f"{numbers[k]} (volume {given.volumes[k]:.4g})" for k in _largest(is_lost, given.volumes))
        largest.append(f"Largest lost: {', '.join(named)}.")
    if is_changed.any():
        counts.append(f"{_count(is_changed)} changed in volume by over a tenth")
        named = (
            f"{numbers[k]} (from {given.volumes[k]:.4g} to {volumes[k]:.4g})"
            for k in _largest(is_changed, given.volumes)
        )
        largest.append(f"Largest changed: {', '.join(named)}.")
    is_narrow = is_off & (given.widths < _KEPT_WIDTH * epsilon)
    cures = [too_narrow(given.widths[is_narrow].min(), epsilon)] if is_narrow.any() else []
    if (is_off & given.are_specks).any():
        cures.append("To keep the volumes of grains of a few pixels, enlarge the image too, by repeating each pixel.")
    cure = " ".join(cures) or "Refine the mesh, or lower epsilon."
    return (
        f"of the file's {np.count_nonzero(given.volumes)} grains, {' and '.join(counts)} at t = 0. They make up "
        f"{100 * given.volumes[is_off].sum() / given.volumes.sum():.2g}% of it. {' '.join(largest)} {cure}"
    )


def lost(numbers: np.ndarray, is_lost: np.ndarray, sizes: np.ndarray | None = None) -> str:
    """The start of a warning about lost grains. It names the largest by `sizes`, or else the first."""
    named = _largest(is_lost, np.zeros(len(numbers)) if sizes is None else sizes)
    more = ", …" if np.count_nonzero(is_lost) > len(named) else ""
    return f"of the {len(numbers)} grains, {_count(is_lost)} lost at t = 0: {', '.join(map(str, numbers[named]))}{more}"


def too_narrow(width: float, epsilon: float) -> str:
    """A sentence that suggests an ε for the narrowest grain's width, with 5% to spare for its rounding."""
    enough = min(0.95 * width / _KEPT_WIDTH, epsilon / 2)
    return (
        f"They are too narrow for epsilon = {epsilon:g}; epsilon = {enough:.2g} would "
        "keep them, on a mesh that resolves it."
    )


def _count(is_chosen: np.ndarray) -> str:
    count = np.count_nonzero(is_chosen)
    return f"{count} {'is' if count == 1 else 'are'}"


def _largest(is_chosen: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    chosen = np.flatnonzero(is_chosen)
    return chosen[np.argsort(-sizes[chosen], kind="stable")[:_NAMED]]
