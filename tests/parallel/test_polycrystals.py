"""Unequal boundaries, stored energy and new grains, against the laws of sharp boundaries."""

import firedrake
import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.transform import Rotation
from support import MESHES, case_with, on_root, reference, signal_at, solve, start

import bigrid_hpc
from bigrid_hpc import BigridWarning, InputError, read_grains, read_history, run
from bigrid_hpc.formulas.boundary_laws import gammas
from bigrid_hpc.measuring.census import census
from bigrid_hpc.model.orientations import disorientations, from_euler, random_orientations, symmetries, to_euler
from bigrid_hpc.output.grain_table import read_table

pytestmark = pytest.mark.mpi


def inside(distance):
    return f"(1 + tanh(({distance}) / sqrt(2))) / 2"


def two_grains(distance):
    return [inside(distance), inside(f"-({distance})")]


#: A quarter of a grain of radius 30.
CIRCLE = {
    "model": {"epsilon": 1},
    "mesh": {"size": [60, 60]},
    "grains": {"shapes": two_grains("30 - sqrt(x^2 + y^2)")},
    "time": {"end": 100},
    "output": {"fields": False},
}
ANNEAL = {
    "model": {"epsilon": 1},
    "mesh": {"size": [90, 70], "periodic": "x"},
    "grains": {
        "count": 12,
        "boundary_energy": "0.5 + theta / 90",
        "boundary_mobility": "humphreys",
        "stored_energy": 0.15,
    },
    "nucleation": {"radius": 9, "count": 4, "during": [0, 20]},
    "time": {"end": 40},
    "output": {"fields": False, "fields_every": 10, "checkpoint_every": 7},
}


def volumes_at(times, base, grain=0, **changes):
    """Also checks that the energy never rises."""
    stepper, volumes = start(base, time__end=times[-1], **changes), []
    for until in times:
        while stepper.time < until:
            before = stepper.record.energy
            assert stepper.advance(until).energy <= before * (1 + 1e-12)
        volumes.append(census(stepper.state)["volume"][grain])
    return np.array(volumes)


@pytest.mark.parametrize(("energy", "mobility"), [(0.5, 1), (0.7, 0.3), (0.4, 2), (1.3, 1)])
def test_a_circle_shrinks_at_its_sharp_rate(energy, mobility):
    times = np.array([60, 160]) / (energy * mobility)
    areas = 4 * volumes_at(times, CIRCLE, grains__boundary_energy=energy, grains__boundary_mobility=mobility)
    assert np.diff(areas) / np.diff(times) == pytest.approx(-2 * np.pi * energy * mobility, rel=0.015)


@pytest.mark.parametrize(
    "changes",
    [
        {"time__scheme": "extrapolated"},
        {"time__scheme": "bigrid"},
        {"time__step": 2},
        {"mesh__element": "lattice", "time__scheme": "bigrid"},
        {"mesh": {"size": [60, 60], "cells": 24, "degree": 4}, "coarse__cells": 17},
        {
            "mesh": {"size": [60, 60], "cells": 24, "degree": 4, "element": "quadrilateral", "quadrature": "lobatto"},
            "time__scheme": "chebyshev",
        },
        {"model__mobility": "2 + 0 * x * t + 1e-9 * x", "grains__boundary_mobility": 0.4},
    ],
    ids=range(7),
)
@pytest.mark.dealt_out
def test_so_it_does_with_every_scheme_and_grid(changes):
    changes = {
        "grains__boundary_energy": 0.6,
        "grains__boundary_mobility": 0.8,
        "grains__stored_energy": [0, 0.01],
    } | changes
    radii = np.sqrt(4 * volumes_at([60, 160], CIRCLE, **changes) / np.pi)
    assert np.diff(radii) / 100 == pytest.approx(0.8 * (0.01 - 0.6 / radii.mean()), rel=0.025)


@pytest.mark.parametrize("energy", [1, 0.6])
def test_stored_energy_drives_a_circle(energy):
    changes = {"mesh__size": [70, 70], "grains__boundary_energy": energy, "grains__stored_energy": "0.1 * (i > 1)"}
    first, last = np.sqrt(4 * volumes_at([40, 140], CIRCLE, **changes) / np.pi)
    # The time that dR/dt = E − σ/R takes between the two.
    sharp = (last - first) / 0.1 + energy / 0.01 * np.log((0.1 * last - energy) / (0.1 * first - energy))
    assert sharp == pytest.approx(100, rel=0.015)


