"""Imports Firedrake once, on our terms, or says how to get it."""

import gc
import importlib
import sys
from collections.abc import Sequence
from typing import Any

from .errors import InputError

#: Firedrake imports these if it can, which takes a third of its start-up. The solver uses neither.
_UNUSED_EXTRAS = ("firedrake.pyplot", "vtkmodules.vtkCommonDataModel")


class MissingStack(InputError, ImportError):
    pass


def require(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as failure:  # mpi4py's wheels raise the second when they find no MPI
        raise MissingStack(
            f"bigrid-hpc needs Firedrake, PETSc and MPI ({failure}). Activate an environment that has Firedrake "
            "2026.10, or run `make install` in a clone of bigrid-hpc, which builds them all into .venv."
        ) from None


def load_for_command(petsc_arguments: Sequence[str]) -> None:
    """Firedrake hands all of sys.argv to PETSc, which should see `petsc_arguments` alone."""
    arguments, sys.argv = sys.argv, [sys.argv[0], *petsc_arguments]
    hidden = [name for name in _UNUSED_EXTRAS if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    gc.disable()  # importing makes a million objects and no garbage
    try:
        require("firedrake")
    finally:
        sys.argv = arguments
        for name in hidden:
            del sys.modules[name]
        gc.freeze()
        gc.enable()
