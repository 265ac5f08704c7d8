"""Resting cells change nothing but the cost."""

import shutil
from pathlib import Path

import firedrake
import numpy as np
import pytest
from mpi4py import MPI
from support import MESHES, case_with, on_root, reference, reference_volume, signal_at, solve, start, volume

import bigrid_hpc
from bigrid_hpc import read_history, run
from bigrid_hpc.grids.meshed import MeshGrid
from bigrid_hpc.operators.cell_loop import CellLoop

pytestmark = pytest.mark.mpi
STORED = Path(__file__).parents[1] / "stored"
TILTED = "(u^2 - 1)^2 / 4 - 0.2 * (u - u^3 / 3)"


def drop(radius, x=0.0, y=0.0):
    return f"tanh(({radius} - sqrt((x - {x})^2 + (y - {y})^2)) / (sqrt(2) * epsilon))"


CORNER = {
    "model": {"epsilon": 0.015},
    "mesh": {"shape": "rectangle"},
    "initial": {"u": drop(0.35)},
    "time": {"end": 0.02},
}
SITUATIONS = {
    "a shrinking drop": {},
    "a front that enters a resting region": {"model__potential": TILTED, "initial__u": drop(0.15)},
    "a front that outruns its margin": {
        "model__potential": TILTED,
        "time__step": 1e-3,
        "solver__tolerance": 1e-6,
        "time__scheme": "midpoint",
        "mesh__cells": [64, 2],
        "initial__u": "tanh((0.1 - x) / 0.02)",
    },
    "a late source": {"model__source": "(t > 0.015) * (t < 0.017) * 9000 * exp(-((x - 0.8)^2 + (y - 0.7)^2) / 0.1^2)"},
    "a switched boundary": {
        "boundary__right": "where(t > 0.01, 1, -1)",
        "model__potential": TILTED,
        "time__end": 0.013,
    },
    "a well that turns unstable": {
        "model__potential": "(u^2 - 1)^2 / 4 - 3 * (t > 0.01) * (x > 0.8) * u",
        "time__end": 0.012,
    },
    "two wells across a seam": {"mesh__periodic": "x", "initial__u": "where(x < 0.4, 1, -1)", "time__end": 0.002},
    "triangles": {"mesh__cells": 48, "time__end": 0.01},
    "a disk": {"mesh": {"shape": "disk", "radius": 0.5}, "initial__u": drop(0.2), "time__end": 0.01},
    "a file": {
        "mesh": {"file": str(MESHES / "plate.msh"), "refine": 1},
        "model__epsilon": 0.04,
        "initial__u": drop(0.6),
        "time__end": 0.05,
    },
    "hexahedra": {
        "mesh": {"size": [1, 0.15, 0.15]},
        "model__epsilon": 0.02,
        "initial__u": "tanh((0.2 + y * z - x) / 0.03)",
        "time__end": 0.002,
    },
    "a third well": {
        "model__potential": "sin(pi * u)^2 / 20",
        "initial__u": f"(3 + {drop(0.25)} + {drop(0.25, 1, 1)} * -1) / 2 - 0.5",
        "time__end": 0.005,
    },
}


@pytest.mark.parametrize("changes", SITUATIONS.values(), ids=SITUATIONS)
def test_resting_changes_no_volume(changes):
    resting, records = solve(CORNER, **changes)
    awake, every = reference(CORNER, lambda run, steps: (volume(run), steps), solver__active_cells=False, **changes)
    assert volume(resting) == pytest.approx(awake, rel=1e-4)
    assert min(record.active for record in records) < 0.7
    assert {record.active for record in every} == {1}
    if resting.model.has_energy_law:
        assert np.diff([record.energy for record in records]).max() <= 1e-11


def test_an_unstable_state_never_rests():
    _, records = solve(CORNER, initial__u=f"1e-6 * (1 + {drop(0.2)})", model__epsilon=0.05, time__end=0.5)
    assert records[0].active == 1
    assert records[-1].min == pytest.approx(1, abs=1e-4)


def test_any_ranks_and_a_resume_give_one_energy(folder, comm):
    case = case_with(CORNER, model__epsilon=0.006, time__end=0.01, output__fields=False)
    alone = on_root(comm, lambda: run(case, folder / "alone", comm=MPI.COMM_SELF)["last"])
    run(case, folder / "parts", on_step=signal_at(20, comm))
    on_root(
        comm, lambda: run(case, folder / "parts", resume=True, comm=MPI.COMM_SELF, on_step=signal_at(30, MPI.COMM_SELF))
    )
    summary = run(case, folder / "parts", resume=True)
    assert summary["resumed_from_step"] == 30
    assert summary["last"]["energy"] == pytest.approx(alone["energy"], rel=1e-6)
    assert summary["load_imbalance"] < 1.05
    assert read_history(folder / "parts")["active"].max() < 0.1


