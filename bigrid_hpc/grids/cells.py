"""Cells as self-contained arrays, which can be sent to another rank or stored in a file."""

import dataclasses

import numpy as np

from .element import Lagrange


@dataclasses.dataclass(frozen=True)
class Cells:
    geometry: Lagrange
    element: Lagrange
    vertices: np.ndarray  # (cell, geometry node, direction); unwrapped, on a periodic mesh
    unknowns: np.ndarray  # (cell, basis function): global numbers

    def __len__(self) -> int:
        return len(self.vertices)

    def holding(self, vertices: np.ndarray, unknowns: np.ndarray) -> "Cells":
        return dataclasses.replace(self, vertices=vertices, unknowns=unknowns)

    def boxes(self, margin: float = 0.0) -> np.ndarray:
        """(cell, low or high, direction), widened by `margin` times each box's longest side."""
        low = high = self.vertices[:, 0]
        for corner in range(1, self.vertices.shape[1]):  # far faster than reducing over a short axis
            low, high = np.minimum(low, self.vertices[:, corner]), np.maximum(high, self.vertices[:, corner])
        padding = margin * (high - low).max(axis=1, keepdims=True) if margin else 0.0
        return np.stack([low - padding, high + padding], axis=1)

    def positions(self, points: np.ndarray) -> np.ndarray:
        """(cell, point, direction): where reference points lie in every cell."""
        return self.geometry.values(points) @ self.vertices

    def measures(self, points: np.ndarray) -> np.ndarray:
        """(cell, point): |det J| at reference points; one column if it is constant in every cell."""
        slopes = self.geometry.gradients(points[:1] if self.geometry.is_affine else points)
        measures = np.stack([np.abs(np.linalg.det(slope.T @ self.vertices)) for slope in slopes], axis=1)
        return measures[:, :1] if np.allclose(measures, measures[:, :1], rtol=1e-11, atol=0) else measures

    def reference_points(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Each point in the coordinates of its cell, which need not contain it."""
        if self.geometry.is_affine:
            inverse = np.linalg.inv(self.vertices[:, 1:] - self.vertices[:, :1])
            return np.einsum("pi,pij->pj", points - self.vertices[cells, 0], inverse[cells])
        vertices = self.vertices[cells]
        reference = np.full(points.shape, self.geometry.centre)
        for _ in range(12):
            miss = points - np.einsum("pv,pvi->pi", self.geometry.values(reference), vertices)
            # Slopes are taken inside the cell, where the map cannot be singular.
            jacobian = vertices.transpose(0, 2, 1) @ self.geometry.gradients(reference.clip(0.01, 0.99))
            update = np.linalg.solve(jacobian, miss[..., None])[..., 0]
            reference = (reference + update).clip(-4, 5)
            if np.abs(update).max(initial=0) < 1e-12:
                break
        return reference
