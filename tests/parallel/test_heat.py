"""Heat treatments: under any history of the mobility, a run is the one at a constant mobility to the time ∫M dt."""

import math

import firedrake
import numpy as np
import pytest
import scipy.integrate
from support import case_with, on_root, reference, reference_volume, solve, volume

import bigrid_hpc
from bigrid_hpc import BigridWarning, InputError, SolverError, read_history, run
from bigrid_hpc.measuring.census import census

pytestmark = pytest.mark.mpi
INSIDE = "tanh((13 - sqrt(x^2 + y^2)) / sqrt(2))"
QUARTER = {"model": {"epsilon": 1}, "mesh": {"size": [20, 20]}, "time": {"end": 30}}
DROP = {**QUARTER, "initial": {"u": INSIDE}}
GRAIN = {**QUARTER, "grains": {"shapes": [f"(1 + {INSIDE}) / 2", f"(1 - {INSIDE}) / 2"]}}
ELEMENTS = {"mesh__cells": 7, "mesh__degree": 4, "mesh__element": "quadrilateral", "mesh__quadrature": "lobatto"}
PULSE = f"{30 / 4 / math.sqrt(math.pi)} * exp(-((t - 300) / 4)^2)"


def area(stepper, records=None):
    return census(stepper.state)["volume"][0] if stepper.model.field_count > 1 else volume(stepper)


def heat_cycle(rng):
    """A mobility, the end of its run, and its integral, which is known apart from the product."""
    unit = 10 ** rng.uniform(-15, 15)
    terms, integral, time = [], 0.0, 0.0
    for kind in rng.permutation(3):
        width, share = unit * 10 ** rng.uniform(-2, 0), rng.uniform(5, 12)
        time += 10 * width + unit * 10 ** rng.uniform(0, 3)
        s = f"((t - {time!r}) / {width!r})"
        ramp = f"exp(-30000 * (1 / (300 + 900 * max(0, 1 - abs({s}))) - 1 / 1200))"  # down to 3e-33
        size = 2 * scipy.integrate.quad(lambda s: math.exp(25 - 30000 / (1200 - 900 * s)), 0, 1)[0]
        shape, size = [(f"(abs({s}) < 1)", 2), (f"exp(-{s}^2)", math.sqrt(math.pi)), (ramp, size)][kind]
        terms.append(f"{share / size / width!r} * {shape}")
        integral += share
        time += 10 * width
    return " + ".join(terms), time * 10 ** rng.uniform(0, 3), integral


@pytest.mark.parametrize(
    ("seed", "base", "factor", "changes"),
    [
        (0, DROP, "1", {}),
        (1, GRAIN, "1", {}),
        (2, DROP, "1", {"time__scheme": "extrapolated", **ELEMENTS}),
        (3, GRAIN, "1", ELEMENTS),
        (4, GRAIN, "1", {"time__scheme": "chebyshev", **ELEMENTS}),
        (5, DROP, "(x / 20 + 0.5)", {}),
        (6, DROP, "(x / 20 + 0.5 + 1e-40 * sin(x * t))", {}),  # no factor in t alone
        (7, DROP, "1", {"model__source": "1e-40"}),
        (8, DROP, "1", {"time__scheme": "midpoint", **ELEMENTS}),
    ],
)
@pytest.mark.dealt_out
def test_a_random_heat_cycle_is_a_run_to_its_integral(seed, base, factor, changes):
    cycle, end, integral = heat_cycle(np.random.default_rng(seed))
    mobility = f"({cycle}) * {factor}".replace("sin(x * t)", f"x^(1 + t / {end})")
    stepper, records = solve(base, model__mobility=mobility, time__end=end, **changes)
    constant = factor.replace(" + 1e-40 * sin(x * t)", "")
    expected = reference(base, area, model__mobility=constant, time__end=integral, **changes)
    assert area(stepper) == pytest.approx(expected, rel=5e-3)
    assert len(records) < 200 and records[-1].time == end


