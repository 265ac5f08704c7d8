"""PETSc's options database is global. These put options into it only while their owner is at work."""

import contextlib
import re
from collections.abc import Iterator, Mapping

from petsc4py import PETSc

from ..errors import InputError

#: PETSc options by name, without the leading dash.
Options = dict[str, object]

_WATCHING = re.compile(r"(^|_)(monitor|view|converged_reason|converged_rate|log)(_|$)")


def only_watches(name: str) -> bool:
    """Such an option prints or draws, so nothing in a run may depend on it."""
    return bool(_WATCHING.search(name))


def steering(prefix: str) -> list[str]:
    """The options under this prefix that change how a solver works."""
    return [name for name in PETSc.Options(prefix).getAll() if not only_watches(name)]


@contextlib.contextmanager
def inserted(options: Mapping[str, object], prefix: str = "", used: set[str] | None = None) -> Iterator[None]:
    """Options already in the database win. Those that PETSc read are added to `used`."""
    database = PETSc.Options(prefix or None)
    present = database.getAll() if options else {}  # unlike a lookup, this marks nothing as used
    added = {name: str(value) for name, value in options.items() if name not in present}
    for name, value in added.items():
        database[name] = value or None
    try:
        yield
    finally:
        if used is not None:
            used.update(name for name in options if database.used(name))
        for name in added:
            database.delValue(name)


@contextlib.contextmanager
def defaults(options: Mapping[str, object], prefix: str) -> Iterator[None]:
    """For configuring a solver: if PETSc refuses, and the user has set options for it, they are the cause."""
    try:
        with inserted(options, prefix):
            yield
    except PETSc.Error as failure:
        if isinstance(failure.__cause__, InputError):
            raise failure.__cause__ from None
        if not (given := PETSc.Options(prefix).getAll()):
            raise
        names = ", ".join(prefix + name for name in given)
        cause = str(failure).splitlines()[-1].partition("] ")[2]
        raise InputError(f"PETSc refuses the options {names}: {cause}. Correct or remove them.") from None


def prefixed(prefix: str, options: Mapping[str, object]) -> Options:
    return {prefix + name: value for name, value in options.items()}
