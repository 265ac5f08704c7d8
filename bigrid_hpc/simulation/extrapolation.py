"""The last two increments, which give both a step's first guess and its error estimate."""

from firedrake.petsc import PETSc

from ..grids.grid import Grid


class Extrapolation:
    def __init__(self, grid: Grid) -> None:
        self.increments = [grid.vector(), grid.vector()]  # newest first
        self.lengths: list[float] = []
        self.guess, self._miss = grid.vector(), grid.vector()

    def predict(self, dt: float, order: int) -> int:
        """Set `guess` by a polynomial of up to this order, and return the order that the history allows."""
        order = min(order, len(self.lengths))
        self.guess.zeroEntries()
        if order:
            self.guess.maxpy(self._weights(dt, order), self.increments[:order])
        return order

    def local_error(self, increment: PETSc.Vec, dt: float, order: int) -> float:
        """This rank's largest error in a step of this order, by Milne's device: from the guess's miss."""
        lengths = self.lengths
        self._miss.waxpy(-1, self.guess, increment)
        if order == 2:
            share = dt**2 / (2 * (dt + lengths[0]) * (dt + lengths[0] + lengths[1]))
        else:
            share = dt / (dt + lengths[0]) if order else 1.0
        miss = self._miss.array_r
        return share * max(miss.max(initial=0), -miss.min(initial=0))

    def remember(self, increment: PETSc.Vec, dt: float) -> None:
        if self.lengths and dt < self.lengths[0] / 10:
            # A sliver that lands on a time says little about the rate, so it joins the step before.
            self.increments[0].axpy(1, increment)
            self.lengths[0] += dt
            return
        self.increments.reverse()
        increment.copy(self.increments[0])
        self.lengths = [dt, *self.lengths[:1]]

    def _weights(self, dt: float, order: int) -> list[float]:
        if order == 1:
            return [dt / self.lengths[0]]
        last, earlier = self.lengths
        bend = (dt + last) / (last + earlier)
        return [dt * (1 + bend) / last, -dt * bend / earlier]
