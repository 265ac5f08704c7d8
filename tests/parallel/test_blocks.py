"""Grains that are the blocks of a mesh file."""

import itertools

import meshio
import numpy as np
import pytest
from support import MESHES, case_with, on_root, start

from bigrid_hpc import BigridWarning, InputError
from bigrid_hpc.case.idle_keys import idle_keys
from bigrid_hpc.measuring.census import census
from bigrid_hpc.model.orientations import to_euler

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::bigrid_hpc.BigridWarning")]
CORNERS = {
    "quad": [[0, 2, 3, 1]],
    "triangle": [[0, 2, 3], [0, 3, 1]],
    "hexahedron": [[0, 4, 6, 2, 1, 5, 7, 3]],
    "tetra": [[0, first, first + second, 7] for first, second in itertools.permutations((1, 2, 4), 2)],
}


def write(path, kind, block_at, count=8, block_name="grain"):
    """The unit square or cube. `block_at` takes the cells' centres."""
    dimension = 2 if kind in ("quad", "triangle") else 3
    points = np.indices([count + 1] * dimension).reshape(dimension, -1).T / count
    numbers = np.arange(len(points)).reshape([count + 1] * dimension)
    offsets = numbers[(slice(2),) * dimension].ravel()[CORNERS[kind]]
    cells = (numbers[(slice(-1),) * dimension].reshape(-1, 1, 1) + offsets).reshape(-1, offsets.shape[1])
    blocks = block_at(*points[cells].mean(axis=1).T).astype(int)
    points = np.pad(points, ((0, 0), (0, 3 - dimension)))
    if path.suffix == ".inp":
        sets = {f"poly{number}": [np.flatnonzero(blocks == number)] for number in np.unique(blocks)[::-1]}
        meshio.Mesh(points, [(kind, cells)], cell_sets=sets).write(path)
    else:
        meshio.Mesh(points, [(kind, cells)], cell_data={block_name: [blocks]}).write(path)


def case(mesh, blocks=True, epsilon=0.04):
    return {"model": {"epsilon": epsilon}, "mesh": mesh, "grains": {"blocks": blocks}, "time": {"end": 1e-4}}


def volumes(stepper):
    table = census(stepper.state)
    return dict(zip(table["grain"].tolist(), table["volume"], strict=True))


@pytest.mark.parametrize(
    ("kind", "ending"), [("triangle", "vtu"), ("quad", "inp"), ("tetra", "vtu"), ("hexahedron", "vtu")]
)
def test_blocks_keep_their_numbers_and_volumes(kind, ending, folder, comm):
    path = folder / f"grains.{ending}"
    on_root(comm, lambda: write(path, kind, lambda x, y, *_: np.where(x < 0.375, 9, np.where(y < 0.5, 2, 4))))
    stepper = start(case({"file": str(path), "degree": 4 if kind in ("triangle", "quad") else 3}, epsilon=0.055))
    assert volumes(stepper) == pytest.approx({2: 0.3125, 4: 0.3125, 9: 0.375}, rel=0.01)


@pytest.mark.parametrize("kind", ["triangle", "tetra"])
def test_a_slanted_boundary_on_a_lattice_has_the_energy_of_its_area(kind, folder, comm):
    """Only the true distance gives the profile whose energy is the least."""
    path = folder / "grains.vtu"
    on_root(comm, lambda: write(path, kind, lambda x, y, *_: x < y, count=4))
    stepper = start(case({"size": [1] * (2 if kind == "triangle" else 3)}, str(path), epsilon=0.02))
    assert volumes(stepper) == pytest.approx({0: 0.5, 1: 0.5}, rel=1e-3)
    corners = 2 * np.log(2) * np.sqrt(2) * 0.02  # each takes off less than this length
    area = stepper.record.energy / (np.sqrt(2) / (3 * 0.02))
    assert np.sqrt(2) - 2 * corners < area < np.sqrt(2)


@pytest.mark.parametrize(("periodic", "boundaries"), [([], 1), (["x"], 2)])
def test_a_periodic_seam_between_two_blocks_is_a_boundary(periodic, boundaries, folder, comm):
    path = folder / "grains.vtu"
    on_root(comm, lambda: write(path, "triangle", lambda x, y: 1 + (x > 0.5), count=16))
    stepper = start(case({"file": str(path), "degree": 4, "periodic": periodic}))
    assert stepper.record.energy == pytest.approx(boundaries * np.sqrt(2) / (3 * 0.04), rel=2e-3)


