import numpy as np
import pytest
from firedrake.petsc import PETSc
from support import QUARTER_CIRCLE, SMOOTH, distance, solve, start

from bigrid_hpc import InputError, SolverError
from bigrid_hpc.solvers.accelerator import Accelerator

pytestmark = pytest.mark.mpi
PAPER = {"time__scheme": "bigrid-linearized", "time__end": 0.005, "coarse__ratio": 4}
ONE_STEP_ENERGY = 21.16516264  # see REFERENCE in test_schemes.py


@pytest.mark.parametrize(
    "changes",
    [
        {"solver__accelerator": "picard"},
        {"solver__accelerator": "picard", "solver__shift": 0},
        {"solver__accelerator": "lemarechal"},
        {"solver__accelerator": "delta", "solver__kappa": 3},
        {"solver__depth": 2, "solver__restart": 3},
        {"petsc__coarse_snes_accelerator_type": "lemarechal"},
        {"petsc__coarse_snes_type": "newtonls"},
        {"petsc__fine_pc_type": "gamg", "petsc__fine_ksp_type": "gmres"},
        {"petsc__fine_mg_levels_pc_type": "sor"},
    ],
    ids=str,
)
def test_every_solver_finds_the_same_step(changes):
    stepper, records = solve(SMOOTH, **PAPER, **changes)
    assert records[1].energy == pytest.approx(ONE_STEP_ENERGY, rel=1e-6)
    assert stepper.unused_options == []


def linear_iterates(accelerator, rates, comm, iterations):
    """The error after some iterations on R(v) = rates × v, for which φ(v) = (1 − rates) v."""
    x = PETSc.Vec().createMPI(len(rates), comm=comm)
    mine = slice(*x.getOwnershipRange())
    snes = PETSc.SNES().createPython(accelerator, comm=comm)

    def residual(_, v, result):
        result.array[:] = rates[mine] * v.array_r

    x.set(1)
    identity = PETSc.Mat().createDiagonal(x.copy())
    snes.setFunction(residual, x.duplicate())
    snes.setJacobian(lambda *_: None, identity)
    snes.getKSP().setOperators(identity)
    snes.getKSP().setType("preonly")
    snes.getKSP().getPC().setType("none")
    snes.setTolerances(rtol=1e-13, max_it=iterations)
    snes.solve(None, x)
    return np.concatenate(comm.allgather(x.array_r.copy()))


@pytest.mark.parametrize("kappa", [1, 2, 3, 5])
def test_delta_kappa_is_the_papers_formula(kappa, comm):
    rates = np.random.default_rng(kappa).uniform(0.2, 2.5, 7)
    differences = [
        np.diff([(1 - rates) ** j for j in range(order + 1)], order, axis=0)[0] for order in range(kappa + 2)
    ]
    expected = 1 - differences[1] @ differences[-1] / (differences[-1] @ differences[-1]) * differences[kappa]
    assert linear_iterates(Accelerator("delta", kappa), rates, comm, 1) == pytest.approx(expected, abs=1e-10)


def test_anderson_ends_like_a_krylov_method_where_picard_diverges(comm):
    rates = np.repeat([0.1, 1.0, 7.0], 3)
    assert np.abs(linear_iterates(Accelerator("anderson"), rates, comm, 5)).max() < 1e-7
    assert np.abs(linear_iterates(Accelerator("picard"), rates, comm, 4)).max() > 1000


def test_anderson_converges_on_a_step_that_is_not_convex():
    hard = {"model__epsilon": 0.03, "mesh__cells": 24, "initial__u": "cos(4 * pi * x) * cos(3 * pi * y) + 0.1"}
    hard |= {"time__scheme": "implicit", "time__step": 0.05, "time__end": 0.15}
    _, records = solve(SMOOTH, **hard)
    assert np.diff([record.energy for record in records]).max() < 0
    stepper = start(SMOOTH, solver__accelerator="picard", solver__shift=0, **hard)
    with pytest.raises(SolverError, match="nonlinear solve failed .DIVERGED"):
        stepper.advance()
    assert stepper.record.step == 0


def test_monitor_view_and_reason_print(capfd, comm):
    solve(
        SMOOTH, petsc={"coarse_snes_monitor": True, "coarse_snes_view": "", "coarse_snes_converged_reason": ""}, **PAPER
    )
    text = comm.bcast(capfd.readouterr().out)
    assert "2 SNES Function norm" in text
    assert "accelerator: anderson, depth 10" in text
    assert "CONVERGED_FNORM_RELATIVE" in text


