"""Lagrange elements as plain arrays, for the loops that run outside Firedrake's forms."""

import itertools
from typing import Any

import FIAT
import numpy as np

from ..errors import InputError


class Lagrange:
    """The nodal basis through `nodes` on the unit simplex or cube."""

    def __init__(self, simplex: bool, nodes: np.ndarray) -> None:
        self.simplex, self.nodes = simplex, np.asarray(nodes, dtype=float)
        count, self.dimension = self.nodes.shape
        self.degree = next(k for k in itertools.count(1) if len(self._exponents(k)) >= count)
        self.exponents = self._exponents(self.degree)
        if len(self.exponents) != count:
            raise InputError("the space is not a Lagrange space. Use FunctionSpace(mesh, 'CG', degree).")
        self.centre = 1 / (self.dimension + 1) if simplex else 0.5
        #: basis = monomials @ coefficients; the monomials are centred to keep this well conditioned.
        self.coefficients = np.linalg.inv(self._monomials(self.nodes, self.exponents))

    @classmethod
    def of(cls, space: Any) -> "Lagrange":
        element = getattr(space.finat_element, "base_element", space.finat_element)
        if not element.has_pointwise_dual_basis:
            raise InputError("the space's unknowns are not point values. Use the default variant of 'CG'.")
        return cls(space.mesh().ufl_cell().is_simplex, element.dual_basis[1].points)

    @classmethod
    def linear(cls, simplex: bool, dimension: int) -> "Lagrange":
        corners = np.eye(dimension + 1, dimension, -1) if simplex else list(itertools.product((0, 1), repeat=dimension))
        return cls(simplex, np.array(corners))

    @property
    def is_affine(self) -> bool:
        return self.simplex and self.degree == 1

    def values(self, points: np.ndarray) -> np.ndarray:
        """(point, basis function). Rounding noise is removed, so a node gives exactly its value."""
        values = self._monomials(points, self.exponents) @ self.coefficients
        values[np.abs(values) < 1e-11] = 0
        return values / values.sum(axis=1, keepdims=True)

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """(point, basis function, direction)."""
        lowered = [np.maximum(self.exponents - unit, 0) for unit in np.eye(self.dimension, dtype=int)]
        slopes = [self._monomials(points, lowered[axis]) * self.exponents[:, axis] for axis in range(self.dimension)]
        return np.stack([slope @ self.coefficients for slope in slopes], axis=-1)

    def excess(self, points: np.ndarray) -> np.ndarray:
        """How far reference points lie outside the cell; negative inside."""
        beyond = points.sum(axis=1) - 1 if self.simplex else points.max(axis=1) - 1
        return np.maximum(beyond, -points.min(axis=1))

    def clamped(self, points: np.ndarray) -> np.ndarray:
        """Reference points, with those outside moved onto the cell's rim."""
        points = points.clip(0, None if self.simplex else 1)
        return points / np.maximum(points.sum(axis=1, keepdims=True), 1) if self.simplex else points

    def _exponents(self, degree: int) -> np.ndarray:
        powers = itertools.product(range(degree + 1), repeat=self.dimension)
        return np.array([power for power in powers if not self.simplex or sum(power) <= degree])

    def _monomials(self, points: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        powers = np.ones((self.degree + 1, self.dimension, len(points)))
        for power in range(self.degree):
            powers[power + 1] = powers[power] * (points.T - self.centre)
        product = powers[exponents[:, 0], 0]
        for axis in range(1, self.dimension):
            product *= powers[exponents[:, axis], axis]
        return product.T


def quadrature(cell: Any, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights exact to `degree` on a FIAT cell. The energy law needs the weights positive."""
    rules = (FIAT.create_quadrature(cell, exactness) for exactness in itertools.count(degree))
    rule = next(rule for rule in rules if min(rule.get_weights()) > 0)
    return np.array(rule.get_points()), np.array(rule.get_weights())
