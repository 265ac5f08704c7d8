"""A caller's numbers and arrays as Python's own, so that the rest of the code meets only what TOML can hold."""

import numbers
from collections.abc import Mapping
from typing import TypeVar, cast

import numpy as np

from ..json_types import JsonDict, JsonMapping

Key = TypeVar("Key")
Value = TypeVar("Value")


def plain(value: object) -> object:
    """A copy in which numbers are `int` or `float`, and sequences are lists. Anything else stays as it is."""
    if type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Mapping):
        return plain_table(value)
    if isinstance(value, list | tuple | range):
        return [plain(entry) for entry in value]
    if hasattr(value, "__array__"):  # NumPy's scalars too, and a column of pandas
        array = np.asarray(value)
        if array.dtype.kind == "f" and array.dtype != float:
            array = array.astype(str).astype(float)  # so that single precision's 0.04 is 0.04
        return plain(array.tolist()) if array.dtype == object and array.ndim else array.tolist()
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value


def plain_table(table: JsonMapping) -> JsonDict:
    return {key: plain(value) for key, value in plain_keys(table).items()}


def plain_keys(table: Mapping[Key, Value] | None) -> dict[Key, Value]:
    """For a table whose values may be UFL, which must stay as it is."""
    return {
        cast(Key, key.item()) if isinstance(key, np.generic) else key: value for key, value in (table or {}).items()
    }
