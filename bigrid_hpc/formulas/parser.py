"""A parser for users' formulas. The text is never executed: it can only build whitelisted nodes.

comparison = sum [("<" | "<=" | ">" | ">=") sum]
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = {"+" | "-"} atom [("^" | "**") signed]
atom       = number | name | name "(" comparison {"," comparison} ")" | "(" comparison ")"
"""

import functools
import math
import re
from collections.abc import Iterable, Mapping

import numpy as np
import sympy

from ..errors import InputError, suggestion
from .functions import DEFINITIONS, Curve, call

MAX_CHARACTERS = 20_000
MAX_NESTING = 40
MAX_NODES = 20_000
MAX_EXPONENT = 1000

VARIABLES = ("x", "y", "z", "t", "u", "grad_u_squared")
RESERVED = (*VARIABLES, "pi", *DEFINITIONS)
_ALIASES = {"ln": "log", "arctan": "atan", "arcsin": "asin", "arccos": "acos", "arctan2": "atan2", "if": "where"}
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "ε": "epsilon", "²": "^2", "³": "^3"})
_NOT_FINITE_CURE = "Look for a division by zero, an overflow, or a root or logarithm of a negative number."
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|<=|>=|\S")


class Scope:
    """Named tables and parameters. Each parameter is parsed when first used, so that their order does not matter."""

    def __init__(
        self,
        parameters: Mapping[str, str | float] | None = None,
        variables: Iterable[str] = (),
        tables: Mapping[str, Curve] | None = None,
    ) -> None:
        self._texts = {name: str(text) for name, text in (parameters or {}).items()}
        self._variables = (*VARIABLES, *variables)
        self.tables = dict(tables or {})
        self._parsed = _parsed_with(frozenset([*self._texts.items(), *self.tables.items()]), self._variables)
        self._open: list[str] = []

    def parse(self, formula: str | float, variables: Iterable[str] = ()) -> sympy.Expr:
        allowed = tuple(variables)
        expression = self._expression(str(formula))
        if stray := sorted({symbol.name for symbol in expression.free_symbols} - set(allowed)):
            cure = f"Use only {', '.join(allowed)} and parameters." if allowed else "It must be a constant."
            raise InputError(f"the formula depends on {', '.join(stray)}. {cure}")
        return expression

    def with_variables(self, names: Iterable[str]) -> "Scope":
        """For formulas that have further variables. These hide any parameters of the same names."""
        return Scope(self._texts, names, self.tables)

    def lookup(self, name: str) -> sympy.Expr:
        if name in self._variables:
            return sympy.Symbol(name)
        if name in self.tables:
            return self.tables[name].of(sympy.Symbol("t"))
        if name == "pi":
            return sympy.Float(math.pi)
        if name in DEFINITIONS:
            raise InputError(f"'{name}' is a function. Write {name}(...).")
        if name not in self._texts:
            raise InputError(
                f"unknown name '{name}'; define it under [parameters]. "
                + suggestion(name, [*self._texts, *self.tables, "pi", "x", "y", "z", "t", "u"])
            )
        if name in self._open:
            raise InputError(f"parameters define each other in a circle: {' -> '.join([*self._open, name])}.")
        if len(self._open) > MAX_NESTING:
            raise InputError(f"parameters refer to each other more than {MAX_NESTING} deep. Merge some.")
        self._open.append(name)
        try:
            return self._expression(self._texts[name])
        finally:
            self._open.pop()

    def _expression(self, text: str) -> sympy.Expr:
        if text not in self._parsed:
            self._parsed[text] = _Parser(text, self).parse()
        return self._parsed[text]


@functools.lru_cache(maxsize=16)
def _parsed_with(names: frozenset[tuple[str, str | Curve]], variables: tuple[str, ...]) -> dict[str, sympy.Expr]:
    """Expressions by their text, shared among equal scopes, since a case is checked and built in several passes."""
    return {}


