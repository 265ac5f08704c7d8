"""Fields as users give them: numbers, formulas, UFL expressions, or functions from time to UFL."""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import sympy

from ..errors import InputError
from ..formulas.functions import DEFINITIONS, call, evaluate
from ..formulas.intervals import Interval
from ..formulas.parser import Scope

if TYPE_CHECKING:
    from ufl.core.expr import Expr

#: Any of the forms above, or None.
Field: TypeAlias = Any
UflFunction: TypeAlias = "Callable[[Expr], Expr]"
TIME = sympy.Symbol("t")
SPACE = sympy.symbols("x y z")

_FROM_UFL: dict[str, Callable[..., sympy.Expr]] = {
    "sum": operator.add,
    "product": operator.mul,
    "division": operator.truediv,
    "power": lambda a, b: a**b if not a.is_Number else sympy.Float(float(a)) ** b,
    "lt": lambda a, b: call("less", a, b),
    "gt": lambda a, b: call("less", b, a),
    "le": lambda a, b: 1 - call("less", b, a),
    "ge": lambda a, b: 1 - call("less", a, b),
    "and_condition": operator.mul,
    "or_condition": lambda a, b: a + b - a * b,
    "not_condition": lambda a: 1 - a,
}
_UFL_NAMES = {"ln": "log", "min_value": "min", "max_value": "max", "conditional": "where"}


def coordinates(points: np.ndarray) -> dict[str, np.ndarray | float]:
    """The variables of a formula at (..., direction) points."""
    return {"z": 0.0, **{name: points[..., axis] for axis, name in enumerate("xyz"[: points.shape[-1]])}}


def coordinate_ranges(lows: np.ndarray, highs: np.ndarray) -> dict[str, Interval]:
    """The variables of a formula's `bounds` in boxes, from their opposite corners as (..., direction)."""
    low, high = coordinates(lows), coordinates(highs)
    return {name: (np.asarray(low[name]), np.asarray(high[name])) for name in "xyz"}


def values_at(formula: sympy.Expr, points: np.ndarray, time: float = 0.0) -> np.ndarray:
    return evaluate(formula, **coordinates(points), t=time)


def parsed(field: Field, scope: Scope, name: str) -> Field:
    """A formula wherever that is possible. UFL stays as it is if it has coefficients, which its owner may change."""
    if field is None or isinstance(field, sympy.Expr):
        return field
    if isinstance(field, str | int | float | np.number):
        return scope.parse(str(field), "xyzt")
    if not callable(field):
        raise InputError(f"{name} is a {type(field).__name__}. Give a number, a formula, UFL, or a function of time.")
    import firedrake

    time = firedrake.Constant(0.0)
    try:
        return _from_ufl(as_ufl(field, time), {time: TIME}, frozen_constants=False)
    except _NoFormula:
        return field


def is_function_of_time(field: Field) -> bool:
    return callable(field) and not isinstance(field, sympy.Basic) and not hasattr(field, "ufl_operands")


def as_ufl(field: Field, time: "Expr") -> "Expr":
    return field(time) if is_function_of_time(field) else field


def potential_from_ufl(density: UflFunction) -> sympy.Expr:
    """The formula behind a Python function of u that uses arithmetic and UFL's functions."""
    import firedrake

    unknown = firedrake.Constant(0.0)
    try:
        return _from_ufl(density(unknown), {unknown: sympy.Symbol("u")}, frozen_constants=True)
    except _NoFormula as failure:
        raise InputError(f"the potential uses UFL's '{failure}'. It may depend on u and the coordinates.") from None


class _NoFormula(Exception):
    pass


def _from_ufl(expression: "Expr", variables: "dict[Expr, sympy.Symbol]", frozen_constants: bool) -> sympy.Expr:
    import firedrake
    import ufl

    def visit(node: "Expr") -> sympy.Expr:
        if symbols := [symbol for stand_in, symbol in variables.items() if node is stand_in]:
            return symbols[0]
        if isinstance(node, firedrake.Constant) and not frozen_constants:
            raise _NoFormula("constant")
        if not node.ufl_shape and isinstance(node, ufl.constantvalue.ConstantValue):
            value = float(node)
            return sympy.Integer(int(value)) if value.is_integer() else sympy.Float(value)
        name = _UFL_NAMES.get(node._ufl_handler_name_, node._ufl_handler_name_)
        if name == "indexed" and isinstance(node.ufl_operands[0], ufl.SpatialCoordinate) and not node.ufl_free_indices:
            return SPACE[int(node.ufl_operands[1][0])]
        if name not in _FROM_UFL and name not in DEFINITIONS:
            raise _NoFormula(name)
        operands = map(visit, node.ufl_operands)
        return _FROM_UFL[name](*operands) if name in _FROM_UFL else call(name, *operands)

    return visit(ufl.as_ufl(expression))
