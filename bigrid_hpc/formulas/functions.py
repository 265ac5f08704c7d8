"""The whitelist of functions in formulas, and the walk that turns a formula into something else.

The functions are opaque to SymPy apart from their derivatives. Its own `tanh` or `Max` try to
simplify their arguments, which takes exponential time on nested input.
"""

import abc
import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import sympy
from numpy.typing import ArrayLike
from sympy.core.function import AppliedUndef

#: What a formula is translated into: arrays, intervals or C text.
Value = TypeVar("Value")


class Definition(NamedTuple):
    arity: int
    numeric: Callable[..., Any]
    partials: Callable[..., tuple[sympy.Expr | float, ...]]


def _erf(x: ArrayLike) -> np.ndarray:
    import scipy.special

    return scipy.special.erf(x)


_HALF = sympy.Rational(1, 2)
DEFINITIONS = {
    "sqrt": Definition(1, np.sqrt, lambda a: (_HALF / call("sqrt", a),)),
    "exp": Definition(1, np.exp, lambda a: (call("exp", a),)),
    "log": Definition(1, np.log, lambda a: (1 / a,)),
    "sin": Definition(1, np.sin, lambda a: (call("cos", a),)),
    "cos": Definition(1, np.cos, lambda a: (-call("sin", a),)),
    "tan": Definition(1, np.tan, lambda a: (1 + call("tan", a) ** 2,)),
    "asin": Definition(1, np.arcsin, lambda a: (1 / call("sqrt", 1 - a**2),)),
    "acos": Definition(1, np.arccos, lambda a: (-1 / call("sqrt", 1 - a**2),)),
    "atan": Definition(1, np.arctan, lambda a: (1 / (1 + a**2),)),
    "atan2": Definition(2, np.arctan2, lambda a, b: (b / (a**2 + b**2), -a / (a**2 + b**2))),
    "sinh": Definition(1, np.sinh, lambda a: (call("cosh", a),)),
    "cosh": Definition(1, np.cosh, lambda a: (call("sinh", a),)),
    "tanh": Definition(1, np.tanh, lambda a: (1 - call("tanh", a) ** 2,)),
    "erf": Definition(1, _erf, lambda a: (2 / math.sqrt(math.pi) * call("exp", -(a**2)),)),
    "abs": Definition(1, np.abs, lambda a: (call("sign", a),)),
    "sign": Definition(1, np.sign, lambda a: (0,)),
    "min": Definition(2, np.minimum, lambda a, b: (call("less", a, b), 1 - call("less", a, b))),
    "max": Definition(2, np.maximum, lambda a, b: (call("less", b, a), 1 - call("less", b, a))),
    "less": Definition(2, lambda a, b: np.less(a, b) * 1.0, lambda a, b: (0, 0)),
    "where": Definition(3, np.where, lambda c, a, b: (0, call("where", c, 1, 0), call("where", c, 0, 1))),
}


def power(base: np.ndarray, exponent: np.ndarray | int) -> np.ndarray:
    """NumPy takes any power but the square through the far slower pow."""
    if isinstance(exponent, int) and 3 <= exponent <= 8:
        return power(base, exponent - 2) * (base * base)
    return base**exponent


NUMERIC: dict[str, Callable[..., Any]] = {name: entry.numeric for name, entry in DEFINITIONS.items()}
NUMERIC.update(number=np.float64, add=operator.add, multiply=operator.mul, power=power)
NUMERIC.update(curve=lambda curve, argument: curve.at(argument))


class _Opaque(sympy.Function):
    label: str

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S(DEFINITIONS[self.label].partials(*self.args)[argindex - 1])

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        if self.label == "where":  # the branch not taken may be undefined, so never multiply by it
            condition, *branches = self.args
            return call("where", condition, *(branch.diff(symbol) for branch in branches))
        return super()._eval_derivative(symbol)


_CLASSES = {name: type(f"{name}_", (_Opaque,), {"label": name}) for name in DEFINITIONS}


def call(name: str, *arguments: sympy.Expr | float) -> sympy.Expr:
    """A whitelisted function of expressions; of numbers, it is a number."""
    operands = [sympy.S(argument) for argument in arguments]
    if all(operand.is_Number for operand in operands):
        with np.errstate(all="ignore"):
            return sympy.Float(float(NUMERIC[name](*map(float, operands))))
    return _CLASSES[name](*operands)


