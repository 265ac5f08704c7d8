"""The scheme `bigrid` does what its name says in every step, on the grids that a case names."""

import shutil
from pathlib import Path

import firedrake
import numpy as np
import pytest
from mpi4py import MPI
from support import MESHES, SMOOTH, case_with, distance, on_root, reference_energy, signal_at, solve, start

import bigrid_hpc
from bigrid_hpc import BigridWarning, InputError, load_case, read_history, run
from bigrid_hpc.grids.pairs import plan_grids
from bigrid_hpc.operators.element_band import ElementBand
from bigrid_hpc.transfer.link import BandTransfer, GridLink

pytestmark = pytest.mark.mpi
STORED = Path(__file__).parents[1] / "stored"
WAVES = {
    "model": {"epsilon": 0.05},
    "mesh": {"cells": [32, 32]},
    "coarse": {"cells": [11, 13]},
    "initial": {"u": "0.05 * cos(3 * pi * x) * cos(2 * pi * y) + 0.03 * cos(5 * pi * x + y)"},
    "time": {"end": 0.025, "step": 0.0025},
    "output": {"fields": False},
}
DROP = {"model__epsilon": 0.02, "mesh__cells": 48, "initial__u": "tanh((0.4 - sqrt(x^2 + y^2)) / 0.028)"}
SITUATIONS = {
    "fixed steps": {},
    "adaptive steps": {"time__step": None},
    "3d": {"model__epsilon": 0.15, "mesh__cells": [6, 6, 6], "coarse__cells": [3, 4, 3]},
    "resting cells": DROP | {"time__step": None, "time__end": 0.01},
    "resting cells in 3d": DROP
    | {"mesh": {"size": [1, 0.06, 0.06], "cells": [48, 3, 3]}, "coarse__cells": [19, 2, 1], "time__end": 0.005},
    "grains": DROP | {"initial": None, "grains__count": 4, "time__step": None, "time__end": 0.004},
    "grains in 3d": {
        "model__epsilon": 0.1,
        "mesh__cells": [7, 7, 7],
        "coarse__cells": [3, 4, 3],
        "initial": None,
        "grains__count": 3,
        "time__end": 0.01,
    },
    "degree 1": {"mesh__degree": 1, "mesh__cells": 48},
    "mesh files": {
        "model__epsilon": 0.1,
        "mesh": {"file": str(MESHES / "plate.msh")},
        "coarse": {"file": str(MESHES / "plate-coarse.msh")},
        "boundary__left": 1,
    },
}


@pytest.mark.parametrize("changes", SITUATIONS.values(), ids=SITUATIONS)
def test_every_step_has_a_coarse_solve_and_a_supermesh_prolongation(changes, folder, comm):
    case = case_with(WAVES, **changes)
    first = run(case, folder, on_step=signal_at(1, comm))
    second = run(case, folder, resume=True)
    history = read_history(folder)
    assert (history["coarse_iterations"][1:] > 0).all()
    for summary, steps in ((first, 1), (second, second["last"]["step"] - 1)):
        (grid,) = summary["coarse_grids"]
        assert grid["transfer"] == "supermesh" and grid["unknowns"] < summary["unknowns"]["fine"]
        assert grid["solves"] == grid["prolongations"] == summary["work"]["coarse_solves"] >= steps
        assert summary["work"]["fine_solves"] >= steps
        fine = [use for use in summary["preconditioners"] if use["grid"] == "fine"]
        assert {use["name"] for use in fine} == {"multigrid"}
        assert sum(use["solves"] for use in fine) == summary["work"]["fine_solves"]
    assert grid["dropped"] < grid["solves"]
    assert (history["active"].min() < 0.9) == (case.model.epsilon == DROP["model__epsilon"])
    without = reference_energy(WAVES, **(changes | {"time__scheme": "extrapolated"}))
    # At Δt = ε², the last Newton step of either scheme leaves about 1e-3.
    assert history["energy"][-1] == pytest.approx(without, rel=2e-3)


