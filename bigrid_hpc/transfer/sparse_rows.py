"""Rows of a sparse matrix, built and sent a batch at a time, so that little is held beside the matrix itself."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from ..runtime.exchange import Delivery

ENTRIES_AT_ONCE = 1 << 18


def _index_type(largest: int) -> type[np.signedinteger]:
    return np.int32 if largest <= np.iinfo(np.int32).max else np.int64


def rows_from(data: np.ndarray, columns: np.ndarray, starts: np.ndarray, width: int) -> scipy.sparse.csr_array:
    """With indices of 32 bits where they fit. SciPy would widen both arrays of them if one were wide."""
    kind = _index_type(max(width, len(data)))
    parts = data, columns.astype(kind, copy=False), starts.astype(kind, copy=False)
    return scipy.sparse.csr_array(parts, (len(starts) - 1, width))


def batches(rows: scipy.sparse.csr_array) -> Iterator[tuple[slice, slice]]:
    """Some whole rows at a time, and their entries."""
    cuts = [0, *np.searchsorted(rows.indptr, range(ENTRIES_AT_ONCE, rows.nnz, ENTRIES_AT_ONCE)), rows.shape[0]]
    for start, stop in zip(cuts, cuts[1:], strict=False):
        yield slice(start, stop), slice(rows.indptr[start], rows.indptr[stop])


def stacked(parts: Iterable[scipy.sparse.csr_array], width: int) -> scipy.sparse.csr_array:
    """Each part is appended as it comes, and need not be kept."""
    data = np.empty(0)
    columns = np.empty(0, _index_type(width))
    starts = [np.zeros(1, np.int64)]
    for part in parts:
        count = len(data)
        for array, more in ((data, part.data), (columns, part.indices)):
            array.resize(count + len(more), refcheck=False)  # the system moves a large array without copying it
            array[count:] = more
        starts.append(part.indptr[1:].astype(np.int64) + count)
    return rows_from(data, columns, np.concatenate(starts), width)


def summed(
    rows: scipy.sparse.csr_array, numbers: np.ndarray, starts: np.ndarray, comm: MPI.Comm
) -> scipy.sparse.csr_array:
    """Collective. This rank's run, from `starts`, of the sum of all ranks' rows, whose global `numbers` rise."""
    counts = np.diff(starts)
    count = int(counts[comm.rank])
    width = rows.shape[1]
    if comm.size == 1:
        lengths = np.zeros(count + 1, np.int64)
        lengths[numbers + 1] = np.diff(rows.indptr)
        return rows_from(rows.data, rows.indices, np.cumsum(lengths), width)
    # In each round, every rank gets the next slice of its run.
    rounds = comm.allreduce(rows.nnz, op=MPI.MAX) // ENTRIES_AT_ONCE + 1
    lengths = counts // rounds + 1
    owners = np.searchsorted(starts[1:-1], numbers, side="right")
    row_rounds, places = np.divmod(numbers - starts[owners], lengths[owners])
    length = int(lengths[comm.rank])

    def slice_of(round_number: int) -> scipy.sparse.csr_array:
        chosen = np.flatnonzero(row_rounds == round_number)
        some = rows[chosen].tocoo()
        delivery = Delivery(owners[chosen][some.row], comm)
        indices = delivery.send(places[chosen][some.row]), delivery.send(some.col.astype(np.int64))
        height = min(length, max(0, count - round_number * length))
        return scipy.sparse.csr_array((delivery.send(some.data), indices), (height, width))

    return stacked(map(slice_of, range(rounds)), width)


def as_petsc(rows: scipy.sparse.csr_array, owned_columns: int, comm: MPI.Comm) -> PETSc.Mat:
    """Collective. `owned_columns` is the local size of the vectors that it acts on."""
    rows.sum_duplicates()
    parts = rows.indptr.astype(PETSc.IntType, copy=False), rows.indices.astype(PETSc.IntType, copy=False), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (owned_columns, None)), csr=parts, comm=comm)
