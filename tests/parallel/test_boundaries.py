import numpy as np
import pytest
from support import BIGRID_SCHEMES, SCHEMES, SMOOTH, nodal_error, reference_volume, solve, start, volume

from bigrid_hpc import InputError

pytestmark = pytest.mark.mpi
# Linear in time and quadratic in space, so that the discrete solution is exact but for the reaction's lag.
MOVING = "0.2 * x^2 - 0.1 * x * y + 0.3 * t"
SIDES = dict.fromkeys(["left", "2", "Bottom", "top"], MOVING)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("coarse", [{"ratio": 2}, {"cells": [3, 5]}], ids=str)
@pytest.mark.dealt_out
def test_moving_dirichlet_values(scheme, coarse):
    changes = {"model__epsilon": 1, "model__exact": MOVING, "initial__u": None, "mesh__cells": 8, "coarse": coarse}
    stepper, _ = solve(SMOOTH, time__scheme=scheme, boundary=SIDES, **changes)
    assert nodal_error(stepper, lambda x, y: 0.2 * x**2 - 0.1 * x * y + 0.03) < 2e-4


def test_fixed_walls_give_the_steady_profile():
    wall = np.tanh(0.5 / (np.sqrt(2) * 0.1))
    changes = {"boundary": {"bottom": wall, "top": -wall}, "initial__u": "1 - 2 * y", "mesh__periodic": "x"}
    stepper, records = solve(SMOOTH, time__step=None, time__end=0.3, **changes)
    assert nodal_error(stepper, lambda x, y: np.tanh((0.5 - y) / (np.sqrt(2) * 0.1))) < 2e-3
    assert np.diff([record.energy for record in records]).max() < 1e-11


@pytest.mark.parametrize("element", ["tetrahedron", "hexahedron"])
def test_each_side_of_a_box(element):
    box = {"cells": [2, 3, 2], "element": element, "size": [1, 2, 1.5], "origin": [-1, 0, 2]}
    walls = {"left": (0, -1), "right": (0, 0), "bottom": (1, 0), "top": (1, 2), "front": (2, 2), "back": (2, 3.5)}
    for name, (axis, position) in walls.items():
        stepper = start(SMOOTH, mesh=box, boundary={name: 1}, initial__u=0, model__epsilon=1)
        assert nodal_error(stepper, lambda *x, axis=axis, at=position: np.isclose(x[axis], at)) == 0
    assert stepper.grid.volume == pytest.approx(3)


@pytest.mark.parametrize(
    "changes",
    [{}, {"coarse__cells": [9, 7]}, {"mesh__element": "quadrilateral"}, {"mesh__degree": 1, "mesh__cells": 61}],
    ids=str,
)
def test_a_circle_across_the_seam_shrinks_as_a_centred_one(changes):
    def circle(x, y):
        radius = f"sqrt(min(abs(x - {x}), 1 - abs(x - {x}))^2 + min(abs(y - {y}), 1 - abs(y - {y}))^2)"
        given = {"mesh__cells": 32, "mesh__periodic": ["x", "y"], "model__epsilon": 0.04, **changes}
        u = f"tanh((0.3 - {radius}) / (sqrt(2) * epsilon))"
        return {"initial__u": u, "time__end": 0.02, "time__step": 1e-3, **given}

    centred = reference_volume(SMOOTH, **circle(0.5, 0.5))
    straddling, _ = solve(SMOOTH, **circle(0.125, 0.9375))
    assert volume(straddling) == pytest.approx(centred, rel=1e-3)
    assert centred == pytest.approx(np.pi * (0.09 - 2 * 0.02), rel=0.05)  # motion by curvature


@pytest.mark.parametrize("element", ["tetrahedron", "hexahedron"])
def test_periodic_in_three_directions(element):
    """A small wave decays at the rate of the linearised equation."""
    box = {"cells": [8, 8, 8], "element": element, "periodic": ["x", "y", "z"]}
    wave = "0.001 * sin(2 * pi * (x + y) + 1) * cos(2 * pi * z + 2)"
    _, records = solve(SMOOTH, mesh=box, initial__u=wave, model__epsilon=1, time__step=5e-4, time__end=0.005)
    assert records[-1].max / records[0].max == pytest.approx(np.exp(0.005 * (1 - 12 * np.pi**2)), rel=0.03)


@pytest.mark.parametrize("scheme", BIGRID_SCHEMES)
def test_one_stays_one_on_two_annuli(scheme):
    ring = {"shape": "annulus", "radii": [1, 2], "spacing": 4 * np.pi / 100}
    _, records = solve(SMOOTH, mesh=ring, coarse__spacing=4 * np.pi / 50, initial__u=1, time__scheme=scheme)
    assert [records[-1].min, records[-1].max] == pytest.approx([1, 1], abs=1e-10)


@pytest.mark.parametrize("scheme", BIGRID_SCHEMES)
def test_walls_of_an_annulus(scheme):
    ring = {"shape": "annulus", "radii": [1, 2], "spacing": 0.1}
    changes = {"model__potential": "0", "initial__u": 0, "boundary": {"inner": 0, "outer": 1}, "model__epsilon": 1}
    stepper, _ = solve(SMOOTH, mesh=ring, time__scheme=scheme, time__step=0.05, time__end=1.5, **changes)
    assert nodal_error(stepper, lambda x, y: np.log2(np.hypot(x, y))) < 3e-3


def test_disk_has_its_area_and_wall():
    stepper = start(
        SMOOTH,
        mesh={"shape": "disk", "radius": 2, "spacing": 0.15, "origin": [1, 1]},
        boundary={"outer": 1},
        initial__u=0,
    )
    assert stepper.grid.volume == pytest.approx(4 * np.pi, rel=2e-3)
    assert nodal_error(stepper, lambda x, y: np.hypot(x - 1, y - 1) > 1.99) == 0


def test_unknown_boundary_lists_the_known():
    with pytest.raises(InputError, match="'bottom' .3., 'top' .4., all"):
        start(SMOOTH, mesh__periodic="x", boundary={"left": 1})
