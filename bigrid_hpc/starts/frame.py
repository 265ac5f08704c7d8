"""Where an image's pixels lie in the domain."""

import numpy as np

from ..errors import InputError, warn
from ..grids.grid import Grid
from .bricks import Layout

#: A warning tells if the image is scaled by this factor more along one axis than along another.
_MOST_STRETCH = 1.02


class Frame:
    """Pixels that fill the grid's bounding box."""

    def __init__(self, layout: Layout, grid: Grid, name: str) -> None:
        shape = layout.shape
        if len(shape) != grid.dimension:
            raise InputError(
                f"{name} is {len(shape)}D, but the mesh is {grid.dimension}D. Use a "
                f"{'box' if len(shape) == 3 else 'rectangle'}."
            )
        self._layout = layout
        self.wraps = grid.periods > 0
        self.low = grid.bounds[0]
        self.sides = np.ptp(grid.bounds, axis=0) / shape
        scales = self.sides / layout.proportions
        if scales.max() > _MOST_STRETCH * scales.min():
            size = ", ".join(f"{length:.6g}" for length in shape * layout.proportions * scales[0])
            aim = "square pixels" if np.ptp(layout.proportions) == 0 else "the proportions that it states"
            warn(f"{name} is stretched to fill the mesh. For {aim}, use size = [{size}].")

    def indices(self, points: np.ndarray) -> np.ndarray:
        """The points in pixel coordinates, wrapped or clipped into the image. Whole numbers are the pixels' centres."""
        along = (points - self.low) / self.sides
        shape = self._layout.shape
        return np.where(self.wraps, along % shape, along.clip(0, shape)) - 0.5

    def bricks(self, indices: np.ndarray) -> np.ndarray:
        """The number of the brick around each point, given in pixel coordinates."""
        return self._layout.holding(np.minimum((indices + 0.5).astype(np.int64), self._layout.shape - 1))
