"""Grain growth, against a Fourier solver and the laws of motion by curvature."""

import firedrake
import h5py
import numpy as np
import PIL.Image
import pytest
import tifffile
from mpi4py import MPI
from support import MESHES, case_with, on_root, reference, signal_at, solve, start, volume
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOLegacy import vtkStructuredPointsWriter
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

import bigrid_hpc
from bigrid_hpc import BigridWarning, InputError, read_grains, read_history, run
from bigrid_hpc.measuring.census import census
from bigrid_hpc.output.series import read_series
from bigrid_hpc.plots.raster import sample

pytestmark = pytest.mark.mpi
CENTRES = [[0.086, 0.237], [0.801, 0.582], [0.094, 0.433], [0.479, 0.16], [0.735, 0.114]]
CENTRES += [[0.391, 0.517], [0.431, 0.587], [0.738, 0.956], [0.284, 0.649], [0.696, 0.293]]
# At t = 0.02, from a Fourier solver with RK4 steps, where 96² and 128² modes agree to 2e-5.
VOLUMES = [0.15685, 0.10524, 0.06081, 0.12962, 0.01036, 0.05919, 0.04835, 0.15169, 0.17541, 0.10247]
TEN = {
    "model": {"epsilon": 0.015},
    "mesh": {"shape": "rectangle", "periodic": ["x", "y"]},
    "grains": {"points": CENTRES},
    "time": {"end": 0.02},
}
PLAIN = {"model": {"epsilon": 0.02}, "mesh": {"shape": "rectangle"}, "grains": {"count": 6}, "time": {"end": 0.002}}


def inside(distance):
    return f"(1 + tanh(({distance}) / (sqrt(2) * epsilon))) / 2"


def two_grains(distance):
    return [inside(distance), inside(f"-({distance})")]


@pytest.mark.parametrize("changes", [{}, {"mesh__cells": 30, "mesh__degree": 4}, {"time__step": 1e-4}], ids=str)
def test_ten_grains(changes):
    stepper, records = solve(TEN, **changes)
    grains = census(stepper.state)
    assert grains["volume"] == pytest.approx(VOLUMES, abs=5e-4)
    assert grains["volume"].sum() == pytest.approx(1)
    assert grains["neighbours"].max() <= 7 and grains["neighbours"][4] == 4
    assert records[-1].energy == pytest.approx(174.259, rel=5e-3)
    assert np.diff([record.energy for record in records]).max() < 0


def test_a_circular_grain_meets_the_circle_benchmark():
    shapes = two_grains("0.35 - sqrt((x - 0.5)^2 + (y - 0.5)^2)")
    stepper, records = solve(PLAIN, model__epsilon=0.01, grains__shapes=shapes, time__end=0.04)
    grains = census(stepper.state)
    # ∫ η²/Σ η² is ∫ η with a step of half the width, which moves the radial value by −π³ε²/8.
    assert grains["volume"][0] == pytest.approx(0.1338201 - np.pi**3 * 1e-4 / 8, rel=2e-3)
    assert _integral_of_first(stepper) == pytest.approx(0.1338201, rel=2e-3)
    assert records[-1].energy == pytest.approx(122.025 / 2, rel=2e-3)
    assert (grains["x"][0], grains["y"][0]) == pytest.approx((0.5, 0.5), abs=1e-4)


def _integral_of_first(stepper):
    state = stepper.state
    mine = state.loop.weights @ state.loop.at_points(state.u * (state.band.unknown_fields == 1))
    return stepper.grid.comm.allreduce(mine) + state.active.resting_volumes[1]


@pytest.mark.parametrize(
    "changes",
    [
        {"mesh": {"size": [0.8] * 3}, "model__epsilon": 0.05, "time__end": 0.01},
        {"mesh": {"file": str(MESHES / "plate.msh")}, "model__epsilon": 0.08, "time__end": 0.05},
        {"model__mobility": "1 + x + 20 * t", "time__end": 0.02},
    ],
    ids=["3d", "file", "varying mobility"],
)
def test_two_grains_are_the_scalar_equation(changes):
    distance = f"0.55 - sqrt(x^2 + y^2{' + z^2' * ('size' in changes.get('mesh', ''))})"
    grains, records = solve(PLAIN, grains__shapes=two_grains(distance), **changes)
    scalar = {"grains": None, "initial__u": f"2 * {inside(distance)} - 1", **changes}
    scalar_volume, expected = reference(PLAIN, lambda run, steps: (volume(run), steps), **scalar)
    assert _integral_of_first(grains) == pytest.approx(scalar_volume, rel=1e-3)
    assert records[-1].energy == pytest.approx(expected[-1].energy / 2, rel=1e-3)


