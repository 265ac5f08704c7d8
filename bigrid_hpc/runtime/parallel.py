"""Work that the ranks share. What fails on some ranks only is made to fail on all of them alike."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from ..errors import BigridError

Result = TypeVar("Result")
Part = TypeVar("Part")

_copies: list[MPI.Comm] = []


@contextlib.contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """If any rank raises a `BigridError` inside, all raise it. The body must not communicate."""
    failure = None
    try:
        yield
    except BigridError as raised:
        failure = raised
    culprit = comm.allreduce(comm.rank if failure else comm.size, op=MPI.MIN)
    if culprit < comm.size:
        raise comm.bcast(failure, root=culprit)


def on_root(comm: MPI.Comm, work: Callable[[], Result]) -> Result:
    """Rank 0 does the work; all ranks get its result or its `BigridError`."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = work()
    return comm.bcast(result)


def in_turn(comm: MPI.Comm, part: Part, work: Callable[[Iterator[Part]], None]) -> None:
    """As `on_root`, for work that goes through all ranks' parts in their order. Rank 0 holds one at a time."""
    channel = private(comm)
    if comm.rank:
        channel.ssend(part, 0)  # synchronous, or the parts would pile up at rank 0

    def through_all() -> None:
        parts = (channel.recv(source=rank) if rank else part for rank in range(comm.size))
        try:
            work(parts)
        finally:
            for _ in parts:  # after a failure, the other ranks still wait to send
                pass

    on_root(comm, through_all)


def private(comm: MPI.Comm) -> MPI.Comm:
    """Collective at first. A copy on which our messages cannot meet a caller's own.

    All communicators of the same ranks in the same order share one copy, which is kept. A copy for each would pile up
    even if it were freed: PETSc makes its own of it, and keeps that for objects that it never destroys.
    """
    if comm in _copies:
        return comm
    for copy in _copies:
        if comm.Compare(copy) == MPI.CONGRUENT:
            return copy
    _copies.append(comm.Dup())
    return _copies[-1]


def share(count: int, comm: MPI.Comm) -> slice:
    """This rank's part of range(count)."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def share_starts(count: int, comm: MPI.Comm) -> np.ndarray:
    """Where each rank's `share` begins, and then the count."""
    return count * np.arange(comm.size + 1) // comm.size
