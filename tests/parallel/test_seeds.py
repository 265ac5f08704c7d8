"""Where seeds form, how they share steps, and how many are too many."""

import numpy as np
import pytest
from mpi4py import MPI
from support import on_root, reference, solve, start

from bigrid_hpc import BigridWarning, InputError, load_case
from bigrid_hpc.measuring.census import census
from bigrid_hpc.measuring.recrystallised import recrystallised_fraction
from bigrid_hpc.runs.inspection import inspect_case
from bigrid_hpc.starts.boundary_sites import NUMBERS_FOR_A_SITE, BoundarySites

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:.*is lost at t = 0")]

DEFORMED = {
    "model": {"epsilon": 1},
    "mesh": {"size": [120, 80]},
    "grains": {"shapes": [1, 0], "stored_energy": 0.3},
    "time": {"end": 10},
}
TILTED = {
    "model": {"epsilon": 1, "potential": "(u^2 - 1)^2 / 4 - 0.2 * (u - u^3 / 3)"},
    "mesh": {"size": [150, 150]},
    "initial": {"u": -1},
    "time": {"end": 6},
}
STORAGES = pytest.mark.parametrize("mesh", [{}, {"mesh__element": "triangle"}], ids=["tiles", "elements"])


def stripes(*edges):
    """Grains side by side, that meet at these x."""
    beyond = ["1", *(f"(1 + tanh((x - {edge}) / sqrt(2))) / 2" for edge in edges), "0"]
    return [f"{left} - {right}" for left, right in zip(beyond, beyond[1:], strict=False)]


def new_grains(stepper):
    grains = census(stepper.state)
    is_new = grains["grain"] >= stepper.model.seed_fields.start
    return {name: column[is_new] for name, column in grains.items()}


@STORAGES
def test_random_seeds_take_nothing_from_clean_metal(mesh):
    grains = {"shapes": stripes(74), "stored_energy": [0, 0.3]}
    stepper = start(DEFORMED, grains=grains, nucleation={"count": 24, "radius": 6}, **mesh)
    drawn = stepper.nucleation.seeds[:, 2]
    assert ((drawn > 74) & (drawn < 78)).any()  # some reach across the front
    assert list(new_grains(stepper)["grain"]) == list(3 + np.flatnonzero(drawn > 74))
    assert census(stepper.state)["volume"][0] == pytest.approx(74 * 80, rel=2e-3)


def test_no_seed_forms_once_the_metal_has_recovered():
    seeds = {"count": 12, "radius": 5, "during": [0, 2]}
    stepper = solve(DEFORMED, grains__recovery="t < 1", nucleation=seeds, time__end=2, time__tolerance=1e-2)[0]
    times = stepper.nucleation.seeds[new_grains(stepper)["grain"] - 3, 0]
    assert len(times) > 2 and times.max() < 1 < stepper.nucleation.seeds[-1, 0]


def test_seeds_before_a_recovery_form_however_long_the_steps_could_be():
    seeds = {"count": 12, "radius": 5, "during": [0, 2]}
    cold = {"model__mobility": 1e-9, "grains__recovery": "max(1 - t, 0)", "nucleation": seeds, "time__end": 2}
    stepper = solve(DEFORMED, **cold)[0]
    assert len(new_grains(stepper)["grain"]) == np.count_nonzero(stepper.nucleation.seeds[:, 0] < 1) > 2


def test_two_seeds_at_one_place_on_a_boundary_make_one_grain():
    seeds = {"sites": "boundaries", "radius": 7, "seeds": [{"at": [60, 40], "time": time} for time in (0, 1)]}
    with pytest.warns(BigridWarning, match="make one grain"):
        stepper = solve(DEFORMED, grains__shapes=stripes(60), nucleation=seeds, time__end=2)[0]
    assert len(new_grains(stepper)["grain"]) == 1


def test_spent_metal_takes_only_listed_seeds_and_no_steps_for_the_others():
    grains = {"shapes": [1, 0], "stored_energy": [0, 0.3]}
    listed = {"radius": 9, "seeds": [{"at": [30, 30], "time": 9}]}
    stepper, records = solve(DEFORMED, grains=grains, nucleation=listed | {"rate": 0.002})
    assert new_grains(stepper)["x"] == pytest.approx([30], abs=0.1)
    assert len(records) == reference(DEFORMED, lambda _, steps: len(steps), grains=grains, nucleation=listed)


@STORAGES
@pytest.mark.filterwarnings("ignore:.*does not resolve")
def test_sites_are_even_by_area_whatever_the_grains_size_and_the_boundaries_width(mesh):
    """The boundaries have the energies 1.5, 1 and 0.5, and the last is the nearest to most points."""
    grains = {"shapes": stripes(15, 31, 48), "boundary_energy": "2 - i / 2"}
    stepper = solve(DEFORMED, mesh__size=[120, 16], grains=grains, time__end=30, **mesh)[0]
    sites = BoundarySites(stepper.state, lambda one, other: one != other)
    numbers = np.random.default_rng(1).random((9000, NUMBERS_FOR_A_SITE))
    points = sites.nearest(sites.random(numbers, np.ones(len(sites.boxes)))[0])
    offsets = np.abs(points[:, :1] - [15, 31, 48])
    assert offsets.min(axis=1).max() < 2.5
    assert np.bincount(offsets.argmin(axis=1)) == pytest.approx([3000] * 3, rel=0.07)
    assert points[:, 1].mean() == pytest.approx(8, abs=0.2)