def test_the_main_job_reuses_a_multigrid_whose_iterations_do_not_grow_with_the_mesh():
    works = []
    for refine in (2, 4):
        stepper, records = solve(MESHES / "plate-separation.toml", mesh__refine=refine, time__end="12 * epsilon^2")
        (grid,) = stepper.coarse_grids
        steps = len(records) - 1
        assert grid.transfer == "supermesh" and grid.solves == grid.prolongations == steps and not grid.dropped
        assert all(record.coarse_iterations and record.fine_iterations for record in records[1:])
        (use,) = (use for use in stepper.preconditioners if use.grid == "fine")
        assert use.name == "multigrid" and use.solves == stepper.work["fine_solves"] and use.setups <= steps / 4
        assert use.levels[0].unknowns == stepper.grid.size > 3 * use.levels[1].unknowns
        works.append(stepper.work["fine_iterations"])
    assert works[1] <= 1.25 * works[0]


def test_in_short_steps_the_prediction_saves_iterations_and_keeps_the_answer():
    keys = {"mesh__cells": 96, "coarse__cells": [23, 25], "time__step": 0.000625}
    converged, _ = solve(WAVES, time__scheme="extrapolated", solver__tolerance=1e-6, **keys)
    shorter, _ = solve(WAVES, time__scheme="extrapolated", **(keys | {"time__step": 0.0003125}))
    with_grid, without = (solve(WAVES, time__scheme=scheme, **keys)[0] for scheme in ("bigrid", "extrapolated"))
    assert with_grid.work["fine_iterations"] < 0.7 * without.work["fine_iterations"]
    assert distance(with_grid, converged) < 0.15 * distance(shorter, converged)


@pytest.mark.parametrize("mobility", ["exp(-20 * x)", "exp(-400 * t)"])
@pytest.mark.parametrize("scheme", ["bigrid", "midpoint"])
@pytest.mark.dealt_out
def test_a_mobility_that_varies_costs_few_more_iterations(mobility, scheme):
    even, uneven = (solve(WAVES, time__scheme=scheme, model__mobility=given)[0] for given in (1, mobility))
    assert uneven.work["dropped_predictions"] == 0
    for count in ("coarse_iterations", "fine_iterations"):
        assert uneven.work[count] <= 3 * even.work[count]
    exact = reference_energy(WAVES, time__scheme="midpoint", model__mobility=mobility, solver__tolerance=1e-7)
    assert uneven.record.energy == pytest.approx(exact, rel=2e-3)


def test_a_coarse_solve_that_stalls_ends_early():
    """The paper's iteration, with so large a shift, would need thousands of iterations."""
    with pytest.warns(BigridWarning, match="most predictions"):
        stepper, records = solve(WAVES, solver__accelerator="picard", solver__shift=300)
    assert stepper.work["dropped_predictions"] == len(records) - 1
    assert stepper.work["coarse_iterations"] <= 12 * stepper.work["coarse_solves"]


def test_another_coarse_mesh_changes_the_iterations_and_not_the_answer():
    grids = [{"cells": [11, 13]}, {"cells": [5, 4]}, {"ratio": 2}, {"ratio": 1, "degree": 1}]
    reference, _ = solve(WAVES, time__scheme="midpoint", solver__tolerance=1e-8)
    runs = [solve(WAVES, coarse=grid)[0] for grid in grids]
    assert [stepper.coarse_grids[0].transfer for stepper in runs] == ["supermesh"] * 2 + ["nested"] * 2
    assert len({(stepper.work["coarse_iterations"], stepper.work["fine_iterations"]) for stepper in runs}) == 4
    assert runs[0].work["fine_iterations"] < runs[1].work["fine_iterations"]
    assert max(distance(stepper, reference) for stepper in runs) < 3e-3


def test_a_misleading_prediction_is_dropped_and_counted(monkeypatch):
    expected, _ = solve(WAVES, time__scheme="extrapolated")  # it has a multigrid too, while no cell rests
    prolong = BandTransfer.prolong
    monkeypatch.setattr(BandTransfer, "prolong", lambda self, coarse: -prolong(self, coarse))
    with pytest.warns(BigridWarning, match="most predictions of the coarse grid are dropped.*Use a finer"):
        stepper, records = solve(WAVES)
    assert stepper.work["dropped_predictions"] == stepper.work["coarse_solves"] >= len(records) - 1
    assert distance(stepper, expected) < 1e-6


