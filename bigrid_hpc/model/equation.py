"""The Allen–Cahn equation, apart from any grid."""

from collections.abc import Callable, Mapping
from typing import Any

import sympy

from ..case.formula import Scope
from ..case.reading import validated
from ..case.schema import DOUBLE_WELL, Model
from .fields import TIME, Field, parsed, potential_from_ufl
from .potential import Potential


class AllenCahn:
    """u_t = mobility (Δu − F'(u)/ε²) + source, with u given on the tagged boundaries and no flux elsewhere.

    `potential` is F: a formula in u, or a function from a UFL expression to one. `source` and the
    values of `boundary` are numbers, formulas in x, y, z and t, UFL expressions, or functions from
    the time to a UFL expression. The keys of `boundary` are Firedrake's tags or "on_boundary".
    """

    def __init__(
        self,
        epsilon: float,
        *,
        mobility: float = 1.0,
        potential: str | sympy.Expr | Callable[[Any], Any] = DOUBLE_WELL,
        source: Field = None,
        boundary: Mapping[int | str, Field] | None = None,
    ) -> None:
        constants = validated(Model, {"epsilon": epsilon, "mobility": mobility})
        self.epsilon, self.mobility = constants.epsilon, constants.mobility
        self._scope = Scope({"epsilon": self.epsilon, "mobility": self.mobility})
        if isinstance(potential, str):
            potential = self._scope.parse(potential, "u")
        self.potential = Potential(potential if isinstance(potential, sympy.Expr) else potential_from_ufl(potential))
        source = self.field(source)
        self.source = None if isinstance(source, sympy.Expr) and source.is_zero else source
        self.boundary = {tag: self.field(value) for tag, value in (boundary or {}).items()}

    def field(self, given: Field) -> Field:
        return parsed(given, self._scope)

    @property
    def has_moving_boundary_values(self) -> bool:
        """UFL counts as moving, since its owner may change a coefficient between steps."""
        return any(not isinstance(value, sympy.Expr) or value.has(TIME) for value in self.boundary.values())

    @property
    def is_forced(self) -> bool:
        """Whether the energy is free to rise."""
        return self.source is not None or self.has_moving_boundary_values

    @property
    def reaction_time(self) -> float:
        """2ε²/(mobility L), the time scale of the reaction: ε² for the defaults."""
        return 2 * self.epsilon**2 / (self.mobility * (self.potential.lipschitz or 2))


def manufactured_source(exact: sympy.Expr, epsilon: float, mobility: float, density: sympy.Expr) -> sympy.Expr:
    """The source for which `exact` solves the equation."""
    u = sympy.Symbol("u")
    laplacian = sum(exact.diff(axis).diff(axis) for axis in sympy.symbols("x y z"))
    return exact.diff(TIME) - mobility * (laplacian - density.diff(u).xreplace({u: exact}) / epsilon**2)
