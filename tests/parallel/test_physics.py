"""Conserved volume, varying media, wetting, nucleation, counting, and fields from files."""

import firedrake
import numpy as np
import PIL.Image
import pytest
from mpi4py import MPI
from support import MESHES, case_with, on_root, signal_at, solve, start, volume

import bigrid_hpc
from bigrid_hpc import InputError, read_history, run
from bigrid_hpc.formulas.parser import Scope
from bigrid_hpc.starts.places import Places
from bigrid_hpc.starts.seeds import SeedList, Seeds

pytestmark = pytest.mark.mpi
QUIET = {"fields": False, "checkpoints": False}
PLAIN = {"model": {"epsilon": 0.02}, "mesh": {"shape": "rectangle"}, "initial": {"u": -1}, "time": {"end": 0.01}}


def profile(distance):
    return f"tanh(({distance}) / (sqrt(2) * epsilon))"


# The reference values are from a Fourier solver with RK4 steps, where 96² and 128² modes agree to 2e-5.
@pytest.mark.parametrize("changes", [{}, {"time__step": 2e-4}], ids=str)
@pytest.mark.parametrize(("multiplier", "energy", "left"), [(True, 108.472, 0.038109), ("uniform", 104.748, 0.036246)])
def test_two_drops_share_their_volume(multiplier, energy, left, changes, folder, comm):
    output = {"fields": False, "integrals": {"left": "(1 + u) / 2 * (x < 0.5)"}}
    case = case_with("ripening", model__conserve=multiplier, output=output, **changes)
    run(case, folder, on_step=signal_at(12, comm))
    last = run(case, folder, resume=True)["last"]
    assert (last["energy"], last["left"]) == pytest.approx((energy, left), rel=5e-3)
    assert np.ptp(read_history(folder)["mean"]) < 1e-10
    assert (last["active"] == 1) == (multiplier == "uniform")


@pytest.mark.parametrize("scheme", ["bigrid", "midpoint"])
def test_a_medium_that_varies(scheme):
    stepper, records = solve("medium", time__scheme=scheme)
    assert (records[-1].energy, volume(stepper)) == pytest.approx((57.3544, 0.227888), rel=5e-3)
    assert records[-1].active < 0.6


def test_a_front_follows_a_ramp_and_a_pulse_of_mobility():
    """Under F = (u² − 1)²/4 − a(u − u³/3), a flat front moves at √2 a M/ε."""
    strip = {"mesh__size": [1, 0.1], "initial__u": profile("0.2 - x"), "time__end": 0.1}
    ramp, _ = solve(PLAIN, model__potential="(u^2 - 1)^2 / 4 - t * (u - u^3 / 3)", **strip)
    assert volume(ramp) / 0.1 - 0.2 == pytest.approx(np.sqrt(2) / 0.02 * 0.1**2 / 2, rel=2e-3)
    for mobility, integral in (
        ("(t > 0.05) * (t < 0.053) * 10", 0.03),
        ("20 * exp(-((t - 0.06) / 0.001)^2)", 0.02 * np.pi**0.5),
    ):
        pulse, _ = solve(
            PLAIN, model__potential="(u^2 - 1)^2 / 4 - 0.1 * (u - u^3 / 3)", model__mobility=mobility, **strip
        )
        assert volume(pulse) / 0.1 - 0.2 == pytest.approx(np.sqrt(2) / 0.02 * 0.1 * integral, rel=5e-3)


@pytest.mark.parametrize("degrees", [45, 90, 135])
@pytest.mark.parametrize("mesh", [{}, {"degree": 3, "spacing": 0.02}], ids=["default", "triangles"])
def test_a_drop_on_a_wall_loses_area_at_its_rate(degrees, mesh):
    """Half of it, mirrored at x = 0."""
    angle, radius = np.radians(degrees), {45: 0.5, 90: 0.35, 135: 0.25}[degrees]
    cap = profile(f"{radius} - sqrt(x^2 + (y + {radius * np.cos(angle)})^2)")
    changes = {"mesh": {"size": [0.5, 0.55], **mesh}, "contact_angle__bottom": degrees, "model__epsilon": 0.01}
    stepper, records = solve(PLAIN, initial__u=cap, **changes)
    assert 2 * (records[0].mean - records[-1].mean) / 2 * stepper.grid.volume / 0.01 == pytest.approx(
        2 * angle, rel=0.02
    )
    assert records[0].energy == pytest.approx(
        np.sqrt(8) / 0.03 * radius * (angle - np.cos(angle) * np.sin(angle)), rel=0.01
    )
    assert np.diff([record.energy for record in records]).max() < 0


