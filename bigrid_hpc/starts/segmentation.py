"""Finds the grains of a raw scan, and the orientation of each grain of any file. All is local."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph

from ..errors import InputError
from ..images.crystallography import Orientations
from ..images.image import Image
from ..images.keys import EULER_FRAMES, LabelKeys
from ..model.orientations import from_euler, random_orientations, to_euler
from .mean_orientations import mean_orientations, nearest_copies
from .phases import symmetries_of
from .whole_images import filled, sides_of_faces

#: A warning tells if more than this share of a scan has to be filled in.
_MOSTLY_MEASURED = 0.3
_PAIRS_AT_ONCE = 1 << 18


class GrainOrientations(NamedTuple):
    numbers: np.ndarray  # rising
    euler_angles: np.ndarray  # Bunge's, in degrees
    symmetry: str
    notes: list[str]

    def of(self, numbers: np.ndarray) -> "GrainOrientations":
        """The orientations of just these grains. Those that the file gives none get a random one, and a note."""
        angles = to_euler(random_orientations(len(numbers), np.random.default_rng(0)))
        is_known = np.isin(numbers, self.numbers)
        notes = list(self.notes)
        angles[is_known] = self.euler_angles[np.searchsorted(self.numbers, numbers[is_known])]
        if not is_known.all():
            notes.append(
                f"it has no orientation for {np.count_nonzero(~is_known)} of its grains, first {numbers[~is_known][0]}"
                ", so they get random ones. To choose them, give grains.orientations."
            )
        return GrainOrientations(numbers, angles, self.symmetry, notes)


def grain_orientations(orientations: Orientations, symmetry: str | None) -> GrainOrientations | None:
    """The mean orientation of each grain, or None if there are no rows. `symmetry` is grains.symmetry."""
    assert orientations.grains is not None
    if not len(orientations.grains):
        return None
    groups, of_run, notes = symmetries_of(orientations, symmetry)
    numbers, grains = np.unique(orientations.grains, return_inverse=True)
    means = mean_orientations(from_euler(orientations.angles), groups, grains)
    return GrainOrientations(numbers, to_euler(means), of_run, notes)


def segmented(scan: Image, keys: LabelKeys) -> Image:
    """The scan as grains, within which neighbouring points differ by less than the threshold.

    Labels count from 1, in the order of the grains' first points. Unindexed points and grains of under `least_points`
    points get 0, and are filled from their neighbours later.
    """
    threshold, least_points = keys.disorientation_threshold, keys.least_points
    points = scan.orientations
    assert points is not None
    if not len(points.angles):
        raise InputError("has no indexed point. Index the scan, and export it again.")
    quaternions = from_euler(points.angles)
    groups = symmetries_of(points, keys.symmetry).groups

    def regions(pixels: np.ndarray) -> np.ndarray:
        """The region of each point. Points are neighbours across a gap too, so that a scratch splits no grain."""
        first, second = sides_of_faces(filled(pixels, scan.proportions)) - 1
        is_joined = points.phases[first] == points.phases[second]
        for start in range(0, len(first), _PAIRS_AT_ONCE):
            some = slice(start, start + _PAIRS_AT_ONCE)
            targets = quaternions[first[some]]
            copies = nearest_copies(quaternions[second[some]], targets, groups[second[some]])
            is_joined[some] &= (copies * targets).sum(axis=1) > math.cos(math.radians(threshold) / 2)
        return _components(first[is_joined], second[is_joined], len(quaternions))

    found = regions(scan.values)
    is_kept = np.bincount(found)[found] >= least_points
    if is_kept.any() and not is_kept.all():
        # The grains that were dropped are gaps now, across which others may join.
        again = regions(scan.values * np.append(False, is_kept)[scan.values])
        # Merge the two groupings: each point is an edge from its first region to its second.
        found = _components(found, len(found) + again, 2 * len(found))[found]
    numbers, grains = np.unique(found[is_kept], return_inverse=True)
    if len(numbers) < 2:
        raise InputError(
            f"has fewer than two grains of {least_points} points or more, with boundaries of {threshold:g}° or more. "
            "Lower grains.least_points; or lower grains.disorientation_threshold if grains run together, and raise it "
            "if the scan is noisy."
        )
    by_point = np.zeros(len(found) + 1, np.min_scalar_type(len(numbers)))
    by_point[1:][is_kept] = grains + 1
    labels = by_point[scan.values]
    in_map = points.angles[is_kept] + [EULER_FRAMES[keys.euler_frame or "x-right"], 0, 0]
    kept = Orientations(in_map, points.phases[is_kept], points.laue_groups, grains + 1)
    notes = [*scan.notes, *_of_filling(scan.values, labels, least_points)]
    return dataclasses.replace(scan, values=labels, orientations=kept, notes=notes)


def _components(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """The component of each vertex, in the graph with these edges. They are numbered by their lowest vertices."""
    graph = scipy.sparse.coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def _of_filling(points: np.ndarray, labels: np.ndarray, least_points: int) -> list[str]:
    """A note if much of the scan has no label, and so has to be filled in."""
    unindexed = np.mean(points == 0)
    unlabelled = np.mean(labels == 0)
    if unlabelled <= _MOSTLY_MEASURED:
        return []
    return [
        f"{unindexed:.0%} of it is not indexed, and {unlabelled - unindexed:.0%} lies in grains of under "
        f"{least_points} points. All that is filled from the other grains. To keep more, lower grains.least_points or "
        "raise grains.disorientation_threshold."
    ]