def test_a_rate_weighs_the_boundaries_and_those_without_energy_get_no_seeds():
    grains = {"shapes": stripes(10, 25, 40, 55), "stored_energy": [0, 0, 0.3, 0.3, 0.3]}
    rate = "3 * (t < 1e-3) * (y > 200) * where(abs(x - 47) < 12, 1, 1e-6)"
    seeds = {"rate": rate, "radius": 3, "sites": "boundaries"}
    found = new_grains(solve(DEFORMED, mesh__size=[70, 500], grains=grains, nucleation=seeds, time__end=2e-3)[0])
    assert 12 < len(found["x"]) < 35  # 22 ± 5
    assert np.abs(np.abs(found["x"] - 47.5) - 7.5).max() < 1 and found["y"].min() > 198
    grains["stored_energy"] = [0, 0, 0, 0, 0.3]
    seeds = {"count": 40, "radius": 3, "sites": "boundaries"}
    found = new_grains(start(DEFORMED, mesh__size=[70, 500], grains=grains, nucleation=seeds))
    assert len(found["x"]) > 3 and np.abs(found["x"] - 56).max() < 1.5


def test_seeds_without_a_boundary_are_reported():
    with pytest.warns(BigridWarning, match="no boundary was left"):
        start(DEFORMED, nucleation={"count": 3, "radius": 5, "sites": "boundaries"})


@pytest.mark.parametrize("later", [0, 0.01, 4])
@pytest.mark.filterwarnings("ignore:.*make one grain")
def test_two_seeds_at_one_place_make_one_grain(later):
    first = {"at": [0.2, 40], "radius": 9}
    changes = {"mesh__periodic": "x", "time__end": 5}
    stepper = solve(DEFORMED, nucleation__seeds=[first, {"at": [119.9, 40], "radius": 8, "time": later}], **changes)[0]
    alone = reference(DEFORMED, lambda stepper, _: new_grains(stepper), nucleation__seeds=[first], **changes)
    assert new_grains(stepper)["volume"] == pytest.approx(alone["volume"], rel=2e-3)


def test_seeds_that_overlap_meet_in_a_sharp_boundary():
    stepper = start(DEFORMED, nucleation={"radius": 20, "seeds": [{"at": [45, 40]}, {"at": [75, 40]}]})
    points = stepper.state.band.points()
    beyond = (stepper.state.band.unknown_fields == 3) & (np.abs(points - [64, 40]).max(axis=1) < 0.8)
    assert 0 < stepper.grid.comm.allreduce(stepper.state.u[beyond].max(initial=0), MPI.MAX) < 0.02


@pytest.mark.dealt_out
@pytest.mark.parametrize(
    ("base", "changes"),
    [
        (DEFORMED, {"mesh__size": [200, 200], "time__end": 6}),
        (DEFORMED, {"mesh__size": [200, 200], "time__end": 6, "model__mobility": "exp(t / 2 - 2) * (0.5 + x / 200)"}),
        (TILTED, {}),
    ],
    ids=["grains", "heated grains", "one field"],
)
def test_seeds_share_steps_and_grow_as_with_a_step_each(base, changes, comm):
    changes = changes | {"nucleation": {"count": 70, "radius": 6, "during": [0, 6]}, "time__tolerance": 1e-2}

    def fraction(stepper):
        return recrystallised_fraction(stepper.state) if base is DEFORMED else (1 + stepper.record.mean) / 2

    def with_a_step_each():
        stepper = start(base, MPI.COMM_SELF, **changes)
        for until in (*stepper.nucleation.seeds[:, 0], 6):
            while stepper.time < until:
                stepper.advance(until)
        return fraction(stepper), stepper.record.step

    stepper = solve(base, **changes)[0]
    expected, steps = on_root(comm, with_a_step_each)
    assert stepper.record.step < steps - 30
    assert fraction(stepper) == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize(
    ("base", "seeds", "message"),
    [
        (DEFORMED, {"rate": 1e9}, r"nucleation.rate gives about 9.6e\+13 seeds .* room for about 122"),
        (TILTED, {"rate": "1e3 * (t > 3) * (x < 75)"}, r"nucleation.rate gives about 3.\de\+07 seeds"),
        (DEFORMED, {"count": 5000}, "nucleation.count asks for 5,000 seeds"),
        (TILTED, {"count": 10**7, "during": [0, 5], "radius": 1e-6}, "nucleation.count asks for 10,000,000 seeds"),
    ],
    ids=range(4),
)
def test_absurd_numbers_of_seeds_are_refused(base, seeds, message):
    with pytest.raises(InputError, match=message):
        start(base, nucleation={"radius": 5} | seeds)


def test_a_check_refuses_an_absurd_rate_on_a_mesh_that_it_does_not_build(comm):
    case = load_case(TILTED, {"mesh.size": [2000, 2000], "nucleation": {"radius": 5, "rate": 1e6}})
    with pytest.raises(InputError, match=r"gives about 2.4e\+13 seeds"):
        inspect_case(case, comm)
