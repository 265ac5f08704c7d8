"""Explicit stages, and `auto`'s choice between them and the implicit step."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from mpi4py import MPI
from support import case_with, distance, nodal_error, on_root, reference_volume, signal_at, slope, solve, start

from bigrid_hpc import BigridWarning, read_grains, read_history, run
from bigrid_hpc.stepping import chebyshev

pytestmark = pytest.mark.mpi
STORED = Path(__file__).parents[1] / "stored"
LATTICE = {"cells": 6, "element": "lattice"}
LOBATTO = {"cells": 6, "degree": 4, "element": "quadrilateral", "quadrature": "lobatto"}
WAVE = {
    "model": {"epsilon": 0.1},
    "mesh": LATTICE,
    "initial": {"u": "0.5 * cos(pi * x) * cos(pi * y)"},
    "time": {"end": 0.02, "scheme": "chebyshev"},
    "output": {"fields": False},
}
GRAINS = {
    "model": {"epsilon": 1},
    "mesh": {"size": [130, 110], "periodic": "x"},
    "grains": {"count": 40},
    "time": {"end": 120},
    "output": {"fields": False, "fields_every": 30, "checkpoint_every": 9},
}


@pytest.mark.parametrize("count", [2, 3, 7, 40, 400])
def test_the_stages_are_stable_up_to_their_length_and_of_order_two(count):
    z = np.concatenate([[1e-3], -np.linspace(0, 1, 4000)[1:] * chebyshev.stable_length(count), [-0.7 * count**2]])
    last = older = np.zeros(len(z))
    for stage, (of_last, of_older, of_rate, of_start_rate) in enumerate(chebyshev.stages(count).weights):
        last, older = of_last * last + of_older * older + of_rate * z * (1 + last) + of_start_rate * z, last
        assert last[0] / z[0] == pytest.approx(chebyshev.stages(count).times[stage], rel=1e-3)
    assert last[0] == pytest.approx(np.expm1(1e-3), abs=2e-10)
    assert np.abs(1 + last[1:-1]).max() < 1 < abs(1 + last[-1])
    assert chebyshev.stages_for(chebyshev.stable_length(count)) == count


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"model__source": "30 * sin(100 * t) * cos(pi * x)", "model__mobility": "1 + y^2 * (3 - 2 * y) + 20 * t"},
        {"mesh": LOBATTO, "contact_angle__top": 60, "model__source": "30 * sin(100 * t) * x"},
        {"mesh": LOBATTO, "boundary__left": "0.5 * cos(pi * y) * cos(40 * t)", "model__mobility": "1 + x"},
    ],
    ids=["lattice", "forced lattice", "wetted elements", "moving boundary value"],
)
def test_order_two_towards_the_implicit_answer(changes):
    expected, _ = solve(WAVE, time__scheme="extrapolated", time__tolerance=1e-7, **changes)
    steps = [1e-3, 5e-4, 2.5e-4]
    errors = [distance(solve(WAVE, time__step=step, time__tolerance=1e-6, **changes)[0], expected) for step in steps]
    assert slope(steps, errors) > 1.65 and errors[-1] < 2e-4


@pytest.mark.parametrize("mesh", [LATTICE, LOBATTO], ids=["lattice", "elements"])
def test_the_error_follows_the_tolerance_through_a_pulse(mesh):
    def rate(t, u):
        return (u - u**3) / 0.01 + 300 * np.exp(-(((t - 0.012) / 0.002) ** 2))

    exact = scipy.integrate.solve_ivp(rate, (0, 0.02), [-0.6], rtol=1e-11, atol=1e-12, max_step=5e-4).y[0, -1]
    changes = {"mesh": mesh, "initial__u": -0.6, "model__source": "300 * exp(-((t - 0.012) / 0.002)^2)"}
    errors = [
        nodal_error(solve(WAVE, time__tolerance=given, **changes)[0], lambda x, y: exact) for given in (1e-3, 1e-6)
    ]
    assert errors[0] < 2e-2 and errors[1] < errors[0] / 10


def test_a_reaction_that_stiffens_within_a_step_is_caught():
    """The stages are counted for a soft potential, and the source drives u up its wall. The ODE's root is the truth."""
    changes = {"model__potential": "u^2 / 2 + 1e5 * max(u - 1.5, 0)^4", "model__source": 400, "initial__u": 0}
    stepper, records = solve(WAVE, mesh__cells=1, **changes)
    root = scipy.optimize.brentq(lambda u: u + 4e5 * (u - 1.5) ** 3 - 4, 1.5, 2)
    assert max(record.max for record in records) < root + 2e-3
    assert stepper.record.mean == pytest.approx(root, abs=1e-3)
    with pytest.warns(BigridWarning, match="were split"):
        stepper, _ = solve(WAVE, mesh__cells=1, time__step=0.01, **changes)
    assert stepper.record.mean == pytest.approx(root, abs=2e-2)