class Curve(abc.ABC):
    """A function of one variable that is no formula, such as a table. Curves of the same `name` are the same."""

    def __init__(self, name: str) -> None:
        self.name = name

    @abc.abstractmethod
    def at(self, times: ArrayLike) -> np.ndarray: ...

    @abc.abstractmethod
    def bounds(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its least and largest values between these arguments."""

    @property
    def slope(self) -> "Curve":
        raise NotImplementedError

    def of(self, argument: sympy.Expr) -> sympy.Expr:
        """As part of a formula."""
        if self.name not in _CURVE_CALLS:
            _CURVE_CALLS[self.name] = type(self.name, (CurveCall,), {"curve": self})
        return _CURVE_CALLS[self.name](argument)


class CurveCall(sympy.Function):
    label = "curve"
    curve: Curve

    @classmethod
    def eval(cls, argument: sympy.Expr) -> sympy.Expr | None:
        return None if argument.free_symbols else sympy.Float(float(cls.curve.at(evaluate(argument, t=0))))

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return self.curve.slope.of(self.args[0])


_CURVE_CALLS: dict[str, type[CurveCall]] = {}


class _Operation(NamedTuple):
    """One step of a formula's evaluation. Results are known by the position of the operation that gave them."""

    name: str  # a key of `NUMERIC`, "variable", or "plain" for a whole exponent or a curve
    leaf: str | float | Curve | None  # the variable's name, the number, or the curve
    operands: tuple[int, ...]


@functools.lru_cache(maxsize=256)  # a time loop evaluates the same few formulas at every step
def _operations(expression: sympy.Expr) -> list[tuple[_Operation, list[int]]]:
    """In order, each with the results that no later one needs. A part that occurs twice is computed once."""
    positions: dict[_Operation, int] = {}

    def position(name: str, leaf: str | float | Curve | None = None, *operands: int) -> int:
        return positions.setdefault(_Operation(name, leaf, operands), len(positions))

    def combined(name: str, operands: list[int]) -> int:
        """As a balanced tree, so that a long sum does not nest deeply in C."""
        half = len(operands) // 2
        if not half:
            return operands[0]
        return position(name, None, combined(name, operands[:half]), combined(name, operands[half:]))

    @functools.cache
    def visit(node: sympy.Expr) -> int:
        if node.is_Symbol or isinstance(
            node, AppliedUndef
        ):  # the second is a variable that differs from place to place
            return position("variable", node.name)
        if not node.args:
            return position("number", float(node) if node.is_extended_real else math.nan)
        if node.is_Pow:
            base = visit(node.base)
            exponent = position("plain", int(node.exp)) if node.exp.is_Integer else visit(node.exp)
            return position("power", None, base, exponent)
        operands = [visit(argument) for argument in node.args]
        if isinstance(node, CurveCall):
            return position("curve", None, position("plain", node.curve), *operands)
        if node.is_Add or node.is_Mul:
            return combined("add" if node.is_Add else "multiply", operands)
        return position(node.label, None, *operands)

    visit(expression)
    last_readers = {operand: reader for operation, reader in positions.items() for operand in operation.operands}
    return [
        (operation, [operand for operand in set(operation.operands) if last_readers[operand] == reader])
        for operation, reader in positions.items()
    ]


def translate(
    expression: sympy.Expr, variables: Mapping[str, Value], target: Mapping[str, Callable[..., Value]]
) -> Value:
    """Rebuild an expression from `target`'s functions, which has the keys of `NUMERIC`."""
    results: dict[int, Value] = {}
    for position, ((name, leaf, operands), finished) in enumerate(_operations(expression)):
        if operands:
            results[position] = target[name](*[results[operand] for operand in operands])
        elif name == "variable":
            results[position] = variables[str(leaf)]
        elif name == "number":
            results[position] = target["number"](leaf)
        else:
            results[position] = cast(Value, leaf)
        for operand in finished:  # so that few arrays are alive at once, and they stay in the cache
            del results[operand]
    return results[position]


def evaluate(expression: sympy.Expr, **variables: ArrayLike) -> np.ndarray:
    """Values on NumPy arrays; NaN where the formula is undefined."""
    arrays = {name: np.asarray(value, dtype=float) for name, value in variables.items()}
    values = np.empty(np.broadcast(*arrays.values()).shape)
    with np.errstate(all="ignore"):
        values[...] = translate(expression, arrays, NUMERIC)
    return values