@pytest.mark.parametrize(
    ("coarse", "transfers"),
    [
        ({"ratio": 2, "levels": 3}, ["nested"] * 2),
        ({"cells": [15, 13], "levels": 4}, ["supermesh", "supermesh", "nested"]),
        ({"cells": [3, 2], "levels": 3}, ["supermesh", "nested"]),
    ],
    ids=str,
)
@pytest.mark.parametrize("changes", [{"time__step": 0.0005}, DROP], ids=["separation", "resting cells"])
@pytest.mark.dealt_out
def test_more_levels_give_the_two_level_answer(coarse, transfers, changes):
    two = reference_energy(WAVES, coarse=coarse | {"levels": 2}, **changes)
    more, records = solve(WAVES, coarse=coarse, **changes)
    grids = more.coarse_grids
    assert [grid.transfer for grid in grids] == transfers
    assert (np.diff([grid.unknowns for grid in grids]) < 0).all()
    assert {grid.solves for grid in grids} == {grids[0].solves} and grids[0].solves >= len(records) - 1
    assert records[-1].energy == pytest.approx(two, rel=2e-4)


def test_levels_of_a_file_and_in_the_library():
    files = {"mesh": {"file": str(MESHES / "plate.msh"), "refine": 1}, "time__end": 0.005}
    coarse = {"file": str(MESHES / "plate-coarse.msh"), "refine": 1, "levels": 4}
    grids = solve(WAVES, coarse=coarse, **files)[0].coarse_grids
    assert [(grid.degree, grid.transfer) for grid in grids] == [(2, "supermesh"), (2, "nested"), (1, "nested")]
    with pytest.raises(InputError, match="Lower coarse.levels to 4"):
        start(WAVES, coarse=coarse | {"levels": 5}, **files)
    fine, *coarser = (firedrake.FunctionSpace(firedrake.UnitSquareMesh(n, n), "CG", 2) for n in (16, 8, 3))
    simulation = bigrid_hpc.Simulation(
        bigrid_hpc.AllenCahn(0.1), fine, SMOOTH["initial"]["u"], coarse=coarser, step=5e-3
    )
    assert [*simulation.steps(0.025)][-1].energy == pytest.approx(16.04089517, rel=5e-5)  # see test_schemes.py
    assert (simulation.work["coarse_solves"], simulation.work["prolongations"]) == (10, 5)


@pytest.mark.parametrize("seed", range(3))
def test_prolongation_keeps_polynomials_and_restriction_is_its_transpose(seed, comm):
    rng = np.random.default_rng(seed)
    dimension = 2 + (seed == 2)
    counts = [rng.integers(*span, dimension).tolist() for span in ((5, 9), (2, 5))]
    grids = plan_grids(case_with(WAVES, mesh__cells=counts[0], coarse__cells=counts[1]), comm)
    fine = ElementBand.whole(grids.fine.grid(2))
    transfer = BandTransfer(GridLink(grids.coarse.grid(2), fine.grid, None), fine, None)
    form = rng.normal(size=(dimension, dimension))
    on_fine, on_coarse = (1 + ((band.points() @ form) * band.points()).sum(axis=1) for band in (fine, transfer.coarse))
    assert transfer.prolong(on_coarse) == pytest.approx(on_fine, abs=1e-10)
    assert transfer.restrict_field(on_fine) == pytest.approx(on_coarse, abs=1e-10)
    rough, load = rng.normal(size=transfer.coarse.owned), rng.normal(size=fine.owned)
    assert comm.allreduce(transfer.prolong(rough) @ load - rough @ transfer.restrict_residual(load)) == pytest.approx(
        0, abs=1e-10
    )


def test_the_default_scheme_follows_the_coarse_section():
    plain = load_case(SMOOTH)
    assert plain.time.scheme == "auto"
    assert load_case(plain, {"coarse.ratio": 2}).time.scheme == "bigrid"
    assert load_case(WAVES, {"time.scheme": "auto"}).time.scheme == "auto"
    assert load_case(load_case(WAVES), {"coarse": None}).time.scheme == "auto"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time__scheme": "midpoint"}, r"\[coarse\] has no effect with time.scheme = midpoint"),
        ({"time__stabilization": 2}, "time.stabilization has no effect"),
        ({"solver__kappa": 3}, "solver.kappa has no effect with solver.accelerator = anderson"),
        ({"time__scheme": "bigrid-linearized", "coarse__levels": 3}, "coarse.levels has no effect"),
        (DROP | {"coarse": None, "time__step": 1e-5, "time__end": 2e-5, "solver__depth": 3}, "depth had no effect"),
    ],
    ids=range(5),
)
def test_a_key_without_effect_gets_a_warning(changes, message, folder):
    with pytest.warns(BigridWarning, match=message):
        summary = run(case_with(WAVES, **({"time__end": 0.0025} | changes)), folder)
    assert len(summary["warnings"]) == 1


