"""The caller's Functions and Constants in the mobility and the potential, and a field that the caller sets."""

import firedrake as fd
import numpy as np
import pytest

import bigrid_hpc
from bigrid_hpc import AllenCahn, BigridWarning, InputError, Simulation

pytestmark = pytest.mark.mpi
EPSILON = 0.04


def well(u):
    return (u**2 - 1) ** 2 / 4


def square(cells=4, **keywords):
    return fd.FunctionSpace(fd.UnitSquareMesh(cells, cells, **keywords), "CG", 2)


def strip():
    return fd.FunctionSpace(fd.RectangleMesh(80, 1, 2, 0.025), "CG", 2)


def front(place):
    return f"tanh(({place} - x) / (sqrt(2) * epsilon))"


def run_to(simulation, time):
    return list(simulation.steps(time))[-1]


@pytest.mark.dealt_out
@pytest.mark.parametrize("scheme", ["auto", "bigrid", "bigrid-linearized"])
def test_functions_act_as_the_same_formulas_do(scheme):
    """Also on a coarse grid of its own, whose iterations would differ with other values."""
    space = square(10)
    mesh = space.mesh()
    x, y = fd.SpatialCoordinate(mesh)
    keywords = {"scheme": scheme, "step": 0.004, "coarse": None if scheme == "auto" else square(3)}
    mobility = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    drive = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    model = AllenCahn(0.15, mobility=mobility * (1 + x), potential=lambda u: well(u) + drive[1] * u)
    formulas = AllenCahn(
        0.15, mobility="where(x < 0.5, 1, 2) * (1 + x)", potential="(u^2 - 1)^2 / 4 + (x - 0.5) * y * u"
    )
    ours, theirs = (Simulation(one, space, "cos(3 * x + y)", **keywords) for one in (model, formulas))
    mobility.interpolate(fd.conditional(x < 0.5, 1, 2))
    drive.interpolate(fd.as_vector([x, (x - 0.5) * y]))
    assert run_to(ours, 0.012).energy == pytest.approx(run_to(theirs, 0.012).energy, rel=1e-5)
    assert fd.errornorm(ours.u, theirs.u) < 1e-4
    assert ours.work["coarse_iterations"] == pytest.approx(theirs.work["coarse_iterations"], abs=2)


@pytest.mark.dealt_out
@pytest.mark.parametrize("keywords", [{}, {"step": 4e-4}, {"scheme": "bigrid"}], ids=str)
def test_a_front_follows_a_changing_mobility_among_resting_cells(keywords):
    """It moves at √2 × 0.1 × mobility / ε."""
    space = strip()
    mobility = fd.Function(space).assign(1)
    model = AllenCahn(EPSILON, mobility=mobility, potential="(u^2 - 1)^2 / 4 - 0.1 * (u - u^3 / 3)")
    simulation = Simulation(model, space, front(0.5), **keywords)
    place = 0.5
    for value in (1, 1.5, 0, 8):
        mobility.assign(value)
        record = run_to(simulation, simulation.time + 0.008)
        place += np.sqrt(2) * 0.1 * value / EPSILON * 0.008
        assert 1 + record.mean == pytest.approx(place, abs=2e-3)
        assert record.active < 0.8


@pytest.mark.parametrize("kind", ["Constant", "Function"])
def test_a_changed_potential_moves_the_wells_of_cells_at_rest(kind, folder):
    space = strip()
    tilt = fd.Constant(0) if kind == "Constant" else fd.Function(space)
    model = AllenCahn(EPSILON, potential=lambda u: well(u) - tilt * u)
    simulation = Simulation(model, space, front(0.5))
    assert (run_to(simulation, 0.01).active < 0.8) == (kind == "Constant")
    bigrid_hpc.save_checkpoint(simulation, folder / "state.h5")
    tilt.assign(0.192)  # the roots of u³ − u − 0.192 are −0.2 and 0.1 ± √0.97
    for _ in range(2):
        record = run_to(simulation, 0.025)
        assert [record.min, record.max] == pytest.approx(0.1 + np.sqrt(0.97) * np.array([-1, 1]), abs=1e-3)
        bigrid_hpc.load_checkpoint(simulation, folder / "state.h5")