WATCHING = [
    "fine_ksp_monitor_true_residual",
    "fine_ksp_view_final_residual",
    "fine_ksp_converged_reason",
    "fine_pc_view",
    "fine_mg_coarse_ksp_converged_reason",
    "coarse_snes_monitor",
    "coarse_snes_view",
    "coarse_ksp_view",
]


@pytest.mark.parametrize(
    "changes",
    [
        {"time__end": 0.015},
        {"time__end": 0.015, "coarse__ratio": 2},
        {"time__end": 0.015, "time__scheme": "midpoint"},
        PAPER | {"solver__accelerator": "lemarechal"},
        {"mesh": {"shape": "rectangle"}, "time": {"end": 0.01}},
    ],
    ids=["auto", "bigrid", "midpoint", "paper", "stages"],
)
def test_options_that_only_watch_change_nothing(changes):
    plain, records = solve(SMOOTH, **changes)
    watched, same = solve(SMOOTH, petsc=dict.fromkeys(WATCHING, True), **changes)
    assert same == records and watched.work == plain.work and watched.preconditioners == plain.preconditioners


def test_the_true_residual_that_is_monitored_falls_as_the_solver_says(capfd, comm):
    solve(SMOOTH, time__end=0.005, coarse__ratio=2, petsc__fine_ksp_monitor_true_residual=True)
    lines = [line.split() for line in comm.bcast(capfd.readouterr().out).splitlines() if "true resid norm" in line]
    assert len(lines) > 3 and float(lines[-1][-1]) < 0.1 and min(float(line[-1]) for line in lines) < 1e-2


def test_the_summary_names_the_preconditioner_that_options_chose():
    for options, solvers in (
        ({"fine_pc_type": "sor"}, ["sor"]),
        ({"fine_mg_levels_pc_type": "sor"}, ["sor", "cholesky"]),
    ):
        stepper, _ = solve(SMOOTH, time__end=0.005, coarse__ratio=2, petsc=options)
        (use,) = (use for use in stepper.preconditioners if use.grid == "fine")
        assert [level.solver for level in use.levels] == solvers


def test_options_do_not_outlive_their_simulation():
    with pytest.raises(SolverError, match="DIVERGED_MAX_IT"):
        solve(SMOOTH, petsc__coarse_snes_max_it=1, **PAPER)
    assert solve(SMOOTH, **PAPER)[1][1].energy == pytest.approx(ONE_STEP_ENERGY, rel=1e-6)


@pytest.mark.parametrize("option", ["fine_ksp_type", "fine_pc_type", "coarse_snes_accelerator_type"])
def test_a_bad_option_value_is_bad_input(option):
    with pytest.raises(InputError, match=option):
        solve(SMOOTH, petsc={option: "nonsense"}, **PAPER)


@pytest.mark.filterwarnings("ignore::bigrid_hpc.BigridWarning")
def test_an_unconverged_fine_solve_is_never_accepted():
    stepper = start(SMOOTH, petsc__fine_ksp_max_it=1)
    with pytest.raises(SolverError, match="fine linear solve failed"):
        stepper.advance()
    assert distance(stepper, start(SMOOTH)) == 0


def test_fine_iterations_do_not_grow_with_the_mesh():
    per_solve = []
    for cells in (64, 127, 256):
        work = solve(QUARTER_CIRCLE, mesh__cells=cells, time__step=1e-3, time__end=0.0055, solver__active_cells=False)[
            0
        ].work
        per_solve.append(work["fine_iterations"] / work["fine_solves"])
        assert work["fine_preconditioner_setups"] == 1  # even though the last step is cut short
    assert max(per_solve) <= per_solve[0] + 2


def test_the_fine_grid_is_never_factorised(capfd, comm):
    solve(
        SMOOTH,
        mesh__cells=15,
        mesh__degree=1,
        time__step=0.05,
        time__end=0.05,
        model__epsilon=0.3,
        petsc__fine_ksp_view="",
    )
    view = comm.bcast(capfd.readouterr().out)
    assert "rows=256" in view
    factorised = [part.split("rows=")[1].split(",")[0] for part in view.split("Factored matrix")[1:]]
    assert "256" not in factorised
