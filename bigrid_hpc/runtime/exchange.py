"""Rows of arrays on their way between ranks, and the numbering of the keys by which they are matched."""

import functools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .events import event, log_messages
from .native import Library
from .parallel import private

#: 2¹⁶ over the golden ratio. Fibonacci hashing spreads regularly spaced keys evenly over the ranks.
_HASH_FACTOR = 40503
#: In bytes. MPI counts in 32 bits, so a longer message goes in parts.
_LONGEST_MESSAGE = 1 << 30
#: For each rank that has a part in an exchange: that rank, its first row, and one past its last.
Runs = list[tuple[int, int, int]]


class Delivery:
    """Takes each row to its rank, where rows arrive in the order of their senders.

    Building it takes one all-to-all of a count for each rank. After that, messages pass only between ranks that have
    rows for each other. All is collective.
    """

    def __init__(self, ranks: np.ndarray, comm: MPI.Comm) -> None:
        self._comm = comm
        if comm.size > 1:
            self._comm = private(comm)
            self._order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
            #: How many rows go to each rank, and come from each.
            self.sent = np.bincount(ranks, minlength=comm.size)
            self.received = np.empty_like(self.sent)
            comm.Alltoall(self.sent, self.received)
            self._outgoing = _runs(self.sent, comm.rank)
            self._incoming = _runs(self.received, comm.rank)
            self._arriving = int(self.received.sum())

    @classmethod
    def by_range(cls, numbers: np.ndarray, starts: np.ndarray, comm: MPI.Comm) -> "Delivery":
        """To the rank whose run of numbers, from `starts`, holds the row's."""
        return cls(np.searchsorted(starts[1:-1], numbers, side="right") if comm.size > 1 else numbers, comm)

    @classmethod
    def by_key(cls, keys: np.ndarray, comm: MPI.Comm) -> "Delivery":
        """Equal keys meet on one rank."""
        if comm.size == 1:
            return cls(keys, comm)
        return cls((keys * _HASH_FACTOR >> 8) % comm.size, comm)

    def send(self, rows: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return rows
        arrived = np.empty((self._arriving, *rows.shape[1:]), rows.dtype)
        self._swap(rows.take(self._order, axis=0), self._outgoing, arrived, self._incoming)
        return arrived

    def send_in_order(self, rows: np.ndarray, arrived: np.ndarray) -> None:
        """For rows whose ranks rise. It makes no copy of them."""
        if self._comm.size == 1:
            arrived[:] = rows
        else:
            self._swap(rows, self._outgoing, arrived, self._incoming)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """An answer for each row that arrived, back in the order of the questions."""
        if self._comm.size == 1:
            return rows
        arrived = np.empty((len(self._order), *rows.shape[1:]), rows.dtype)
        self._swap(rows, self._incoming, arrived, self._outgoing)
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers

    def _swap(self, rows: np.ndarray, outgoing: Runs, arrived: np.ndarray, incoming: Runs) -> None:
        comm = self._comm
        assert rows.dtype == arrived.dtype and arrived.flags.c_contiguous
        rows = np.ascontiguousarray(rows)
        with event("RowExchange"):
            requests = [comm.Irecv(part, rank) for rank, part in _messages(arrived, incoming)]
            requests += [comm.Isend(part, rank) for rank, part in _messages(rows, outgoing)]
            MPI.Request.Waitall(requests)
            log_messages(_messages(rows, outgoing), _messages(arrived, incoming), comm)


def _runs(counts: np.ndarray, own_rank: int) -> Runs:
    """From the count of rows for each rank. They begin with our own, so that not all ranks turn to rank 0 first."""
    ranks = np.flatnonzero(counts)
    ends = np.cumsum(counts[ranks])
    runs = list(zip(ranks.tolist(), (ends - counts[ranks]).tolist(), ends.tolist(), strict=True))
    lower = int(ranks.searchsorted(own_rank))
    return runs[lower:] + runs[:lower]


def _messages(rows: np.ndarray, runs: Runs) -> Iterator[tuple[int, np.ndarray]]:
    """Yields each run's rank with its bytes, which are a view of the contiguous `rows`."""
    data = rows.reshape(-1).view(np.uint8)
    width = rows.itemsize * math.prod(rows.shape[1:])
    for rank, first, end in runs:
        for start in range(first * width, end * width, _LONGEST_MESSAGE):
            yield rank, data[start : min(start + _LONGEST_MESSAGE, end * width)]


class Fetch:
    """Reads entries of a distributed array by their global numbers. Most are expected to be this rank's own."""

    def __init__(self, numbers: np.ndarray, starts: np.ndarray, comm: MPI.Comm) -> None:
        first, end = starts[comm.rank : comm.rank + 2]
        self._remote = np.flatnonzero((numbers < first) | (numbers >= end)) if comm.size > 1 else numbers[:0]
        self._local = numbers - first if first else numbers
        self._delivery = Delivery.by_range(numbers[self._remote], starts, comm)
        self._asked = self._delivery.send(numbers[self._remote]) - first

    def __call__(self, owned: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        values = np.empty(len(self._local), owned.dtype) if out is None else out
        if len(owned):
            owned.take(self._local, out=values, mode="clip")
        values[self._remote] = self._delivery.reply(owned[self._asked])
        return values

    def sums(self, values: np.ndarray, count: int) -> np.ndarray:
        """The transpose: the sum of the values for each of this rank's `count` entries."""
        is_own = np.ones(len(values), dtype=bool)
        is_own[self._remote] = False
        own = np.bincount(self._local[is_own], values[is_own], count)
        return own + np.bincount(self._asked, self._delivery.send(values[self._remote]), count).astype(float)


def look_up(keys: np.ndarray, numbers: np.ndarray, wanted: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Collective. The number that some rank has for each wanted key, or −1. No key is given twice."""
    given = Delivery.by_key(keys, comm)
    asked = Delivery.by_key(wanted, comm)
    places = places_among(given.send(keys), asked.send(wanted))
    return asked.reply(np.append(given.send(numbers), -1)[places])


def number_shared(keys: np.ndarray, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Global numbers for distinct keys that other ranks may have too, and which of them this rank owns."""
    delivery = Delivery.by_key(keys, comm)
    met, places = distinct(delivery.send(keys))

    def largest(values: np.ndarray) -> np.ndarray:
        return delivery.reply(largest_by(places, delivery.send(values), len(met), -1)[places])

    is_owned = largest(np.full(len(keys), comm.rank)) == comm.rank
    first = run_starts(int(is_owned.sum()), comm)[comm.rank]
    return largest(np.where(is_owned, first + np.cumsum(is_owned) - 1, -1)), is_owned


def run_starts(count: int, comm: MPI.Comm) -> np.ndarray:
    """Where each rank's run begins, and then the total."""
    return np.cumsum([0, *comm.allgather(count)])


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in the order of their first use, and each key's place among them.

    Local, and without sorting.
    """
    keys = np.ascontiguousarray(keys, dtype=np.int64)
    found = np.empty(keys.size, np.int64)
    places = np.empty(keys.shape, np.int32)
    # The size of the hash table, as a power of two that leaves at least a fifth of it empty.
    bits = max(4, (keys.size + keys.size // 4).bit_length())
    count = _library().call("distinct", keys.size, keys, bits, np.zeros(1 << bits, np.int32), found, places)
    found.resize(count, refcheck=False)
    return found, places


def places_among(known: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Where each key stands among the distinct `known` ones, or −1."""
    places = distinct(np.concatenate([known, keys]))[1][len(known) :]
    return np.where(places < len(known), places, -1)


def sorted_distinct(keys: np.ndarray) -> np.ndarray:
    """Quick for keys that come in a few sorted runs."""
    keys = np.sort(keys, kind="stable")
    return keys[np.append(True, keys[1:] != keys[:-1])] if len(keys) else keys


def places_in_sorted(known: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Where each of the rising keys first stands among the rising `known` ones, or −1."""
    places = np.empty(len(keys), np.int64)
    _library().call("match_sorted", len(known), known, len(keys), keys, places)
    return places


def runs_of(keys: np.ndarray) -> np.ndarray:
    """Where each run of equal keys begins, and then the count."""
    is_edge = np.ones(len(keys) + 1, dtype=bool)
    np.not_equal(keys[1:], keys[:-1], out=is_edge[1:-1])
    return np.flatnonzero(is_edge).astype(np.int32)


def spanned(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each range from a start with its count, one after another."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)


def largest_by(places: np.ndarray, values: np.ndarray, count: int, least: float) -> np.ndarray:
    """The largest of the values at each of `count` places, and at least `least`."""
    result = np.full(count, least, dtype=values.dtype)
    np.maximum.at(result, places, values)
    return result


@functools.cache
def _library() -> Library:
    """Built by each rank alone, since its first use need not be collective."""
    return Library(Path(__file__).with_suffix(".c"), {}, MPI.COMM_SELF)
