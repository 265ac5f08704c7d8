"""The keys of the equation: those of [model] and [contact_angle], and the base of a new model's own section."""

import abc
from typing import Annotated, NamedTuple

import sympy
from pydantic import BeforeValidator, ValidationInfo, field_validator

from ..errors import InputError
from ..formulas.parser import Scope
from ..keys.kinds import (
    Angle,
    FieldFormula,
    Number,
    Positive,
    as_scalar,
    formula_in,
    one_of,
    scope_of,
)
from ..keys.section import Section

DOUBLE_WELL = "(u^2 - 1)^2 / 4"


def _mobility(value: object, info: ValidationInfo) -> float | str:
    parsed = scope_of(info).parse(as_scalar(value), "xyzt")
    if not parsed.free_symbols and not 1e-100 <= parsed <= 1e100:
        raise InputError(f"it should be positive, from 1e-100 to 1e100, not {value}.")
    return str(value) if parsed.free_symbols else float(parsed)


def _multiplier(value: object) -> str | bool:
    if isinstance(value, bool):
        return "interface" if value else False
    return one_of("interface", "uniform").func(value)  # type: ignore[call-arg]


Mobility = Annotated[float | str, BeforeValidator(_mobility)]
Multiplier = Annotated[str | bool, BeforeValidator(_multiplier)]


class Model(Section):
    epsilon: Positive
    mobility: Mobility = 1.0
    potential: Annotated[str, formula_in("u", "x", "y", "z", "t")] = DOUBLE_WELL
    wells: list[Number] | None = None
    conserve: Multiplier = False
    source: FieldFormula | None = None
    exact: FieldFormula | None = None

    @field_validator("wells")
    @classmethod
    def _two_wells(cls, wells: list[float] | None) -> list[float] | None:
        if wells is not None and (len(wells) != 2 or wells[0] == wells[1]):
            raise InputError("expected two different values of u, such as [0, 1].")
        if wells and max(map(abs, wells)) > 1e100:
            raise InputError(f"they should lie between -1e100 and 1e100, not at {wells}.")
        return wells and sorted(wells)


class ContactAngles(Section):
    contact_angle: dict[str, Angle] = {}


class Equation(NamedTuple):
    """u_t = mobility (Δu − F'(u)/ε²) + source. F is the `density`, in u, x, y, z and t; the others lack u."""

    density: sympy.Expr
    mobility: float | sympy.Expr
    source: sympy.Expr


class ModelSection(Section):
    """A pointwise model of one field: its keys, and what they do to the equation. See docs/architecture.md."""

    @abc.abstractmethod
    def applied(self, equation: Equation, scope: Scope) -> Equation:
        """This model's equation, from that of [model]. `scope` parses formulas, and knows ε and the parameters."""
