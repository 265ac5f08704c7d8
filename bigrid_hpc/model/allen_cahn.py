"""The Allen–Cahn equation, apart from any grid."""

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import sympy
from numpy.typing import ArrayLike

from ..formulas.effective_time import EffectiveTime
from ..formulas.functions import call
from ..formulas.pace import LEAST_PACE, pacing
from ..formulas.parser import Scope
from ..formulas.wells import U
from ..keys.plain import plain_keys
from ..keys.section import validated
from .fields import (
    SPACE,
    TIME,
    Field,
    GivenParts,
    UflFunction,
    is_function_of_time,
    mobility_from_ufl,
    parsed,
    potential_from_ufl,
)
from .potential import Potential
from .recovery import Recovery
from .sections import DOUBLE_WELL, ContactAngles, Model

if TYPE_CHECKING:
    from ufl.core.expr import Expr

#: In a model of several fields, the sum of their squares at a point.
SQUARES = sympy.Symbol("squares")


class PairTerms(NamedTuple):
    """What unequal grains add for one field at a point. The loops work these out from the fields that are there.

    With t = Σ (γ − 3/2) η² over the other fields, and e the field's stored energy as a density:
    """

    force: sympy.Symbol  # over η: 2t + 2 (e − ē)/Σ η², with ē the mean of e by η²
    density: sympy.Symbol  # over η²: t/2 + e/Σ η²
    drag: sympy.Symbol  # 1 over the mean of σ m with the other grains, by their η²
    coupling: sympy.Symbol  # 4 times the mean of γ − 3/2 over all pairs, by η_i² η_j²


PAIRS = PairTerms(*(sympy.Symbol(f"pair_{name}") for name in PairTerms._fields))
#: The label of a cell that is in no well.
NO_LABEL = -1


@dataclasses.dataclass(frozen=True)
class Pointwise:
    """All that the solvers know of the physics: u_t = M (Δu − force/ε² + λ multiplied) + source.

    Its t-derivative is by the effective time, so M and the source are divided by the pace.
    Each is a formula in u, x, y, z, t, `SQUARES` and `PAIRS`. The force's derivative with respect to the fields at
    a point is diag(curvature) + coupling u uᵀ; for unequal grains, nearly that with `PAIRS.coupling` added.
    """

    density: sympy.Expr
    force: sympy.Expr
    curvature: sympy.Expr
    mobility: sympy.Expr
    source: sympy.Expr = sympy.S.Zero
    multiplied: sympy.Expr = sympy.S.Zero
    coupling: float = 0.0
    drag: sympy.Expr = sympy.S.One  # divides the mobility