@pytest.mark.parametrize(
    ("base", "changes"),
    [(DROP, {}), (GRAIN, {}), (DROP, {"time__scheme": "chebyshev"})],
    ids=["drop", "grain", "stages"],
)
@pytest.mark.dealt_out
def test_fixed_steps_cross_a_rest(base, changes):
    mobility = "(t > 4.3) * (t < 19.3) + 1e-30 * (t < 25) + (t > 30.9999)"
    stepper, records = solve(base, model__mobility=mobility, time__end=46, time__step=1, **changes)
    assert [record.time for record in records] == list(range(47))
    assert area(stepper) == pytest.approx(reference(base, area, time__step=1, **changes), rel=5e-3)


def test_a_fixed_step_that_swallows_an_anneal_gets_a_warning():
    with pytest.warns(BigridWarning, match="faster than time.step can follow"):
        solve(DROP, model__mobility=f"{PULSE} / 3", time__end=400, time__step=200, time__scheme="chebyshev")


def test_a_slow_creep_after_a_quench_counts():
    stepper, _ = solve(DROP, model__mobility="where(t < 15, 1, 1e-30)", time__end=15e30)
    assert volume(stepper) == pytest.approx(reference_volume(DROP), rel=1e-4)


def test_a_source_acts_while_the_mobility_rests():
    """A flat field rises by ∫s dt, and then falls back as u′ = u − u³ has it."""
    changes = {"initial__u": -1, "model__source": "5e-7 * (t < 1e6)", "model__mobility": "t > 2e6", "mesh__cells": 3}
    stepper, _ = solve(DROP, time__end=2e6 + 1, **changes)
    assert stepper.record.mean == pytest.approx(-1 / math.sqrt(1 + 3 * math.exp(-2)), abs=3e-3)


@pytest.mark.parametrize("scheme", ["auto", "extrapolated"])
@pytest.mark.dealt_out
def test_metal_recovers_while_the_mobility_rests(scheme):
    same = {"grains__stored_energy": [0, 0.15], "time__scheme": scheme}
    recovery = "0.75 - 0.25 * tanh((t - 1500) / 100)"
    stepper, _ = solve(
        GRAIN, model__mobility="(t < 15) + (t > 2985)", grains__recovery=recovery, time__end=3000, **same
    )
    expected = reference(GRAIN, area, grains__recovery="where(t < 15, 1, 0.5)", **same)
    assert area(stepper) == pytest.approx(expected, rel=5e-3)


def test_a_hot_zone_that_sweeps_by_late_is_followed():
    """A flat field follows u′ = M (u − u³) at each place, but for diffusion, and ∫M dt is the same at all."""
    mobility = f"exp(-((x / 1000 + 5000 - t) / 2)^2) / {2 * math.sqrt(math.pi)}"
    changes = {"initial__u": -0.5, "mesh__size": [8000, 8000], "mesh__cells": 3}
    stepper, _ = solve(DROP, model__mobility=mobility, time__end=1e6, **changes)
    assert stepper.record.mean == pytest.approx(-1 / math.sqrt(1 + 3 * math.exp(-2)), abs=3e-3)


def test_steady_waits_for_the_anneal(folder):
    output = {"fields_every": 100, "fields": True, "checkpoints": False}
    summary = run(case_with(DROP, model__mobility=PULSE, time__end=1e4, time__steady=1e-6, output=output), folder)
    assert summary["reason"] == "steady state"
    assert summary["last"]["volume"] == pytest.approx(reference_volume(DROP), rel=5e-3)


def test_the_default_grid_goes_by_the_integral():
    def cells(mobility, end):
        return case_with(DROP, mesh__size=[2000, 2000], model__mobility=mobility, time__end=end).mesh.cells

    assert cells(f"1e5 * {PULSE}", 1e4) == cells(1, 3e6) != cells(1, 30) == cells(PULSE, 1e9)


def test_the_library_steps_through_an_anneal_without_a_known_end():
    space = firedrake.FunctionSpace(firedrake.UnitSquareMesh(3, 3), "CG", 1)
    simulation = bigrid_hpc.Simulation(bigrid_hpc.AllenCahn(1, mobility=f"{PULSE} / 30"), space, -0.5)
    while simulation.time < 1000:
        simulation.advance()
    assert simulation.record.mean == pytest.approx(-1 / math.sqrt(1 + 3 * math.exp(-2)), abs=3e-3)


