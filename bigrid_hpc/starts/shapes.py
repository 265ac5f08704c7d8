"""What every starting structure provides, and the two simplest: a formula for each grain, and round particles."""

import abc
import math
from collections.abc import Iterable, Sequence

import numpy as np
import sympy

from ..errors import InputError, warn
from ..grids.grid import Grid
from ..model.fields import values_at
from ..runtime.point_search import point_tree
from ..transfer.sampling import random_points
from .accounting import Sizes

#: In units of ε. Further outside a grain than this, its order parameter starts as zero.
REACH = 7.0
#: Particles that overlap are drawn again, at most this many times.
_MAX_ROUNDS = 400
#: Every rank holds all the particles, and placing them takes about 200 bytes for each.
_MOST_PARTICLES = 5_000_000
#: A warning tells if the particles' volume fraction is off by more than this share of itself.
_FRACTION_OFF = 0.05
#: A grain's formula must stay this close to ½, so it may pass 0 and 1 by a little.
_FORMULA_RANGE = 0.55


class Structure(abc.ABC):
    """The grains at t = 0. Fields count from 1, in the order of `numbers`. Only `prepare` is collective."""

    numbers: np.ndarray
    #: Whether a piece's range of values takes all nodes to find. If not, its cell's corners and centre are enough.
    samples_every_node: bool
    #: What its file says of the grains. Euler angles are Bunge's, in degrees.
    sizes: Sizes | None = None
    euler_angles: np.ndarray | None = None
    symmetry: str | None = None

    def prepare(self, cells: Iterable[np.ndarray]) -> None:  # noqa: B027 (most structures need no preparing)
        """Names the cells that this rank asks about from now on, in chunks of (cell, corner, direction)."""

    @abc.abstractmethod
    def candidates(self, centres: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of an index into `centres`, and a field that may come within `radius` of that point.

        They come in the order in which `values` is quickest.
        """

    @abc.abstractmethod
    def values(self, points: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """The order parameter of each piece's field, as (piece, node). `points` is (piece, node, direction)."""


def profile(depth: np.ndarray, epsilon: float) -> np.ndarray:
    """The order parameter across a flat boundary, at this signed distance into the grain."""
    return (1 + np.tanh(depth / (math.sqrt(2) * epsilon))) / 2


def cut_profile(depths: np.ndarray, epsilon: float) -> np.ndarray:
    """`profile`, in place, for depths within ± REACH ε. It is stretched a little, to be 0 and 1 at those ends."""
    depths *= 1 / (math.sqrt(2) * epsilon)
    np.tanh(depths, out=depths)
    depths *= 0.5 / math.tanh(REACH / math.sqrt(2))
    depths += 0.5
    return depths


class FormulaGrains(Structure):
    samples_every_node = True

    def __init__(self, formulas: Sequence[sympy.Expr]) -> None:
        self._formulas = formulas
        self.numbers = np.arange(1, len(formulas) + 1)

    def candidates(self, centres: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        return np.tile(np.arange(len(centres)), len(self.numbers)), np.repeat(self.numbers, len(centres))

    def values(self, points: np.ndarray, fields: np.ndarray) -> np.ndarray:
        values = np.empty(points.shape[:2])
        for field in np.unique(fields):
            values[fields == field] = found = values_at(self._formulas[field - 1], points[fields == field])
            if not (is_fine := np.abs(found - 0.5) < _FORMULA_RANGE).all():
                raise InputError(
                    f"grains.shapes: formula {field} is {found[~is_fine][0]:.3g} at "
                    f"{points[fields == field][~is_fine][0].tolist()}. "
                    "Make it 1 in its grain and 0 outside, such as (1 + tanh(distance / (sqrt(2) * epsilon))) / 2."
                )
        return values


class Particles:
    """Random disks or spheres that do not overlap. Building it is collective."""

    def __init__(
        self, fraction: float, radius: float, grid: Grid, epsilon: float, generator: np.random.Generator
    ) -> None:
        self._radius = radius
        self._epsilon = epsilon
        self._low = grid.bounds[0]
        self._periods = grid.periods
        self._fraction = fraction
        self._count = count = _particle_count(fraction, radius, grid, epsilon)
        centres = np.empty((0, grid.dimension))
        for _ in range(_MAX_ROUNDS):
            centres = np.concatenate([centres, random_points(grid, count - len(centres), generator)])
            self._tree = point_tree(self._wrapped(centres), self._periods)
            if not len(clashes := self._tree.query_pairs(2 * radius, output_type="ndarray")):
                return
            centres = np.delete(centres, clashes[:, 1], axis=0)
        raise InputError(
            f"grains.particle_fraction: {count} particles do not fit side by side. Lower it, or their radius."
        )

    def account(self, fraction: float) -> None:
        """Warns if this fraction, as measured at t = 0, is not the one asked for."""
        if abs(fraction / self._fraction - 1) > _FRACTION_OFF:
            warn(
                f"the particles fill a fraction {fraction:.3g} of the domain, not particle_fraction = "
                f"{self._fraction:g}: with only {self._count} of them, one more or less matters, and so does where the "
                "walls cut them. Use a smaller particle_radius or a larger domain."
            )

    def reach(self, centres: np.ndarray, radius: float) -> np.ndarray:
        """The indices of the centres that lie within `radius` of a particle or its tail."""
        return np.flatnonzero(self._depths(centres, radius) > -np.inf)

    def values(self, points: np.ndarray) -> np.ndarray:
        return profile(self._depths(points, 0.0), self._epsilon)

    def _depths(self, points: np.ndarray, radius: float) -> np.ndarray:
        """The signed distance into the nearest particle, or −∞ if even its tail is further away than `radius`."""
        furthest = self._radius + REACH * self._epsilon + radius
        return self._radius - self._tree.query(self._wrapped(points), distance_upper_bound=furthest)[0]

    def _wrapped(self, points: np.ndarray) -> np.ndarray:
        periods = np.where(self._periods, self._periods, np.inf)
        return np.where(self._periods, np.maximum(points - self._low, 0) % periods, points - self._low)


def _particle_count(fraction: float, radius: float, grid: Grid, epsilon: float) -> int:
    if radius < epsilon:
        raise InputError(
            f"grains.particle_radius = {radius:g} is below epsilon = {epsilon:g}, so the particles would be all "
            "boundary. Give it in the mesh's units, and keep it above about 3 epsilon."
        )
    share = _mean_particle_volume(radius, grid, epsilon) / grid.volume
    if share > 0.5:
        raise InputError(
            f"grains.particle_radius = {radius:g} is too large: one particle would fill most of the domain. Lower it."
        )
    if fraction / share > _MOST_PARTICLES:
        raise InputError(
            f"grains.particle_fraction: that takes {fraction / share:.3g} particles, and each rank has room for "
            f"{_MOST_PARTICLES:,}. Lower it, or raise particle_radius."
        )
    return max(1, round(fraction / share))


def _mean_particle_volume(radius: float, grid: Grid, epsilon: float) -> float:
    """The expected ∫ η²/Σ η² of a particle at a random place in the bounding box, whose walls cut it.

    It is the midpoint rule over one orthant around the centre. Beside one grain, η²/Σ η² is the profile for ε/2.
    """
    sides = np.ptp(grid.bounds, axis=0)
    steps = 48
    reaches = np.minimum(radius + 3 * epsilon, np.where(grid.periods, sides / 2, sides))
    offsets = (np.moveaxis(np.indices([steps] * grid.dimension), 0, -1) + 0.5) * reaches / steps
    chances = np.where(grid.periods, 1, 1 - offsets / sides).prod(axis=-1)  # that a point so far from it is inside
    shares = profile(radius - np.linalg.norm(offsets, axis=-1), epsilon / 2)
    return float((shares * chances).mean() * (2 * reaches).prod())
