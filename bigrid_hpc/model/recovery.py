"""Stored energies that change with time, as when deformed metal recovers."""

import numpy as np
import sympy

from ..errors import SolverError, warn
from ..formulas.functions import evaluate
from .fields import SPACE, TIME, values_at

NUMBER = sympy.Symbol("i")
#: A grain's stored energy at t = 0.
AT_FIRST = sympy.Symbol("at_first")


def recovery_law(stored: sympy.Expr | None, share_left: sympy.Expr) -> sympy.Expr | None:
    """A grain's stored energy in `NUMBER`, `AT_FIRST` and t, or None if it is constant.

    `stored` is None if the energies come from a list or a table.
    """
    law = (AT_FIRST if stored is None else stored) * share_left
    return law if law.has(TIME) else None


class Recovery:
    """The law for each field, as a `formula` in x, y and t at its row of `points`, which is how data are followed.

    Only the `deformed` fields follow it. The others, which are seeds and particles, never have stored energy.
    """

    def __init__(self, law: sympy.Expr, numbers: np.ndarray, at_first: np.ndarray, deformed: np.ndarray) -> None:
        self.formula = law.xreplace({NUMBER: SPACE[0], AT_FIRST: SPACE[1]})
        self._by_field = np.column_stack([numbers, at_first])
        self._is_deformed = np.isin(np.arange(len(numbers)), deformed)
        self.points = self._by_field[deformed]

    def energies(self, time: float, fields: np.ndarray | slice) -> np.ndarray:
        return np.where(self._is_deformed[fields], values_at(self.formula, self._by_field[fields], time), 0.0)

    def check(self, time: float) -> None:
        """Every rank has all grains, so all fail alike."""
        numbers, at_first = self.points.T
        energies = values_at(self.formula, self.points, time)
        if len(wrong := numbers[~np.isfinite(energies)]):
            raise SolverError(
                f"at t = {time:.6g}, the stored energy of grain {wrong[0]:.0f} is not finite. Check the formulas of "
                "grains.stored_energy and grains.recovery."
            )
        if ((energies < 0) & (at_first > 0)).any():
            warn(
                "a stored energy has fallen below 0, which is that of a new grain. If recovery should end there, "
                "write max(…, 0)."
            )

    def largest_rise(self, times: np.ndarray) -> float:
        """Of any grain's energy, from one of these rising times to a later one."""
        energies = evaluate(self.formula, x=self.points[:, 0], y=self.points[:, 1], t=times[:, None])
        return float(np.nanmax(energies - np.fmin.accumulate(energies), initial=0))
