"""Everything that is measured on a step's result, in one pass over the cells and two reductions."""

import dataclasses

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..solvers.equation import StepEquation


@dataclasses.dataclass(frozen=True)
class Survey:
    energy: float
    mean: float
    min: float
    max: float
    change: float  # max |v − u|
    error: float
    decay_rate: float  # of the increment under the linearised equation; negative if it grows
    reverses: bool  # whether the increment points against the last one


class Surveyor:
    """Holds the candidate v = u + d and a(v, ·), which become the state if the step is accepted."""

    def __init__(self, equation: StepEquation) -> None:
        self._equation = equation
        self.v, self.diffusion, self._centred = (equation.grid.vector() for _ in range(3))

    def __call__(
        self, u: PETSc.Vec, diffusion: PETSc.Vec, increment: PETSc.Vec, last: PETSc.Vec, centre: float, error: float
    ) -> Survey:
        """`centre` is near v's mean; without it, rounding would swamp the energy of a flat field."""
        grid, model = self._equation.grid, self._equation.model
        self.v.waxpy(1, u, increment)
        self.v.copy(self._centred)
        self._centred.shift(-centre)
        grid.stiffness.mult(self._centred, self.diffusion)
        self._equation.reaction.start_from(u)
        v, d, new_diffusion = self.v.array_r, increment.array_r, self.diffusion.array_r
        with np.errstate(all="ignore"):
            products = [
                self._centred.array_r @ new_diffusion,
                d @ new_diffusion - d @ diffusion.array_r,
                d @ last.array_r,
            ]
            sums = np.append(self._equation.reaction.survey(increment), products)
            peaks = np.array(
                [-v.min(initial=np.inf), v.max(initial=-np.inf), -d.min(initial=0), d.max(initial=0), error]
            )
            grid.comm.Allreduce(MPI.IN_PLACE, sums)
            grid.comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
            potential, total, size, reaction_work, gradient, diffusion_work, alignment = sums
            work = diffusion_work + reaction_work / model.epsilon**2
            return Survey(
                energy=float(gradient / 2 + potential / model.epsilon**2),
                mean=float(total / grid.volume),
                min=float(-peaks[0]),
                max=float(peaks[1]),
                change=float(max(peaks[2:4])),
                error=float(peaks[4]),
                decay_rate=float(model.mobility * work / size) if size else 0.0,
                reverses=bool(alignment < 0),
            )
