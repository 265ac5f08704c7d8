"""Stored energy that changes with time. A flat front is then at ∫ M E dt."""

import firedrake
import numpy as np
import pytest
from support import case_with, on_root, signal_at, solve, start

import bigrid_hpc
from bigrid_hpc import BigridWarning, InputError, SolverError, read_grains, read_history, run
from bigrid_hpc.measuring.census import census
from bigrid_hpc.output.grain_table import read_table
from bigrid_hpc.runs.export import export_run

pytestmark = pytest.mark.mpi

TENSION = np.sqrt(2) / 3
FRONT = {
    "model": {"epsilon": 1},
    "mesh": {"size": [100, 10]},
    "grains": {"shapes": [f"(1 {sign} tanh((15 - x) / sqrt(2))) / 2" for sign in "+-"]},
    "time": {"end": 400},
    "output": {"fields": False},
}
FADING = {"grains__stored_energy": "0.1 * (i > 1) * exp(-t / 200)"}
FADING_TRAVEL = 20 * (1 - np.exp(-2))
ELEMENTS = {"mesh__element": "quadrilateral", "mesh__degree": 4, "mesh__spacing": 2}


def travel(stepper):
    return census(stepper.state)["volume"][0] / 10 - 15


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"time__step": 2},
        {"mesh__element": "lattice", "time__scheme": "bigrid"},
        ELEMENTS | {"mesh__quadrature": "lobatto", "time__scheme": "chebyshev"},
        ELEMENTS | {"time__scheme": "extrapolated"},
        ELEMENTS | {"time__scheme": "bigrid"},
    ],
    ids=range(6),
)
@pytest.mark.dealt_out
def test_a_front_slows_as_the_metal_recovers(changes):
    stepper, records = solve(FRONT, **FADING, **changes)
    assert travel(stepper) == pytest.approx(FADING_TRAVEL, rel=0.01)
    assert (np.diff([record.energy for record in records]) < 0).all()
    # Most of the deformed grain rests, and recovers all the same.
    assert stepper.record.active < 0.6
    left = 0.1 * np.exp(-2) * (85 - FADING_TRAVEL)
    assert stepper.record.energy == pytest.approx(10 * TENSION * (1 + left), rel=0.005)


@pytest.mark.parametrize(
    ("changes", "distance"),
    [
        ({"grains__stored_energy": [0, 0.1], "grains__recovery": "1 / (1 + t / 100)"}, 10 * np.log(5)),
        ({"grains__stored_energy": "0.1 * exp(-t * i / 200)"}, 10 * (1 - np.exp(-4)) - 20 * (1 - np.exp(-2))),
        ({"grains__stored_energy": "0.1 * (t < 70 * i)"}, 7),
        ({"grains__stored_energy": "0.1 * (i > 1) * (t > 9000) * (t < 9050)", "time__end": 20_000}, 5),
        ({"grains__stored_energy": "0.1 * (i > 1) * exp(-((t - 9000) / 30)^2)", "time__end": 20_000}, 3 * np.pi**0.5),
        (FADING | {"model__mobility": "t / 200"}, 20 * (1 - 3 * np.exp(-2))),
    ],
    ids=["a list", "by grain", "switches by grain", "a late block", "a late pulse", "with a ramp"],
)
@pytest.mark.dealt_out
@pytest.mark.filterwarnings("ignore:.*may be pinned")
def test_any_history_is_followed(changes, distance):
    assert travel(solve(FRONT, **changes)[0]) == pytest.approx(distance, rel=0.015)


def test_so_is_a_table_over_time(folder, comm):
    on_root(comm, lambda: (folder / "left.csv").write_text("time,left\n0,1\n100,0.5\n100,0.25\n300,0\n400,0\n"))
    keys = {"grains__stored_energy": [0, 0.1], "grains__recovery": "left"}
    assert travel(solve(FRONT, tables={"left": str(folder / "left.csv")}, **keys)[0]) == pytest.approx(10, rel=0.01)


