"""A sparse matrix between the nodes of two whole grids, and its part between two bands."""

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ..operators.band import Band
from ..runtime.events import event
from ..runtime.exchange import Delivery, Fetch, distinct, look_up, run_starts
from .sparse_rows import ENTRIES_AT_ONCE, batches, rows_from, stacked


class NodeMatrix:
    """Each rank keeps a run of the rows. All methods are collective."""

    def __init__(self, rows: scipy.sparse.csr_array, comm: MPI.Comm) -> None:
        self._rows = rows
        self._comm = comm
        self.starts = run_starts(rows.shape[0], comm)

    def rows_at(self, nodes: np.ndarray) -> scipy.sparse.csr_array:
        """The rows of any nodes, in the order given, fetched from the ranks that keep them."""
        comm = self._comm
        if comm.size == 1:
            return self._rows[nodes]
        mean_length = comm.allreduce(self._rows.nnz) / self.starts[-1]
        rounds = int(comm.allreduce(len(nodes), op=MPI.MAX) * mean_length) // ENTRIES_AT_ONCE + 1
        return stacked(map(self._fetched, np.array_split(nodes, rounds)), self._rows.shape[1])

    def _fetched(self, nodes: np.ndarray) -> scipy.sparse.csr_array:
        comm = self._comm
        order = np.argsort(nodes, kind="stable")  # the answers arrive by rank, and so in this order
        question = Delivery.by_range(nodes[order], self.starts, comm)
        asked = self._rows[question.send(nodes[order]) - self.starts[comm.rank]]
        askers = question.send(np.full(len(nodes), comm.rank, np.int32))
        lengths = np.diff(asked.indptr).astype(np.int64)
        answer = Delivery(np.repeat(askers, lengths), comm)
        parts = (
            answer.send(asked.data),
            answer.send(asked.indices.astype(np.int64)),
            np.append(0, np.cumsum(question.reply(lengths))),
        )
        return scipy.sparse.csr_array(parts, (len(nodes), self._rows.shape[1]))[np.argsort(order)]


class BandMatrix:
    """Takes each field of one band to the same field of another. All methods are collective.

    `rows` belong to the target's owned unknowns, and are used up. Columns that the source lacks count as zero.
    """

    def __init__(self, rows: scipy.sparse.csr_array, target: Band, source: Band) -> None:
        wanted = _renumber_columns(rows, target, source)
        numbers = look_up(source.owned_keys, source.numbering[: source.owned], wanted, source.comm)
        is_present = numbers >= 0
        if not is_present.all():
            places = np.cumsum(is_present) - 1
            for _, entries in batches(rows):
                rows.data[entries] *= is_present[rows.indices[entries]]
                rows.indices[entries] = places[rows.indices[entries]]
            rows.eliminate_zeros()
        self._matrix = rows_from(rows.data, rows.indices, rows.indptr, int(is_present.sum()))
        self._transpose = self._matrix.T
        self._fetch = Fetch(numbers[is_present], source.starts, source.comm)
        self._source_count = source.owned

    def times(self, values: np.ndarray) -> np.ndarray:
        fetched = self._fetch(values)
        with event("GridTransfer", 2 * self._matrix.nnz):
            return self._matrix @ fetched

    def transpose_times(self, values: np.ndarray) -> np.ndarray:
        with event("GridTransfer", 2 * self._matrix.nnz):
            product = self._transpose @ values
        return self._fetch.sums(product, self._source_count)


def _renumber_columns(rows: scipy.sparse.csr_array, target: Band, source: Band) -> np.ndarray:
    """Returns the keys in the source that the rows refer to, and makes each column its key's place among them."""
    lengths = np.diff(rows.indptr)
    fields = target.unknown_fields
    found: list[np.ndarray] = []
    for some, entries in batches(rows):
        keys = rows.indices[entries]
        if source.field_count > 1:
            keys = source.keys_of(np.repeat(fields[some], lengths[some]), keys)
        keys, places = distinct(keys)
        rows.indices[entries] = places + sum(map(len, found))
        found.append(keys)
    wanted, places = distinct(np.concatenate(found))
    for _, entries in batches(rows):
        rows.indices[entries] = places[rows.indices[entries]]
    return wanted
