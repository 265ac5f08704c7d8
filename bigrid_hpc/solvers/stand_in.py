"""σM + A, the definite operator that stands in for a step's Jacobian in every preconditioner."""

import dataclasses
import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..operators.cell_loop import Product, shell_matrix
from ..operators.loop import Loop


@dataclasses.dataclass(frozen=True)
class StandIn:
    """Where the mobility varies in space, `local` is σ at the quadrature points, and `sigma` its least value."""

    sigma: float
    local: np.ndarray | None = None

    def is_near(self, other: "StandIn", slack: float, comm: MPI.Comm) -> bool:
        """Collective. Whether σ agrees everywhere to within this factor."""
        if not other.sigma / slack < self.sigma < other.sigma * slack:
            return False
        if self.local is None or other.local is None:
            return self.local is other.local
        ratios = self.local / other.local
        return comm.allreduce(1 / slack < ratios.min(initial=1) and ratios.max(initial=1) < slack, op=MPI.LAND)

    def diagonal(self, loop: Loop) -> np.ndarray:
        masses = self.sigma * loop.mass_diagonal if self.local is None else loop.diagonal_of(self._slopes(loop))
        return loop.stiffness_diagonal + masses

    def stored(self, loop: Loop, fixed: np.ndarray) -> PETSc.Mat:
        return with_fixed(loop.assembled(self.sigma if self.local is None else self.local), fixed)

    def shell(self, loop: Loop, fixed: np.ndarray) -> PETSc.Mat:
        slopes = self._slopes(loop)

        def product(direction: np.ndarray) -> np.ndarray:
            result = np.zeros(len(direction))
            loop.add_product(direction, result, slopes)
            result[fixed] = 0
            return result

        return shell_matrix(loop.space, loop.space, Product(product))

    def norm(self, loop: Loop, owned: np.ndarray) -> float:
        """Collective."""
        form = loop.add_product(owned, np.zeros(len(owned)), self._slopes(loop))
        return math.sqrt(abs(loop.comm.allreduce(form)))

    def by_cell(self, loop: Loop) -> np.ndarray | float:
        """The mean of σ on each cell."""
        return self.sigma if self.local is None else loop.point_means(self.local)

    def _slopes(self, loop: Loop) -> np.ndarray:
        return (self.sigma if self.local is None else self.local) * loop.weights


def rough_norm(loop: Loop, owned: np.ndarray, sigma: float) -> float:
    """Collective. In σM + A with M's diagonal, and in single precision: enough to set a tolerance by."""
    loop.prepare_single_precision()
    stiffness = loop.add_product(owned.astype(np.float32), np.zeros(len(owned), np.float32))
    square = loop.comm.allreduce(stiffness + sigma * float(owned @ (loop.mass_diagonal * owned)))
    return math.sqrt(square) if 0 < square < math.inf else 0.0


def with_fixed(matrix: PETSc.Mat, fixed: np.ndarray) -> PETSc.Mat:
    """The rows and columns of fixed unknowns keep only their diagonal."""
    diagonal = matrix.getDiagonal()
    matrix.zeroRowsColumns((fixed + matrix.getOwnershipRange()[0]).astype(PETSc.IntType), 1.0)
    matrix.setDiagonal(diagonal)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix
