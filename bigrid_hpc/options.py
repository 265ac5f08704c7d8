"""PETSc's options database is global. These put options into it only while their owner is at work."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from firedrake.petsc import PETSc


@contextlib.contextmanager
def inserted(options: Mapping[str, Any], prefix: str = "", used: set[str] | None = None) -> Iterator[None]:
    """Options already in the database win. Those that PETSc read are added to `used`."""
    database = PETSc.Options(prefix or None)
    added = [name for name in options if not database.hasName(name)]
    for name in added:
        value = options[name]
        database[name] = str(value).lower() if isinstance(value, bool) else value if value != "" else None
    try:
        yield
    finally:
        if used is not None:
            used.update(name for name in options if database.used(name))
        for name in added:
            database.delValue(name)
