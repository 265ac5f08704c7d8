"""Imports Firedrake once, on our terms, or says how to get it."""

import importlib
import sys
from collections.abc import Sequence

from .errors import InputError

_CURE = (
    "Activate an environment that has Firedrake 2026.10, or run `make install` in a clone of bigrid-hpc, "
    "which builds PETSc and Firedrake into .venv (see docs/install.md there)."
)


def load(petsc_arguments: Sequence[str] | None = None) -> None:
    """Firedrake hands all of sys.argv to PETSc; with `petsc_arguments`, PETSc sees those alone."""
    arguments = sys.argv
    if petsc_arguments is not None:
        sys.argv = [arguments[0], *petsc_arguments]
    try:
        importlib.import_module("firedrake")
    except ImportError as failure:
        raise MissingStack(f"bigrid-hpc needs Firedrake, PETSc and MPI, but: {failure}. {_CURE}") from None
    finally:
        sys.argv = arguments


class MissingStack(InputError, ImportError):
    pass
