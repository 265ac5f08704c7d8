"""Images laid over a domain's bounding box: a field from grey values, and grains from labels."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import scipy.ndimage

from ..errors import warn
from ..grids.grid import Grid
from ..images.formats import is_raw_scan
from ..images.keys import BY_FORMAT, LabelKeys
from ..runtime.exchange import runs_of
from .depths import Depths
from .frame import Frame
from .gaps import fill_gaps
from .images import share_image
from .labels import read_labels
from .regions import first_in_parts
from .shapes import REACH, Structure, cut_profile
from .tallies import sizes_in_mesh

_POINTS_AT_ONCE = 1 << 18
#: Filling a gap draws a warning if a label has to reach further than this many pixels,
_GAP_PIXELS = 4
#: and further than this share of the mean grain's size.
_GAP_SHARE = 0.25


class GreyField:
    """Interpolates linearly between the pixels' centres. A picture's black and white map to `levels`.

    An array of numbers is taken as it is, unless the case gives the levels (`is_given`): then 0 and 1 map to them.
    Building it and calling it are collective.
    """

    def __init__(
        self, path: Path, grid: Grid, levels: Sequence[float], is_given: bool, array: str | None = None
    ) -> None:
        image = share_image(path, grid.comm, array)
        self._greys = image.pixels
        if image.is_coloured:
            self._greys = image.pixels.mapped(lambda colours: colours.mean(axis=-1), float)
        elif image.palette is not None:
            self._greys = image.pixels.mapped(image.palette.mean(axis=1).take, float)
        self._black = 0.0
        self._scale = 1.0
        if image.white or is_given:
            self._black = levels[0]
            self._scale = (levels[1] - levels[0]) / (image.white or 1)
        self._frame = Frame(self._greys.layout, grid, path.name)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        frame = self._frame
        layout = self._greys.layout
        values = np.empty(len(points))
        starts = range(0, max(len(points), 1), _POINTS_AT_ONCE)
        parts = [slice(start, start + _POINTS_AT_ONCE) for start in starts]
        bricks = np.concatenate([frame.bricks(frame.indices(points[part])) for part in parts])
        excerpt = self._greys.near(bricks, 1, frame.wraps)
        order = np.argsort(bricks, kind="stable")
        by_brick = np.split(order, runs_of(bricks[order])[1:-1]) if len(order) else []
        for chosen in by_brick:
            low, high = layout.box(bricks[chosen[0]])
            window = excerpt.window(low - 1, high + 1, float)
            indices = frame.indices(points[chosen]) - (low - 1)
            values[chosen] = scipy.ndimage.map_coordinates(window, indices.T, order=1, mode="nearest")
        return self._black + self._scale * values


class LabelledGrains(Structure):
    """Each grain follows the smoothed distance to the rim of its pixels. Building it is collective."""

    samples_every_node = False

    def __init__(self, path: Path, grid: Grid, epsilon: float, keys: LabelKeys = BY_FORMAT) -> None:
        self.numbers, fields, orientations = read_labels(path, grid.comm, keys)
        self.euler_angles = orientations.euler_angles if orientations else None
        self.symmetry = orientations.symmetry if orientations else None
        self._frame = frame = Frame(fields.layout, grid, path.name)
        grain_size = (np.prod(fields.layout.shape * frame.sides) / len(self.numbers)) ** (1 / grid.dimension)
        furthest_filled = fill_gaps(fields, frame.sides)
        if furthest_filled > max(_GAP_PIXELS * frame.sides.max(), _GAP_SHARE * grain_size):
            fault = "no label (0 or black)"
            cure = "If it is a grain, give it a number from 1 on."
            if is_raw_scan(path):
                fault = "only unindexed points or tiny grains"
                cure = "To keep tiny ones, lower grains.least_points."
            warn(
                f"{path.name} has a region as large as a grain with {fault}, which is filled from its "
                f"neighbours. {cure}"
            )
        if field := first_in_parts(fields, frame.wraps):
            message = (
                f"{path.name}: label {self.numbers[field - 1]} covers separate regions, which count as one grain and "
                "merge if they meet. If they are different grains, give each a number or colour of its own."
            )
            if not frame.wraps.all():
                message += " If the image is periodic, set mesh.periodic."
            warn(message)
        self.sizes = sizes_in_mesh(fields, len(self.numbers), frame, grid)
        self._depths = Depths(fields, frame, epsilon)
        self._epsilon = epsilon

    def prepare(self, cells: Iterable[np.ndarray]) -> None:
        bricks = [np.empty(0, np.int64)]
        widest = 0.0
        for corners in cells:
            bricks.append(np.unique(self._frame.bricks(self._frame.indices(corners[:, 0]))))
            widest = max(widest, np.abs(corners - corners[:, :1]).max(initial=0))
        self._depths.fetch(np.concatenate(bricks), REACH * self._epsilon + widest)

    def candidates(self, centres: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        return self._depths.fields_near(centres, REACH * self._epsilon + radius)

    def values(self, points: np.ndarray, fields: np.ndarray) -> np.ndarray:
        return cut_profile(self._depths.at(points, fields, REACH * self._epsilon), self._epsilon)