def test_a_ball_in_3d():
    changes = {"mesh__size": [36] * 3, "grains__shapes": two_grains("24 - sqrt(x^2 + y^2 + z^2)")}
    volumes = volumes_at([30, 70], CIRCLE, grains__boundary_energy=0.7, grains__boundary_mobility=1.2, **changes)
    assert np.diff((6 * volumes / np.pi) ** (2 / 3)) / 40 == pytest.approx(-4 * 0.7 * 1.2, rel=0.025)


@pytest.mark.parametrize(("moving", "trailing"), [(1, 1), (1, 0.5), (0.7, 1)])
def test_a_junction_moves_at_its_speed(moving, trailing):
    """In a strip 50 wide, the third grain gains its width times the speed 2 σ asin(σ_t/2σ)/50."""
    shapes = [f"{inside('y - 20')} * {inside(side)}" for side in ("25 - x", "x - 25")] + [inside("20 - y")]
    changes = {"mesh__size": [50, 80], "grains__shapes": shapes}
    volumes = volumes_at(
        [700, 1100], CIRCLE, 2, grains__boundary_energy=f"where(j < 3, {trailing}, {moving})", **changes
    )
    assert np.diff(volumes) / 400 == pytest.approx(2 * moving * np.arcsin(trailing / 2 / moving), rel=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_a_flat_boundary_stays_put_with_its_own_energy(seed, folder):
    rng = np.random.default_rng(seed)
    energy, mobility, place = rng.uniform(0.25, 1.5), rng.uniform(0.1, 3), rng.uniform(45, 55)
    grains = {"shapes": two_grains(f"{place} - x"), "boundary_energy": energy, "boundary_mobility": mobility}
    summary = run(case_with(CIRCLE, mesh__size=[100, 8], grains=grains, time__end=300 / energy / mobility), folder)
    assert read_grains(folder)["volume"][-2] / 8 == pytest.approx(place, abs=0.2)
    assert summary["last"]["energy"] / 8 == pytest.approx(energy * np.sqrt(2) / 3, rel=0.01)
    assert read_table(folder / "boundaries.csv")["area"][-1] == pytest.approx(8, rel=0.05)


def test_plain_values_give_the_plain_result():
    plain = {"grains": {"count": 6}, "time__end": 30}
    expected = solve(CIRCLE, **plain)[1][-1].energy
    assert solve(CIRCLE, **plain, grains__boundary_energy=1, grains__orientations="random")[1][-1].energy == expected
    same = {"grains__boundary_energy": "1 + (i > 99)", "grains__boundary_mobility": "1 + (theta > 200)"}
    assert solve(CIRCLE, **plain, **same)[1][-1].energy == pytest.approx(expected, rel=1e-5)
    assert gammas(np.array([0.25, 0.44, 0.65, 0.82, 1, 1.21, 1.42])) == pytest.approx(
        [0.53, 0.6, 0.75, 1, 1.5, 3, 8], rel=0.06
    )


def test_disorientations_follow_mackenzie_and_ignore_symmetric_copies():
    rng = np.random.default_rng(1)
    first, second = random_orientations(40_000, rng), random_orientations(40_000, rng)
    angles = disorientations(first, second, "cubic")
    assert angles.mean() == pytest.approx(40.7, abs=0.15) and 62 < angles.max() < 62.81
    below = np.radians([15, 30, 45])  # up to 45°, the distribution is 24 (θ − sin θ)/π
    assert (angles[:, None] < np.degrees(below)).mean(axis=0) == pytest.approx(
        24 * (below - np.sin(below)) / np.pi, abs=6e-3
    )
    for symmetry, widest in (("cubic", 62.8), ("hexagonal", 93.85), ("none", 180)):
        copies = rng.choice(symmetries(symmetry), 2000)
        turned = (Rotation.from_quat(first[:2000]) * Rotation.from_quat(copies)).as_quat()
        angles = disorientations(first[:2000], second[:2000], symmetry)
        assert disorientations(turned, second[:2000], symmetry) == pytest.approx(angles) and angles.max() < widest
    twin = Rotation.from_quat(first[:1]) * Rotation.from_rotvec(np.ones(3) / 3**0.5 * np.pi)
    assert disorientations(first[:1], twin.as_quat(), "cubic") == pytest.approx(60)
    # In Bunge's convention, φ2 turns the crystal about its own z axis.
    assert disorientations(
        from_euler([[10, 20, 30]] * 2), from_euler([[10, 20, 120], [10, 20, 90]]), "cubic"
    ) == pytest.approx([0, 30], abs=1e-5)
    assert disorientations(from_euler([[10, 20, 30]]), from_euler([[10, 20, 90]]), "hexagonal") < 1e-5
    assert to_euler(from_euler([[350, 20, 200]]))[0] == pytest.approx([350, 20, 200])


def test_tables_give_orientations_and_stored_energies(folder, comm):
    text = "grain;phi1;Phi;phi2;stored_energy;rho\n2;10;0;0;0,1;3\n1;0;0;0;0;4\n"
    on_root(comm, lambda: (folder / "grains.csv").write_text(text))
    laws = {"boundary_energy": "Read-Shockley", "boundary_mobility": "humphreys"}
    keys = {f"grains__{key}": str(folder / "grains.csv") for key in ("orientations", "stored_energy")}
    run(case_with(CIRCLE, time__end=8, **keys, **{f"grains__{key}": law for key, law in laws.items()}), folder / "run")
    found, x = {name: column[-1] for name, column in read_table(folder / "run/boundaries.csv").items()}, 10 / 15
    expected = {"disorientation": 10, "energy": x * (1 - np.log(x)), "mobility": 1 - np.exp(-5 * x**4)}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert found["area"] == pytest.approx(15 * np.pi, rel=0.06)
    assert list(read_table(folder / "run/orientations.csv")["stored_energy"]) == [0, 0.1]
    model = start(
        CIRCLE,
        grains__stored_energy=f"{folder / 'grains.csv'}:rho",
        model__epsilon=0.9,
        time__end=1e-9,
        grains__shapes=["x < 30", "x >= 30"],
    ).model
    assert list(model.crystals.stored_energies) == [0, 4, 3]


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"grains__orientations": [[0.3, 1.2, 5.9], [2.2, 0.4, 0.1]]}, InputError, "look like radians"),
        ({"grains__orientations": [[0, 10, 20]]}, InputError, "1 entries for 2 grains"),
        ({"grains__boundary_energy": "shockley"}, InputError, 'or "read-shockley"'),
        ({"grains__boundary_mobility": "i - j"}, InputError, "is -1 between the grains 1 and 2"),
        ({"grains__boundary_energy": 0.1}, BigridWarning, "below 0.25"),
        ({"grains__boundary_energy": 2}, BigridWarning, "above 1.6"),
        ({"grains__boundary_energy": 0.3, "grains__stored_energy": [0, 0.3]}, BigridWarning, "differs too much"),
    ],
    ids=range(7),
)
@pytest.mark.filterwarnings("error::bigrid_hpc.BigridWarning")
def test_values_outside_the_model_are_named(changes, kind, message):
    with pytest.raises(kind, match=message):
        start(CIRCLE, **changes)


