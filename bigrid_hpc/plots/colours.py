"""The colours of a grain map, and the key to those of orientations."""

import dataclasses
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb
from matplotlib.patches import Polygon

from ..model.orientations import from_euler
from ..model.pole_figures import TRIANGLES, direction_colours, ipf_colours
from ..output.stored_grains import StoredGrains
from .raster import Raster

_CORNER_NAMES = {"cubic": ("001", "101", "111"), "hexagonal": ("0001", r"$2\bar1\bar10$", r"$10\bar10$")}
_KEY_PIXELS = 300
#: The share of a grain's brightness that a boundary takes.
_DARKENING = 0.8
#: Steps from one grain's number to the next: the inverse golden and plastic ratios, whose multiples spread evenly.
_HUE_STEP, _SATURATION_STEP = 0.6180339887, 0.7548776662


class Direction(NamedTuple):
    """A direction in the sample's coordinates."""

    name: str
    vector: tuple[float, ...]


NORMAL = Direction("z", (0, 0, 1))


@dataclasses.dataclass(frozen=True)
class GrainColours:
    """Colours grains by the inverse pole figure if they have orientations, and otherwise by their numbers."""

    grains: StoredGrains
    direction: Direction = NORMAL

    @property
    def has_key(self) -> bool:
        return self.grains.euler_angles is not None

    def picture(self, raster: Raster) -> np.ndarray:
        """Red, green, blue and opacity for each pixel. Particles are black."""
        assert raster.boundaries is not None
        is_inside = np.isfinite(raster.values)
        numbers, places = np.unique(raster.values[is_inside].astype(np.int64), return_inverse=True)
        colours = np.zeros((len(numbers), 3))
        is_grain = ~self.grains.is_particle(numbers)
        if is_grain.any():
            colours[is_grain] = self._of(numbers[is_grain])
        pixels = np.zeros((*is_inside.shape, 4))
        pixels[is_inside, :3] = colours[places] * (1 - _DARKENING * raster.boundaries[is_inside, None] ** 2)
        pixels[is_inside, 3] = 1
        return pixels.clip(0, 1)

    def _of(self, numbers: np.ndarray) -> np.ndarray:
        grains = self.grains
        if grains.euler_angles is not None:
            orientations = from_euler(grains.euler_angles[grains.rows(numbers)])
            return ipf_colours(orientations, grains.symmetry, self.direction.vector)
        # Grains with near numbers get unlike colours.
        hues = numbers * _HUE_STEP % 1
        saturations = 0.25 + 0.45 * (numbers * _SATURATION_STEP % 1)
        return hsv_to_rgb(np.column_stack([hues, saturations, np.full(len(numbers), 0.95)]))

    def draw_key(self, axes: Axes) -> None:
        """Draws the colour of each crystal direction, in stereographic projection."""
        symmetry = self.grains.symmetry
        if symmetry in TRIANGLES:
            _draw_triangle(axes, symmetry)
        else:
            _draw_hemispheres(axes)
        axes.set_title(f"crystal direction\nalong {self.direction.name}", fontsize="medium")
        axes.set_axis_off()


def _draw_triangle(axes: Axes, symmetry: str) -> None:
    corners = TRIANGLES[symmetry]
    shares = np.linspace(0, 1, 30)[:, None]
    sides = zip(corners, corners[[1, 2, 0]], strict=True)
    border = np.vstack([start + shares * (end - start) for start, end in sides])
    outline = _projected(border / np.linalg.norm(border, axis=1, keepdims=True))
    _fill(axes, outline, symmetry)
    for name, corner, offset in zip(_CORNER_NAMES[symmetry], _projected(corners), (-10, -10, 8), strict=True):
        axes.annotate(name, corner, xytext=(0, offset), textcoords="offset points", ha="center", va="center")
    width, height = outline.max(axis=0)
    axes.set(xlim=(-0.2 * width, 1.2 * width), ylim=(-0.2 * width, height + 0.2 * width))


def _draw_hemispheres(axes: Axes) -> None:
    angles = np.linspace(0, 2 * np.pi, 120)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    for pole, name, height in ((1, "001", 0.0), (-1, r"$00\bar1$", -2.5)):
        _fill(axes, circle, "none", pole, height)
        axes.text(0, height, name, ha="center", va="center", color="black" if pole > 0 else "white")
        axes.text(1.05, height, "100", va="center")
        axes.text(0, height + 1.05, "010", ha="center", va="bottom")
    axes.set(xlim=(-1.2, 1.8), ylim=(-3.6, 1.5))


def _fill(axes: Axes, outline: np.ndarray, symmetry: str, pole: int = 1, height: float = 0.0) -> None:
    """Colours the inside of `outline` in the projection about the upper or lower `pole`, shifted up by `height`."""
    left, bottom = outline.min(axis=0)
    right, top = outline.max(axis=0)
    x, y = np.meshgrid(np.linspace(left, right, _KEY_PIXELS), np.linspace(bottom, top, _KEY_PIXELS))
    directions = np.dstack([2 * x, 2 * y, pole * (1 - x**2 - y**2)]) / (1 + x**2 + y**2)[..., None]
    colours = direction_colours(directions.reshape(-1, 3), symmetry).reshape(directions.shape)
    image = axes.imshow(colours, origin="lower", extent=(left, right, bottom + height, top + height))
    image.set_clip_path(axes.add_patch(Polygon(outline + (0, height), fill=False, linewidth=0.8)))


def _projected(directions: np.ndarray) -> np.ndarray:
    """The stereographic projection of unit vectors."""
    return directions[:, :2] / (1 + directions[:, 2:])
