"""Tells PETSc's log of the work that it cannot see: our own kernels, and the messages that we send through mpi4py.

Without -log_view or `PETSc.Log.begin()`, each call here only asks whether the log is on. None communicates.
"""

import contextlib
import ctypes
import functools
from collections.abc import Iterable, Iterator

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

#: Each with the rank at its other end.
Messages = Iterable[tuple[int, np.ndarray]]
_NOTHING = contextlib.nullcontext()
_is_logging = PETSc.Log.isActive


def event(name: str, flops: float = 0) -> contextlib.AbstractContextManager[None]:
    """A row of -log_view, for the work inside. `flops` are this rank's, less those of any event inside.

    -log_view cuts a name after 16 characters. docs/clusters.md lists the names.
    """
    return _logged(name, flops) if _is_logging() else _NOTHING


def log_messages(sent: Messages, received: Messages, comm: MPI.Comm) -> None:
    """Counts those between this rank and another, with their bytes.

    Pass generators, which are read only if the log is on. PETSc's own messages, as of an SF, are counted already.
    """
    if not _is_logging():
        return
    for direction, messages in (("isend", sent), ("irecv", received)):
        sizes = [data.nbytes for rank, data in messages if rank != comm.rank]
        for name, amount in ((f"petsc_{direction}_ct", len(sizes)), (f"petsc_{direction}_len", sum(sizes))):
            _counter(name).value += amount  # for the run's totals
            _counter(f"{name}_th").value += amount  # this thread's, for the stages and the events


@contextlib.contextmanager
def _logged(name: str, flops: float) -> Iterator[None]:
    with _registered(name):
        PETSc.Log.logFlops(flops)
        yield


@functools.cache
def _registered(name: str) -> PETSc.LogEvent:
    return PETSc.Log.Event(name)


@functools.cache
def _counter(name: str) -> ctypes.c_double:
    """One of the public counters of petsclog.h, which petsc4py does not wrap."""
    return ctypes.c_double.in_dll(ctypes.CDLL(PETSc.__file__), name)
