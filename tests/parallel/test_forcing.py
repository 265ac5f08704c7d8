"""Steps follow sources and boundary values, and a run stops for the right reasons."""

import firedrake
import numpy as np
import pytest
import scipy.integrate
from support import case_with, reference_volume, solve, volume

import bigrid_hpc
from bigrid_hpc import BigridWarning, InputError, SolverError, read_history, run

pytestmark = pytest.mark.mpi
AT_REST = {"model": {"epsilon": 0.1}, "mesh": {"cells": 8}, "initial": {"u": "-1"}, "time": {"end": 1}}


def test_a_pulse_on_a_resting_field_flips_it():
    stepper, records = solve(AT_REST, model__source="where((t > 0.35) * (t < 0.6), 100, 0)")
    assert volume(stepper) == pytest.approx(1, abs=1e-6)
    assert {0.35, 0.6} <= {record.time for record in records}


@pytest.mark.parametrize("switch", [0.1, 0.4, 0.7])
@pytest.mark.parametrize("relation", [">", ">="])
@pytest.mark.dealt_out
def test_a_switched_boundary_does_the_same_at_any_time(switch, relation):
    stepper, _ = solve(AT_REST, boundary__left=f"where(t {relation} {switch}, 1, -1)", time__end=switch + 0.01)
    assert volume(stepper) == pytest.approx(0.101, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.dealt_out
def test_random_pulses_and_switches_match_tiny_steps(seed, folder):
    """A flat field follows an ODE. It is compared where it has moved furthest, just after the pulse."""
    rng = np.random.default_rng(seed)
    width = 10 ** rng.uniform(-4, -2)
    start = 0.25 * rng.integers(1, 4) if seed % 2 else rng.uniform(0.1, 0.8)  # on and off the output times
    height, end = rng.uniform(0.3, 0.7) / width, start + 2 * width
    text, shape = [
        (f"(t >= {start}) * (t < {start + width})", lambda t: start <= t < start + width),
        (f"exp(-((t - {start}) / {width / 2})^2)", lambda t: np.exp(-(((t - start) / (width / 2)) ** 2))),
        (f"max(0, 1 - abs(t - {start}) / {width})", lambda t: max(0, 1 - abs(t - start) / width)),
        (f"1 / cosh((t - {start}) / {width / 3} + 0 * x)^2", lambda t: np.cosh((t - start) / (width / 3)) ** -2),
    ][seed // 2]
    output = {"fields_every": 0.25, "checkpoints": False}
    run(case_with(AT_REST, mesh__cells=3, model__source=f"{height} * {text}", time__end=end, output=output), folder)
    exact = scipy.integrate.solve_ivp(
        lambda t, u: 100 * (u - u**3) + height * shape(t),
        (start - 6 * width, end),
        [-1.0],
        max_step=width / 200,
        rtol=1e-8,
    ).y[0]
    assert read_history(folder)["mean"][-1] == pytest.approx(exact[-1], abs=0.01 * (exact.max() + 1))


@pytest.mark.parametrize(
    "value", ["-1 + 2 * exp(-((t - 0.5) / 0.004)^2)", "where(t > 0.48 + y / 100, 1, -1)", "sign(sin(13 * t + 6))"]
)
@pytest.mark.dealt_out
def test_boundary_pulses_match_tiny_steps(value):
    shift = 0.4 * ("sin" not in value)
    adaptive, _ = solve(AT_REST, boundary__left=value, time__end=0.105 + shift, mesh__cells=[8, 2])
    early = value.replace("(t", f"((t + {shift})")
    tiny = reference_volume(
        AT_REST, boundary__left=early, time__end=0.105, time__max_step=2e-4, time__tolerance=1e-4, mesh__cells=[8, 2]
    )
    assert volume(adaptive) == pytest.approx(tiny, rel=0.01)


@pytest.mark.parametrize("key", ["model__source", "model__mobility"])
def test_the_far_tails_of_a_pulse_cost_no_steps(key):
    _, records = solve(AT_REST, initial__u=-0.9, **{key: "(1 + x) * exp(-((t - 0.5) / 0.01)^2)"})
    assert 10 < sum(0.47 < record.time < 0.53 for record in records) < len(records) < 150


def test_a_fixed_step_that_hides_a_pulse_gets_a_warning():
    with pytest.warns(BigridWarning, match="faster than time.step can follow"):
        solve(AT_REST, model__source="100 * exp(-((t - 0.53) / 0.002)^2)", time__step=0.1)


@pytest.mark.parametrize(
    "changes",
    [
        {"boundary__all": "-cos(pi * min(t, 1))"},
        {"model__source": "100 * (t > 0.8) * (t < 1)"},
        {"model__source": "100 * exp(-((t - 0.8) / 0.1)^2)"},
        {"initial__u": 1e-7},
        {"initial__u": "1e-7 + 0.01 * cos(4 * pi * x)"},
    ],
    ids=str,
)
@pytest.mark.dealt_out
def test_steady_waits_for_forcing_and_instabilities(changes, folder):
    summary = run(case_with(AT_REST, time__end=3, time__steady=1e-3, **changes), folder)
    assert summary["reason"] == "steady state"
    assert summary["last"]["volume"] == pytest.approx(1, abs=1e-4)


def test_functions_of_time_are_examined_or_warned_of():
    space = firedrake.FunctionSpace(firedrake.UnitSquareMesh(4, 4), "CG", 2)

    def pulse(height):
        return lambda t: firedrake.conditional(firedrake.And(t > 0.35, t < 0.6), height, 0)

    simulation = bigrid_hpc.Simulation(bigrid_hpc.AllenCahn(0.1, source=pulse(100)), space, -1)
    assert [*simulation.steps(1)][-1].mean == pytest.approx(1, abs=1e-6)
    unknown = bigrid_hpc.AllenCahn(0.1, source=pulse(firedrake.Constant(100)))
    with pytest.warns(BigridWarning, match="cannot be examined.*max_step"):
        bigrid_hpc.Simulation(unknown, space, -1)
    assert [*bigrid_hpc.Simulation(unknown, space, -1, max_step=0.05).steps(1)][-1].mean == pytest.approx(1, abs=1e-6)


def test_a_constant_changed_between_steps_is_a_switch():
    wall, space = firedrake.Constant(-1), firedrake.FunctionSpace(firedrake.UnitSquareMesh(8, 8), "CG", 2)
    simulation = bigrid_hpc.Simulation(bigrid_hpc.AllenCahn(0.1, boundary={1: wall}), space, -1)
    list(simulation.steps(0.4))
    wall.assign(1)
    assert (1 + [*simulation.steps(0.41)][-1].mean) / 2 == pytest.approx(0.101, abs=1e-3)


def test_a_nan_in_a_boundary_value_is_called_that():
    with pytest.raises(SolverError, match=r"the value on boundary 1 is not finite at \[0.0, "):
        solve(AT_REST, boundary__left="sqrt(0.01 - t)", time__step=0.004, coarse__cells=[3, 5])


def test_an_array_as_the_initial_field():
    space = firedrake.FunctionSpace(firedrake.UnitSquareMesh(8, 8), "CG", 2)
    given = firedrake.Function(space).interpolate(firedrake.SpatialCoordinate(space.mesh())[0] ** 2)
    model = bigrid_hpc.AllenCahn(0.1)
    assert bigrid_hpc.Simulation(model, space, np.array(given.dat.data_ro)).record.mean == pytest.approx(1 / 3)
    for wrong in (np.zeros((17, 17)), [1, 2]):
        with pytest.raises(InputError, match="Give"):
            bigrid_hpc.Simulation(model, space, wrong)


@pytest.mark.filterwarnings("ignore::bigrid_hpc.BigridWarning")
def test_collapsed_steps_end_the_run_and_short_ones_do_not(folder):
    """With one iteration allowed, only a tiny step converges."""
    changes = {"initial__u": "cos(pi * x) * cos(pi * y)", "output__fields": False}
    with pytest.raises(SolverError, match="steps have collapsed.*linear solve failed.*Check"):
        run(
            case_with(
                AT_REST,
                solver__max_iterations=1,
                mesh__cells=12,
                mesh__element="quadrilateral",
                mesh__quadrature="lobatto",
                solver__tolerance=2e-4,
                **changes,
            ),
            folder / "stuck",
        )
    assert len(read_history(folder / "stuck")["step"]) < 500
    assert len(list((folder / "stuck/checkpoints").iterdir())) == 1
    assert (
        run(case_with(AT_REST, time__max_step=1e-8, time__end=5e-6, **changes), folder / "long")["last"]["step"] >= 500
    )
