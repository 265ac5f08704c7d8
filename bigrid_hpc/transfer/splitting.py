"""Cells as simplices, which is how a supermesh clips them, and the quadrature that its pieces then need."""

import dataclasses
import itertools
import math

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..grids.cells import Cells, Shape, determinants, jacobians, shape_of
from ..grids.element import Lagrange, quadrature

#: A face that is bent by less than this share of its cell is flat but for rounding.
_FLAT = 1e-9
#: Where the integrands are not polynomials, the rule is raised until a cell's integrals err by less than this share.
_TOLERANCE = 1e-8
#: But by no more than this many degrees.
_MOST_EXTRA_DEGREES = 40
#: The rule is tried on this many of each rank's most distorted cells.
_TRIED_CELLS = 16
_CELLS_AT_ONCE = 20_000

#: By dimension, the simplices of a square and of a cube, as vertices of `Lagrange.linear`.
_CUBE_SPLITS = {
    2: [[0, 1, 2], [3, 2, 1]],
    3: [[0, 1, 2, 4], [3, 1, 2, 7], [5, 1, 4, 7], [6, 2, 4, 7], [1, 2, 4, 7]],
}
_CURE = "Use triangles or tetrahedra"


@dataclasses.dataclass(frozen=True)
class Splitting:
    #: (simplex, corner): a cell's vertices.
    simplices: np.ndarray
    #: The first vertex, and its neighbour along each reference direction.
    axes: np.ndarray
    is_affine: bool
    #: The total degree of the basis on an affine cell.
    degree: int
    #: What a rule on the simplices needs beyond that, since the basis of other cells is not polynomial.
    extra_degree: int = 0

    @classmethod
    def of(cls, cells: Cells, comm: MPI.Comm) -> "Splitting":
        """Collective. It refuses cells that simplices cannot fill."""
        geometry = cells.geometry
        dimension = geometry.dimension
        axes = geometry.nearest(Lagrange.linear(True, dimension).nodes)
        if geometry.simplex:
            return cls(axes[None], axes, True, cells.element.degree)
        simplices = np.array(_CUBE_SPLITS[dimension])
        degree = dimension * cells.element.degree
        batches = np.array_split(cells.vertices, len(cells) // _CELLS_AT_ONCE + 1)
        if not comm.allreduce(any(shape_of(geometry, some) == Shape.CURVED for some in batches)):
            return cls(simplices, axes, True, degree)
        evenness = np.concatenate([_evenness(geometry, some) for some in batches])
        if count := comm.allreduce(int((evenness <= 0).sum())):
            raise InputError(f"a supermesh needs convex cells, and {count} are not. {_CURE}, or mend those cells.")
        if dimension == 3 and (count := comm.allreduce(sum(int(_is_bent(geometry, some).sum()) for some in batches))):
            raise InputError(
                f"a supermesh needs hexahedra with flat faces, and {count} have a bent one. Use tetrahedra."
            )
        worst = cells.vertices[np.argsort(evenness)[:_TRIED_CELLS]]
        tried = cells.holding(worst, worst)
        for extra in range(0, _MOST_EXTRA_DEGREES + 1, 2):
            if comm.allreduce(_quadrature_error(tried, simplices, 2 * degree + extra), op=MPI.MAX) < _TOLERANCE:
                return cls(simplices, axes, False, degree, extra)
        raise InputError(
            f"some cells are so far from parallelograms that a supermesh cannot integrate over them to {_TOLERANCE:g}. "
            f"{_CURE}, or refine the mesh."
        )


def _evenness(geometry: Lagrange, vertices: np.ndarray) -> np.ndarray:
    """Each cell's least Jacobian at a corner over its largest: 1 for a parallelogram, and positive if it is convex."""
    measures = determinants(jacobians(geometry, vertices, geometry.nodes))
    measures *= np.sign(measures.sum(axis=1, keepdims=True))
    return measures.min(axis=1) / np.maximum(measures.max(axis=1), np.finfo(float).tiny)


def _is_bent(geometry: Lagrange, vertices: np.ndarray) -> np.ndarray:
    """Whether some face's four corners span a part of the hexahedron's volume."""
    volumes = np.abs(determinants(jacobians(geometry, vertices, np.full((1, 3), 0.5))))[:, 0]
    faces = [vertices[:, geometry.nodes[:, axis] == side] for axis, side in itertools.product(range(3), (0, 1))]
    return np.max([np.abs(np.linalg.det(face[:, 1:] - face[:, :1])) for face in faces], axis=0) > _FLAT * volumes


def _quadrature_error(cells: Cells, simplices: np.ndarray, degree: int) -> float:
    """Of a rule on the simplices, in the cells' mass matrices and relative to their largest entries."""
    geometry = cells.geometry
    element = cells.element
    dimension = geometry.dimension

    def mass(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        basis = element.values(points)
        return basis.T * weights @ basis

    points, weights = quadrature(True, dimension, degree)
    barycentric = Lagrange.linear(True, dimension).values(points)
    shares = weights / weights.sum() / math.factorial(dimension)
    gauss_points, gauss_weights = quadrature(False, dimension, 2 * element.degree + dimension - 1)
    measures = np.abs(determinants(jacobians(geometry, cells.vertices, gauss_points)))
    error = 0.0
    for cell, corners in enumerate(cells.vertices[:, simplices]):
        positions = (barycentric @ (corners - cells.vertices[cell, 0])).reshape(-1, dimension)
        moved = cells.holding(cells.vertices[[cell]] - cells.vertices[cell, 0], cells.unknowns[[cell]])
        reference = moved.reference_points(np.zeros(len(positions), int), positions)
        sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        exact = mass(gauss_points, gauss_weights * measures[cell])
        error = max(error, np.abs(mass(reference, np.outer(sizes, shares).ravel()) - exact).max() / exact.max())
    return error