def test_a_triple_junction_moves_at_its_speed():
    """The two grains beside it shrink, and the third gains the strip's width times the speed πM/(3W)."""
    shapes = [f"{inside('y - 0.15')} * {inside(side)}" for side in ("0.25 - x", "x - 0.25")] + [inside("0.15 - y")]
    stepper, volumes = start(PLAIN, model__epsilon=0.008, mesh__size=[0.5, 0.6], grains__shapes=shapes), []
    for until in (0.06, 0.1):
        while stepper.time < until:
            stepper.advance(until)
        volumes.append(census(stepper.state)["volume"][2])
    assert (volumes[1] - volumes[0]) / 0.04 == pytest.approx(np.pi / 3, rel=0.02)


def test_a_resumed_run_has_the_same_grains_and_frees_the_vanished(folder, comm):
    case = case_with(
        TEN, grains={"count": 16, "seed": 3}, time__end=0.03, output__fields_every=0.005, output__checkpoint_every=7
    )
    alone = on_root(comm, lambda: run(case, folder / "whole", comm=MPI.COMM_SELF))
    run(case, folder / "parts", on_step=signal_at(36, comm))
    on_root(comm, lambda: max((folder / "parts/checkpoints").iterdir()).unlink())  # as if killed before it
    on_root(
        comm, lambda: run(case, folder / "parts", resume=True, comm=MPI.COMM_SELF, on_step=signal_at(50, MPI.COMM_SELF))
    )
    run(case, folder / "parts", resume=True)
    whole, parts = read_grains(folder / "whole"), read_grains(folder / "parts")
    for column in ("time", "grain", "neighbours"):
        assert list(parts[column]) == list(whole[column])
    assert parts["volume"] == pytest.approx(whole["volume"], abs=1e-6)
    assert read_history(folder / "parts")["grains"][-1] == alone["last"]["grains"] < 15
    with h5py.File(max((folder / "parts/checkpoints").iterdir()), locking=False) as store:
        assert len(set(store["tiles/fields"][:])) <= alone["last"]["grains"] + 1
    picture = sample(read_series(folder / "parts")[-1][1]).values
    last = parts["time"] == 0.03
    assert [np.mean(picture == number) for number in parts["grain"][last]] == pytest.approx(
        parts["volume"][last], abs=3e-3
    )


def test_particles_never_change():
    for keys, fraction in (({"particles": [2, 5]}, None), ({"particle_fraction": 0.08, "particle_radius": 0.08}, 0.08)):
        stepper = start(PLAIN, grains={"count": 6, **keys})
        before, state = census(stepper.state), stepper.state

        def frozen(state=state):
            mine = state.u[np.isin(state.band.unknown_fields, state.model.frozen_fields)]
            return state.band.comm.allreduce(np.sum((mine * (1 - mine)) ** 2))

        shape = frozen()
        while stepper.time < 0.01:
            stepper.advance(0.01)
        assert frozen() == pytest.approx(shape, rel=1e-4) and shape > 1
        assert list(before["grain"]) == ([1, 2, 3, 4, 5, 6] if fraction else [1, 3, 4, 6])
        assert not fraction or 1 - before["volume"].sum() == pytest.approx(fraction, rel=0.3)


def labels(shape):
    """As [page, row, column], with the top row first: 7 at the top left, 3 at the top right, and 12 below a slope."""
    *_, row, column = (np.indices(shape).T + 0.5).T / np.reshape(shape, (-1, *[1] * len(shape)))
    return np.where(row > 0.5 + 0.3 * column, 12, np.where(column < 0.4, 7, 3)).astype(np.uint8)


