"""Fields as users give them: numbers, formulas, UFL expressions, or functions from time to UFL."""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import sympy

from ..errors import InputError
from ..formulas.functions import DEFINITIONS, call, evaluate, translate
from ..formulas.intervals import Interval
from ..formulas.parser import Scope
from ..formulas.wells import U
from ..keys.plain import plain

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


def values_at(formula: sympy.Expr, points: np.ndarray, time: float = 0.0, /, **given: np.ndarray) -> np.ndarray:
    return evaluate(formula, **coordinates(points), t=time, **given)


class GivenParts:
    """The parts of formulas whose values the caller keeps: `Constant`s, `Function`s, and what UFL makes of them.

    Each has a stand-in, which is evaluated like a variable: a symbol for a `Constant`, and else a function of x, y, z.
    """

    def __init__(self) -> None:
        self.parts: dict[sympy.Expr, Expr] = {}
        self._exponents: list[tuple[Expr, float]] = []

    def stand_in(self, part: "Expr", is_uniform: bool) -> sympy.Expr:
        for known, other in self.parts.items():
            if other is part:
                return known
        name = f"given_{len(self.parts)}"
        new = sympy.Symbol(name) if is_uniform else sympy.Function(name)(*SPACE)
        self.parts[new] = part
        return new

    def as_exponent(self, formula: sympy.Expr) -> sympy.Expr:
        """An exponent of u takes its `Constant`s' present values, since the derivative of uᶜ is undefined at 0."""
        used = {stand_in: part for stand_in, part in self.parts.items() if formula.has(stand_in)}
        values = {stand_in: float(part) for stand_in, part in used.items() if stand_in.is_Symbol}
        self._exponents += [(used[stand_in], value) for stand_in, value in values.items()]
        return formula.xreplace({stand_in: _number(value) for stand_in, value in values.items()})

    def check_exponents(self) -> None:
        if any(float(constant) != value for constant, value in self._exponents):
            raise InputError(
                "a Constant that is an exponent of u in the potential has changed, and the model cannot follow that. "
                "Set it back, or build a new model."
            )


def parsed(field: Field, scope: Scope, name: str) -> Field:
    """A formula wherever that is possible. UFL stays as it is if it has coefficients, which its owner may change."""
    if field is None or isinstance(field, sympy.Expr):
        return field
    if not callable(field) and isinstance(text := plain(field), str | int | float):
        return scope.parse(text, "xyzt")
    if not callable(field):
        raise InputError(f"{name} is a {type(field).__name__}. Give a number, a formula, UFL, or a function of time.")
    import firedrake

    time = firedrake.Constant(0.0)
    try:
        return _from_ufl(as_ufl(field, time), {time: TIME})
    except _NoFormula:
        return field


def is_function_of_time(field: Field) -> bool:
    return callable(field) and not isinstance(field, sympy.Basic) and not hasattr(field, "ufl_operands")


def as_ufl(field: Field, time: "Expr") -> "Expr":
    return field(time) if is_function_of_time(field) else field


def potential_from_ufl(density: UflFunction, given: GivenParts) -> sympy.Expr:
    """The formula behind a Python function of u that uses arithmetic and UFL's functions."""
    import firedrake

    if not is_function_of_time(density):
        raise InputError(f"the potential is a {type(density).__name__}. Give a formula, or a function of u.")
    unknown = firedrake.Constant(0.0)
    try:
        return _from_ufl(density(unknown), {unknown: U}, given)
    except _NoFormula as failure:
        raise InputError(
            f"the potential uses UFL's '{failure}' on u. It must be a scalar, in which only arithmetic, comparisons "
            "and the functions of formulas act on u."
        ) from None


def mobility_from_ufl(mobility: "Expr", given: GivenParts) -> sympy.Expr:
    try:
        return _from_ufl(mobility, {}, given)
    except _NoFormula:
        raise InputError("the mobility is not a scalar. Give a number, a formula, or a scalar in UFL.") from None


def ufl_formula(formula: sympy.Expr, variables: "dict[str, Expr | float]") -> "Expr":
    import ufl

    names = {ours: theirs for theirs, ours in _UFL_NAMES.items()}
    target: dict[str, Callable[..., Expr]] = {name: getattr(ufl, names.get(name, name), abs) for name in DEFINITIONS}
    target.update(
        less=lambda a, b: ufl.conditional(ufl.lt(a, b), 1.0, 0.0),
        where=lambda condition, a, b: ufl.conditional(ufl.ne(condition, 0), a, b),
        number=ufl.as_ufl,
        add=operator.add,
        multiply=operator.mul,
        power=operator.pow,
    )
    return translate(formula, variables, target)


class _NoFormula(Exception):
    pass


def _number(value: float) -> sympy.Expr:
    return sympy.Integer(int(value)) if value.is_integer() else sympy.Float(value)


def _from_ufl(expression: "Expr", variables: "dict[Expr, sympy.Symbol]", given: GivenParts | None = None) -> sympy.Expr:
    """The parts that are no formula go into `given`. Without it, they raise `_NoFormula`."""
    import firedrake
    import ufl
    from ufl.corealg.traversal import traverse_unique_terminals

    def visit(node: "Expr") -> sympy.Expr:
        try:
            return translated(node)
        except _NoFormula:
            is_scalar = not (isinstance(node, ufl.classes.Condition) or node.ufl_shape or node.ufl_free_indices)
            has_variable = any(leaf is variable for leaf in traverse_unique_terminals(node) for variable in variables)
            if given is None or has_variable or not is_scalar:
                raise
            return given.stand_in(node, is_uniform=isinstance(node, firedrake.Constant))

    def translated(node: "Expr") -> sympy.Expr:
        if symbols := [symbol for stand_in, symbol in variables.items() if node is stand_in]:
            return symbols[0]
        if isinstance(node, firedrake.Constant):
            raise _NoFormula("constant")
        if not node.ufl_shape and isinstance(node, ufl.constantvalue.ConstantValue):
            return _number(float(node))
        name = _UFL_NAMES.get(node._ufl_handler_name_, node._ufl_handler_name_)
        if name == "indexed" and isinstance(node.ufl_operands[0], ufl.SpatialCoordinate) and not node.ufl_free_indices:
            return SPACE[int(node.ufl_operands[1][0])]
        if name not in _FROM_UFL and name not in DEFINITIONS:
            raise _NoFormula(name)
        operands = [visit(operand) for operand in node.ufl_operands]
        if given and name == "power" and operands[0].has(U):
            operands[1] = given.as_exponent(operands[1])
        return _FROM_UFL[name](*operands) if name in _FROM_UFL else call(name, *operands)

    return visit(ufl.as_ufl(expression))