# In 3D, the runs on 1, 2 and 3 ranks take one angle each.
@pytest.mark.parametrize(
    ("degrees", "dimension"), [(45, 2), (90, 2), (135, 2), (45 * (1 + MPI.COMM_WORLD.size % 3), 3)]
)
def test_a_conserved_drop_settles_at_its_angle(degrees, dimension, folder):
    """The angle of the cap with the drop's wetted base and its height, which are where u changes sign."""
    size = {45: [0.56, 0.32, 0.56], 90: [0.42] * 3, 135: [0.4, 0.54, 0.4]}[degrees][:dimension]
    changes = {"model__conserve": True, "contact_angle__bottom": degrees, "mesh": {"size": size}, "time__end": 0.25}
    distance = "0.28 - sqrt(x^2 + y^2" + " + z^2" * (dimension == 3) + ")"
    state = solve(PLAIN, model__epsilon=0.01 * dimension - 0.005, initial__u=profile(distance), **changes)[
        0
    ].tracker.on_all_cells()
    near = np.abs(state.u) < 0.8
    points, values = (np.concatenate(state.band.comm.allgather(part[near])) for part in (state.band.points(), state.u))
    depths = np.arctanh(values) * np.sqrt(2) * (0.01 * dimension - 0.005)
    # |p − c|² = (R − depth)², for a centre c at the height h on the axis.
    terms = np.column_stack([2 * points[:, 1], -2 * depths, np.ones(len(depths))])
    height, radius, _ = np.linalg.lstsq(terms, (points**2).sum(axis=1) - depths**2)[0]
    assert np.degrees(np.arccos(-height / radius)) == pytest.approx(degrees, abs=1)


def test_wetting_in_the_library_and_on_a_file():
    flat = {"mesh": {"file": str(MESHES / "plate.msh")}, "model__epsilon": 0.1, "initial__u": 1}
    stepper = start(PLAIN, contact_angle={"all": 60}, **flat)
    rim = firedrake.assemble(firedrake.Constant(1) * firedrake.ds(stepper.grid.mesh))
    assert stepper.record.energy == pytest.approx(-np.sqrt(8) / 0.3 * rim / 2)
    space = firedrake.FunctionSpace(firedrake.UnitSquareMesh(12, 12), "CG", 3)
    model = bigrid_hpc.AllenCahn(0.06, contact_angle={3: 60}, conserve=True, mobility="1 + x")
    records = list(bigrid_hpc.Simulation(model, space, profile("0.5 - sqrt(x^2 + y^2)")).steps(0.02))
    changes = {
        "model": {"epsilon": 0.06, "conserve": True, "mobility": "1 + x"},
        "contact_angle__bottom": 60,
        "time__end": 0.02,
    }
    expected = solve(PLAIN, initial__u=profile("0.5 - sqrt(x^2 + y^2)"), **changes)[1]
    assert records[-1].energy == pytest.approx(expected[-1].energy, rel=1e-3)


def test_a_late_seed_grows_as_pfhubs():
    """The radial values 100 after the seed, from finite volumes."""
    seeds = [{"time": 50, "at": [49, -48], "radius": 5.05}]
    _, records = solve("pfhub8", initial__u=0, nucleation__seeds=seeds, time__end=150)
    assert (records[-1].mean, records[-1].energy) == pytest.approx((0.015383, 3.1062), rel=0.01)
    assert [record.time for record in records if record.max > 0][0] == 50


@pytest.mark.parametrize(
    "seeds", [{"count": 6, "during": [0, 0.004]}, {"rate": "8000 * (x < 0.5) * (t > 0.001)"}], ids=str
)
def test_random_seeds_are_the_same_on_any_ranks_and_after_a_resume(seeds, folder, comm):
    changes = {"model__potential": "(u^2 - 1)^2 / 4 - 0.3 * (u - u^3 / 3)", "model__epsilon": 0.008, "time__end": 0.004}
    output = {"fields": False, "particles": True, "integrals": {"right": "(1 + u) * (x > 0.8)"}}
    case = case_with(PLAIN, nucleation={"radius": 0.03, **seeds}, output=output, **changes)
    on_root(comm, lambda: run(case, folder / "alone", comm=MPI.COMM_SELF))
    run(case, folder / "parts", on_step=signal_at(45, comm))
    run(case, folder / "parts", resume=True)
    alone, parts = read_history(folder / "alone"), read_history(folder / "parts")
    assert parts["volume"] == pytest.approx(alone["volume"], rel=1e-4)
    assert list(parts["particles"]) == list(alone["particles"])
    assert 3 <= alone["particles"].max() <= (6 if "count" in seeds else 20)
    assert "count" in seeds or alone["right"][-1] < 1e-6


