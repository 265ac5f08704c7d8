"""This process among its MPI ranks: who speaks, and how a failure ends them all."""

import functools
import os
import sys
import time
from typing import TYPE_CHECKING, TextIO

from ..errors import InputError
from ..runtime.launcher import has_rank, is_first, launch_of_several, may_have_peers, variables_fatal_to_mpi
from ..runtime.log import write_line
from ..runtime.stack import require

if TYPE_CHECKING:
    from mpi4py import MPI

#: A process on its own needs neither Open MPI's daemon nor its search for networks, which are slow to start.
_ALONE = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
_PATIENCE = 4.0  # seconds for the other ranks to meet the same failure


def is_launched() -> bool:
    """Whether mpirun or srun started this process."""
    return has_rank() or launch_of_several() is not None


def is_root() -> bool:
    """Known without starting MPI."""
    if _private.cache_info().currsize:
        return _private().rank == 0
    return is_first()


def say(text: str = "", stream: TextIO | None = None) -> None:
    if is_root():
        write_line(text, stream or sys.stdout)


@functools.cache
def _private() -> "MPI.Comm":
    hidden = {name: os.environ.pop(name) for name in variables_fatal_to_mpi()}
    alone = {} if may_have_peers() else {name: value for name, value in _ALONE.items() if name not in os.environ}
    os.environ.update(alone)
    try:
        return require("mpi4py.MPI").COMM_WORLD.Dup()
    finally:
        for name in alone:
            del os.environ[name]
        os.environ.update(hidden)


def join() -> None:
    """Every rank calls this before it first communicates, or writes anything."""
    if _private().size > 1 or not (launch := launch_of_several()):
        return
    if launch.rank > 0:
        time.sleep(_PATIENCE)  # an exit might make the launcher kill the first process before it has spoken
        sys.exit(InputError.exit_code)
    raise InputError(
        f"{launch.program} started {launch.size} processes, but MPI sees each as a run of its own on 1 rank. "
        f"{launch.cure} If separate runs are what you want, set BIGRID_SEPARATE_RUNS=1."
    )


def fail(message: str, code: int) -> int:
    """Print one message. Ranks that did not fail may be waiting in a collective, and must be aborted."""
    try:
        comm = _private() if is_launched() or _private.cache_info().currsize else None
    except ImportError:
        comm = None
    if comm is None or comm.size == 1:
        say(f"error: {message}", sys.stderr)
        return code
    everyone = comm.Ibarrier()
    give_up = time.monotonic() + _PATIENCE + comm.rank / comm.size  # the lowest failed rank speaks first
    while not everyone.Test():
        if time.monotonic() > give_up:
            write_line(f"error on rank {comm.rank}: {message}", sys.stderr)
            comm.Abort(code)
        time.sleep(0.01)
    say(f"error: {message}", sys.stderr)
    return comm.bcast(code)