def test_small_changes_before_every_step_keep_the_steps_long():
    """u_t = −c u, so each step multiplies u by exp(−c Δt)."""
    rate = fd.Constant(1)
    simulation = Simulation(AllenCahn(1, potential=lambda u: rate * u**2 / 2), square(2), 1, tolerance=1e-4)
    exact = 1.0
    for record in simulation.steps(2):
        exact *= np.exp(-float(rate) * record.dt)
        rate.assign(1 + 0.01 * record.time)
    assert record.mean == pytest.approx(exact, abs=1e-3)
    assert record.step < 60


def test_a_constant_may_move_a_singularity():
    edge = fd.Constant(1)
    simulation = Simulation(AllenCahn(1, potential=lambda u: -fd.ln(edge - u) - 2 * u), square(2), 0)
    simulation.advance()
    edge.assign(2)
    assert run_to(simulation, 12).mean == pytest.approx(1.5, abs=1e-3)


def test_grains_take_a_function_as_their_mobility():
    space = square(24, quadrilateral=True)
    mobility = fd.Function(space).assign(1)
    ours, theirs = (
        Simulation(bigrid_hpc.GrainGrowth(0.033, mobility=one), space, {"count": 3}, step=1e-4)
        for one in (mobility, "3 + 2 * x * y")
    )
    x, y = fd.SpatialCoordinate(space.mesh())
    mobility.interpolate(3 + 2 * x * y)
    assert run_to(ours, 4e-4).energy == pytest.approx(run_to(theirs, 4e-4).energy, rel=1e-5)
    with pytest.raises(InputError, match="cannot be set"):
        ours.u = 0


@pytest.mark.dealt_out
@pytest.mark.parametrize("keywords", [{}, {"scheme": "bigrid"}, {"scheme": "bigrid-linearized", "step": 1e-3}], ids=str)
def test_a_field_that_is_set_goes_on_as_a_new_simulation_does(keywords):
    space = strip()
    model = AllenCahn(EPSILON, potential="(u^2 - 1)^2 / 4 - 0.1 * (u - u^3 / 3)")
    simulation = Simulation(model, space, front(0.3), **keywords)
    fresh = Simulation(model, space, front(1.4), **keywords)
    run_to(simulation, 0.01)
    simulation.u = fresh.u
    assert simulation.record.mean == pytest.approx(0.4, abs=1e-4)
    record = run_to(simulation, 0.02)
    assert record.active == pytest.approx(run_to(fresh, 0.01).active, abs=0.1)
    assert fd.errornorm(fresh.u, simulation.u) < 1e-3 * fd.norm(fresh.u)


def test_a_set_field_has_its_own_volume_and_a_changed_copy_is_reported():
    simulation = Simulation(AllenCahn(0.3, conserve=True), square(), "x - 0.5", step=0.01)
    simulation.advance()
    simulation.u = "x - 30 * t"
    simulation.u.assign(1)
    with pytest.warns(BigridWarning, match="is a copy"):
        assert simulation.advance().mean == pytest.approx(0.2)
    simulation.u.assign(1)
    with pytest.warns(BigridWarning, match="is a copy"):
        assert fd.assemble(simulation.u * fd.dx) == pytest.approx(0.2)
    with pytest.raises(InputError, match="not finite"):
        simulation.u = "log(x - 0.5)"
    assert simulation.advance().mean == pytest.approx(0.2)


def test_unusable_coefficients_are_refused_and_nothing_is_lost():
    space = square()
    x, _ = fd.SpatialCoordinate(space.mesh())
    with pytest.raises(InputError, match="another mesh"):
        Simulation(AllenCahn(1, mobility=fd.Function(square()).assign(1)), space, 0)
    with pytest.raises(InputError, match="not a scalar"):
        AllenCahn(1, mobility=fd.Constant([1, 2]))
    mobility = fd.Function(space).assign(1)
    power = fd.Constant(2)
    simulation = Simulation(AllenCahn(1, mobility=mobility, potential=lambda u: u**power / 2), space, 1, step=0.01)
    jump = fd.conditional(x < 0.51, 1, 0.01)  # its quadratic dips below 0 between the nodes
    for value, message in ((x - 0.2, "mobility is -"), (jump, "between the nodes"), (fd.ln(x - 0.2), "not finite")):
        mobility.interpolate(value)
        with pytest.raises(InputError, match=message):
            simulation.advance()
    mobility.assign(1)
    assert simulation.advance().mean == pytest.approx(np.exp(-0.01))
    power.assign(4)
    with pytest.raises(InputError, match="exponent"):
        simulation.advance()