def test_a_resume_can_wake_every_cell_and_a_new_case_can_take_the_field(folder):
    first = run(case_with(CORNER, time__end=0.005), folder / "run")["last"]
    taken = start(CORNER, initial__checkpoint=str(folder / "run"), mesh__cells=60).record
    assert (taken.energy, taken.mean) == pytest.approx((first["energy"], first["mean"]), rel=1e-3)
    last = run(case_with(CORNER, solver__active_cells=False), folder / "run", resume=True)["last"]
    assert last["active"] == 1
    assert last["volume"] == pytest.approx(reference_volume(CORNER), rel=1e-3)


def test_columns_count_the_resting_cells(folder):
    output = {
        "integrals": {"upper": "(1 + u) / 2", "moment": "x * u * t"},
        "probes": {"in": [0.02, 0], "rim": [0.35, 0], "out": [1, 1]},
    }
    run(case_with(CORNER, output=output, time__end=0.005), folder / "resting")
    run(case_with(CORNER, output=output, time__end=0.005, solver__active_cells=False), folder / "awake")
    resting, awake = read_history(folder / "resting"), read_history(folder / "awake")
    assert resting["upper"] == pytest.approx(resting["volume"], rel=1e-9)
    for name in ("moment", "in", "rim", "out"):
        assert resting[name][-1] == pytest.approx(awake[name][-1], rel=2e-3)


def test_cells_rest_in_the_library_too():
    mesh = firedrake.UnitSquareMesh(24, 24, quadrilateral=True)
    space = firedrake.FunctionSpace(mesh, "CG", 4)
    simulation = bigrid_hpc.Simulation(bigrid_hpc.AllenCahn(0.015), space, drop(0.35))
    record, u = [*simulation.steps(0.005)][-1], simulation.u
    assert record.active < 0.3
    energy = firedrake.assemble((firedrake.grad(u) ** 2 / 2 + (u**2 - 1) ** 2 / (4 * 0.015**2)) * firedrake.dx)
    assert (record.energy, record.mean) == pytest.approx((energy, firedrake.assemble(u * firedrake.dx)), rel=1e-4)


@pytest.mark.parametrize(("dimension", "cubes", "degree"), [(2, False, 3), (2, True, 4), (3, False, 2), (3, True, 2)])
@pytest.mark.parametrize("warp", ["none", "shear", "bend"])
def test_the_cell_loop_is_firedrakes_operator(dimension, cubes, degree, warp):
    mesh = (
        firedrake.UnitSquareMesh(5, 7, quadrilateral=cubes)
        if dimension == 2
        else firedrake.UnitCubeMesh(3, 2, 3, hexahedral=cubes)
    )
    x = mesh.coordinates.dat.data_with_halos
    x += {"none": 0, "shear": 0.3 * np.roll(x, 1, axis=1), "bend": 0.1 * np.sin(3 * np.roll(x, 1, axis=1)) * x}[warp]
    space = firedrake.FunctionSpace(mesh, "CG", degree)
    u, v = firedrake.Function(space), firedrake.TestFunction(space)
    u.dat.data_wo[:] = values = np.random.default_rng(mesh.comm.rank).normal(size=space.dof_dset.size)
    expected = firedrake.assemble(
        (firedrake.inner(firedrake.grad(u), firedrake.grad(v)) + 7 * u * v) * firedrake.dx(degree=2 * degree)
    )
    loop = CellLoop(MeshGrid(space).native, 2 * degree)
    loop.add_product(values, result := np.zeros(len(values)), 7 * loop.weights)
    assert result == pytest.approx(expected.dat.data_ro, abs=1e-10)


def test_the_coarse_grid_is_used_only_where_it_saves_newton_steps():
    assert solve(CORNER)[0].work["coarse_solves"] == 0
    waves = {"initial__u": "0.05 * cos(3 * pi * x) * cos(5 * pi * y) + 0.03 * cos(7 * pi * x + y)", "mesh__cells": 64}
    work = {
        scheme: solve(CORNER, model__epsilon=0.03, time__step=1.8e-3, time__end=0.018, time__scheme=scheme, **waves)[
            0
        ].work
        for scheme in ("auto", "extrapolated")
    }
    assert work["auto"]["fine_solves"] < 0.7 * work["extrapolated"]["fine_solves"]


@pytest.mark.filterwarnings("error::bigrid_hpc.BigridWarning")
@pytest.mark.parametrize(
    ("name", "end", "energy", "unknowns"),  # the energies with which release 0.1.0 itself went on
    [
        ("required-keys", 0.06, 15.0026915, 35**2),
        ("quadrilaterals", 0.03, 9.5190135, 600),
        ("disk", 0.2, 7.1967066, None),
        ("box", 0.1, 2.7281345, 729),
    ],
)
def test_runs_stored_by_release_0_1_resume_on_their_grids(name, end, energy, unknowns, folder, comm):
    on_root(comm, lambda: shutil.copytree(STORED / f"format-1-{name}", folder / "run"))
    before = read_history(folder / "run")
    for until in ((before["time"][-1] + end) / 2, end):
        summary = run(case_with(folder / "run/case.toml", time__end=until), folder / "run", resume=True)
    assert summary["last"]["energy"] == pytest.approx(energy, rel=1e-3)
    assert unknowns in (None, summary["unknowns"]["fine"])
    after = read_history(folder / "run")
    for column, values in before.items():
        assert list(after[column][: len(values)]) == list(values)
