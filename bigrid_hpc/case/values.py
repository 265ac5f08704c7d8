"""The kinds of value that only a case has: wall times, paths, and lists or tables by grain."""

import math
import re
from pathlib import Path
from typing import Annotated

import sympy
from pydantic import BeforeValidator, Field, ValidationInfo

from ..errors import InputError
from ..formulas.boundary_laws import parsed_law
from ..formulas.parser import Scope
from ..keys.kinds import (
    Whole,
    as_number,
    as_scalar,
    as_whole,
    scope_of,
)

_SECONDS = {"s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60, "h": 3600, "hour": 3600, "day": 86400}


def seconds(text: str) -> float:
    """A wall time: "90s", "15min", "2h", or SLURM's minutes, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    text = text.strip().lower()
    total = 0.0
    if match := re.fullmatch(r"(\d+\.?\d*)\s*([a-z]+?)s?", text):
        total = float(match[1]) * _SECONDS.get(match[2], 0)
    elif match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text):
        parts = [int(part) for part in match[2].split(":")]
        units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
        total = 86400 * int(match[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))
    if not total > 0:
        raise InputError(f"'{text}' is not a positive wall time. Write it like 90s, 15min, 2h or 23:50:00.")
    return total


def _existing(value: object, info: ValidationInfo) -> str:
    value = str(value) if isinstance(value, Path) else value
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"expected a path in quotes, not {value!r}.")
    path = Path((info.context or {}).get("folder", ".")) / Path(value.strip()).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist. Paths are relative to the case file.")
    return str(path.resolve())


def _interval(value: object, info: ValidationInfo) -> int | str:
    if isinstance(value, str) and not value.strip().isdigit():
        seconds(value)
        return value
    steps = as_whole(value, info)
    if steps < 1:
        raise InputError('expected a number of steps of at least 1, or a wall time such as "15min".')
    return steps


def _points(value: object, info: ValidationInfo) -> str | list[list[float]]:
    if isinstance(value, str | Path):
        return _existing(str(value), info)
    if not isinstance(value, list) or len(value) < 2 or not all(isinstance(row, list) for row in value):
        raise InputError("expected two or more centres, such as [[0.1, 0.2], [0.7, 0.4]], or the name of a CSV file.")
    return [
        [float(x) if isinstance(x, float) and math.isfinite(x) else as_number(x, info) for x in row] for row in value
    ]


def _blocks(value: object, info: ValidationInfo) -> bool | str | None:
    if isinstance(value, bool) or value is None:
        return value or None
    return _existing(value, info)


def _orientations(value: object, info: ValidationInfo) -> str | list[list[float]]:
    if isinstance(value, str | Path):
        return "random" if str(value).strip().lower() == "random" else _existing(str(value), info)
    if not isinstance(value, list) or not all(isinstance(row, list) and len(row) == 3 for row in value):
        raise InputError(
            'expected "random", the name of a CSV file, or three Euler angles for each grain: [[0, 30, 45], …].'
        )
    return [[as_number(angle, info) for angle in row] for row in value]


def table_column(text: str) -> tuple[str, str] | None:
    """From "grains.csv" or "grains.csv:column", the path and any column. None for a formula."""
    found = re.fullmatch(r"(.*\.(?:csv|tsv|txt|dat))(?::([^/\\]+))?", text.strip(), re.IGNORECASE | re.DOTALL)
    return (found[1], (found[2] or "").strip()) if found else None


def of_a_grain(text: str | float, scope: Scope) -> sympy.Expr:
    """A formula in the grain's number i and the time."""
    return scope.with_variables("i").parse(text, "it")


def _by_grain(value: object, info: ValidationInfo) -> str | list[float]:
    rows = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(rows, list | tuple):
        if any(scope_of(info).parse(as_scalar(entry), "t").free_symbols for entry in rows):
            raise InputError(
                "the entries of a list are constants. List the energies at t = 0, and give the share that is left "
                "at time t as grains.recovery; or write one formula in i and t."
            )
        return [as_number(entry, info) for entry in rows]
    if table := table_column(text := str(rows if isinstance(rows, Path) else as_scalar(rows))):
        path = _existing(table[0], info)
        column = table[1]
        return f"{path}:{column}" if column else path
    of_a_grain(text, scope_of(info))
    return text


def _recovery(value: object, info: ValidationInfo) -> str:
    of_a_grain(as_scalar(value), scope_of(info))
    return str(value)


def boundary_law(named: dict[str, str]) -> BeforeValidator:
    def check(value: object, info: ValidationInfo) -> str:
        try:
            parsed_law(as_scalar(value), named, scope_of(info))
        except InputError as failure:
            raise InputError(f'{failure} It is a formula in theta, i and j, or "{next(iter(named))}".') from None
        return str(value)

    return BeforeValidator(check)


Degree = Annotated[Whole, Field(ge=1, le=6)]
Refinements = Annotated[Whole, Field(ge=0, le=20)]
ExistingPath = Annotated[str, BeforeValidator(_existing)]
Interval = Annotated[int | str, BeforeValidator(_interval)]
Points = Annotated[str | list[list[float]], BeforeValidator(_points)]
Blocks = Annotated[bool | str | None, BeforeValidator(_blocks)]
Orientations = Annotated[str | list[list[float]], BeforeValidator(_orientations)]
ByGrain = Annotated[str | list[float], BeforeValidator(_by_grain)]
ShareLeft = Annotated[str, BeforeValidator(_recovery)]
