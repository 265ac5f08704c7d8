"""The lattice and its tiles, against plain arrays and exact functions."""

import numpy as np
import pytest
import scipy.ndimage
from mpi4py import MPI
from support import case_with, on_root, reference, reference_volume, solve, start, volume

from bigrid_hpc import InputError, read_history, run
from bigrid_hpc.grids.curve import BoxCurve, even_cuts
from bigrid_hpc.grids.element import Lagrange
from bigrid_hpc.grids.lattice import Lattice
from bigrid_hpc.starts.voronoi import VoronoiGrains
from bigrid_hpc.tiles import loop as tile_loop
from bigrid_hpc.tiles.band import dealt_out
from bigrid_hpc.transfer.embedding import embedding_in
from bigrid_hpc.transfer.interpolation import times

pytestmark = pytest.mark.mpi
#: Fornberg's weights for the second derivative, of order 8.
STENCIL = [-1 / 560, 8 / 315, -1 / 5, 8 / 5, -205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560]
WELLS = np.array([-1.0, 0.5])
DROP = {
    "model": {"epsilon": 0.0125},
    "mesh": {"shape": "rectangle"},
    "initial": {"u": "tanh((0.35 - sqrt((x - 0.1)^2 + y^2)) / (sqrt(2) * epsilon))"},
    "time": {"end": 0.01},
    "output": {"fields": False},
}


def random_band(rng, dimension, comm, share=0.6):
    """Some cells of a small box, and the whole field as one array: rough on those, and in a well on the others."""
    counts, periodic = rng.integers(1, 6, dimension), rng.random(dimension) < 0.5
    grid = Lattice(counts.tolist(), rng.uniform(1, 3, dimension), [0] * dimension, periodic.tolist(), comm)
    is_active, well = rng.random(counts) < share, rng.integers(2)
    keys = grid.curve.positions(np.flatnonzero(is_active)[comm.rank :: comm.size])
    band = dealt_out(grid, keys, 1, WELLS, lambda cells, _: np.full(len(cells), well))
    whole = np.where(np.kron(is_active, np.ones([4] * dimension)), rng.normal(size=4 * counts), WELLS[well])
    return band, whole, tuple(np.floor(band.points() / grid.node_spacings).astype(int).T)