def test_a_seed_is_a_new_grain_that_grows_by_the_circles_law(folder):
    seeds = {"seeds": [{"at": [85, 35], "time": 5, "radius": 14}]}
    grains = {"shapes": [1, 0], "stored_energy": 0.15}
    run(case_with(ANNEAL, grains=grains, nucleation=seeds, time__end=60), folder)
    table, history = read_grains(folder), read_history(folder)
    first, last = np.sqrt(table["volume"][table["grain"] == 3][[1, -1]] / np.pi)
    assert (last - first) / 0.15 + np.log((0.15 * last - 1) / (0.15 * first - 1)) / 0.15**2 == pytest.approx(
        40, rel=0.03
    )
    assert history["recrystallised"][history["time"] < 5].max() == 0
    assert history["recrystallised"][-1] == pytest.approx(np.pi * last**2 / 6300, rel=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"nucleation__sites": "boundaries", "grains__particle_fraction": 0.03, "grains__particle_radius": 4},
        {"nucleation": {"radius": 9, "rate": "3e-5"}},
        {
            "mesh": {"file": str(MESHES / "plate.msh")},
            "model__epsilon": 0.05,
            "grains__count": 4,
            "grains__stored_energy": 3,
            "nucleation": {"radius": 0.3, "count": 2, "during": [0, 0.01]},
            "time__end": 0.03,
            "output__fields_every": 0.01,
        },
    ],
    ids=["on boundaries", "at a rate", "mesh file"],
)
def test_an_anneal_is_the_same_on_any_ranks_and_after_a_resume(changes, folder, comm):
    case = case_with(ANNEAL, **changes)
    on_root(comm, lambda: run(case, folder / "whole", comm=MPI.COMM_SELF))
    run(case, folder / "parts", on_step=signal_at(25, comm))
    assert run(case, folder / "parts", resume=True)["resumed_from_step"] == 25
    for name in ("grains.csv", "boundaries.csv", "orientations.csv"):
        whole, parts = (read_table(folder / run_name / name) for run_name in ("whole", "parts"))
        assert np.array(list(parts.values())) == pytest.approx(np.array(list(whole.values())), rel=1e-4, abs=1e-5)
    assert len(set(whole["Phi"])) == len(whole["Phi"])  # no seed repeats a grain's orientation
    assert read_grains(folder / "parts")["grain"].max() > case.grains.count
    assert read_history(folder / "parts")["recrystallised"][-1] > 0.05


