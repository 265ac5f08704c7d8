"""Slow boundaries at junctions: they neither hold back the front that sweeps them, nor move for it."""

import itertools

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import quad
from scipy.optimize import brentq
from support import on_root, start

from bigrid_hpc.measuring.census import census

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:most predictions")]

STORED_ENERGY = 0.1
ELEMENTS = {"mesh__element": "quadrilateral", "mesh__degree": 4, "mesh__spacing": 2.5}
METHODS = {
    "tiles": {},
    "tiles, implicit": {"mesh__element": "lattice", "time__scheme": "bigrid"},
    "elements": ELEMENTS | {"mesh__quadrature": "lobatto", "time__scheme": "chebyshev"},
    "elements, implicit": ELEMENTS | {"time__scheme": "extrapolated"},
}


def inside(distance):
    return f"(1 + tanh(({distance}) / sqrt(2))) / 2"


def swept(size, planes, slow, front=1):
    """The grain `front` starts in x < 8, and advances into those between the planes, whose boundaries are slow."""
    sides = itertools.product(*([inside(plane), inside(f"-({plane})")] for plane in planes))
    shapes = [" * ".join([inside("x - 8"), *side]) for side in sides]
    shapes.insert(front - 1, inside("8 - x"))
    grains = {
        "shapes": shapes,
        "boundary_mobility": f"where(min(abs(i - {front}), abs(j - {front})) < 1, 1, {slow})",
        "stored_energy": f"{STORED_ENERGY} * (abs(i - {front}) > 0)",
    }
    return {"model": {"epsilon": 1}, "mesh": {"size": size}, "grains": grains, "time": {"end": 1}}


def gain(case, times, grain=1, comm=MPI.COMM_WORLD, **changes):
    """Of a grain's volume between two times. The energy must fall."""
    stepper, volumes = start(case, comm, time__end=times[-1], **changes), []
    for until in times:
        while stepper.time < until:
            before = stepper.record.energy
            assert stepper.advance(until).energy < before
        volumes.append(census(stepper.state)["volume"][grain - 1])
    return volumes[1] - volumes[0]


@pytest.mark.parametrize(
    ("method", "slow", "front"),
    [("tiles", 0.1, 1), ("tiles", 0.01, 2), ("tiles", 0, 3), *((method, 0, 2) for method in list(METHODS)[1:])],
)
@pytest.mark.dealt_out
def test_a_front_sweeps_a_slow_boundary_at_its_own_speed(method, slow, front, comm):
    def gain_with(mobility, comm):
        return gain(swept([44, 30], ["y - 15"], mobility, front), [50, 130], front, comm, **METHODS[method])

    def half_width(speed):
        """Of a sharp front with speed × cos θ = E + dθ/ds, which turns by 30° from the wall to the junction."""
        return quad(lambda angle: np.cos(angle) / (speed * np.cos(angle) - STORED_ENERGY), 0, np.pi / 6)[0]

    found = gain_with(slow, comm)
    assert found == pytest.approx(on_root(comm, lambda: gain_with(1, MPI.COMM_SELF)), rel=0.05)
    assert found / 30 / 80 == pytest.approx(brentq(lambda speed: half_width(speed) - 15, 0.12, 1), rel=0.025)


def test_so_it_does_where_four_grains_meet_in_3d():
    """The sharp front is a graph with v = E + κ that meets the boundaries at 60°. Finite differences gave its speed."""
    assert gain(swept([48, 32, 32], ["y - 16", "z - 16"], 0), [60, 110]) / 32**2 / 50 == pytest.approx(0.1834, rel=0.03)


def offsets_from_the_diagonal(state):
    """Of the boundary between the grains 2 and 3, right up to the junction. Across it, η₂/η₃ = exp(√2 distance)."""
    nodes, first, places = np.unique(state.band.nodes, return_index=True, return_inverse=True)
    values = np.zeros((4, len(nodes)))
    values[state.loop.space.unknown_fields, places] = state.u
    x, y = state.band.points()[first].T
    _, front, upper, lower = values
    is_near = (np.minimum(upper, lower) > np.maximum(upper, lower) / 3) & (np.maximum(upper, lower) > front)
    is_near &= (y > 5) & (y < 45)  # a wall bends the profile
    return ((y - x)[is_near] - np.log(upper[is_near] / lower[is_near])) / np.sqrt(2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.dealt_out
def test_a_still_boundary_stays_in_place_while_a_junction_runs_along_it(method, comm):
    stepper = start(swept([55, 50], ["(y - x) / sqrt(2)"], 0), time__end=150, **METHODS[method])
    counts = []
    for until in (50, 100, 150):
        while stepper.time < until:
            stepper.advance(until)
        offsets = offsets_from_the_diagonal(stepper.state)
        assert comm.allreduce(np.abs(offsets).max(initial=0), MPI.MAX) < 1
        counts.append(comm.allreduce(len(offsets)))
    assert 0 < counts[-1] < 0.8 * counts[0]  # so the junction has moved
