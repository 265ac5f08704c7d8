"""A ripple that single precision cannot hold must still grow, and decide the result."""

import numpy as np
import pytest
import scipy.fft
import scipy.integrate
from support import solve, start

from bigrid_hpc import tuning
from bigrid_hpc.formulas.functions import evaluate
from bigrid_hpc.formulas.parser import Scope

pytestmark = pytest.mark.mpi
STRIP = {"model": {"epsilon": 1}, "mesh": {"size": [24, 3]}, "initial": {"u": 0}, "time": {"end": 60}}


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(tuning, "FEWEST_CROWDED_SINGLE_NODES", 0)


def by_cosines(initial, quench, end, length=24, count=48):
    """The mean of u at the end, for u_t = u_xx + u − u³ with the linear term's sign reversed before the quench."""
    x = (np.arange(count) + 0.5) * length / count
    squares = (np.pi * np.arange(count) / length) ** 2

    def rate(t, u):
        return np.sign(t - quench) * u - u**3 - scipy.fft.idct(squares * scipy.fft.dct(u))

    u = evaluate(Scope().parse(initial, "x"), x=x)
    return scipy.integrate.solve_ivp(rate, (0, end), u, rtol=1e-8, atol=1e-13).y[:, -1].mean()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("wave", "quench"),
    [
        ("0.3 * cos(pi * x / 2)", 0),
        ("tanh(4 * cos(pi * x / 2))", 0),
        ("0.3 * cos(7 * pi * x / 24)", 0),
        ("0.5 * cos(pi * x / 4)", 1),
    ],
    ids=["dying", "from well to well", "lingering", "quenched"],
)
def test_a_faint_bias_chooses_the_phase(wave, quench, sign, as_if_large):
    initial = f"{wave} + {sign * 3e-9}"
    end = 70
    potential = "u^4 / 4 - sign(t - 1) * u^2 / 2" if quench else "(u^2 - 1)^2 / 4"
    changes = {"initial__u": initial, "model__potential": potential, "model__wells": [-1, 1], "time__end": end}
    stepper, _ = solve(STRIP, mesh={"size": [24, 3], "cells": [12, 1], "element": "lattice"}, **changes)
    assert by_cosines(initial, quench or -1, end) == pytest.approx(sign, abs=1e-3)
    assert stepper.record.mean == pytest.approx(sign, abs=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_faint_bias_chooses_among_even_stripes(sign):
    initial = f"0.4 * cos(5 * pi * x / 24) + {sign * 1e-9}"
    stepper, _ = solve(STRIP, initial__u=initial, time__end=400)
    expected = by_cosines(initial, -1, 400)  # one interface is left, off the middle to the side that the bias chose
    assert sign * expected > 0.02 and stepper.record.mean == pytest.approx(expected, abs=0.01)
    assert stepper.record.energy == pytest.approx(3 * np.sqrt(8) / 3, rel=0.01)


def test_a_patch_on_the_barrier_is_not_hidden_by_the_rest(as_if_large):
    """Fronts from the left take until t = 45 to reach x = 130. The bias there has grown by t = 22."""
    initial = "where(x < 40, tanh(3 * cos(pi * x / 10)), 0) + 0.5 - 3e-9"
    changes = {"model__potential": "((u - 0.5)^2 - 1)^2 / 4", "mesh__size": [140, 3], "time__end": 25}
    stepper, _ = solve(STRIP, initial__u=initial, **changes)
    state = stepper.tracker.on_all_cells()
    far = state.u[state.band.points()[:, 0] > 130] - 0.5
    far = np.concatenate(stepper.grid.comm.allgather(far))
    assert len(far) and far == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize(
    "initial", ["tanh((30 - sqrt(x^2 + y^2)) / sqrt(2))", "0.1 * sin(3 * cos(x / 11) + 2 * cos(y / 7) + 1)"]
)
def test_a_field_that_is_decided_does_not_wait(initial, as_if_large):
    stepper = start(STRIP, initial__u=initial, mesh__size=[60, 60])
    while stepper.time < 1:
        stepper.advance()
    assert stepper.state.u.dtype == np.float32
