import numpy as np
import pytest
from mpi4py import MPI
from support import QUARTER_CIRCLE, SCHEMES, SMOOTH, distance, l2_error, nodal_error, slope, solve, start, volume

from bigrid_hpc import BigridWarning, SolverError

pytestmark = pytest.mark.mpi

# Energies after 1, 5 and 20 steps of SMOOTH with S = 1 and a coarse grid of 4² cells, from a serial
# scikit-fem solver with direct solves and exact quadrature.
REFERENCE = {
    "semi-implicit": (21.36294088, 16.35462997, 15.70662866),
    "implicit": (21.16379944, 16.21398239, 15.70660967),
    "stabilized": (21.80006164, 17.56129111, 15.70675767),
    "convex-splitting": (21.60580134, 17.20251122, 15.70675773),
    "midpoint": (21.06884331, 16.04089517, 15.70658735),
    "bigrid-stabilized": (21.30310237, 16.33094011, 15.41869939),
    "bigrid-linearized": (21.16516264, 16.21801287, 15.28651261),
}
SECOND_ORDER = ("auto", "bigrid", "extrapolated", "midpoint")


@pytest.mark.parametrize("scheme", SCHEMES)
def test_reference_energies(scheme):
    stepper, records = solve(SMOOTH, time__scheme=scheme, coarse__ratio=4)
    expected = REFERENCE["midpoint" if scheme in SECOND_ORDER else scheme]
    assert [records[step].energy for step in (1, 5, 20)] == pytest.approx(
        expected, rel=1e-4 if scheme == "extrapolated" else 5e-5
    )
    assert stepper.work["fine_preconditioner_setups"] == 1


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.dealt_out
def test_order_in_time(scheme):
    steps = 0.02 / np.array([20, 40, 80])
    runs = [solve(SMOOTH, time__scheme=scheme, time__end=0.02, time__step=step)[0] for step in steps]
    order = np.log2(distance(runs[0], runs[1]) / distance(runs[1], runs[2]))
    assert order == pytest.approx(2 if scheme in SECOND_ORDER else 1, abs=0.15)


@pytest.mark.parametrize(
    ("element", "degree"), [("triangle", 1), ("triangle", 2), ("triangle", 3), ("quadrilateral", 2)]
)
@pytest.mark.dealt_out
def test_order_in_space(element, degree):
    counts, errors = np.array([8, 16]), []
    for count in counts:
        changes = {"mesh__cells": int(count), "mesh__degree": degree, "mesh__element": element, "model__mobility": 2}
        stepper, _ = solve("manufactured", time__end=0.02, time__step=5e-4, **changes)
        errors.append(
            l2_error(stepper, lambda x, y: np.cos(np.pi * x) * np.cos(np.pi * y) * np.exp(np.sin(np.pi * 0.02)))
        )
    assert slope(1 / counts, errors) == pytest.approx(degree + 1, abs=0.15)


def test_long_steps_under_a_source_keep_second_order():
    steps = [0.1, 0.05, 0.025]
    errors = [
        nodal_error(
            solve("manufactured", time__step=step, time__end=1, mesh__degree=3)[0],
            lambda x, y: np.cos(np.pi * x) * np.cos(np.pi * y),
        )
        for step in steps
    ]
    assert slope(steps, errors) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"coarse__ratio": 2, "mesh__cells": 32},
        {"coarse__ratio": 8, "mesh__cells": 32},
        {"coarse__ratio": 1, "coarse__degree": 1},
        {"mesh__cells": [37, 31]},
        {"mesh__degree": 3},
        {"coarse__cells": [9, 11]},
        {"mesh__element": "quadrilateral", "mesh__cells": 32},
    ],
    ids=str,
)
def test_circle_shrinks_as_the_radial_solution(changes):
    stepper, records = solve(QUARTER_CIRCLE, **changes)
    assert 4 * volume(stepper) == pytest.approx(0.63764, rel=0.01)
    assert 4 * records[-1].energy == pytest.approx(88.634, rel=0.01)
    assert records[-1].time == 0.144


def test_mobility_rescales_time():
    slow, _ = solve(SMOOTH)
    fast, _ = solve(SMOOTH, model__mobility=10, time__end=0.01, time__step=0.0005)
    assert distance(slow, fast) < 1e-9