class _Parser:
    def __init__(self, text: str, scope: Scope) -> None:
        if len(text) > MAX_CHARACTERS:
            raise InputError(f"the formula has {len(text)} characters. Shorten it to {MAX_CHARACTERS}.")
        self.text = text.translate(_TYPOGRAPHY)
        self.tokens = list(_TOKEN.finditer(self.text))
        self.scope = scope
        self.position = 0
        self.depth = 0

    def parse(self) -> sympy.Expr:
        try:
            expression = self.comparison()
        except RecursionError:
            raise InputError(f"the formula and its parameters nest more than {MAX_NESTING} deep.") from None
        if self.peek():
            raise self.unexpected("an operator such as *")
        nodes, depth = _size(expression)
        if nodes > MAX_NODES or depth > 3 * MAX_NESTING:
            raise InputError(
                f"with its parameters written out, the formula exceeds {MAX_NODES} terms or "
                f"{MAX_NESTING} levels of nesting. Simplify it."
            )
        for number in expression.atoms(sympy.Number, type(sympy.zoo)):
            if not number.is_real or not math.isfinite(number):
                raise InputError(f"'{self.text[:80]}' is not a finite real number. {_NOT_FINITE_CURE}")
        return expression

    def peek(self) -> str:
        return self.tokens[self.position].group() if self.position < len(self.tokens) else ""

    def take(self, *wanted: str) -> str:
        token = self.peek()
        if token not in wanted:
            return ""
        self.position += 1
        return token

    def unexpected(self, expected: str) -> InputError:
        if not self.peek():
            return InputError(f"the formula '{self.text[-80:]}' ends where {expected} should follow.")
        start = self.tokens[self.position].start()
        near = self.text[max(0, start - 30) : start + 30]
        return InputError(f"found '{self.peek()}' at character {start + 1} of '{near}', where {expected} should be.")

    def comparison(self) -> sympy.Expr:
        left = self.sum()
        relation = self.take("<", "<=", ">", ">=")
        if not relation:
            return left
        right = self.sum()
        if self.peek() in ("<", "<=", ">", ">="):
            raise InputError("comparisons cannot be chained. Write (a < x) * (x < b).")
        if relation in (">", "<="):
            left, right = right, left
        return call("less", left, right) if len(relation) == 1 else 1 - call("less", left, right)

    def sum(self) -> sympy.Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return sympy.Add(*terms)

    def product(self) -> sympy.Expr:
        factors = [self.signed()]
        while operation := self.take("*", "/"):
            factors.append(self.signed() if operation == "*" else _power(self.signed(), sympy.Integer(-1)))
        return sympy.Mul(*factors)

    def signed(self) -> sympy.Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"the formula nests more than {MAX_NESTING} deep. Flatten it.")
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        value = self.atom()
        if self.take("^", "**"):
            value = _power(value, self.signed())
        self.depth -= 1
        return -value if negative else value

    def atom(self) -> sympy.Expr:
        if self.take("("):
            value = self.comparison()
            if not self.take(")"):
                raise self.unexpected("')' or an operator")
            return value
        token = self.peek()
        if re.match(r"\.?[0-9]", token):
            self.position += 1
            return sympy.Float(float(token))
        if not token.isidentifier():
            raise self.unexpected("a number, a name or '('")
        self.position += 1
        return self.function(token) if self.take("(") else self.scope.lookup(token)

    def function(self, spelling: str) -> sympy.Expr:
        name = _ALIASES.get(spelling.lower(), spelling.lower())
        if name not in DEFINITIONS and spelling not in self.scope.tables:
            raise InputError(f"unknown function '{spelling}'. {suggestion(name, [*DEFINITIONS, *self.scope.tables])}")
        arguments = [self.comparison()]
        while self.take(","):
            arguments.append(self.comparison())
        if not self.take(")"):
            raise self.unexpected("')' or an operator")
        if spelling in self.scope.tables:
            if len(arguments) > 1 or arguments[0].has(sympy.Symbol("u")):
                raise InputError(f"the table {spelling} takes one time, which cannot depend on u: {spelling}(t / 60).")
            return self.scope.tables[spelling].of(arguments[0])
        while name in ("min", "max") and len(arguments) > 2:
            arguments = [*arguments[2:], call(name, *arguments[:2])]
        if len(arguments) != DEFINITIONS[name].arity:
            raise InputError(f"{spelling}() takes {DEFINITIONS[name].arity} argument(s), not {len(arguments)}.")
        return call(name, *arguments)


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if base.is_Number and exponent.is_Number:  # in floats, or 9^9^9 would fill the memory
        with np.errstate(all="ignore"):
            return sympy.Float(float(np.float64(base) ** np.float64(exponent)))
    if exponent.is_Number:
        if not math.isfinite(exponent):
            raise InputError(f"an exponent is not a finite real number. {_NOT_FINITE_CURE}")
        inner = max((abs(power.exp) for power in base.atoms(sympy.Pow) if power.exp.is_Number), default=1)
        if not abs(float(exponent)) * max(1, inner) <= MAX_EXPONENT:
            raise InputError(f"the formula raises a variable to a power beyond {MAX_EXPONENT}. Lower it.")
        if float(exponent).is_integer():
            exponent = sympy.Integer(int(exponent))
    return base**exponent


@functools.lru_cache(maxsize=4 * MAX_NODES)
def _size(expression: sympy.Expr) -> tuple[int, int]:
    """The number of nodes and the depth of the tree."""
    sizes = [_size(argument) for argument in expression.args]
    return 1 + sum(nodes for nodes, _ in sizes), 1 + max((depth for _, depth in sizes), default=0)
