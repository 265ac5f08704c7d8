"""The kinds of value that a key may take: numbers, formulas and words, and how each is cleaned and checked."""

import contextlib
import math
import re
from typing import Annotated, SupportsFloat, cast

from pydantic import BeforeValidator, Field, ValidationInfo

from ..errors import InputError, suggestion
from ..formulas.parser import Scope

MOST_COUNTED = 10**9


def scope_of(info: ValidationInfo) -> Scope:
    return (info.context or {}).get("scope") or Scope()


def as_scalar(value: object) -> str | float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"expected a number or a formula in quotes, not {value!r}.")
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"expected a finite number, not {value}.")
    return value


def real_number(value: object, name: str) -> float:
    """A caller's argument, which may be infinite."""
    with contextlib.suppress(TypeError, ValueError):
        if not math.isnan(number := float(cast(SupportsFloat, value))):
            return number
    raise InputError(f"`{name}` must be a number, not {value!r}.")


def as_number(value: object, info: ValidationInfo) -> float:
    return float(scope_of(info).parse(as_scalar(value)))


def as_whole(value: object, info: ValidationInfo) -> int:
    if type(value) is int:
        return value
    number = as_number(value, info)
    if abs(number - round(number)) > 1e-9:
        raise InputError(f"expected a whole number, not {value!r}.")
    return round(number)


def formula_in(*variables: str) -> BeforeValidator:
    def check(value: object, info: ValidationInfo) -> str:
        scope_of(info).parse(as_scalar(value), variables)
        return str(value)

    return BeforeValidator(check)


def one_of(*choices: str) -> BeforeValidator:
    def check(value: object) -> str:
        word = re.sub(r"[_ ]", "-", str(value).strip().lower()).replace("é", "e").replace("ised", "ized")
        if word not in choices:
            raise InputError(f"unknown value {value!r}. {suggestion(word, choices)}")
        return word

    return BeforeValidator(check)


listed = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
Number = Annotated[float, BeforeValidator(as_number)]
Positive = Annotated[Number, Field(ge=1e-100, le=1e100)]
NonNegative = Annotated[Number, Field(ge=0, le=1e100)]
Fraction = Annotated[Number, Field(gt=0, lt=1)]
Whole = Annotated[int, BeforeValidator(as_whole)]
Count = Annotated[Whole, Field(ge=1, le=MOST_COUNTED)]
Scalar = Annotated[str | float, BeforeValidator(as_scalar)]
Seed = Annotated[Whole, Field(ge=0, lt=2**63)]
Angle = Annotated[Number, Field(ge=0, le=180)]
FieldFormula = Annotated[str, formula_in("x", "y", "z", "t")]