@pytest.mark.parametrize("kind", ["triangle", "hexahedron"])
def test_blocks_that_share_no_nodes_meet_on_a_lattice(kind, folder, comm):
    """Each half is meshed by itself, with cells of another size."""

    def save():
        halves = []
        for number, count in ((1, 2), (2, 6)):
            write(folder / "whole.vtu", kind, lambda x, *_: 1 + (x > 0.5), count)
            whole = meshio.read(folder / "whole.vtu")
            halves.append((whole.points, whole.cells[0].data[whole.cell_data["grain"][0] == number]))
        (points, left), (more, right) = halves
        cells = [(kind, np.vstack([left, right + len(points)]))]
        grains = np.repeat([1, 2], [len(left), len(right)])
        meshio.Mesh(np.vstack([points, more]), cells, cell_data={"grain": [grains]}).write(folder / "grains.vtu")

    on_root(comm, save)
    stepper = start(case({"size": [1] * (2 if kind == "triangle" else 3)}, str(folder / "grains.vtu"), epsilon=0.05))
    assert volumes(stepper) == pytest.approx({1: 0.5, 2: 0.5}, rel=1e-3)
    assert stepper.record.energy == pytest.approx(np.sqrt(2) / (3 * 0.05), rel=0.02)


def test_phases_are_told_and_the_grains_array_can_be_named(folder, comm):
    def save():
        write(folder / "grains.vtu", "quad", lambda x, y: 4 * x % 2, block_name="phase")
        mesh = meshio.read(folder / "grains.vtu")
        mesh.cell_data["crystal"] = [np.arange(64) // 16 + 1]
        mesh.write(folder / "grains.vtu")

    on_root(comm, save)
    given = case({"size": [1, 1]}, str(folder / "grains.vtu"), epsilon=0.02)
    with pytest.warns(BigridWarning) as told:
        assert list(volumes(start(given))) == [0, 1]
    assert ["crystal gives 4" in str(told[0].message), "separate regions" in str(told[1].message)] == [True, True]
    assert volumes(start(given, grains__array="crystal")) == pytest.approx(dict.fromkeys(range(1, 5), 0.25), rel=1e-2)
    assert idle_keys(case_with(given, grains__array="crystal")) == []


def test_a_block_that_epsilon_cannot_keep_is_named(folder, comm):
    path = folder / "grains.vtu"
    on_root(comm, lambda: write(path, "quad", lambda x, y: np.where((x < 0.04) & (y < 0.04), 7, 1), count=25))
    with pytest.warns(BigridWarning, match=r"of the file's 2 grains, 1 is .*7 \(.*epsilon = "):
        start(case({"file": str(path)}, epsilon=0.08))


def test_blocks_beyond_the_domain_are_named(folder, comm):
    on_root(comm, lambda: write(folder / "grains.vtu", "quad", lambda x, y: 1 + (x > 0.25) + (x > 0.75)))
    with pytest.warns(BigridWarning, match="1 is lost at t = 0: 3. They lie outside the domain"):
        start(case({"size": [0.5, 1]}, str(folder / "grains.vtu")))


def test_a_mesh_without_grains_or_of_another_domain_is_refused(folder, comm):
    with pytest.raises(InputError, match="in one block"):
        start(case({"file": str(MESHES / "plate.msh")}))
    with pytest.raises(InputError, match="needs mesh.file"):
        start(case({"size": [1, 1]}))
    on_root(comm, lambda: write(folder / "grains.vtu", "quad", lambda x, y: 1 + (x > 0.5)))
    with pytest.raises(InputError, match="does not cover"):
        start(case({"size": [2, 1]}, str(folder / "grains.vtu")))


@pytest.mark.parametrize(("version", "word"), [("2.2.2", "active"), ("2.3", "passive")])
def test_a_neper_mesh_brings_its_orientations(version, word, folder, comm):
    def save():
        write(folder / "plain.vtu", "triangle", lambda x, y: 1 + (x > 0.5))
        mesh = meshio.read(folder / "plain.vtu")
        mesh.cell_data = dict.fromkeys(("gmsh:physical", "gmsh:geometrical"), mesh.cell_data["grain"])
        mesh.write(folder / "neper.msh", "gmsh22", binary=False)
        with (folder / "neper.msh").open("a") as stream:
            stream.write(f"$MeshVersion\n{version}\n$EndMeshVersion\n$ElsetOrientations\n2 euler-bunge:{word}\n")
            stream.write("2 40 50 60\n1 10 20 30\n$EndElsetOrientations\n")

    on_root(comm, save)
    orientations = start(case({"size": [1, 1]}, str(folder / "neper.msh"))).model.crystals.orientations
    assert to_euler(orientations[1:]) == pytest.approx(np.array([[10, 20, 30], [40, 50, 60]]))
