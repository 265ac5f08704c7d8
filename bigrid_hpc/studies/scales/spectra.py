"""Eigenvalue problems of a grid pair, on distributed vectors."""

import math

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ...errors import SolverError
from ...operators.cell_loop import CellLoop
from ...solvers.multigrid import Multigrid
from ...solvers.settings import Work
from ...solvers.stand_in import StandIn
from ...starts.initial import uniform_noise
from ...transfer.projection import TIGHT, MassSolver, Transfer

_BLOCK = 6  # the largest multiplicity that is sure to be found
_KRYLOV_PER_MODE = 4


def laplacian_modes(loop: CellLoop, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest solutions of A w = λ M w with no flux, by block Lanczos on (A + σM)⁻¹M.

    Returns λ, and this rank's part of the M-orthonormal w as rows. Modes that did not converge are left out.
    """
    grid = loop.space
    points = loop.space.points()
    sigma = count / grid.comm.allreduce(loop.weights.sum()) ** (2 / grid.dimension)
    ksp = PETSc.KSP().create(grid.comm)
    ksp.setOptionsPrefix("modes_")
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-9)
    Multigrid(ksp, None, loop, np.empty(0, int), Work(), "modes").prepare(StandIn(sigma))
    mass = loop.mass_product
    stiffness = loop.stiffness_product

    def inverse(load: np.ndarray) -> np.ndarray:
        ksp.solve(grid.as_vector(load), grid.as_vector(solution := np.zeros(grid.owned)))
        return solution

    size = min(_KRYLOV_PER_MODE * count + 10 * _BLOCK, grid.size)
    basis = np.zeros((size, grid.owned))
    for index in range(size):
        vector = uniform_noise(points, grid.comm, index) if index < _BLOCK else inverse(mass(basis[index - _BLOCK]))
        for _ in range(2):  # the second pass removes what rounding left of the first
            vector -= grid.comm.allreduce(basis[:index] @ mass(vector)) @ basis[:index]
            vector /= math.sqrt(grid.comm.allreduce(vector @ mass(vector)))
        basis[index] = vector
    projected = grid.comm.allreduce(np.array([basis @ stiffness(vector) for vector in basis]))
    values, mixtures = grid.comm.bcast(scipy.linalg.eigh(projected))
    values = values[:count]
    modes = mixtures[:, :count].T @ basis
    for index, (value, mode) in enumerate(zip(values, modes, strict=True)):
        miss = inverse(mass(mode)) * (value + sigma) - mode
        if not grid.comm.allreduce(miss @ mass(miss)) < 1e-6:
            if not index:
                raise SolverError("the Laplacian's eigenvectors did not converge. Check the mesh's quality.")
            return values[:index], modes[:index]
    return values, modes


def least_prolonged_norm(transfer: Transfer, iterations: int = 300) -> float:
    """α = inf ‖P u_H‖/‖u_H‖, by Lanczos on M_H⁻¹ Pᵀ M_h P. It converges from above."""
    coarse = transfer.coarse.space
    coarse_mass = MassSolver(transfer.coarse)
    mass = transfer.coarse.mass_product

    def operator(given: np.ndarray) -> np.ndarray:
        return coarse_mass.solve(transfer.restrict_residual(transfer.fine.mass_product(transfer.prolong(given))), TIGHT)

    vector = uniform_noise(coarse.points(), coarse.comm, 0)
    previous = np.zeros(coarse.owned)
    diagonal: list[float] = []
    beside = []
    history = [math.inf] * 10
    for _ in range(min(iterations, coarse.size)):
        norm = math.sqrt(coarse.comm.allreduce(vector @ mass(vector)))
        if diagonal and norm < 1e-9:
            break
        vector /= norm
        image = operator(vector) - norm * previous
        diagonal.append(coarse.comm.allreduce(image @ mass(vector)))
        beside.append(norm)
        vector, previous = image - diagonal[-1] * vector, vector
        history.append(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:])[0])
        if history[-11] - history[-1] < 1e-9:
            break
    return math.sqrt(max(history[-1], 0.0))
