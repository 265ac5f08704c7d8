"""Where the points of a raw scan lie. Their coordinates decide, since cropping and thinning leave a header stale."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .crystallography import Orientations
from .image import Image, Placement, without_flat_z
from .point_tables import point_numbers

#: Headers round their steps, by at most this share.
_STEP_SLACK = 0.02
#: In steps: how far rounding may move a coordinate. It is less than the half step that shifts a hexagonal grid's rows.
_ROUNDING = 0.4
#: A grid with more places than this for each point is only the rounding of scattered coordinates.
_SPARSEST = 50
#: The pixels along the mean distance between scattered points.
_PIXELS_BETWEEN = 4


class Grid(NamedTuple):
    """The places along x, y and perhaps z. On a hexagonal grid, x goes in half steps, and a point is two pixels."""

    counts: tuple[int, ...]
    steps: tuple[float, ...]
    is_hexagonal: bool = False
    is_scattered: bool = False  # then these are the pixels that sample the points

    @property
    def placement(self) -> Placement:
        shape = without_flat_z((self.counts[0] + self.is_hexagonal, *self.counts[1:]))
        return Placement(shape, self.steps[: len(shape)])

    @property
    def point_count(self) -> int:
        return math.prod(self.counts) // (1 + self.is_hexagonal)

    def __str__(self) -> str:
        width = 1 + self.is_hexagonal
        counts = without_flat_z((-(-self.counts[0] // width), *self.counts[1:]))
        kind = "hexagonal grid" if self.is_hexagonal else "grid"
        return f"a {kind} of {' × '.join(map(str, counts))} with a step of {width * self.steps[0]:g}"


def stated_grid(counts: Sequence[float], steps: Sequence[float], is_hexagonal: bool = False) -> Grid | None:
    """The grid of a header, or None if it lacks a number, which is given as 0."""
    if not all(count >= 1 for count in counts) or not all(0 < step < math.inf for step in steps):
        return None
    return Grid(tuple(map(int, counts)), tuple(steps), is_hexagonal)


def in_order(stated: Grid | None, count: int) -> np.ndarray:
    """(point, axis): the coordinates of points that have none, and so fill a square grid row by row."""
    if not stated or stated.is_hexagonal:
        raise InputError("has neither coordinates for its points nor a square grid in its header. Export it again.")
    if count > stated.point_count:
        raise InputError(f"has {count:,} points, which is too many for {stated}, as it states. Export it again.")
    return np.column_stack(np.unravel_index(np.arange(count), stated.counts, order="F")) * stated.steps


def grid_of(stated: Grid | None, sample: np.ndarray, coordinates: Callable[[], np.ndarray]) -> Grid:
    """The `stated` grid if the `sample` of the first rows and the last point bears it out. Only else are all read."""
    if stated and _spans(sample, stated):
        return stated
    every = coordinates()
    if not np.isfinite(every).all():
        raise InputError("has a point whose coordinates are not numbers. Export it again.")
    fitted = _fitted(every, stated, by_length=True)
    if not fitted or fitted.point_count + fitted.is_hexagonal < len(every):
        fitted = _fitted(every, stated, by_length=False) or fitted
    if fitted and fitted.point_count <= _SPARSEST * len(every):
        return fitted
    if stated or not np.ptp(every[:, :2], axis=0).all() or np.ptp(every[:, 2:], axis=0).any():
        raise _on_no_grid()
    sides = np.ptp(every[:, :2], axis=0)
    counts = np.ceil(_PIXELS_BETWEEN * np.minimum(sides / math.sqrt(sides.prod() / len(every)), len(every)))
    return Grid(tuple(int(count) + 1 for count in counts), tuple((sides / counts).tolist()), is_scattered=True)


def scan_image(
    grid: Grid, stated: Grid | None, coordinates: np.ndarray, is_indexed: np.ndarray, indexed: Orientations
) -> Image:
    """The image whose pixels hold their point's row in `indexed`, from 1, or 0 for none."""
    numbers = _nearest_points(grid, coordinates) if grid.is_scattered else _points_on(grid, coordinates)
    rows = np.append(0, np.where(is_indexed, np.cumsum(is_indexed), 0)).astype(numbers.dtype)
    pixels = rows[numbers].reshape(grid.placement.shape)
    # The file's y runs down the screen. Its z is reversed too, so that the specimen is turned and not mirrored.
    pixels = np.flip(pixels, tuple(range(1, pixels.ndim)))
    notes = _notes(grid, stated, len(coordinates))
    return Image(pixels, proportions=grid.placement.spacing, orientations=indexed, notes=notes)