def stiffness_times(whole, grid):
    modes = ["wrap" if period else "reflect" for period in grid.periods]
    seconds = (scipy.ndimage.correlate1d(whole, STENCIL, axis, mode=mode) for axis, mode in enumerate(modes))
    return -grid.node_spacings.prod() * sum(
        second / h**2 for second, h in zip(seconds, grid.node_spacings, strict=True)
    )


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("width", [16, 32, 64])
@pytest.mark.dealt_out
def test_the_stiffness_product_is_that_of_a_plain_array_at_any_vector_width(dimension, width, comm, monkeypatch):
    monkeypatch.setattr(tile_loop, "vector_bytes", lambda: width)
    monkeypatch.setattr(tile_loop, "tile_library", tile_loop.tile_library.__wrapped__)
    for seed in range(12):
        band, whole, places = random_band(np.random.default_rng(seed), dimension, comm)
        expected = stiffness_times(whole, band.grid)
        for real, rounding in ((np.float64, 1e-11), (np.float32, 1e-5)):
            result = np.zeros(band.owned, real)
            form = comm.allreduce(band.loop(None).add_diffusion(whole[places].astype(real), result))
            assert result == pytest.approx(expected[places], abs=rounding * max(1, np.abs(expected).max()))
            assert form == pytest.approx(np.vdot(whole, expected), rel=rounding, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_matrix_and_the_lower_degrees_agree_with_the_product(seed, comm):
    rng = np.random.default_rng(seed)
    band, whole, places = random_band(rng, 2 + seed % 2, comm, share=0.9)
    loop, rough = band.loop(None), whole[places]
    expected = loop.stiffness_product(rough) + 3 * loop.mass_product(rough)
    assert times(loop.assembled(3.0), rough) == pytest.approx(expected, abs=1e-10)
    embedding = embedding_in(loop, 2, np.empty(0, int))
    if not band.grid.periods.any():
        square = (embedding.coarse.points() ** 2).sum(axis=1)
        assert embedding.prolong(square) == pytest.approx((band.points() ** 2).sum(axis=1))
        assert embedding.restrict(embedding.prolong(square)) == pytest.approx(square)
    coarse = np.cos(np.arange(embedding.coarse.owned))
    coarse[embedding.fixed] = 0
    gap = embedding.prolong(coarse) @ rough - coarse @ embedding.restrict_residual(rough)
    assert comm.allreduce(gap) == pytest.approx(0, abs=1e-10)


def test_resampling_is_of_order_eight(comm):
    def wave(points):
        return np.cos(np.pi * points[..., 0]) * np.sin(2 * np.pi * points[..., 1] + 1)

    element, errors = Lagrange.standard(False, 2, 4), []
    for count in (4, 8):
        grid = Lattice([count] * 2, [1, 1], [0, 0], [False, True], comm)
        band = dealt_out(
            grid, grid.curve.positions(np.arange(grid.count) + grid.first), 1, WELLS, lambda cells, _: cells
        )
        found = band.resampled(wave(band.points()), element)(slice(None))
        miss = found - wave(grid.geometry.values(element.nodes) @ band.corners())
        errors.append(comm.allreduce(np.abs(miss).max(), MPI.MAX))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(8, abs=0.3)


@pytest.mark.parametrize("seed", range(5))
def test_the_curve_names_each_cell_and_its_neighbours_and_is_cut_evenly(seed, comm):
    rng = np.random.default_rng(seed)
    counts, periodic = rng.integers(1, 40, 3), rng.random(3) < 0.5
    curve, cells = BoxCurve(counts.tolist(), periodic.tolist()), np.arange(counts.prod())
    positions = curve.positions(cells)
    assert (curve.cells(positions) == cells).all()
    for face in range(6):
        indices = np.array(np.unravel_index(cells, counts))
        indices[face // 2] += 2 * (face % 2) - 1
        is_wall = ~periodic[face // 2] & ((indices[face // 2] < 0) | (indices[face // 2] == counts[face // 2]))
        expected = np.where(is_wall, -1, positions[np.ravel_multi_index(indices, counts, mode="wrap")])
        assert (curve.beyond(positions, np.full(len(cells), face)) == expected).all()
    cuts = even_cuts(np.sort(positions[comm.rank :: comm.size]), len(cells), comm)
    loads = np.bincount(np.searchsorted(cuts, positions, side="right"), minlength=comm.size)
    assert loads == pytest.approx(len(cells) / comm.size, rel=3e-3, abs=1)


@pytest.mark.parametrize("seed", range(6))
def test_voronoi_grains_follow_all_of_their_bisectors(seed, comm):
    rng = np.random.default_rng(seed)
    dimension, count, epsilon = 2 + seed % 2, (2, 40, 300)[seed // 2], 0.01
    grid = Lattice([5] * dimension, [1] * dimension, [0] * dimension, (rng.random(dimension) < 0.6).tolist(), comm)
    centres, places = rng.random((count, dimension)) ** 2, rng.random((30, dimension))
    shifts = np.unique((np.indices([3] * dimension).reshape(dimension, -1).T - 1) * grid.periods, axis=0)
    images, grains = (shifts[:, None] + centres).reshape(-1, dimension), np.tile(np.arange(count), len(shifts))
    structure = VoronoiGrains(centres, grid, epsilon)
    found = set(zip(*structure.candidates(places, 0.0), strict=True))
    for index, place in enumerate(places):
        squares = ((images - place) ** 2).sum(axis=1)
        depths = np.full(count, -np.inf)
        for own in np.argsort(squares)[:40]:
            others = grains != grains[own]
            gaps = np.linalg.norm(images[others] - images[own], axis=1)
            depths[grains[own]] = max(depths[grains[own]], ((squares[others] - squares[own]) / (2 * gaps)).min())
        near = np.flatnonzero(depths > -6.5 * epsilon)
        assert {(index, grain + 1) for grain in near} <= found
        values = structure.values(np.tile(place, (len(near), 1, 1)), near + 1)[:, 0]
        assert values == pytest.approx((1 + np.tanh(depths[near] / (np.sqrt(2) * epsilon))) / 2, abs=2e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"time__scheme": "extrapolated"},
        {"time__scheme": "bigrid"},
        {"coarse": {"ratio": 2, "degree": 4}, "mesh__cells": 20},
        {"time__scheme": "midpoint"},
        {"time__step": 1e-4},
        {"petsc__fine_pc_type": "gamg"},
        {"solver__active_cells": False},
        {"mesh__cells": 120, "time__scheme": "extrapolated"},
    ],
    ids=str,
)
@pytest.mark.dealt_out
def test_every_scheme_gives_the_same_drop_on_tiles(changes):
    """A shrinking arc of radius 0.35 that meets a wall, against Gauss–Lobatto elements at a tight tolerance."""
    fine = {"cells": 40, "degree": 4, "element": "quadrilateral", "quadrature": "lobatto"}
    expected = reference_volume(DROP, mesh=fine, time__tolerance=1e-4)
    stepper, records = solve(DROP, mesh__element="lattice", **changes)
    assert volume(stepper) == pytest.approx(expected, rel=2e-3)
    assert np.diff([record.energy for record in records]).max() < 0
    assert bool(stepper.work["stages"]) == ("solver__active_cells" in changes) != bool(stepper.work["fine_solves"])
    if stepper.stepping.scheme == "bigrid":
        assert stepper.work["coarse_solves"] >= len(records) - 1 > 3 * stepper.work["dropped_predictions"]
    if changes.get("mesh__cells") == 120:
        while not stepper.scheme.solvers["fine"].multigrid.setups:  # the band has moved after the last step
            stepper.advance()
        assert stepper.scheme.solvers["fine"].multigrid.lower
        assert stepper.work["fine_iterations"] < 15 * stepper.work["fine_solves"]


@pytest.mark.parametrize("slant", [0, 0.03])
def test_a_jump_at_a_cells_face_is_not_lost(slant):
    """No tail announces the other phase there, so only the resting cells' labels do."""
    changes = {"initial__u": f"where(x < 0.5 + {slant} * (y - 0.5), 1, -1)", "time__end": 0.002}
    changes |= {"mesh": {"cells": 20, "element": "lattice", "periodic": "x"}}
    (resting, records), (awake, expected) = (
        solve(DROP, solver__active_cells=rests, **changes) for rests in (True, False)
    )
    assert records[-1].active < 0.5
    assert [records[0].energy, records[-1].energy] == pytest.approx([expected[0].energy, expected[-1].energy], rel=1e-4)
    assert volume(resting) == pytest.approx(volume(awake), abs=1e-5)


def test_the_load_stays_even_as_a_front_crosses_the_ranks(comm):
    changes = {"model__potential": "(u^2 - 1)^2 / 4 - 0.3 * (u - u^3 / 3)", "time__end": 0.02}
    stepper, alone = start(DROP, **changes), reference(DROP, lambda _, records: records, **changes)
    cuts, loads, records = set(), [], [stepper.record]
    while stepper.time < 0.02:
        records.append(stepper.advance(0.02))
        band = stepper.state.band
        cuts.add(tuple(band.cuts))
        loads.append(comm.allreduce(len(band.keys), MPI.MAX) - 1.03 * band.piece_count / comm.size)
    assert max(loads) <= 1 and (comm.size == 1 or 1 < len(cuts) < len(records) / 2)
    assert [record.energy for record in records] == pytest.approx([record.energy for record in alone], rel=1e-9)


def test_probes_integrals_and_counts_on_a_lattice(folder):
    width = np.sqrt(2) * 0.0125
    output = {
        "fields": False,
        "particles": True,
        "probes": {"front": [0.303, 0.999], "seam": [0.001, 0.4], "deep": [0.17, 0.5]},
        "integrals": {"moment": "cos(1.6 * pi * x)^2 * (1 + u)^3", "tension": "grad_u_squared"},
    }
    stripes = "tanh(sin(2 * pi * x / 0.3125 / 2) * 0.3125 / pi / (sqrt(2) * epsilon))"
    changes = {"mesh": {"size": [1.25, 1], "periodic": "x"}, "initial__u": stripes, "time__end": 1e-6}
    run(case_with(DROP, output=output, **changes), folder)
    first = {name: column[0] for name, column in read_history(folder).items()}
    x = (np.arange(20000) + 0.5) / 16000

    def exact(x):
        return np.tanh(np.sin(np.pi * x / 0.3125) * 0.3125 / np.pi / width)

    assert [first[name] for name in output["probes"]] == pytest.approx(exact(np.array([0.303, 0.001, 0.17])), abs=4e-3)
    assert first["moment"] == pytest.approx(
        np.mean(np.cos(1.6 * np.pi * x) ** 2 * (1 + exact(x)) ** 3) * 1.25, rel=2e-4
    )
    assert first["tension"] == pytest.approx(np.mean(np.gradient(exact(x), x) ** 2) * 1.25, rel=1e-2)
    assert first["particles"] == 2


def test_a_lattices_field_starts_a_case_on_another_mesh(folder, comm):
    before = run(case_with(DROP), folder / "old")["last"]
    changes = {"initial": {"checkpoint": str(folder / "old")}, "mesh": {"cells": 50, "degree": 3}}
    after = start(DROP, **changes)
    assert volume(after) == pytest.approx(before["volume"], rel=1e-4)
    assert after.record.energy == pytest.approx(before["energy"], rel=5e-3)
    assert on_root(comm, lambda: max((folder / "old/checkpoints").iterdir()).stat().st_size) < 40_000


@pytest.mark.parametrize(
    ("changes", "element"),
    [
        ({}, "lattice"),
        ({"model__conserve": True}, "lattice"),
        ({"time__scheme": "chebyshev"}, "lattice"),
        ({"boundary__left": 1}, "quadrilateral"),
        ({"contact_angle__left": 60}, "quadrilateral"),
        ({"time__scheme": "bigrid"}, "quadrilateral"),
        (
            {"model__potential": "(1 + u) * log(1 + u) + (1 - u) * log(1 - u) - 2 * u^2", "initial__u": "x / 2"},
            "quadrilateral",
        ),
        ({"mesh__cells": 30}, "triangle"),
    ],
    ids=range(8),
)
def test_the_lattice_is_the_default_where_the_walls_allow_it(changes, element):
    assert case_with(DROP, **changes).mesh.element == element


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundary__left": 1}, r"\[boundary\] does not work on a lattice"),
        ({"time__scheme": "implicit"}, "time.scheme = implicit does not work on a lattice"),
        ({"mesh__degree": 2}, "Remove degree"),
        ({"mesh__element": "triangle", "time__scheme": "chebyshev"}, "needs a diagonal mass matrix"),
        ({"model__conserve": True, "time__scheme": "chebyshev"}, "model.conserve does not work with"),
    ],
    ids=range(5),
)
def test_what_a_lattice_cannot_do_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        case_with(DROP, **({"mesh__element": "lattice"} | changes))