def save_image(path, pixels):
    rising = pixels[..., ::-1, :].reshape(-1, *pixels.shape[-2:])
    if path.suffix in (".vti", ".vtk"):
        image, array = vtkImageData(), numpy_to_vtk(rising.ravel(), deep=True)
        image.SetDimensions(pixels.shape[-1] + 1, pixels.shape[-2] + 1, len(rising) + (pixels.ndim == 3))
        array.SetName("ids")
        image.GetCellData().AddArray(array)
        writer = vtkXMLImageDataWriter() if path.suffix == ".vti" else vtkStructuredPointsWriter()
        writer.SetFileName(str(path))
        writer.SetInputData(image)
        writer.Write()
    elif path.suffix == ".dream3d":
        with h5py.File(path, "w") as file:
            file["DataContainers/ImageDataContainer/CellData/FeatureIds"] = rising[..., None].astype(np.int32)
    elif path.suffix == ".npy":
        np.save(path, pixels)
    elif path.suffix == ".tif":
        tifffile.imwrite(path, pixels.astype(np.uint16), photometric="minisblack")
    else:
        picture = PIL.Image.fromarray(pixels)
        picture.putpalette(
            [
                (value * 20, 255 - value * 20, 9)[channel] if 0 < value < 13 else 0
                for value in range(256)
                for channel in range(3)
            ]
        )
        (picture.convert("RGB") if "colour" in path.name else picture).save(path)


@pytest.mark.filterwarnings("error::bigrid_hpc.BigridWarning")
@pytest.mark.parametrize(
    "name",
    ["indexed.png", "colour.png", "a.tif", "a.npy", "a.vti", "a.vtk", "a.dream3d", "3d.tif", "3d.vti", "3d.dream3d"],
)
@pytest.mark.dealt_out
def test_label_images(name, folder, comm):
    is_solid = name.startswith("3d")
    pixels = labels((8, 40, 80) if is_solid else (40, 80))
    pixels[..., 10, 5:9] = 0
    on_root(comm, lambda: save_image(folder / name, pixels))
    grains = census(
        start(
            PLAIN, model__epsilon=0.04, mesh={"size": [2, 1, 0.2][: pixels.ndim]}, grains__image=str(folder / name)
        ).state
    )
    assert list(grains["grain"]) == ([1, 2, 3] if "colour" in name else [3, 7, 12])
    assert grains["volume"] / grains["volume"].sum() == pytest.approx([0.426, 0.224, 0.35], abs=4e-3)
    assert (grains["x"][1], grains["y"][1]) == pytest.approx((0.414, 0.719), abs=0.01)


@pytest.mark.filterwarnings("error::bigrid_hpc.BigridWarning")
def test_a_label_used_twice_is_warned_of_unless_a_seam_joins_it(folder, comm):
    stripes = np.tile(np.repeat([5, 8, 5], [10, 20, 10]), (40, 1))
    stripes[20, 20] = 5
    on_root(comm, lambda: np.save(folder / "stripes.npy", stripes))
    image = {"grains__image": str(folder / "stripes.npy")}
    assert census(start(PLAIN, mesh__periodic="x", **image).state)["volume"] == pytest.approx([0.5, 0.5], abs=2e-3)
    with pytest.warns(BigridWarning, match="label 5 covers separate regions"):
        start(PLAIN, mesh__periodic="y", **image)


def test_a_staircase_leaves_no_trace(folder, comm):
    """Pixels two ε wide. Counted along the stairs, the boundary would be 27% longer."""
    on_root(comm, lambda: np.save(folder / "disk.npy", 1 + (np.hypot(*np.indices((50, 50)) - 24.5) > 15)))
    stepper = start(PLAIN, model__epsilon=0.01, grains__image=str(folder / "disk.npy"))
    assert stepper.record.energy == pytest.approx(2 * np.pi * 0.3 * np.sqrt(2) / 0.03, rel=0.015)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n0.25,0.5\n0.5,0.5\n",
        "\ufeffMy centres;;\r\n\r\nid;Y (mm);X (mm)\r\n1;0,5;0,25\r\n2;0,5;0,5\r\n;;\r\n",
        '"0.25","0.5"\n"5e-1","0.5"',
        "# centres\n 0.25  0.5\n 0.5  0.5\n",
        "x\ty\n0,25\t0,5\n0,5\t0,5\n",
    ],
    ids=range(5),
)
def test_centres_as_spreadsheets_save_them(text, folder, comm):
    on_root(comm, lambda: (folder / "centres.csv").write_text(text, encoding="utf-16" if "\t" in text else "utf-8"))
    assert census(start(PLAIN, grains__points=str(folder / "centres.csv")).state)["volume"] == pytest.approx(
        [0.375, 0.625], abs=1e-3
    )


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#NAME?", "####"])
def test_a_spreadsheets_error_is_no_comment(error, folder, comm):
    on_root(comm, lambda: (folder / "centres.csv").write_text(f"x,y\n{error},0.5\n0.5,0.5\n0.2,0.1\n"))
    with pytest.raises(InputError, match="line 2"):
        start(PLAIN, grains__points=str(folder / "centres.csv"))


