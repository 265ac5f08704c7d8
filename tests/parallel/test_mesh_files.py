"""Meshes from other programs, and meshes that are wrong."""

import meshio
import netCDF4
import numpy as np
import pytest
from support import MESHES, on_root, solve, start

from bigrid_hpc import BigridWarning, InputError

pytestmark = pytest.mark.mpi
WALLS = {
    "model": {"epsilon": 0.12},
    "initial": {"u": "-1"},
    "boundary": {"left": 1, "right": -1},
    "time": {"end": 0.05},
}
STILL = {"model": {"epsilon": 0.12}, "initial": {"u": "1"}, "time": {"end": 0.002}}
SIDES = {3: [[0, 1], [1, 2], [2, 0]], 4: [[0, 1], [1, 2], [2, 3], [3, 0]]}


def square(xs=None, ys=None, quadrilaterals=False):
    xs = np.linspace(0, 1, 9) if xs is None else xs
    ys = np.linspace(0, 1, 9) if ys is None else ys
    points = np.array([(x, y, 0) for y in ys for x in xs])
    corners = np.arange(len(points)).reshape(len(ys), -1)[:-1, :-1].reshape(-1, 1) + [0, 1, len(xs) + 1, len(xs)]
    return points, corners if quadrilaterals else np.concatenate([corners[:, [0, 1, 3]], corners[:, [1, 2, 3]]])


def wall(points, cells, x):
    """The cells at this x, the number of their side there, and its nodes."""
    sides = cells[:, SIDES[cells.shape[1]]]
    owners, numbers = np.nonzero((points[sides, 0] == x).all(axis=2))
    return owners, numbers, sides[owners, numbers]