def test_the_energy_may_rise_only_by_what_is_stored():
    model = start(FRONT, grains__stored_energy="0.02 * i * abs(t - 2)").model
    assert model.supplied_energy(np.array([0.0, 1, 2])) == 0 and model.has_energy_law
    assert model.supplied_energy(np.array([1.0, 2, 3])) == pytest.approx(0.04 * TENSION)


def test_seeds_and_particles_take_no_part():
    particles = {"grains__particle_fraction": 0.03, "grains__particle_radius": 3}
    seeds = {"nucleation": {"seeds": [{"at": [60, 5], "time": 50, "radius": 4}]}}
    model = start(FRONT, grains__stored_energy="0.1 * i / (1 + t)", **particles, **seeds).model
    assert list(model.stored_energies(1.0)) == pytest.approx([0, 0.05, 0.1, 0])


@pytest.mark.parametrize("kind", ["vti", "vtu"])
def test_a_run_resumes_and_exports_the_energy_that_is_left(kind, folder, comm):
    on_root(comm, lambda: (folder / "grains.csv").write_text("grain,stored_energy\n1,0\n2,0.1\n"))
    keys = {"grains__stored_energy": str(folder / "grains.csv"), "grains__orientations": "random"}
    keys |= {"grains__recovery": "exp(-t / tau)", "output__fields": True, "output__format": kind}
    case, out = case_with(FRONT, parameters={"tau": 200}, **keys), folder / "run"
    run(case, out, on_step=signal_at(30, comm))
    with pytest.raises(InputError, match=r"parameters.tau changed, and with it grains.recovery"):
        run(case_with(FRONT, parameters={"tau": 100}, **keys), out, resume=True)
    assert run(case, out, resume=True)["resumed_from_step"] == 30
    assert read_grains(out)["volume"][-2] / 10 - 15 == pytest.approx(FADING_TRAVEL, rel=0.01)
    assert read_history(out)["recrystallised"][-1] == pytest.approx((15 + FADING_TRAVEL) / 100, rel=0.01)
    assert list(read_table(out / "orientations.csv")["stored_energy"]) == [0, 0.1]
    exported = on_root(comm, lambda: read_table(export_run(out, folder / "export").paths[2]))
    assert exported["stored_energy"] == pytest.approx([0, 0.1 * np.exp(-2)])


def test_recovery_in_the_library():
    space = firedrake.FunctionSpace(firedrake.RectangleMesh(20, 2, 40, 4, quadrilateral=True), "CG", 4)
    grains = FRONT["grains"] | {"stored_energy": [0, 0.1], "recovery": "exp(-t / 50)"}
    simulation = bigrid_hpc.Simulation(bigrid_hpc.GrainGrowth(1), space, grains)
    list(simulation.steps(100))
    assert simulation.grains()["volume"][0] / 4 - 15 == pytest.approx(5 * (1 - np.exp(-2)), rel=0.015)


@pytest.mark.parametrize(
    ("grains", "kind", "message"),
    [
        ({"recovery": "exp(-t)"}, InputError, "give stored_energy too"),
        ({"stored_energy": 0.1, "recovery": "1 - exp(-t)"}, InputError, "is 0 at t = 0"),
        ({"stored_energy": [0, "0.1 * exp(-t)"]}, InputError, "as grains.recovery"),
        ({"stored_energy": "0.1 / t"}, InputError, "not finite for grain 1"),
        ({"stored_energy": "0.02 * i * sqrt(1 - t)"}, SolverError, "stored energy of grain 1 is not finite"),
        ({"stored_energy": "0.1 - 0.1 * t"}, BigridWarning, "fallen below 0"),
        ({"stored_energy": "0.02 * t * i"}, BigridWarning, "differs too much"),
    ],
    ids=range(7),
)
@pytest.mark.filterwarnings("error::bigrid_hpc.BigridWarning")
def test_formulas_that_make_no_sense_are_named(grains, kind, message):
    with pytest.raises(kind, match=message):
        solve(FRONT, grains=FRONT["grains"] | grains, time__end=60)
