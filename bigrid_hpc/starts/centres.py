"""Whether listed centres belong to the mesh, and why a centre's grain may be lost."""

import numpy as np

from ..errors import InputError, warn
from ..grids.grid import Grid
from ..runtime.point_search import point_tree
from ..transfer.sampling import contains
from .accounting import lost, too_narrow

#: If random centres would cluster as tightly with less than this probability, their units are probably wrong.
_UNLIKELY = 1e-3
#: Centres may span this many periods without a warning.
_MOST_PERIODS = 1.1
_CURE = "Give both in the same units and from the same origin (mesh.size, mesh.origin)."


def check_place(centres: np.ndarray, grid: Grid) -> None:
    """Refuses centres far outside the mesh, and warns if their units or origin seem to differ from the mesh's."""
    low, high = grid.bounds
    middle = (low + high) / 2
    sides = np.ptp(grid.bounds, axis=0)
    mesh = f"the mesh, which spans {_shown(low)} to {_shown(high)}"
    is_far = ((centres < low - sides.max()) | (centres > high + sides.max())).any(axis=1)
    if is_far.any():
        raise InputError(
            f"grains.points: centre {is_far.argmax() + 1}, {centres[is_far][0].tolist()}, lies far outside {mesh}. "
            + _CURE
        )
    first = centres.min(axis=0)
    last = centres.max(axis=0)
    count = len(centres)
    span = f"grains.points: the centres span {_shown(first)} to {_shown(last)}"
    shares = (last - first) / sides
    is_outside = ((np.abs(centres - middle) > (0.5 + 1e-9) * sides) & (grid.periods == 0)).any(axis=1)
    # A cluster around the middle is a way to draw a junction, so only one that lies off the middle is suspect.
    is_aside = (np.maximum(first - middle, middle - last) > sides / 8).any()
    if 2 * np.count_nonzero(is_outside) >= count:
        warn(f"{span}, and {np.count_nonzero(is_outside)} of {count} lie outside {mesh}. {_CURE}")
    elif (shares[grid.periods > 0] > _MOST_PERIODS).any():
        warn(f"{span}, so they wrap around {mesh}. {_CURE}")
    elif is_aside and shares.max() < 0.5 and _chance_of_cluster(shares.max(), count, grid.dimension) < _UNLIKELY:
        warn(f"{span}, only a small part of {mesh}. {_CURE}")


def warn_of_lost(centres: np.ndarray, is_lost: np.ndarray, grid: Grid, epsilon: float, has_particles: bool) -> None:
    """Collective. Warns of lost Voronoi grains, with the likely cause. The centres are wrapped into any periods."""
    numbers = np.arange(1, len(centres) + 1)
    is_outside = is_lost.copy()
    is_outside[is_lost] = ~contains(grid, centres[is_lost])
    if is_outside.any():
        warn(f"{lost(numbers, is_outside)}, whose centres lie outside the mesh. {_CURE}")
    if (is_inside := is_lost & ~is_outside).any():
        # A Voronoi cell is at least as wide as the distance from its centre to the nearest other.
        widths = np.zeros(len(centres))
        widths[is_inside] = point_tree(centres).query(centres[is_inside], [2])[0][:, 0]
        cause = too_narrow(widths[is_inside].min(), epsilon)
        if has_particles:
            cause += " Or particles cover them."
        warn(f"{lost(numbers, is_inside, widths)} (the largest first). {cause}")


def _chance_of_cluster(share: float, count: int, dimension: int) -> float:
    """A bound on the probability that `count` uniform random points span at most this share of every side."""
    return (count * share ** (count - 1)) ** dimension


def _shown(point: np.ndarray) -> list[float]:
    return [float(f"{along:.6g}") for along in point]