def write(path, points, cells, sets):
    walls = {"left": wall(points, cells, 0), "right": wall(points, cells, 1)}
    kind, lines = "triangle" if cells.shape[1] == 3 else "quad", np.concatenate([found[2] for found in walls.values()])
    tags = np.repeat([1, 2], len(lines) // 2)
    if path.suffix == ".e":
        write_exodus(path, points, cells, walls, sets)
    elif path.suffix == ".inp":
        text = ["*Heading", "*Node", *(f"{n + 1}, {x}, {y}" for n, (x, y, _) in enumerate(points))]
        text += [
            f"*Element, type=CPE{cells.shape[1]}",
            *(", ".join(map(str, [n + 1, *cell + 1])) for n, cell in enumerate(cells)),
        ]
        for name, (owners, numbers, nodes) in walls.items():
            if sets == "nodes":
                text += [f"*Nset, nset={name}", ", ".join(map(str, np.unique(nodes) + 1))]
            else:
                text += [f"*Elset, elset=_{name}, internal", ", ".join(map(str, owners + 1))]
                text += [f"*Surface, type=ELEMENT, name={name}", f"_{name}, S{numbers[0] + 1}"]
        path.write_text("\n".join(text) + "\n")
    elif sets == "nodes":
        marks = {name: np.isin(np.arange(len(points)), found[2]).astype(int) for name, found in walls.items()}
        meshio.Mesh(points, [(kind, cells)], point_data=marks).write(path)
    elif path.suffix == ".msh":  # as meshio writes it, with one entity for all groups
        data = {
            "gmsh:physical": [tags, np.full(len(cells), 3)],
            "gmsh:geometrical": [0 * tags, np.zeros(len(cells), int)],
        }
        names = {"left": np.array([1, 1]), "right": np.array([2, 1])}
        meshio.Mesh(points, [("line", lines), (kind, cells)], cell_data=data, field_data=names).write(
            path, "gmsh22", binary=False
        )
    else:
        data = {"left-right": [tags - 1, np.full(len(cells), -1)]}
        meshio.Mesh(points, [("line", lines), (kind, cells)], cell_data=data).write(path)


def write_exodus(path, points, cells, walls, sets):
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET" if sets == "sides" else "NETCDF4") as file:

        def store(name, values, kind="i4"):
            for axis, length in enumerate(np.shape(values)):
                file.createDimension(f"{name}_{axis}", length)
            file.createVariable(name, kind, [f"{name}_{axis}" for axis in range(np.ndim(values))])[:] = values

        store("coordx", points[:, 0], "f8")
        store("coordy", points[:, 1], "f8")
        for number, block in enumerate(np.array_split(cells, 2), 1):
            store(f"connect{number}", block + 1)
            file[f"connect{number}"].elem_type = "TRI3" if cells.shape[1] == 3 else "QUAD4"
        prefix = "ss" if sets == "sides" else "ns"
        store(f"{prefix}_prop1", [3, 0])  # MOOSE numbers from 0
        store(f"{prefix}_names", np.array(list(walls), "S33").view("S1").reshape(2, 33), "S1")
        for number, (owners, numbers, nodes) in enumerate(walls.values(), 1):
            for name, values in (
                {"elem_ss": owners, "side_ss": numbers} if sets == "sides" else {"node_ns": np.unique(nodes)}
            ).items():
                store(f"{name}{number}", values + 1)


@pytest.fixture
def saved(folder, comm):
    def save(name, points, cells, sets="sides"):
        on_root(comm, lambda: write(folder / name, points, cells, sets))
        return {"file": str(folder / name)}

    return save


@pytest.mark.filterwarnings("error::bigrid_hpc.BigridWarning")
@pytest.mark.parametrize("quadrilaterals", [False, True])
def test_one_plate_in_every_format(quadrilaterals, saved):
    plate = square(quadrilaterals=quadrilaterals)
    first = saved("plate.msh", *plate)
    assert solve(WALLS, mesh=first)[1][-1].mean == pytest.approx(-0.6279, abs=2e-3)
    two_steps = {"time__step": 0.005, "time__end": 0.01, "solver__tolerance": 1e-9}
    expected = solve(WALLS, mesh=first, **two_steps)[1][-1].mean
    for ending in ("e", "inp", "vtu", "vtk", "xdmf"):
        for sets in ("sides", "nodes"):
            mesh = saved(f"{sets}.{ending}", *plate, sets)
            assert solve(WALLS, mesh=mesh, **two_steps)[1][-1].mean == pytest.approx(expected, abs=1e-7), mesh


def test_a_solid_from_another_format(folder, comm):
    def convert():
        rod = meshio.read(MESHES / "rod.msh")
        meshio.Mesh(
            rod.points, [("tetra", rod.cells_dict["tetra"])], point_data={"base": (rod.points[:, 2] == 0) * 1}
        ).write(folder / "rod.vtu")

    on_root(comm, convert)
    means = [
        start(STILL, mesh={"file": str(path)}, boundary={"base": 0}).record.mean
        for path in (MESHES / "rod.msh", folder / "rod.vtu")
    ]
    assert means[1] == pytest.approx(means[0]) != pytest.approx(1)


def test_sections_may_come_before_the_format(saved, comm, folder):
    mesh = saved("plate.msh", *square())
    on_root(
        comm,
        lambda: (folder / "plate.msh").write_text(
            "$Comments\nmade by hand\n$EndComments\n" + (folder / "plate.msh").read_text()
        ),
    )
    assert start(STILL, mesh=mesh).grid.volume == pytest.approx(1)


def test_broken_files_are_named(folder, comm):
    for ending in ("e", "inp", "vtu", "vtk", "xdmf"):
        on_root(comm, lambda ending=ending: (folder / f"bad.{ending}").write_text("not a mesh"))
        with pytest.raises(InputError, match=f"bad.{ending} (is damaged|has no 2D or 3D cells)"):
            start(STILL, mesh={"file": str(folder / f"bad.{ending}")})


def test_tangled_overlapping_and_unglued_meshes(saved):
    points, cells = square()
    moved = points.copy()
    moved[40] += [0.2, 0.03, 0]
    with pytest.raises(InputError, match=r"tangled or folded cells, one near \[0.[5-7]\d*, 0.[45].*Move"):
        start(STILL, mesh=saved("tangled.vtu", moved, cells, "nodes"))
    for shift, outcome in (
        (0.7, pytest.raises(InputError, match=r"overlapping cells, one near .*BooleanFragments")),
        (1.0, pytest.warns(BigridWarning, match=r"touch but share no nodes, near \[(1.0|0.99)")),
    ):
        both = np.concatenate([points, points + [shift, 0.03, 0]]), np.concatenate([cells, cells + len(points)])
        with outcome:
            start(STILL, mesh=saved("two.vtu", *both, "nodes"))


def test_resolution_is_judged_at_the_interfaces(saved, recwarn):
    graded = saved(
        "graded.vtu", *square(np.append(np.linspace(0, 0.3, 16), [0.45, 0.7, 1]), np.linspace(0, 0.1, 6)), "nodes"
    )
    front = {"model": {"epsilon": 0.025}, "mesh": graded, "time": {"end": 0.004}}
    solve(front, initial__u="tanh((0.15 - x) / (sqrt(2) * epsilon))")
    assert not [warning for warning in recwarn if warning.category is BigridWarning]
    with pytest.warns(BigridWarning, match=r"does not resolve.*near \(0.[56].*at t = 0 "):
        start(front, initial__u="tanh((0.6 - x) / (sqrt(2) * epsilon))")
    with pytest.warns(BigridWarning, match=r"does not resolve.*near \(0.[34].*at t = 0.0"):
        tilted = "(u^2 - 1)^2 / 4 - 0.3 * (u - u^3 / 3)"
        solve(front, initial__u="tanh((0.15 - x) / (sqrt(2) * epsilon))", model__potential=tilted, time__end=0.02)
