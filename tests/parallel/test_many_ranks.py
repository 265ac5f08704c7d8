"""What a rank holds, and whom it talks to, must not grow with the whole problem. These tests count it."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse.csgraph
from mpi4py import MPI
from support import on_root, start

from bigrid_hpc import OutputError
from bigrid_hpc.grids.boxes import box_level
from bigrid_hpc.grids.search import bring
from bigrid_hpc.measuring import components
from bigrid_hpc.measuring.boundaries import boundary_rows
from bigrid_hpc.measuring.census import living
from bigrid_hpc.output import checkpoint
from bigrid_hpc.output.grain_table import read_table
from bigrid_hpc.output.snapshots import write_snapshot
from bigrid_hpc.runs.grain_records import GrainRecords
from bigrid_hpc.runtime import exchange
from bigrid_hpc.runtime.exchange import Delivery
from bigrid_hpc.runtime.parallel import in_turn, share
from bigrid_hpc.starts import bricks, shapes

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::bigrid_hpc.BigridWarning")]
GRAINS = {"model": {"epsilon": 0.03}, "mesh": {"shape": "rectangle"}, "time": {"end": 1e-3}}


@pytest.fixture
def watched(comm, monkeypatch):
    """A communicator that lists the rank and the bytes of each message, and has no Alltoallv."""

    class Watched(MPI.Intracomm):
        messages = []  # noqa: RUF012 (its copies share the list)
        Alltoallv = None

        def Isend(self, data, rank):  # noqa: N802
            self.messages.append((rank, data.nbytes))
            return super().Isend(data, rank)

    copy, private = Watched(comm.Dup()), Watched(comm.Dup())
    monkeypatch.setattr(exchange, "private", lambda _: private)
    yield copy
    copy.Free()
    private.Free()


@pytest.mark.parametrize("kind", [np.int64, np.float16, bool])
def test_rows_arrive_by_sender_and_answers_return_in_messages_of_bounded_length(kind, watched, monkeypatch):
    monkeypatch.setattr(exchange, "_LONGEST_MESSAGE", 7)
    rng = np.random.default_rng(watched.rank)
    ranks = rng.integers(watched.size, size=0 if watched.rank == 1 else 20)
    rows = rng.integers(-2, 3, (3, 2, len(ranks))).astype(kind).T
    delivery = Delivery(ranks, watched)
    arrived = delivery.send(rows)
    expected = [theirs[to == watched.rank] for to, theirs in watched.allgather((ranks, rows))]
    assert np.array_equal(arrived, np.concatenate(expected))
    assert np.array_equal(delivery.reply(arrived[:, 1]), rows[:, 1])
    assert all(length <= 7 for _, length in watched.messages)


def test_a_delivery_messages_only_its_peers_and_leaves_the_callers_messages_alone(watched):
    following, previous = ((watched.rank + step) % watched.size for step in (1, -1))
    callers = watched.isend("the caller's", following)
    delivery = Delivery(np.full(5, following), watched)
    assert delivery.reply(delivery.send(np.arange(5.0))).tolist() == [0, 1, 2, 3, 4]
    assert watched.messages == ([(following, 40), (previous, 40)] if watched.size > 1 else [])
    assert watched.recv(source=previous) == "the caller's"
    callers.wait()


def test_a_search_asks_only_the_ranks_that_lie_near(watched):
    cells = box_level([4 * watched.size, 2], [watched.size, 1], [0, 0], [False] * 2, False, watched).grid(1).outline()
    place = [(watched.rank + 1) % watched.size + 0.6, 0.3]
    brought = bring(cells, np.array([[place, place]]), 0.0, watched)
    assert {rank for rank, _ in watched.messages} <= {(watched.rank + step) % watched.size for step in (1, -1)}
    # One box of an outline goes out, and one cell comes back, as its corners and its number.
    assert [length for _, length in watched.messages] == ([32, 64, 8] if watched.size > 1 else [])
    assert ((brought.boxes()[:, 0] < place) & (brought.boxes()[:, 1] > place)).all(axis=1).sum() == 1


def test_rank_0_takes_the_parts_in_turn_and_its_failure_strands_no_rank(comm):
    def full_disk(parts):
        next(parts)
        raise OutputError("full")

    with pytest.raises(OutputError, match="full"):
        in_turn(comm, "lost", full_disk)
    seen = []
    in_turn(comm, comm.rank, seen.extend)
    assert seen == ([] if comm.rank else list(range(comm.size)))


@pytest.mark.parametrize("shape", ["chain", "shuffled chain", "sparse", "dense"])
def test_regions_are_joined_in_few_rounds(shape, comm, monkeypatch):
    count = 2000
    rng = np.random.default_rng(1)
    if shape.endswith("chain"):
        order = np.arange(count) if shape == "chain" else rng.permutation(count)
        links = np.array([[*order[:-1], order[0]], [*order[1:], order[-1]]])
    else:
        links = rng.integers(count, size=(2, count // 2 if shape == "sparse" else 2 * count))
    rounds = []
    monkeypatch.setattr(components, "look_up", lambda *given: rounds.append(1) or exchange.look_up(*given))
    found = components.joins(*np.sort(links, axis=0)[:, comm.rank :: comm.size], count, comm)
    graph = scipy.sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (count, count))
    assert count - found == scipy.sparse.csgraph.connected_components(graph, directed=False)[0]
    assert len(rounds) <= 2 * np.log2(count)


@pytest.mark.parametrize("section", ["grains", "initial"])
def test_an_image_start_borrows_around_a_lump_and_not_around_a_slab(section, folder, comm, monkeypatch):
    """Each rank's slab of cells runs the whole length of this bar."""
    monkeypatch.setattr(bricks, "_LONGEST_SIDE", {3: 12})
    length = 192 * comm.size
    image = np.broadcast_to(1 + np.arange(length)[:, None, None] // 32, (length, 12, 12))
    on_root(comm, lambda: np.save(folder / "bar.npy", image if section == "grains" else image % 2 * 2.0 - 1))
    near = bricks.Bricks.near
    borrowed = []

    def counted(self, *given):
        excerpt = near(self, *given)
        borrowed.append(len(excerpt.bricks) - len(self.own))
        return excerpt

    monkeypatch.setattr(bricks.Bricks, "near", counted)
    mesh = {"element": "lattice", "size": [12, 12, length], "cells": [3, 3, length // 4]}
    start({"model": {"epsilon": 1.0}, "mesh": mesh, section: {"image": str(folder / "bar.npy")}, "time": {"end": 1}})
    assert max(borrowed) <= 8  # of the 16 that each other rank has


def test_each_rank_words_its_share_of_the_boundaries_and_the_table_is_in_order(folder, comm):
    """The grains are the squares of a periodic board, so each has a boundary with four others."""
    points = [[(x + 0.5) / 3, (y + 0.5) / 3] for x in range(3) for y in range(3)]
    state = start(GRAINS, grains__points=points, grains__orientations="random", mesh__periodic=["x", "y"]).state
    mine = share(10, comm)
    assert set(boundary_rows(state, living(state))["grain"]) <= set(range(mine.start, mine.stop))
    GrainRecords(folder, state, lambda _: None).append(0.0)
    table = read_table(folder / "boundaries.csv")
    pairs = np.column_stack([table["grain"], table["neighbour"]])[table["area"] > 0.1].tolist()
    assert pairs == [[i + 1, j + 1] for i in range(9) for j in range(i + 1, 9) if i // 3 == j // 3 or i % 3 == j % 3]
    assert read_table(folder / "orientations.csv")["grain"].tolist() == list(range(1, 10))
    grains = read_table(folder / "grains.csv")
    assert np.column_stack([grains["x"], grains["y"]]) == pytest.approx(np.array(points), abs=1e-3)


def test_the_bytes_for_each_grain_on_each_rank(folder, comm, monkeypatch):
    """Two grains fill the mesh, and all others have a number and an orientation but no cell."""

    def peak(count):
        def numbered(self, formulas):
            self._formulas, self.numbers = formulas, np.arange(1, count + 1)

        def candidates(self, centres, radius):
            return np.tile(np.arange(len(centres)), 2), np.repeat([1, 2], len(centres))

        monkeypatch.setattr(shapes.FormulaGrains, "__init__", numbered)
        monkeypatch.setattr(shapes.FormulaGrains, "candidates", candidates)
        tracemalloc.start()
        halves = [f"(1 + tanh({sign}(x - 0.5) / epsilon)) / 2" for sign in "+-"]
        state = start(GRAINS, grains__shapes=halves, grains__orientations="random").state
        GrainRecords(folder, state, lambda _: None).append(0.0)
        write_snapshot(folder / "grains.vti", state, 0.0)
        try:
            return np.array(tracemalloc.get_traced_memory())
        finally:
            tracemalloc.stop()

    peak(2)
    kept, most = (peak(60_000) - peak(30_000)) / 30_000
    assert kept < 80
    assert most < 120 + 240 / comm.size


@pytest.mark.parametrize("mesh", [{"element": "lattice"}, {"element": "quadrilateral", "degree": 4}], ids=str)
def test_a_stored_field_is_read_through_numbers_beyond_32_bits(mesh, folder, comm, monkeypatch):
    front = {"u": "tanh((x + y / 4 - 0.3) / (sqrt(2) * epsilon))"}
    stepper = start({"model": {"epsilon": 0.04}, "mesh": mesh | {"cells": 24}, "initial": front, "time": {"end": 1}})
    checkpoint.write_checkpoint(folder / "state.h5", stepper)
    stored = checkpoint.Checkpoint(folder / "state.h5", comm)
    cells, _ = stored._whole_field
    assert comm.allreduce(int((cells.unknowns < 0).sum()))  # some cells rest
    cells.unknowns[cells.unknowns >= 0] += 2**32 - 5
    monkeypatch.setattr(checkpoint, "run_starts", lambda *given: exchange.run_starts(*given) + 2**32 - 5)
    x, y = points = np.random.default_rng(comm.rank).random((2, 200))
    assert stored.field_at(points.T) == pytest.approx(np.tanh((x + y / 4 - 0.3) / (2**0.5 * 0.04)), abs=0.01)