@pytest.mark.parametrize(("name", "energy"), [("coarse", 12.80975), ("named-scheme", 12.80975)])
@pytest.mark.filterwarnings("always::bigrid_hpc.BigridWarning")
def test_release_0_2s_bigrid_resumes_as_it_ran(name, energy, folder, comm):
    """The energies are those with which that release itself went on, without a coarse solve in most steps."""
    on_root(comm, lambda: shutil.copytree(STORED / f"format-2-{name}", folder / "run"))
    for end in (0.015, 0.02):
        summary = run(case_with(folder / "run/case.toml", time__end=end), folder / "run", resume=True)
        assert summary["case"]["time"]["scheme"] == "auto"
        assert "called bigrid" in summary["warnings"][0]
    assert summary["work"]["coarse_solves"] == 0
    assert summary["last"]["energy"] == pytest.approx(energy, rel=1e-4)


@pytest.mark.parametrize("mesh", [{"periodic": "x"}, {"degree": 1}, {"shape": "disk", "radius": 0.55}], ids=str)
@pytest.mark.dealt_out
def test_multigrid_on_coarser_meshes_needs_no_more_iterations_on_a_finer_one(mesh, comm):
    def per_solve(cells, comm):
        keys = {"coarse": None, "model__epsilon": 0.3, "time__step": 0.04, "time__end": 0.08}
        keys["mesh"] = {"shape": "rectangle", "spacing": 1 / cells} | mesh
        work = solve(WAVES, comm, time__scheme="extrapolated", **keys)[0].work
        return work["fine_iterations"] / work["fine_solves"]

    counts = [per_solve(cells, comm) for cells in (60, 170)]
    assert counts[1] <= counts[0] + 1 and counts[1] < 12
    assert on_root(comm, lambda: per_solve(60, MPI.COMM_SELF)) == counts[0]


def test_bigrid_says_when_nothing_is_coarser():
    with pytest.warns(BigridWarning, match="no coarser grid"):
        start(SMOOTH, mesh__cells=3, mesh__degree=1, model__epsilon=1, time__scheme="bigrid")


@pytest.mark.parametrize("height", [1e-3, 3e-3])
def test_a_strip_needs_no_more_iterations_for_being_thin(height):
    keys = {"mesh": {"size": [1, height], "cells": [1000, 1], "degree": 1}, "coarse": None, "model__epsilon": 0.2}
    work = solve(WAVES, time={"step": 0.04, "end": 0.12, "scheme": "extrapolated"}, **keys)[0].work
    assert work["fine_iterations"] < 12 * work["fine_solves"]


def test_a_resume_does_not_take_over_a_scheme_that_was_named(folder):
    case = case_with(SMOOTH, time__end=0.005)
    run(case_with(case, time__scheme="semi-implicit"), folder)
    with pytest.raises(InputError, match="time.scheme was 'semi-implicit'"):
        run(case, folder, resume=True)


def test_the_library_says_what_has_no_effect():
    fine, *coarser = (firedrake.FunctionSpace(firedrake.UnitSquareMesh(n, n), "CG", 2) for n in (8, 4, 2))
    for arguments, message in (
        ({"step": 1e-3, "max_step": 1e-2}, "max_step has no effect"),
        ({"coarse": coarser, "scheme": "bigrid-stabilized"}, "only the first of `coarse`"),
        ({"coarse": coarser[::-1]}, "no coarser grid"),
    ):
        with pytest.warns(BigridWarning, match=message):
            bigrid_hpc.Simulation(bigrid_hpc.AllenCahn(0.2), fine, "x - 0.5", **arguments)
    with pytest.raises(InputError, match="not a function space"):
        bigrid_hpc.Simulation(bigrid_hpc.AllenCahn(0.2), fine, 0, coarse=fine.mesh())