@pytest.mark.parametrize(
    ("potential", "exact"),
    [
        ("(u^2 - 1)^2 / 4", 0.3 / np.sqrt(0.09 + 0.91 * np.exp(-4))),
        ("cos(u)", 2 * np.arctan(np.tan(0.15) * np.exp(2))),
    ],
)
def test_flat_field_follows_the_reaction_ode(potential, exact):
    _, records = solve(SMOOTH, model__potential=potential, initial__u=0.3, time__end=0.02, time__step=1e-4)
    assert [records[-1].min, records[-1].max] == pytest.approx([exact, exact], rel=1e-4)


def test_logarithmic_potential_stays_in_its_domain():
    mixing = "0.4 * ((1 + u) * log(1 + u) + (1 - u) * log(1 - u)) / 2 - u^2 / 2"
    _, records = solve(SMOOTH, model__potential=mixing, initial__u="0.2 + 0.1 * x", time__step=0.02, time__end=0.4)
    well = records[-1].mean
    assert np.tanh(well / 0.4) == pytest.approx(well, abs=1e-5)
    assert well > 0.9


def test_noise_reaches_a_steady_state():
    changes = {"model__epsilon": 0.02, "initial__u": None, "initial__noise": 0.05}
    _, records = solve(QUARTER_CIRCLE, time__end=1000, time__steady=1e-3, **changes)
    assert records[-1].time < 1000
    assert np.diff([record.energy for record in records]).max() <= 0
    assert max(max(record.max, -record.min) for record in records if record.time > 0.004) <= 1.02
    assert max(record.dt for record in records) > 1000 * records[0].dt


def test_adaptive_steps_near_a_stability_limit_still_reach_a_steady_state():
    changes = {"mesh__cells": 4, "initial__u": 0.9, "time": {"end": 2, "steady": 1e-6, "scheme": "semi-implicit"}}
    _, records = solve(SMOOTH, **changes)
    assert records[-1].time < 1 and records[-1].mean == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("scheme", SECOND_ORDER)
def test_a_jump_does_not_ring(scheme):
    """Undamped, the node beside the jump would swing from side to side at every step."""
    stepper = start(SMOOTH, time__scheme=scheme, initial__u="if(x < 0.51, 1, -1)", mesh__cells=32)
    for _ in range(6):
        stepper.advance()
    assert nodal_error(stepper, lambda x, y: np.tanh((0.5065 - x) / (np.sqrt(2) * 0.1))) < 0.02


@pytest.mark.filterwarnings("ignore::bigrid_hpc.BigridWarning")
@pytest.mark.parametrize("seed", range(4))
def test_energy_never_rises_at_any_step_size(seed):
    rng = np.random.default_rng(seed)
    step = 0.01 * 10 ** rng.uniform(0, 2)
    changes = {"initial__noise": rng.uniform(0.1, 2), "initial__seed": seed, "time__step": step, "time__end": 4 * step}
    _, records = solve(SMOOTH, **changes)
    assert np.diff([record.energy for record in records]).max() <= 1e-12
    assert records[-1].time == 4 * step


def test_noise_is_the_same_on_any_ranks():
    changes = {"initial__u": None, "initial__noise": 0.3, "mesh__periodic": ["x"], "mesh__degree": 3}
    spread, alone = (start(SMOOTH, comm, **changes).record for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert (spread.min, spread.max) == (alone.min, alone.max) == pytest.approx((-0.3, 0.3), abs=3e-3)
    assert spread.energy == pytest.approx(alone.energy, rel=1e-12)
    assert start(SMOOTH, initial__seed=2, **changes).record.energy != pytest.approx(spread.energy, rel=1e-6)


def test_tighter_tolerance_gives_smaller_error():
    exact, _ = solve(SMOOTH, time__step=1e-4, time__end=0.03)
    runs = [solve(SMOOTH, time__step=None, time__end=0.03, time__tolerance=tolerance)[0] for tolerance in (1e-3, 1e-5)]
    assert distance(runs[0], exact) < 3e-3
    assert distance(runs[1], exact) < distance(runs[0], exact) / 10


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.dealt_out
def test_every_scheme_adapts(scheme):
    _, records = solve(SMOOTH, time__scheme=scheme, time__step=None, time__end=0.025, coarse__ratio=2)
    assert records[-1].energy == pytest.approx(16.04, rel=1e-2)


def test_unstable_step_warns_and_then_stops():
    with pytest.warns(BigridWarning) as caught, pytest.raises(SolverError, match="blew up.*Lower time.step"):
        solve(SMOOTH, time__scheme="semi-implicit", time__step=0.2, time__end=10, initial__u="0.9 + 0.1 * x")
    messages = " ".join(str(warning.message) for warning in caught)
    assert "above 0.01, the stability limit" in messages
    assert "the energy rose" in messages
