"""Compiles the package's few C loops with Firedrake's compiler and cache."""

import ctypes
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pyop2.compilation import load


def table(values: Any) -> str:
    """An array as a C initialiser, at full precision."""
    return repr(np.asarray(values).tolist()).replace("[", "{").replace("]", "}")


class Library:
    """A C file, specialised by macros. Building it is collective."""

    def __init__(
        self,
        source: Path,
        macros: Mapping[str, Any],
        comm: Any,
        prefixes: Sequence[str | Path] = (),
        libraries: Sequence[str] = (),
    ) -> None:
        header = "".join(f"#define {name} {value}\n" for name, value in macros.items())
        search = [flag for prefix in prefixes for flag in (f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib")]
        self._library = load(
            header + source.read_text(encoding="utf-8"),
            "c",
            cppargs=tuple(f"-I{prefix}/include" for prefix in prefixes),
            ldargs=(*search, *libraries, "-lm"),
            comm=comm,
        )

    def call(self, name: str, *arguments: Any) -> int:
        """Arrays pass as pointers, Python's int as long, and its float as double."""
        return getattr(self._library, name)(*map(_as_c, arguments))


def _as_c(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous:
            raise ValueError("C loops need contiguous arrays")
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, int):
        return ctypes.c_long(argument)
    return ctypes.c_double(argument) if isinstance(argument, float) else argument