class AllenCahn:
    """u_t = mobility (Δu − F'(u)/ε²) + source, with u given on the tagged boundaries and no flux elsewhere.

    `potential` is F: a formula in u, x, y, z and t, or a function from a UFL expression to one. `source` and the
    values of `boundary` are numbers, formulas in x, y, z and t, UFL expressions, or functions from the time to a
    UFL expression. `mobility` may be a UFL expression too. The keys of `boundary` and `contact_angle` are Firedrake's
    tags or "on_boundary". The other arguments are the case keys of the same name.
    """

    field_count = 1
    frozen_fields: Sequence[int] = ()
    #: Scales the tail that resting cells cut off.
    resting_slack = 1.0
    #: In which steps are measured, and `mobility` and `reaction_time` hold. `paced` sets it.
    effective_time = EffectiveTime()
    #: For grains whose stored energy changes with time.
    recovery: Recovery | None = None

    def __init__(
        self,
        epsilon: float,
        *,
        mobility: "float | str | sympy.Expr | Expr" = 1.0,
        potential: "str | sympy.Expr | UflFunction" = DOUBLE_WELL,
        source: Field = None,
        boundary: Mapping[int | str, Field] | None = None,
        wells: Sequence[float] | None = None,
        conserve: bool | str = False,
        contact_angle: Mapping[int | str, float] | None = None,
    ) -> None:
        self.given = GivenParts()
        is_ufl = hasattr(mobility, "ufl_operands")
        if is_ufl:
            mobility = mobility_from_ufl(mobility, self.given)
            if not mobility.free_symbols:
                mobility = float(mobility)
        is_parsed = isinstance(mobility, sympy.Expr)
        given = {"epsilon": epsilon, "mobility": 1 if is_parsed else mobility, "wells": wells, "conserve": conserve}
        checked = validated(Model, given, {"scope": Scope({"epsilon": epsilon})})
        self.epsilon = checked.epsilon
        self.conserve = checked.conserve
        self._wells = (checked.wells[0], checked.wells[1]) if checked.wells else None
        # Formulas cannot name a mobility that is an expression in UFL.
        self.scope = Scope({"epsilon": self.epsilon} | ({} if is_ufl and is_parsed else {"mobility": checked.mobility}))
        self.mobility_field = mobility if isinstance(mobility, sympy.Expr) else self.scope.parse("mobility", "xyzt")
        #: Over the pace of the effective time.
        self.relative_mobility = self.mobility_field
        #: The nominal one. Where `relative_mobility` varies, `for_field` makes this its largest value.
        self.mobility = 1.0 if self.mobility_field.free_symbols else float(self.mobility_field)
        if isinstance(potential, str):
            potential = self.scope.parse(potential, "uxyzt")
        self._density = potential if isinstance(potential, sympy.Expr) else potential_from_ufl(potential, self.given)
        #: By stand-in: the value of each given part from which the potential takes its constants.
        self.typical = dict.fromkeys(self.given.parts, 1.0)
        self._potential: Potential | None = None
        source = self.field(source, "the source")
        self.source = None if isinstance(source, sympy.Expr) and source.is_zero else source
        self.boundary = {
            tag: self.field(value, f"the value on boundary {tag}") for tag, value in plain_keys(boundary).items()
        }
        angles = {str(tag): degrees for tag, degrees in (contact_angle or {}).items()}
        angles = validated(ContactAngles, {"contact_angle": angles}).contact_angle
        self.contact_angle = dict(zip(plain_keys(contact_angle), angles.values(), strict=True))

    def field(self, given: Field, name: str) -> Field:
        return parsed(given, self.scope, name)

    @property
    def potential(self) -> Potential:
        self._potential = self._potential or Potential(self._density, wells=self._wells, typical=self.typical)
        return self._potential

    def with_typical(self, values: dict[sympy.Expr, float]) -> Self:
        changed = copy.copy(self)
        changed.typical = values
        changed._potential = None
        return changed

    def with_mobility(self, nominal: float) -> Self:
        changed = copy.copy(self)
        changed.mobility = nominal
        return changed

    def paced(self, corners: ArrayLike, horizon: float) -> Self:
        """A copy whose effective time follows a mobility that varies in time, in the box between these corners.

        Data in UFL that may change the field while the mobility rests cannot be counted in the pace, so it stays 1.
        """
        has_opaque_source = not isinstance(self.source, sympy.Expr | None)
        if (
            not self.mobility_field.has(TIME)
            or has_opaque_source
            or any(map(is_function_of_time, self.boundary.values()))
        ):
            return self
        rates = [self.source, *(value.diff(TIME) for value in self.boundary.values() if isinstance(value, sympy.Expr))]
        others = [rate / self.potential.amplitude for rate in rates if rate is not None and not rate.is_zero]
        if not (found := pacing(self.mobility_field, corners, self.epsilon, horizon, others)):
            return self
        changed = self.with_mobility(1.0)
        changed.effective_time, changed.relative_mobility = found
        return changed

    def for_field(
        self, span: tuple[float, float], centre: np.ndarray, mobility: float, wells: Sequence[float] | None = None
    ) -> Self:
        """A copy whose constants suit a field in this range, on a domain with this centre."""
        located = self.with_mobility(mobility)
        located._potential = Potential(
            self._density,
            span,
            (wells[0], wells[1]) if wells else self._wells,
            dict(zip("xyz", centre.tolist(), strict=False)),
            self.typical,
        )
        return located

    @property
    def pointwise(self) -> Pointwise:
        potential = self.potential
        if self.conserve == "interface":
            multiplied = potential.profile_formula()
        else:
            multiplied = sympy.S.One if self.conserve else sympy.S.Zero
        source = self.source if isinstance(self.source, sympy.Expr) else sympy.S.Zero
        if self.effective_time.varies:
            source /= call("max", self.effective_time.pace, LEAST_PACE)
        return Pointwise(
            potential.density, potential.force, potential.curvature, self.relative_mobility, source, multiplied
        )

    @property
    def resting_values(self) -> np.ndarray:
        """The values at which a field may rest. None if a uniform multiplier or the caller's data may act anywhere."""
        is_stirred = self.conserve == "uniform" or any(
            self._density.has(part) for part in self.given.parts if part.args
        )
        if self.source is not None:  # it acts in proportion to 1/mobility
            is_stirred |= not isinstance(self.source, sympy.Expr) or self.mobility_field.has(*self.given.parts)
        values = self.potential.resting_values
        return values[:0] if is_stirred else values

    @property
    def label_count(self) -> int:
        return len(self.potential.resting_values)

    def labels(self, wells: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """The labels of cells in which these fields lie in these wells, given as indices into `resting_values`."""
        return wells

    def values_at_rest(self, labels: np.ndarray, fields: np.ndarray) -> np.ndarray:
        return np.append(self.potential.resting_values, np.nan)[labels]

    def resting_fields(self, labels: np.ndarray) -> np.ndarray:
        """The field that fills a cell with this label."""
        return np.zeros_like(labels)

    def resting_energy(self, volumes: np.ndarray, time: float) -> float:
        """Of resting cells with these volumes by label, beyond their part of the pointwise density."""
        return 0.0

    def supplied_energy(self, times: np.ndarray) -> float:
        """The most that a unit volume gains from outside between these rising times, which the energy law allows."""
        return 0.0

    @property
    def has_moving_boundary_values(self) -> bool:
        """UFL counts as moving, since its owner may change a coefficient between steps."""
        return any(not isinstance(value, sympy.Expr) or value.has(TIME) for value in self.boundary.values())

    @property
    def is_forced(self) -> bool:
        return self.source is not None or self.has_moving_boundary_values or self._density.has(TIME)

    @property
    def sharpest_epsilon(self) -> float:
        """The ε at which the potential's own interface is as sharp as the model's sharpest."""
        return self.epsilon

    @property
    def is_driven(self) -> bool:
        """Whether anything but its curvature may move an interface."""
        return self.source is not None or self.potential.varies or self.potential.flat_interface.is_driven

    @property
    def has_energy_law(self) -> bool:
        """Of the two multipliers, only the uniform one keeps the equation a gradient flow."""
        return self.conserve != "interface" and not self.is_forced

    @property
    def reaction_time(self) -> float:
        """2ε²/(mobility L), the reaction's scale of effective time: ε² for the defaults."""
        return 2 * self.epsilon**2 / (self.mobility * (self.potential.lipschitz or 2))

    @property
    def tail_length(self) -> float:
        """Away from an interface, the distance from a well falls by e over this length."""
        return self.epsilon / math.sqrt(self.potential.resting_curvatures.min(initial=np.inf))


def manufactured_source(exact: sympy.Expr, epsilon: float, mobility: sympy.Expr, density: sympy.Expr) -> sympy.Expr:
    """The source for which `exact` solves the equation."""
    laplacian = sum(exact.diff(axis).diff(axis) for axis in SPACE)
    return exact.diff(TIME) - mobility * (laplacian - density.diff(U).xreplace({U: exact}) / epsilon**2)