def test_precision_follows_what_a_step_must_show():
    changes = {"model__epsilon": 0.03, "mesh": {"shape": "rectangle"}, "time__end": 0.3}
    changes["initial__u"] = "tanh((0.5 + 0.1 * cos(2 * pi * y) - x) / 0.04)"
    for tolerance, expected in ((1e-3, {"float32", "float64"}), (1e-6, {"float64"})):
        stepper, kinds = start(WAVE, time__tolerance=tolerance, **changes), set()
        energies = [stepper.record.energy]
        while stepper.time < 0.3:
            energies.append(stepper.advance(0.3).energy)
            kinds.add(stepper.state.u.dtype.name)
        assert kinds == expected and stepper.state.u.dtype == float
        assert np.diff(energies).max() < 1e-12 * energies[-1]


def test_auto_goes_implicit_as_steps_lengthen_and_back_after_a_switch(folder, comm):
    changes = {"model__epsilon": 0.03, "mesh__cells": 14, "time": {"end": 30.002}}
    changes |= {"initial__u": "tanh((0.5 + 0.1 * cos(pi * y) - x) / 0.04)", "model__mobility": "1 + (t > 30)"}
    changes |= {"model__source": "50 * (t > 30)"}
    case = case_with(WAVE, **changes)
    whole = on_root(comm, lambda: run(case, folder / "whole", comm=MPI.COMM_SELF))["last"]
    history = read_history(folder / "whole")
    is_explicit = history["stages"][1:] > 0
    assert (is_explicit != (history["fine_iterations"][1:] > 0))[history["time"][1:] < 1].all()
    assert is_explicit[0] and is_explicit[-1] and np.count_nonzero(np.diff(is_explicit)) == 2
    assert history["stages"].max() < 130
    run(case, folder / "parts", on_step=signal_at(int(is_explicit.argmin()) + 3, comm))
    assert run(case, folder / "parts", resume=True)["last"]["energy"] == pytest.approx(whole["energy"], rel=1e-5)
    assert whole["volume"] == pytest.approx(reference_volume(case, time__scheme="extrapolated"), abs=2e-3)


@pytest.mark.parametrize("mesh", [{}, {"size": [44, 40, 36], "periodic": ["x", "z"]}], ids=["2d", "3d"])
def test_ranks_and_a_kill_change_neither_the_energy_nor_the_grains(mesh, folder, comm):
    case = case_with(GRAINS, **({"mesh": mesh, "grains__count": 30, "time__end": 60} if mesh else {}))
    on_root(comm, lambda: run(case, folder / "whole", comm=MPI.COMM_SELF))
    run(case, folder / "parts", on_step=signal_at(32, comm))
    on_root(comm, lambda: max((folder / "parts/checkpoints").iterdir()).unlink())  # as if killed before it
    assert run(case, folder / "parts", resume=True)["resumed_from_step"] == 27
    whole, parts = read_history(folder / "whole"), read_history(folder / "parts")
    assert parts["energy"] == pytest.approx(whole["energy"], rel=1e-9)
    assert whole["grains"][-1] < whole["grains"][0] and np.diff(whole["energy"]).max() < 0
    assert list(read_grains(folder / "parts")["grain"]) == list(read_grains(folder / "whole")["grain"])


@pytest.mark.parametrize(("name", "energy"), [("default-grid", 17.0861), ("grains", 32.72531)])
def test_a_stored_run_goes_on_with_its_own_grid(name, energy, folder, comm):
    """The energies are those with which release 0.2 itself went on."""
    on_root(comm, lambda: shutil.copytree(STORED / f"format-2-{name}", folder / "run"))
    for end in (0.015, 0.02):
        case = case_with(folder / "run/case.toml", time__end=end)
        summary = run(case, folder / "run", resume=True)
        assert (case.mesh.element, summary["case"]["mesh"]["element"]) == ("lattice", "quadrilateral")
    assert summary["work"]["stages"] == 0
    assert summary["last"]["energy"] == pytest.approx(energy, rel=1e-4)
    assert (np.diff(read_history(folder / "run")["step"]) == 1).all()


@pytest.mark.parametrize("scheme", ["auto", "chebyshev"])
def test_a_domain_far_smaller_than_epsilon(scheme):
    """`auto` goes implicit at once. Only the mean is left, and it follows the ODE."""
    changes = {"mesh": {"size": [0.002, 0.002]}, "initial__u": "0.4 + 100 * x", "time__scheme": scheme}
    stepper, records = solve(WAVE, time__end=1e-3, **changes)
    assert stepper.record.mean == pytest.approx((1 + 3 * np.exp(-0.2)) ** -0.5, rel=2e-3)
    assert bool(records[-1].stages) == (scheme == "chebyshev")