def test_bad_grains_are_named(folder, comm):
    def save():
        PIL.Image.fromarray(np.random.default_rng(0).integers(0, 255, (30, 30, 3), np.uint8)).save(folder / "photo.png")
        np.save(folder / "tall.npy", labels((40, 20)))
        (folder / "three.csv").write_text("1,0.1,0.2\n2,0.3,0.4\n")
        (folder / "cut.png").write_bytes((folder / "photo.png").read_bytes()[:99])

    on_root(comm, save)
    for changes, message in (
        ({"grains__points": [[0.1, 0.2], [0.5, 0.5], [0.1, 0.2]]}, "grains 1 and 3 have the same centre"),
        ({"grains__points": [[100, 200], [500, 500]]}, "far outside the mesh"),
        ({"grains__points": str(folder / "three.csv")}, "line 1: expected 2 numbers"),
        ({"grains__image": str(folder / "photo.png")}, "looks like a photograph"),
        ({"grains__image": str(folder / "cut.png")}, "cannot be read as an image"),
        ({"grains__count": 200}, "too small for epsilon"),
        ({"grains__shapes": ["x < 0.3", "x > 0.7"]}, "no grain covers"),
        ({"grains__shapes": ["x < 0.7", "x > 0.3"]}, "several grains cover"),
        ({"grains__shapes": ["x - 0.5", "0.5 - x"]}, "Make it 1 in its grain"),
        ({"grains__particles": [9]}, "there is no grain 9"),
        ({"initial__u": "x"}, r"\[initial\] does not apply to \[grains\]"),
        ({"model__conserve": True}, "model.conserve does not apply"),
        ({"time__scheme": "implicit"}, "does not work with time.scheme = implicit"),
    ):
        with pytest.raises(InputError, match=message):
            start(PLAIN, **changes)
    with pytest.warns(BigridWarning, match=r"stretched.*size = \[1, 2\]"):
        start(PLAIN, grains__image=str(folder / "tall.npy"))


def test_grains_in_the_library(folder):
    def simulation():
        space = firedrake.FunctionSpace(firedrake.PeriodicUnitSquareMesh(27, 27, quadrilateral=True), "CG", 4)
        return bigrid_hpc.Simulation(bigrid_hpc.GrainGrowth(0.015), space, {"points": CENTRES})

    first, second = simulation(), simulation()
    list(first.steps(0.005))
    bigrid_hpc.save_checkpoint(first, folder / "state.h5")
    bigrid_hpc.load_checkpoint(second, folder / "state.h5")
    list(second.steps(0.02))
    assert second.grains()["volume"] == pytest.approx(VOLUMES, abs=5e-4)
    assert firedrake.assemble(second.u * firedrake.dx) == pytest.approx(np.arange(1, 11) @ VOLUMES, rel=5e-3)


@pytest.mark.parametrize("mesh", [{"shape": "disk", "radius": 0.5}, {"cells": [4, 4, 4], "degree": 3}], ids=str)
@pytest.mark.filterwarnings("ignore::bigrid_hpc.BigridWarning")
def test_a_voronoi_start_on_simplices_has_the_profile_at_every_node(mesh):
    """Cells that follow each other may share most of their nodes."""
    dimension = 2 if "shape" in mesh else 3
    centres = [[0.1, 0.1, 0.2][:dimension], [0.4, 0.3, 0.6][:dimension]]
    case = {"model": {"epsilon": 0.04}, "mesh": mesh, "grains": {"points": centres}, "time": {"end": 1}}
    state = start(case).state
    normal = np.subtract(*centres) / np.linalg.norm(np.subtract(*centres))
    depths = (state.band.points() - np.mean(centres, axis=0)) @ normal * np.where(state.band.unknown_fields == 1, 1, -1)
    assert state.u == pytest.approx((1 + np.tanh(depths / (np.sqrt(2) * 0.04))) / 2, abs=0.02)