@pytest.mark.parametrize("stages", [[(1, 0.5), (1e-30, 1e6), (1, 0.5)], [(1, 0.5), (0, 1e10), (1e-10, 5e9)]], ids=str)
@pytest.mark.dealt_out
def test_the_caller_may_quench_its_own_mobility(stages):
    space = firedrake.FunctionSpace(firedrake.UnitSquareMesh(3, 3), "CG", 1)
    mobility = firedrake.Constant(1.0)
    simulation = bigrid_hpc.Simulation(bigrid_hpc.AllenCahn(1, mobility=mobility), space, -0.5)
    for value, duration in stages:
        mobility.assign(value)
        list(simulation.steps(simulation.time + duration))
    assert simulation.record.mean == pytest.approx(-1 / math.sqrt(1 + 3 * math.exp(-2)), abs=3e-3)


@pytest.mark.parametrize("kind", ["formula", "function"])
@pytest.mark.dealt_out
def test_a_source_in_ufl_does_not_go_by_the_mobility(kind):
    mesh = firedrake.UnitSquareMesh(3, 3)
    space = firedrake.FunctionSpace(mesh, "CG", 1)
    mobility = "where(t > 5, 1, 1e-5 * abs(1 + x))"
    if kind == "function":
        mobility = firedrake.Function(space).interpolate(1e-5 * (1 + 9 * firedrake.SpatialCoordinate(mesh)[0]))
    model = bigrid_hpc.AllenCahn(1, mobility=mobility, source=firedrake.Constant(0.1))
    assert [*bigrid_hpc.Simulation(model, space, -1).steps(1)][-1].mean == pytest.approx(-0.9, abs=1e-3)


def test_a_negative_dip_between_steps_is_called_that():
    with pytest.raises(SolverError, match="at t = 20, model.mobility is negative"):
        solve(DROP, model__mobility="1 - 2 * (t > 20) * (t < 20.001)")


@pytest.fixture
def furnace(folder, comm):
    """The keys of a run under a noisy log, whose mobility has the integral 30."""
    times = np.linspace(0, 3000, 100_001)
    noise = 2 * np.random.default_rng(0).normal(size=len(times))
    kelvins = (300 + 900 * np.clip(1.3 * (1 - abs(times - 1500) / 1000), 0, 1) + noise).round(2)
    path = folder / "furnace.csv"

    def write():
        folder.mkdir(exist_ok=True)
        np.savetxt(path, np.column_stack([times, kelvins]), "%.2f", ",", header="time,T", comments="")

    on_root(comm, write)
    scale = 30 / scipy.integrate.trapezoid(np.exp(-12000 / kelvins), times)
    return {"tables__T": str(path), "model__mobility": f"{scale} * exp(-12000 / T)", "time__end": 3000}


@pytest.mark.parametrize("kelvins", ["T", "(T + 1e-6 * x)"])
def test_a_long_noisy_log_costs_few_steps(kelvins, furnace):
    furnace["model__mobility"] = furnace["model__mobility"].replace("T", kelvins)
    stepper, records = solve(DROP, **furnace)
    assert volume(stepper) == pytest.approx(reference_volume(DROP), rel=5e-3)
    assert len(records) < 60


def test_a_run_resumes_to_a_later_end_unless_its_log_has_changed(furnace, folder, comm):
    out = folder / "out"
    for end, resume in ((400, False), (1400, True), (3000, True)):  # the first ends before the heat
        run(case_with(DROP, **furnace | {"time__end": end, "output__fields": False}), out, resume=resume)
    assert read_history(out)["volume"][-1] == pytest.approx(reference_volume(DROP), rel=5e-3)
    on_root(comm, lambda: (folder / "furnace.csv").write_text("time,T\n0,300\n3000,1200"))
    with pytest.raises(InputError, match="the content of tables.T has changed"):
        run(case_with(DROP, **furnace), out, resume=True)
