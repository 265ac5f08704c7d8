"""Fields as users give them: numbers, formulas, UFL expressions, or functions from time to UFL."""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import sympy
import ufl

from ..case.formula import Scope
from ..case.functions import DEFINITIONS, call, translate
from ..errors import InputError

Field: TypeAlias = Any
TIME = sympy.Symbol("t")

_UFL: dict[str, Callable[..., Any]] = {name: getattr(ufl, name) for name in DEFINITIONS if hasattr(ufl, name)}
_UFL.update(
    log=ufl.ln,
    abs=abs,
    min=ufl.min_value,
    max=ufl.max_value,
    less=lambda a, b: ufl.conditional(ufl.lt(a, b), 1.0, 0.0),
    where=lambda condition, a, b: ufl.conditional(ufl.ne(condition, 0), a, b),
    number=ufl.as_ufl,
    add=operator.add,
    multiply=operator.mul,
    power=operator.pow,
)

_FROM_UFL: dict[str, Callable[..., Any]] = {
    "sum": operator.add,
    "product": operator.mul,
    "division": operator.truediv,
    "power": operator.pow,
    "lt": lambda a, b: call("less", a, b),
    "gt": lambda a, b: call("less", b, a),
    "le": lambda a, b: 1 - call("less", b, a),
    "ge": lambda a, b: 1 - call("less", a, b),
}
_UFL_NAMES = {"ln": "log", "min_value": "min", "max_value": "max", "conditional": "where"}


def parsed(field: Field, scope: Scope) -> Field:
    """Numbers and text become SymPy expressions; the other kinds pass."""
    return scope.parse(field, "xyzt") if isinstance(field, str | int | float) else field


def is_function_of_time(field: Field) -> bool:
    return callable(field) and not isinstance(field, ufl.core.expr.Expr | sympy.Basic)


def as_ufl(field: Field, mesh: Any, time: Any, **more: Any) -> Any:
    if isinstance(field, sympy.Expr):
        variables = dict(zip("xyz", ufl.SpatialCoordinate(mesh), strict=False))
        return translate(field, {"z": 0.0, **variables, "t": time, **more}, _UFL)
    return field(time) if is_function_of_time(field) else field


def potential_from_ufl(density: Callable[[Any], Any]) -> sympy.Expr:
    """The formula behind a Python function of u that uses arithmetic and UFL's functions."""
    import firedrake

    unknown = firedrake.Constant(0.0)

    def visit(node: Any) -> sympy.Expr:
        if node is unknown:
            return sympy.Symbol("u")
        if isinstance(node, ufl.constantvalue.ConstantValue | firedrake.Constant):
            value = float(node)
            return sympy.Integer(value) if value.is_integer() else sympy.Float(value)
        name = _UFL_NAMES.get(node._ufl_handler_name_, node._ufl_handler_name_)
        if name not in _FROM_UFL and name not in DEFINITIONS:
            raise InputError(f"the potential uses UFL's '{name}'. It may depend on the value of u alone.")
        operands = map(visit, node.ufl_operands)
        return _FROM_UFL[name](*operands) if name in _FROM_UFL else call(name, *operands)

    return visit(ufl.as_ufl(density(unknown)))