def test_seeds_arrive_at_their_rate_in_a_disk():
    """∫∫ 4000 t (x > 0) over the half disk and one unit of time, which is 3,142 ± 56."""
    stepper = start(PLAIN, mesh={"shape": "disk", "spacing": 0.05, "degree": 1}, model__epsilon=0.2)
    seeds = SeedList(Seeds(0.1, rate=Scope().parse("4000 * t * (x > 0)", "xt")), stepper.grid, stepper.model, 1)
    rows = seeds.between(0, 1)
    times = seeds.seeds[rows, 0]
    assert len(times) == pytest.approx(3142, abs=170)
    assert np.median(times) == pytest.approx(0.5**0.5, abs=0.02)


@pytest.mark.parametrize(("periodic", "count"), [([], 6), (["x"], 4), (["x", "y"], 3)])
@pytest.mark.parametrize("mesh", [{}, {"cells": 70}], ids=str)
def test_particles_are_counted_across_ranks_and_seams(periodic, count, mesh, folder):
    """One lies on the corners, one is a ring, and one is a speck inside the ring."""
    corners = "0.25 - sqrt(min(x, 1 - x)^2 + min(y, 1 - y)^2)"
    middle = "sqrt((x - 0.5)^2 + (y - 0.5)^2)"
    shapes = profile(f"max({corners}, 0.12 - abs({middle} - 0.24), 0.02 - {middle})")
    changes = {"model__epsilon": 0.008, "mesh": {"shape": "rectangle", "periodic": periodic, **mesh}, "time__end": 5e-4}
    run(case_with(PLAIN, initial__u=shapes, output={"particles": True, **QUIET}, **changes), folder)
    assert list(read_history(folder)["particles"][[0, -1]]) == [count, count - 1]


def test_a_field_from_a_picture_or_an_array(folder, comm):
    ramp = np.tile(np.linspace(255, 0, 52)[:, None], (1, 52))

    def save():
        PIL.Image.fromarray(ramp.astype(np.uint8)).save(folder / "grey.png")
        np.save(folder / "values.npy", ramp / 510)

    on_root(comm, save)
    output = {"probes": {"top": [0.3, 1], "middle": [0.3, 0.5], "bottom": [0.3, 0]}, **QUIET}
    for initial, expected in (
        ({"image": str(folder / "grey.png")}, [1, 0, -1]),
        ({"image": str(folder / "grey.png"), "levels": [0.2, -0.2]}, [-0.2, 0, 0.2]),
        ({"image": str(folder / "values.npy")}, [0.5, 0.25, 0]),
    ):
        case = case_with(PLAIN, initial=initial, output=output, time__end=1e-7, time__scheme="extrapolated")
        run(case, folder / "run", overwrite=True)  # on elements, whose nodes reach the walls
        assert [read_history(folder / "run")[name][0] for name in output["probes"]] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model__conserve": True, "time__scheme": "implicit"}, "model.conserve does not work with time.scheme"),
        ({"contact_angle__top": 30, "time__scheme": "bigrid-linearized"}, "contact_angle. does not work"),
        ({"contact_angle__top": 30, "boundary__top": 1}, "under both"),
        ({"contact_angle__tip": 30}, "contact_angle.tip: the mesh has no such boundary"),
        ({"contact_angle__top": 200}, "at most 180"),
        ({"model__conserve": True, "nucleation": {"count": 1, "radius": 0.1}}, "adds volume"),
        ({"model__conserve": True, "model__potential": "u^2"}, "needs a potential with a barrier"),
        ({"nucleation__count": 3}, "radius is missing"),
        ({"nucleation__seeds": [{"at": [3, 0], "radius": 0.1}]}, "lies outside the mesh"),
        ({"model__mobility": "x - 0.5"}, "Keep it at 0 or more"),
    ],
)
def test_what_does_not_combine_is_refused_by_its_keys(changes, message):
    with pytest.raises(InputError, match=message):
        start(PLAIN, **changes)


TURNING = {
    "model": {"epsilon": 0.015, "potential": "(u^2 - 1)^2 / 4 - 2 * min(t / 0.002, 1) * (u - u^3 / 3)"},
    "mesh": {"shape": "rectangle", "periodic": ["x", "y"]},
    "initial": {"u": "-1 + 0.001 * (2 + cos(2 * pi * x))"},
    "time": {"end": 0.005},
    "output": QUIET,
}


