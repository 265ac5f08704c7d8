"""An element with a quadrature rule: the tables of the cell loop, and the loop compiled for them."""

import functools
import itertools
import math
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..grids.cells import Shape
from ..grids.element import Lagrange, quadrature
from ..runtime.machine import vector_lanes
from ..runtime.native import Library, table

#: How many cells go side by side in a batch.
LANES = vector_lanes()
#: The cell loop prefetches this many moves ahead, so their table is padded by as many.
LOOK_AHEAD = 32


class ReferenceCell:
    """Without a `quadrature_degree`, a cube's Gauss–Lobatto nodes are its points, which makes the mass diagonal."""

    def __init__(self, element: Lagrange, shape: Shape, quadrature_degree: int | None) -> None:
        self.element = element
        self.shape = shape
        self.collocated = quadrature_degree is None
        dimension = element.dimension
        if quadrature_degree is None:
            points, weights = quadrature(False, dimension, element.degree)
            self.points = element.nodes
            self.weights = weights @ element.values(points)
        else:
            self.points, self.weights = quadrature(element.simplex, dimension, quadrature_degree)
        self.basis = element.values(self.points)
        self.gradients = element.gradients(self.points)
        diagonal = self.weights @ self.basis**2
        #: Positive weights of the nodes, which sum to 1.
        self.node_shares = diagonal / diagonal.sum()
        mixed = itertools.combinations(range(dimension), 2) if shape > Shape.ALIGNED else ()
        #: The entries of the metric that are stored, and where.
        self.components = [*((axis, axis) for axis in range(dimension)), *mixed]
        self.metric_points = shape.where_needed(self.points)
        self._libraries: dict[type, Library] = {}

    @classmethod
    @functools.cache
    def of(cls, element: Lagrange, shape: Shape, quadrature_degree: int | None) -> "ReferenceCell":
        return cls(element, shape, quadrature_degree)

    def library(self, real: type, comm: MPI.Comm) -> Library:
        """Collective."""
        if comm.allreduce(real not in self._libraries):
            macros = {"REAL": "float" if real is np.float32 else "double", **self._macros()}
            self._libraries[real] = Library(Path(__file__).with_name("cell_loop.c"), macros, comm)
        return self._libraries[real]

    @functools.cached_property
    def stiffness_diagonals(self) -> np.ndarray:
        """(metric entry, basis function): a cell's diagonal is its metric times this."""
        return self._stiffness("qi,qi->qi")

    @functools.cached_property
    def stiffness_matrices(self) -> np.ndarray:
        return self._stiffness("qi,qj->qij")

    @functools.cached_property
    def sampling_flops(self) -> int:
        """Of one cell in cell_loop.c, from the nodes to the points or back."""
        element = self.element
        if element.simplex:
            return 2 * self.basis.size
        dimension = element.dimension
        nodes = element.degree + 1
        by_direction = (self._line_count**done * nodes ** (dimension + 1 - done) for done in range(1, dimension + 1))
        return 0 if self.collocated else 2 * sum(by_direction)

    def product_flops(self, has_slopes: bool) -> int:
        """Of one cell in `apply` of cell_loop.c."""
        dimension = self.element.dimension
        points, nodes = self.basis.shape
        is_diagonal = len(self.components) == dimension
        metric = 2 * dimension * (1 if is_diagonal else dimension)
        if self.element.simplex:
            diffusion = (4 * dimension * nodes + metric) * self._slopes.shape[1] // points
        elif is_diagonal and len(self.metric_points) == 1:
            diffusion = dimension * (2 * self._line_count + 1) + 1
        else:
            diffusion = 4 * dimension * self._line_count + metric
        sampling = 2 * self.sampling_flops if has_slopes or not self.element.simplex else 0
        return points * (diffusion + 5 * has_slopes) + sampling + 4 * nodes

    @property
    def _line_count(self) -> int:
        """Of a cube's points along one direction."""
        return round(len(self.points) ** (1 / self.element.dimension))

    @functools.cached_property
    def line_radius(self) -> float:
        """For a cube of side 1, the largest eigenvalue of −∂² along one direction, by this quadrature."""
        return float(np.linalg.eigvals(self._line_tables()[1]).real.max())

    @functools.cached_property
    def _slopes(self) -> np.ndarray:
        """Of a simplex, as (direction, row, node): the gradients at the points, times the roots of their weights.

        With one metric for the whole cell, any orthonormal rows serve for the points. Gradients are of a lower degree,
        so they need fewer: 4 for 11 on a tetrahedron of degree 2.
        """
        weighted = np.sqrt(self.weights)[:, None] * self.gradients.transpose(2, 0, 1)
        if len(self.metric_points) > 1:
            return weighted
        side_by_side = np.concatenate(weighted, axis=1)
        rows = np.linalg.svd(side_by_side, full_matrices=False)[0].T
        count = math.comb(self.element.degree - 1 + self.element.dimension, self.element.dimension)
        return rows[:count] @ weighted

    def _line_tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Along one direction of a cube, at its points: the slopes, the stiffness over the weights, and the basis."""
        element = self.element
        count = self._line_count
        points = self.points[:count, -1:]
        weights = self.weights.reshape(-1, count).sum(axis=0)
        slopes = Lagrange(False, points).gradients(points)[..., 0]
        basis = Lagrange(False, element.nodes[: element.degree + 1, -1:]).values(points)
        return slopes, slopes.T * weights @ slopes / weights[:, None], basis

    def _stiffness(self, product: str) -> np.ndarray:
        terms = []
        for a, b in self.components:
            orders = {(a, b), (b, a)}
            weighted = self.gradients * self.weights[:, None, None]
            rule = product if self.shape == Shape.CURVED else product.replace("->q", "->")
            term = sum(np.einsum(rule, weighted[..., i], self.gradients[..., j]) for i, j in orders)
            terms.append(np.reshape(term, (len(self.metric_points), -1)))
        return np.ascontiguousarray(np.stack(terms, axis=1).reshape(len(self.metric_points) * len(terms), -1))

    def _macros(self) -> dict[str, object]:
        element = self.element
        dimension = self.element.dimension
        macros: dict[str, object] = {
            "LANES": LANES,
            "LOOK_AHEAD": LOOK_AHEAD,
            "DIM": dimension,
            "NODES": len(element.nodes),
            "POINTS": len(self.points),
            "METRIC_POINTS": len(self.metric_points),
            "COMPONENTS": len(self.components),
            "COLLOCATED": int(self.collocated),
        }
        if element.simplex:
            gradients = table(np.concatenate(self._slopes))
            return {**macros, "BASIS": table(self.basis), "GRADIENTS": gradients, "SLOPE_COUNT": self._slopes.shape[1]}
        slopes, stiffness, basis = self._line_tables()
        return macros | {
            "WEIGHTS": table(self.weights),
            "LINE_NODES": element.degree + 1,
            "LINE_POINTS": len(slopes),
            "LINE_BASIS": table(basis),
            "LINE_SLOPES": table(slopes),
            "LINE_STIFFNESS": table(stiffness),
        }
