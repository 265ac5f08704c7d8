"""Formulas as C expressions. Their parts without the unknown become arrays, which NumPy fills."""

import math
import re
from collections.abc import Callable

import sympy

from ..formulas.functions import DEFINITIONS, translate
from ..formulas.wells import U
from ..model.allen_cahn import PAIRS, SQUARES
from ..model.fields import SPACE

_OF_THE_FIELDS = (U, SQUARES, *PAIRS)


class Coefficients:
    """Collects the parts that vary in space or time, but not with u."""

    def __init__(self) -> None:
        self.formulas: list[sympy.Expr] = []

    def as_c(self, expression: sympy.Expr) -> str:
        """The expression as C, in the macro arguments u and s, and with the coefficients read at the point i."""
        separated = self._separated(sympy.S(expression))
        arrays = {f"c{k}": f"c{k}[{'i' if formula.has(*SPACE) else 0}]" for k, formula in enumerate(self.formulas)}
        pairs = {symbol.name: f"PAIR({symbol.name.upper()})" for symbol in PAIRS}
        return translate(separated, {"u": "(u)", SQUARES.name: "(s)", **pairs, **arrays}, _C)

    def declarations(self) -> str:
        return " ".join(f"const REAL *c{k} = coefficients[{k}];" for k in range(len(self.formulas)))

    def _separated(self, node: sympy.Expr) -> sympy.Expr:
        if not node.free_symbols - set(_OF_THE_FIELDS):
            return node
        if not node.has(*_OF_THE_FIELDS):
            if node not in self.formulas:
                self.formulas.append(node)
            return sympy.Symbol(f"c{self.formulas.index(node)}")
        arguments = list(node.args)
        if node.is_Add or node.is_Mul:
            known = node.func(*(argument for argument in arguments if not argument.has(*_OF_THE_FIELDS)))
            arguments = [known, *(argument for argument in arguments if argument.has(*_OF_THE_FIELDS))]
        return node.func(*map(self._separated, arguments))


def c_number(value: float) -> str:
    """A C literal in the loop's own precision."""
    text = repr(value) if math.isfinite(value) else {math.inf: "INFINITY", -math.inf: "-INFINITY"}.get(value, "NAN")
    return f"((REAL){text})"


def operations(code: str) -> int:
    """An estimate of the flops in a result of `as_c`: each sum, product, power and function counts as one."""
    return len(re.findall(r" [+*] |\b[a-z]\w*\(", code))


def _c_call(name: str) -> Callable[..., str]:
    return lambda *arguments: f"{name}({', '.join(arguments)})"


_C: dict[str, Callable[..., str]] = {name: _c_call(name) for name in DEFINITIONS}
_C.update(
    abs=_c_call("fabs"),
    min=_c_call("fmin"),
    max=_c_call("fmax"),
    sign=lambda a: f"copysign((REAL)1, {a})",
    less=lambda a, b: f"({a} < {b} ? (REAL)1 : (REAL)0)",
    where=lambda condition, a, b: f"({condition} != 0 ? {a} : {b})",
    number=c_number,
    add=lambda a, b: f"({a} + {b})",
    multiply=lambda a, b: f"({a} * {b})",
    power=lambda base, exponent: f"{'whole_power' if isinstance(exponent, int) else 'pow'}({base}, {exponent})",
)
