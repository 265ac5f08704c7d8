"""Whether a file's cells fill their domain once: none folded, none on top of another, and touching parts joined."""

import numpy as np

from ...errors import InputError
from ..cells import Cells, determinants, jacobians
from ..element import Lagrange
from ..search import overlaps
from .raw import SIDES

#: By dimension, the permutation from the files' order of corners to that of a tensor-product element.
_TO_TENSOR_ORDER = {2: [0, 3, 1, 2], 3: [0, 4, 3, 7, 1, 5, 2, 6]}
#: As shares of the way from a side to its cell's centre: how far inside, and outside, another cell is looked for.
_INSIDE, _OUTSIDE = 0.15, 0.01
#: A cell is flat where its Jacobian is at most this share of that of a cube with its bounding box's mean side.
_FLAT = 1e-12
#: In reference coordinates: a point this little outside a cell is in it, but for rounding.
_ROUNDING = 1e-9
#: Odd multipliers from SplitMix64, which hash a node's number.
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9], dtype=np.uint64)


def as_cells(cells: np.ndarray, coordinates: np.ndarray) -> Cells:
    """The `Cells` whose corners are given in the files' order."""
    dimension = coordinates.shape[1]
    geometry = Lagrange.linear(cells.shape[1] == dimension + 1, dimension)
    corners = cells if geometry.simplex else cells[:, _TO_TENSOR_ORDER[dimension]]
    return Cells(geometry, geometry, coordinates.take(corners, axis=0), cells)


def checked_cells(cells: np.ndarray, coordinates: np.ndarray, notes: set[str]) -> tuple[float, np.ndarray]:
    """Refuses folded or overlapping cells. Returns the mean cell size, and the sides that belong to one cell only."""
    shaped = as_cells(cells, coordinates)
    dimension = coordinates.shape[1]
    geometry = shaped.geometry
    boxes = shaped.boxes()
    points = geometry.nodes[:1] if geometry.simplex else geometry.nodes  # a simplex's Jacobian is constant
    volumes = determinants(jacobians(geometry, shaped.vertices, points))
    least = _FLAT * np.sum(boxes[:, 1] - boxes[:, 0], axis=1, keepdims=True) ** dimension / dimension**dimension
    has_one_sign = (volumes > least).all(axis=1) | (volumes < -least).all(axis=1)
    _refuse(shaped, ~has_one_sign, "flat or folded", "Mesh it again.")

    # Two cells lie on opposite sides of the side that they share if they run round it in opposite ways.
    table = np.array(SIDES[dimension, cells.shape[1]])
    keys, turns = _side_keys([cells[:, corner].ravel() for corner in table.T])
    turns *= np.repeat(np.sign(volumes[:, 0]).astype(np.int8), len(table))
    order = np.argsort(keys)
    starts = np.flatnonzero(np.append(True, np.diff(keys[order]) != 0))
    counts = np.diff(starts, append=len(order))
    is_tangled = (counts > 2) | ((counts == 2) & (np.add.reduceat(turns[order], starts) != 0))
    cure = "Move their nodes back, or mesh it again."
    _refuse(shaped, np.unique(order[starts[is_tangled]] // len(table)), "tangled or folded", cure)

    # Another cell just inside an outer side overlaps its owner. One just outside touches it without sharing nodes.
    owners, sides = np.divmod(order[starts[counts == 1]], len(table))
    outer = np.take_along_axis(cells[owners], table[sides], axis=1)
    middles = coordinates[outer].mean(axis=1)
    centres = shaped.vertices[owners].mean(axis=1)
    probes = np.concatenate([middles + _INSIDE * (centres - middles), just_outside(middles, centres)])
    probe, cell = overlaps(np.stack([probes, probes], axis=1), boxes)
    is_another = cell != owners[probe % len(owners)]
    probe = probe[is_another]
    cell = cell[is_another]
    found = shaped.holding(shaped.vertices[cell], cell).reference_points(np.arange(len(cell)), probes[probe])
    covered = probe[geometry.excess(found) < _ROUNDING]
    join = "In Gmsh, join the parts with BooleanFragments or Coherence."
    _refuse(shaped, np.unique(owners[covered[covered < len(owners)]]), "overlapping", join)
    if len(covered):
        notes.add(
            f"has parts that touch but share no nodes, near {_place(probes[covered.min()])}. Nothing crosses there, as "
            f"at a crack. {join[:-1]}, unless a crack is meant"
        )
    return float(np.abs(volumes).mean() ** (1 / dimension)), outer


def just_outside(middles: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Where to look for a cell that touches these sides without sharing nodes. `centres` are their own cells'."""
    return middles - _OUTSIDE * (centres - middles)


def _side_keys(corners: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """For each side, a key that does not depend on the order of its corners; and the way, ±1, that they run."""
    if len(corners) == 2:
        first, second = corners
        edge_keys = np.minimum(first, second) << 32 | np.maximum(first, second)
        return edge_keys, np.where(first < second, np.int8(1), np.int8(-1))
    # A face's key is the sum of its corners' hashes. It runs forwards if its lowest corner's lower neighbour is next.
    keys = np.zeros(len(corners[0]), np.uint64)
    lowest = np.minimum.reduce(corners)
    turns = np.zeros(len(corners[0]), np.int8)
    for index, corner in enumerate(corners):
        mixed = (corner + 1).view(np.uint64) * _MIXERS[0]
        keys += (mixed ^ (mixed >> np.uint64(29))) * _MIXERS[1]
        runs_forwards = corners[index - 1] > corners[(index + 1) % len(corners)]
        turns += (corner == lowest) * np.where(runs_forwards, np.int8(1), np.int8(-1))
    return keys, turns


def _refuse(cells: Cells, chosen: np.ndarray, fault: str, cure: str) -> None:
    if len(vertices := cells.vertices[chosen]):
        raise InputError(f"has {len(vertices)} {fault} cells, one near {_place(vertices[0].mean(axis=0))}. {cure}")


def _place(point: np.ndarray) -> list[float]:
    return [float(f"{along:.3g}") for along in point]
