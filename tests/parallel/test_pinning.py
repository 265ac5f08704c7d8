"""The default grid holds no interface that the run could move, and any other grid says when it does."""

import numpy as np
import pytest
import scipy.integrate
import sympy
from support import MESHES, case_with, on_root, solve, volume

from bigrid_hpc import BigridWarning, read_grains, read_history, run
from bigrid_hpc.formulas.flat_interface import FlatInterface
from bigrid_hpc.formulas.wells import U
from bigrid_hpc.grids.element import Lagrange

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::bigrid_hpc.BigridWarning")]
DEPTH = "(20 + 6 * cos(pi * x / 300) - y) / sqrt(2)"
GENTLE = {
    "model": {"epsilon": 1},
    "mesh": {"size": [300, 40]},
    "initial": {"u": f"tanh({DEPTH})"},
    "time": {"end": 40000},
    "output": {"fields_every": 10000, "integrals": {"amplitude": "cos(pi * x / 300) * (1 + u) / 300"}},
}
TWO_GRAINS = {
    "initial": None,
    "output__integrals": None,
    "grains__shapes": [f"(1 + tanh({DEPTH})) / 2", f"(1 - tanh({DEPTH})) / 2"],
}
#: By curvature flow, at each output time.
AMPLITUDES = 6 * np.exp(-((np.pi / 300) ** 2) * np.arange(5) * 1e4)
DOUBLE_WELL = FlatInterface((U**2 - 1) ** 2 / 4, [-1, 1])


def test_a_gentle_interface_flattens(folder):
    run(case_with(GENTLE), folder)
    history = read_history(folder)
    assert history["amplitude"][history["time"] % 10000 == 0] == pytest.approx(AMPLITUDES, abs=0.15)


def test_a_gentle_boundary_flattens(folder):
    run(case_with(GENTLE, **TWO_GRAINS), folder)
    grains = read_grains(folder)
    amplitudes = (150 - grains["x"]) * np.pi**2 * grains["volume"] / (2 * 300**2)
    assert amplitudes[grains["grain"] == 1] == pytest.approx(AMPLITUDES, abs=0.15)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"mesh__element": "lattice", "mesh__spacing": 4.4}, "this grid"),
        ({"time__scheme": "extrapolated"}, "this grid"),
        (TWO_GRAINS | {"time__scheme": "extrapolated"}, "this grid"),
        ({"time__tolerance": 0.05, "mesh__element": "lattice", "mesh__spacing": 2, **TWO_GRAINS}, "the tails"),
        (
            {
                "mesh": {"file": str(MESHES / "plate.msh"), "refine": 1},
                "model__epsilon": 0.029,
                "initial__u": "tanh((1.5 + 0.01 * cos(pi * y) - x) / 0.04)",
                "output": None,
            },
            "this grid",
        ),
    ],
    ids=["lattice", "elements", "grains", "tails", "file"],
)
def test_pinning_is_never_silent(changes, cause):
    with pytest.raises(BigridWarning, match=f"may be pinned.*{cause}"):
        solve(GENTLE, **changes)


@pytest.mark.parametrize(
    ("potential", "expected"),
    [("(u^2 - 1)^2 * exp(2 * u) / 4", 0.16215), ("u^2 * (u^2 - 1)^2", None), ("(u^2 - 1)^4 / 4", None)],
)
def test_the_spacing_follows_the_narrowest_layer(potential, expected, comm):
    case = {
        "model": {"epsilon": 0.015, "potential": potential},
        "mesh": {"shape": "rectangle", "periodic": ["x", "y"]},
        "initial": {"u": "tanh((0.3 - sqrt((x - 0.5)^2 + (y - 0.5)^2)) / (sqrt(2) * epsilon))"},
        "time": {"end": 0.02},
    }
    expected = expected or on_root(comm, lambda: radial_volume(potential))
    assert volume(solve(case)[0]) == pytest.approx(expected, rel=2e-3)


def radial_volume(potential):
    """Of that drop, by finite volumes in the radius. The disk has the square's area."""
    u = sympy.Symbol("u")
    force = sympy.lambdify(u, sympy.sympify(potential.replace("^", "**")).diff(u))
    edges = np.linspace(0, np.pi**-0.5, 1501)
    radii, areas = (edges[1:] + edges[:-1]) / 2, np.pi * np.diff(edges**2)

    def rate(_, values):
        fluxes = 2 * np.pi * edges[1:-1] * np.diff(values) / edges[1]
        return np.diff(fluxes, prepend=0, append=0) / areas - force(values) / 0.015**2

    first = np.tanh((0.3 - radii) / (np.sqrt(2) * 0.015))
    last = scipy.integrate.solve_ivp(rate, (0, 0.02), first, "LSODA", lband=1, uband=1, rtol=1e-7, atol=1e-9).y[:, -1]
    return areas @ (1 + last) / 2


def test_the_estimates_of_pinning_meet_direct_solves():
    """The radii are from the largest uniform force that holds a flat interface, by an independent 1D solver."""
    radii = 1 / DOUBLE_WELL.lattice_pinning(np.array([1.1, 0.95, 0.83, 0.7, 0.625]))
    assert radii == pytest.approx([190, 810, 4000, 47000, 330000], rel=0.3)
    nodes, weights = Lagrange.standard(False, 1, 4).nodes[:, 0], np.array([9, 49, 64, 49, 9]) / 180
    radii = [1 / DOUBLE_WELL.element_pinning(4 * spacing, nodes, nodes, weights) for spacing in (0.83, 0.625, 0.5)]
    assert radii == pytest.approx([67, 400, 2100], rel=0.2)


@pytest.mark.parametrize(
    "drive", [{"model__potential": "(u^2 - 1)^2 / 4 - 1e-5 * (u - u^3 / 3)"}, {"model__source": 2e-5 / 3}], ids=str
)
def test_a_flat_interface_under_a_weak_drive_moves_or_warns(drive):
    """Either drive moves it at √2 × 1e-5, by 7.07ε in all."""
    changes = {"mesh__size": [50, 6], "initial__u": "tanh((20 - x) / sqrt(2))", "time__end": 5e5, **drive}
    assert volume(solve(GENTLE, **changes)[0]) / 6 == pytest.approx(27.07, abs=0.5)
    with pytest.raises(BigridWarning, match="may be pinned"):
        solve(GENTLE, mesh__element="lattice", mesh__cells=[14, 2], **changes)


def test_the_spacing_follows_a_potential_where_it_is_stiffest():
    def cells(factor):
        return case_with(GENTLE, model__potential=f"({factor}) * (u^2 - 1)^2 / 4", time__end=1).mesh.cells[0]

    assert cells("1 + 8 * (x > 200)") == pytest.approx(cells(9), rel=0.02) and cells(9) > 2.9 * cells(1)


@pytest.mark.parametrize("mesh", [{}, {"degree": 2}], ids=str)
def test_a_source_between_the_nodes_gets_a_warning(mesh):
    changes = {"mesh": {"size": [36, 18], **mesh}, "initial__u": -1, "time__end": 0.1}
    solve(GENTLE, model__source="exp(-((x - 18) / 2)^2)", **changes)
    with pytest.raises(BigridWarning, match="too narrow for the grid"):
        solve(GENTLE, model__source="10 * (abs(x - 18) < 0.2)", **changes)