def test_random_seeds_do_not_repeat_the_grains_centres():
    stepper = start(ANNEAL, nucleation__during=[5, 20])
    centres = np.random.default_rng([1, 0]).random((12, 2)) * [90, 70]
    assert np.linalg.norm(stepper.nucleation.seeds[:, None, 2:] - centres, axis=2).min() > 0.1


def test_seeds_on_boundaries_lie_on_them():
    changes = {"mesh__size": [90, 200], "grains": {"shapes": two_grains("23 + x / 9 - y")}, "mesh__periodic": []}
    seeds = {"seeds": [{"at": [20, 120]}, {"at": [60, 5]}], "radius": 4, "sites": "boundaries"}
    grains = census(start(ANNEAL, nucleation=seeds, **changes).state)
    assert list(grains["grain"]) == [1, 2, 3, 4] and grains["volume"].sum() == pytest.approx(18000)
    assert grains["y"][2:] == pytest.approx(23 + grains["x"][2:] / 9, abs=0.6)


def test_unequal_grains_in_the_library(folder):
    def simulation():
        space = firedrake.FunctionSpace(firedrake.SquareMesh(24, 24, 60, quadrilateral=True), "CG", 4)
        grains = CIRCLE["grains"] | {"orientations": [[0, 0, 0], [30, 0, 0]], "boundary_energy": "theta / 50"}
        seeds = {"seeds": [{"at": [50, 50], "time": 130, "radius": 6}]}
        return bigrid_hpc.Simulation(bigrid_hpc.GrainGrowth(1), space, grains, nucleation=seeds)

    first, second = simulation(), simulation()
    list(first.steps(60))
    bigrid_hpc.save_checkpoint(first, folder / "state.h5")
    bigrid_hpc.load_checkpoint(second, folder / "state.h5")
    list(second.steps(130))
    assert list(second.grains()["grain"]) == [1, 2, 3]
    assert 4 * (second.grains()["volume"][0] - first.grains()["volume"][0]) / 70 == pytest.approx(
        -1.2 * np.pi, rel=0.02
    )


@pytest.mark.parametrize("scheme", ["auto", "extrapolated"])
@pytest.mark.parametrize(
    "same", [{"grains__stored_energy": 0.3}, {"grains__boundary_mobility": 0.01, "time__end": 6000}], ids=str
)
@pytest.mark.filterwarnings("ignore:.*may be pinned")
def test_particles_lend_no_mobility_and_feel_no_uniform_stored_energy(same, scheme):
    grains = {"count": 8, "particle_fraction": 0.08, "particle_radius": 3}
    plain = {"mesh": {"size": [66, 66], "spacing": 3, "element": "lattice"}, "grains": grains, "time__end": 60}
    expected = reference(CIRCLE, lambda stepper, _: census(stepper.state)["volume"], **plain)
    changed = solve(CIRCLE, time__scheme=scheme, **plain | same)[0]
    assert census(changed.state)["volume"] == pytest.approx(expected, abs=2)
