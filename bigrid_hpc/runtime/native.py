"""Compiles the package's C loops for this CPU, and keeps them in a cache that the nodes need not share."""

import contextlib
import ctypes
import functools
import hashlib
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..errors import BigridError
from . import machine
from .cache_files import append_checksum, cache_root, is_intact
from .compiler import working_flags
from .parallel import together

if TYPE_CHECKING:
    from mpi4py import MPI

_FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd", "-fPIC", "-shared")
#: Faults that would pass with one compiler, or beside a library that happens to be loaded, and fail elsewhere.
_REFUSALS = (
    "-Werror=implicit-function-declaration",
    "-Werror=implicit-int",
    "-Werror=incompatible-pointer-types",
    "-Werror=int-conversion",
    "-Wl,--no-undefined",
)
_CACHE_LINE = 64  # bytes
_loaded: dict[str, ctypes.CDLL] = {}


def table(values: ArrayLike) -> str:
    """An array as a C initialiser, at full precision."""
    return repr(np.asarray(values).tolist()).replace("[", "{").replace("]", "}")


def aligned_empty(count: int, kind: DTypeLike = float, allocate: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """Starting on a cache line, so that no vector instruction straddles two."""
    size = np.dtype(kind).itemsize
    room = allocate(count + _CACHE_LINE // size, kind)
    skipped = -room.ctypes.data % _CACHE_LINE // size
    return room[skipped : skipped + count]


def aligned_zeros(count: int, kind: DTypeLike = float) -> np.ndarray:
    return aligned_empty(count, kind, np.zeros)


def aligned_copy(values: np.ndarray, kind: DTypeLike) -> np.ndarray:
    copy = aligned_empty(len(values), kind)
    copy[:] = values
    return copy


class Library:
    """A C file, specialised by macros. Building it is collective."""

    def __init__(
        self,
        source: Path,
        macros: Mapping[str, object],
        comm: "MPI.Comm",
        prefixes: Sequence[str | Path] = (),
        libraries: Sequence[str] = (),
    ) -> None:
        text = "".join(f"#define {name} {value}\n" for name, value in macros.items()) + _text(source)
        search = [flag for at in prefixes for flag in (f"-I{at}/include", f"-L{at}/lib", f"-Wl,-rpath,{at}/lib")]
        linking = [*search, *libraries, "-lm"]
        command = _command(machine.target().flags, linking)
        key = hashlib.sha256(f"{text}{command}{machine.cpu_name()}".encode()).hexdigest()
        name = f"{source.stem}-{key[:24]}.so"
        if not comm.allreduce(name not in _loaded):
            self._library = _loaded[name]
            return
        # The first rank that misses it in a cache compiles for the others there. All take part, whatever they found.
        path = cache_root() / "bigrid" / name
        place = None if _load(path) else (socket.gethostname(), path)
        is_first_there = comm.allgather(place).index(place) == comm.rank
        for compiles in (is_first_there, True):  # in the second round, any rank that still lacks it compiles
            with together(comm):
                if compiles and not _load(path):
                    _compile(text, _command(working_flags(*_compiler()), linking), path)
        self._library = _loaded[name]

    def call(self, name: str, *arguments: object) -> int:
        """Arrays pass as pointers, Python's int as long, and its float as double."""
        return getattr(self._library, name)(*map(_as_c, arguments))

    def bound(self, name: str, *first: object) -> Callable[..., int]:
        """For calls in a hot loop: the first arguments are converted once, and kept alive."""
        function = getattr(self._library, name)
        converted = [_as_c(argument) for argument in first]
        return lambda *rest, _alive=first: function(*converted, *map(_as_c, rest))


@functools.cache
def _text(source: Path) -> str:
    """With our own headers written out, so that the cache's key covers them."""
    text = source.read_text(encoding="utf-8")
    return re.sub(r'^#include "(.*)"', lambda line: _text(source.parent / line[1]), text, flags=re.M)


@functools.cache
def _compiler() -> list[str]:
    if named := os.environ.get("PYOP2_CC"):
        return shlex.split(named)
    # A conda environment's own comes first: it need not be on the PATH of every node.
    own = Path(sys.prefix, "conda-meta").is_dir() and shutil.which(f"{sys.prefix}/bin/mpicc")
    return [own or ("mpicc" if shutil.which("mpicc") else "cc")]


def _command(target_flags: Sequence[str], linking: Sequence[str]) -> list[str]:
    return [*_compiler(), "-x", "c", "-", "-x", "none", *_FLAGS, *_REFUSALS, *target_flags, *linking]


def _load(path: Path) -> bool:
    """A damaged file counts as missing."""
    if path.name not in _loaded and is_intact(path):
        with contextlib.suppress(OSError):
            _loaded[path.name] = ctypes.CDLL(str(path))
    return path.name in _loaded


def _compile(text: str, command: list[str], path: Path) -> None:
    """A cache that cannot be written costs only time."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=path.parent, ignore_cleanup_errors=True)
    except OSError:
        scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with scratch as folder:
        built = Path(folder) / path.name
        try:
            subprocess.run([*command, "-o", str(built)], input=text, capture_output=True, text=True, check=True)
            append_checksum(built)
            _loaded[path.name] = ctypes.CDLL(str(built))
        except (OSError, subprocess.CalledProcessError) as failure:
            cause = " ".join(str(getattr(failure, "stderr", None) or failure).split())[:600]
            raise BigridError(
                f"{command[0]} could not build a kernel on {socket.gethostname()}: {cause}. Each node needs a C "
                "compiler (PYOP2_CC names another), and room in FIREDRAKE_CACHE_DIR."
            ) from None
        with contextlib.suppress(OSError):
            built.replace(path)


def _as_c(argument: object) -> object:
    if isinstance(argument, np.ndarray):
        try:
            # Several times faster than `ctypes.data`. NumPy declares its arrays as buffers only from Python 3.12 on.
            return ctypes.byref(ctypes.c_char.from_buffer(argument))  # type: ignore[arg-type, unused-ignore]
        except (TypeError, ValueError):  # it is read-only, empty or not contiguous
            if not argument.flags.c_contiguous:
                raise ValueError("C loops need contiguous arrays") from None
            return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, int):
        return ctypes.c_long(argument)
    return ctypes.c_double(argument) if isinstance(argument, float) else argument