def _spans(sample: np.ndarray, grid: Grid) -> bool:
    """Whether these points reach across the grid, and take every place along its x."""
    if not np.isfinite(sample).all():
        return False
    in_steps = (sample - sample.min(axis=0)) / grid.steps
    x = in_steps[:, 0]
    reaches = np.abs(in_steps.max(axis=0) + 1 - np.array(grid.counts, float)).max() < _ROUNDING
    return bool(reaches and np.abs(x - np.rint(x)).max() < _ROUNDING and len(np.unique(np.rint(x))) == grid.counts[0])


def _fitted(coordinates: np.ndarray, stated: Grid | None, by_length: bool) -> Grid | None:
    counts: list[int] = []
    steps: list[float] = []
    for axis, along in enumerate(coordinates.T):
        count = _count_along(np.unique(along), stated.counts[axis] if stated else 0, by_length)
        if not count:
            return None
        step = float(f"{np.ptp(along) / (count - 1):.6g}") if count > 1 else next(iter(steps), 1.0)
        if stated and (count == 1 or abs(step - stated.steps[axis]) <= _STEP_SLACK * step):
            step = stated.steps[axis]
        counts.append(count)
        steps.append(step)
    columns, rows = (_places(coordinates[:, axis], counts[axis]) for axis in (0, 1))
    is_hexagonal = min(counts[:2]) > 1 and not np.ptp((columns + rows) % 2)
    return Grid(tuple(counts), tuple(steps), is_hexagonal)


def _count_along(values: np.ndarray, stated: int, by_length: bool) -> int | None:
    """The number of even places that these rising coordinates lie on, or None if there are no such places.

    The step is about the median gap: `by_length` if rows jitter against each other, and by number if most are cut away.
    """
    gaps = np.diff(values)
    if not len(gaps):
        return 1
    rising = np.sort(gaps)
    typical = rising[np.searchsorted(np.cumsum(rising), rising.sum() / 2) if by_length else (len(gaps) - 1) // 2]
    for strides in [np.ones(len(gaps))] * (len(values) == stated) + [np.rint(gaps / typical)]:
        places = np.append(0, np.cumsum(strides))
        if np.abs((values - values[0]) * places[-1] / np.ptp(values) - places).max() < _ROUNDING:
            return int(places[-1]) + 1
    return None


def _places(along: np.ndarray, count: int) -> np.ndarray:
    """Each point's place among `count` even ones. The step is measured, since a rounded one adds up along a row."""
    return np.rint((along - along.min()) * ((count - 1) / (np.ptp(along) or 1))).astype(np.int64)


def _points_on(grid: Grid, coordinates: np.ndarray) -> np.ndarray:
    """[x, y, z]: each pixel's point, from 1, or 0 for none."""
    expected = (np.array(grid.counts, float) - 1) * grid.steps
    is_as_wide = np.abs(np.ptp(coordinates, axis=0) - expected) <= _STEP_SLACK * expected + _ROUNDING * min(grid.steps)
    if not is_as_wide.all() or grid.point_count > _SPARSEST * len(coordinates):
        raise _on_no_grid()
    places = [_places(along, count) for along, count in zip(coordinates.T, grid.counts, strict=True)]
    try:
        numbers = point_numbers(places, (grid.counts[0] + grid.is_hexagonal, *grid.counts[1:]))
    except InputError:
        raise InputError("has two points at one place of its grid. Export it again, with each point once.") from None
    if grid.is_hexagonal:
        if np.ptp((places[0] + places[1]) % 2):
            raise _on_no_grid()
        numbers[1:] += numbers[:-1].copy()
        for end, inner in ((0, 1), (-1, -2)):  # the half steps that shifted rows leave free
            numbers[end] = np.where(numbers[end], numbers[end], numbers[inner])
    return numbers


def _nearest_points(grid: Grid, coordinates: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree  # SciPy is slow to import

    points = coordinates[:, :2]
    centres = np.moveaxis(np.indices(grid.counts), 0, -1) * grid.steps + points.min(axis=0)
    numbers = (KDTree(points).query(centres)[1] + 1).astype(np.min_scalar_type(len(points)))
    if 2 * len(np.unique(numbers)) < len(points):  # most points crowd into a few pixels
        raise _on_no_grid()
    return numbers


def _notes(grid: Grid, stated: Grid | None, count: int) -> list[str]:
    if grid.is_scattered:
        return [f"its {count:,} points lie on no grid, so each place in the map takes the nearest of them."]
    told = []
    if stated and grid != stated:
        told.append(f"its header states {stated}, but its points lie on {grid}, which is taken")
    if count < grid.point_count:
        told.append(f"{grid.point_count - count:,} places of its grid have no point, and are filled in")
    cure = " If it is cut short, and not cropped, copy it again." * (count < (stated or grid).point_count)
    return [f"{'; '.join(told)}.{cure}"] if told else []


def _on_no_grid() -> InputError:
    return InputError("has points that lie on no even grid, or far from the others. Export it again, as a map.")