@pytest.mark.parametrize("scheme", ["auto", "extrapolated"])
def test_no_cell_rests_in_a_well_that_will_become_a_maximum(scheme, folder):
    """A Fourier solver flips it to 1 everywhere."""
    summary = run(case_with(TURNING, time__scheme=scheme), folder)
    assert summary["last"]["min"] == pytest.approx(1, abs=1e-3) and summary["warnings"] == []


def test_cells_rest_where_their_well_stays_one():
    potential = "(u^2 - 1)^2 / 4 - 2 * (x < 0.3) * min(t / 0.002, 1) * (u - u^3 / 3)"
    assert 0.3 < start(TURNING, model__potential=potential, initial__u=-1).record.active < 0.4


@pytest.mark.parametrize(
    "changes",
    [
        {"initial__u": -1},
        {"initial__u": 0, "model__potential": None},
        {"initial__u": 0.3, "model__potential": None, "model__conserve": "uniform"},
    ],
    ids=str,
)
def test_a_field_that_ends_on_a_maximum_gets_a_warning(changes, folder):
    with pytest.warns(bigrid_hpc.BigridWarning, match="100% of the cells hold u in an unstable state"):
        run(case_with(TURNING, **changes), folder)


@pytest.mark.parametrize("kind", ["interface", "uniform"])
def test_conservation_moves_nothing_where_the_mobility_is_zero(kind, folder):
    """A flat front at x = 20 in the cold, and a lone drop in the heat."""
    case = {
        "model": {"epsilon": 1, "conserve": kind, "mobility": "(1 + tanh((x - 50) / 2)) / 2"},
        "mesh": {"size": [120, 60]},
        "initial": {"u": "1 + tanh((20 - x) / sqrt(2)) + tanh((15 - sqrt((x - 88)^2 + (y - 30)^2)) / sqrt(2))"},
        "time": {"end": 200},
        "output": {"integrals": {"cold": "(x < 35) * (1 + u) / 2", "hot": "(x >= 35) * (1 + u) / 2"}, **QUIET},
    }
    last = run(case_with(case), folder)["last"]
    assert (last["cold"], last["hot"]) == pytest.approx((1200, 712), abs=1) and last["step"] < 300


def test_planting_takes_each_seed_only_to_its_own_surroundings(monkeypatch, comm):
    """Four times the seeds at one density meet four times the nodes, and add the sum of their profiles."""
    pairs, counts = Places.pairs, []
    monkeypatch.setattr(Places, "pairs", lambda *given: (found := pairs(*given), counts.append(len(found[0])))[0])
    totals = []
    for side, count in ((100, 10), (200, 40)):
        counts.clear()
        mesh = {"size": [side, side], "periodic": ["x", "y"]}
        stepper = start(PLAIN, model__epsilon=1, mesh=mesh, initial__u=-1, nucleation={"count": count, "radius": 3})
        totals.append(comm.allreduce(sum(counts)))
    assert totals[1] == pytest.approx(4 * totals[0], rel=0.05)
    gaps = (stepper.state.band.points()[:, None] - stepper.nucleation.seeds[:, 2:] + 100) % 200 - 100
    added = (1 - np.tanh((np.linalg.norm(gaps, axis=2) - 3) / np.sqrt(2))).sum(axis=1)
    assert stepper.state.u == pytest.approx(np.minimum(added - 1, 1), abs=1e-6)


def test_a_large_seed_does_not_widen_the_search_of_small_ones(monkeypatch, comm):
    pairs, counts = Places.pairs, []
    monkeypatch.setattr(Places, "pairs", lambda *given: (found := pairs(*given), counts.append(len(found[0])))[0])
    seeds = {"count": 40, "radius": 3, "seeds": [{"at": [100, 100], "radius": 60}]}
    stepper = start(PLAIN, model__epsilon=1, mesh={"size": [200, 200]}, initial__u=-1, nucleation=seeds)
    points, planted = stepper.state.band.points(), stepper.nucleation.seeds
    assert comm.allreduce(sum(counts)) < 3 * comm.allreduce(len(points))
    depths = planted[:, 1] - np.linalg.norm(points[:, None] - planted[:, 2:], axis=2)
    added = (1 + np.tanh(depths / np.sqrt(2))).sum(axis=1)
    assert stepper.state.u == pytest.approx(np.minimum(added - 1, 1), abs=1e-6)
