"""The linear operators of a space, as the solvers see them in either storage."""

import abc
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..grids.space import Unknowns


class Loop(abc.ABC):
    """An array "at the points" has a value for each quadrature point of this rank.

    Unless a subclass says otherwise, the points are the nodes. Methods are collective unless they are called local.
    """

    space: Unknowns
    comm: MPI.Comm
    collocated = True
    quadrature_degree: int | None = None

    @property
    @abc.abstractmethod
    def mass_diagonal(self) -> np.ndarray: ...

    @property
    @abc.abstractmethod
    def stiffness_diagonal(self) -> np.ndarray: ...

    @property
    @abc.abstractmethod
    def weights(self) -> np.ndarray:
        """The quadrature weights at the points."""

    @property
    @abc.abstractmethod
    def points(self) -> np.ndarray:
        """(point, direction)."""

    @abc.abstractmethod
    def prepare_single_precision(self) -> None: ...

    @abc.abstractmethod
    def add_product(self, owned: np.ndarray, result: np.ndarray, slopes: np.ndarray | None = None) -> float:
        """result += a(x, φ) + (slopes x, φ), for an x that is zero on the resting cells, such as an increment.

        Returns this rank's part of the same with φ = x.
        """

    def add_loaded_product(self, owned: np.ndarray, loads: np.ndarray, result: np.ndarray) -> None:
        """result += a(x, φ) + (loads, φ), for loads at the points that carry the weights."""
        result += self.tested(loads)
        self.add_product(owned, result)

    def add_diffusion(self, u: np.ndarray, result: np.ndarray) -> float:
        """result += a(u, φ), for a field that is in its wells on the resting cells. Returns our part of a(u, u)."""
        return self.add_product(u, result)

    @abc.abstractmethod
    def local_product(self, local: np.ndarray, result: np.ndarray, slopes: np.ndarray | None) -> Callable[[], float]:
        """This rank's part of `add_product` on local arrays, bound to them for repeated use."""

    @abc.abstractmethod
    def cell_means(self, owned: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def assembled(self, mass: np.ndarray | float, stiffness: float = 1.0) -> PETSc.Mat:
        """mass M + stiffness A. `mass` is a number, or is given at the points."""

    def point_means(self, values: np.ndarray) -> np.ndarray:
        """The mean on each cell of values at the points."""
        return self.cell_means(values)

    def at_points(self, owned: np.ndarray) -> np.ndarray:
        """A field's values at the points. Do not write to them, since they may be the same array."""
        return owned

    def tested(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `at_points`: (values, φ), if they carry the weights."""
        return values

    def diagonal_of(self, slopes: np.ndarray) -> np.ndarray:
        """The diagonal of the matrix (slopes φ_i, φ_j)."""
        return slopes

    def mass_product(self, owned: np.ndarray) -> np.ndarray:
        return self.tested(self.weights * self.at_points(owned))

    def stiffness_product(self, owned: np.ndarray) -> np.ndarray:
        result = np.zeros(len(owned))
        self.add_product(owned, result)
        return result

    def norm(self, owned: np.ndarray) -> float:
        """The L² norm."""
        return self.comm.allreduce(float(self.weights @ self.at_points(owned) ** 2)) ** 0.5
