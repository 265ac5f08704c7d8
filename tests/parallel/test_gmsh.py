"""One L-shaped plate of area 3, saved in each way that Gmsh offers."""

import gmsh
import numpy as np
import pytest
from support import MESHES, SMOOTH, nodal_error, solve, start

from bigrid_hpc import BigridWarning, InputError

pytestmark = pytest.mark.mpi
L_SHAPE = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
RUN = {"model__epsilon": 0.3, "time__end": 0.05, "time__step": 0.01, "solver__tolerance": 1e-10}


@pytest.fixture
def save(folder, comm):
    def write(
        name="plate.msh", *, corners=L_SHAPE, height=lambda x: 0, named=True, order=1, parts=0, size=None, **options
    ):
        if comm.rank == 0:
            gmsh.initialize(interruptible=False)
            for option, value in {"General.Terminal": 0, **{f"Mesh.{k}": v for k, v in options.items()}}.items():
                gmsh.option.setNumber(option, value)
            geo = gmsh.model.geo
            points = [geo.addPoint(x, y, height(x), 0.25) for x, y in corners]
            lines = [geo.addLine(a, b) for a, b in zip(points, [*points[1:], points[0]], strict=True)]
            geo.addPlaneSurface([geo.addCurveLoop(lines)])
            geo.synchronize()
            if named:
                gmsh.model.addPhysicalGroup(1, lines[:1], 7, "floor")
                gmsh.model.addPhysicalGroup(1, lines, 8, "whole rim")
                gmsh.model.addPhysicalGroup(2, [1], 9)
            if size:
                gmsh.model.mesh.setSizeCallback(lambda _dimension, _tag, x, y, *_: size(x, y))
            gmsh.model.mesh.generate(2)
            gmsh.model.mesh.setOrder(order)
            if parts:
                gmsh.model.mesh.partition(parts)
            gmsh.write(str(folder / name))
            gmsh.finalize()
        comm.Barrier()
        return {"file": str(folder / name)}

    return write


def rewrite(mesh, comm, change):
    if comm.rank == 0:
        with open(mesh["file"], "r+b") as stream:  # noqa: PTH123
            content = change(stream.read())
            stream.seek(0)
            stream.truncate()
            stream.write(content)
    comm.Barrier()
    return mesh


@pytest.mark.filterwarnings("ignore:.*straightened")
def test_every_way_of_saving_gives_one_result(save, comm):
    def energy(mesh, name="floor"):
        return solve(SMOOTH, mesh=mesh, boundary={name: 1}, **RUN)[1][-1].energy

    expected = pytest.approx(energy(save()), rel=1e-9)
    for options in (
        {"Binary": 1},
        {"MshFileVersion": 2.2},
        {"MshFileVersion": 2.2, "Binary": 1},
        {"SaveParametric": 1},
        {"order": 2},
        {"parts": 3},
    ):
        assert energy(save(**options)) == expected, options
    assert energy(rewrite(save(), comm, lambda text: text.replace(b"\n", b"\r\n"))) == expected
    assert energy(save(), "7") == expected
    assert energy(save(named=False), "1") == expected


def test_a_lifted_plate_is_flat(save):
    assert start(SMOOTH, mesh=save(height=lambda x: 0.5), **RUN).grid.volume == pytest.approx(3)


@pytest.mark.parametrize(
    ("options", "refine"),
    [({}, 0), ({}, 2), ({"RecombineAll": 1}, 1), ({"RecombineAll": 1, "RecombinationAlgorithm": 0}, 0)],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*mixes triangles")
def test_a_plane_is_steady_on_any_cells(save, options, refine):
    changes = {"model": {"epsilon": 0.3, "potential": "0"}, "initial__u": 0, "time": {"end": 10, "tolerance": 1e-2}}
    stepper, _ = solve(
        SMOOTH, mesh=save(**options) | {"refine": refine}, boundary={"Whole Rim": "x - 2 * y"}, **changes
    )
    assert stepper.grid.volume == pytest.approx(3)
    assert nodal_error(stepper, lambda x, y: x - 2 * y) < 1e-3


def test_degree_one_without_a_hierarchy_gets_multigrid_on_boxes(save):
    stepper, records = solve(SMOOTH, mesh=save(MeshSizeMax=0.025) | {"degree": 1}, model__epsilon=0.3, time__step=0.02)
    assert stepper.scheme.solvers["fine"].ksp.getPC().getMGLevels() >= 3
    assert stepper.work["fine_preconditioner_setups"] == 1
    assert max(record.fine_iterations for record in records) < 25


def test_a_strongly_graded_mesh_needs_few_iterations(save):
    """Its smallest cells all lie within one box of the mean size, where Jacobi alone would be left to work."""
    graded = save(size=lambda x, y: min(0.06, 5e-4 + 0.2 * max(0, np.hypot(x - 0.5, y - 0.5) - 0.01)))
    bump = "exp(-((x - 0.503)^2 + (y - 0.5)^2) / 0.004^2)"
    time = {"step": 0.05, "end": 0.05, "scheme": "semi-implicit"}
    _, records = solve(SMOOTH, mesh=graded | {"degree": 1}, model__epsilon=0.5, initial__u=bump, time=time)
    assert records[-1].fine_iterations < 20


def test_second_order_elements_get_a_note(save):
    with pytest.warns(BigridWarning, match="curved edges are straightened"):
        start(SMOOTH, mesh=save(order=2), **RUN)


def test_a_periodic_file(save):
    square = save(corners=[(0, 0), (1, 0), (1, 1), (0, 1)], MeshSizeMax=0.125) | {"periodic": ["x", "y"]}
    _, records = solve(
        SMOOTH, mesh=square, initial__u="0.001 * sin(2 * pi * x)", model__epsilon=1, time__step=1e-3, time__end=0.02
    )
    assert records[-1].max / records[0].max == pytest.approx(np.exp(0.02 * (1 - 4 * np.pi**2)), rel=0.01)
    with pytest.raises(InputError, match="not periodic in x"):
        start(SMOOTH, mesh=save() | {"periodic": "x"})


def test_unusable_files_name_the_cause(save, comm):
    for mesh, cause in (
        (save("slope.msh", height=lambda x: x), "slope.msh is a surface that does not lie in a plane"),
        (rewrite(save("cut.msh"), comm, lambda text: text[:3000]), "cut.msh is truncated"),
        (rewrite(save("bad.msh"), comm, lambda text: text[:900] + text[2500:]), "bad.msh is damaged"),
        ({"file": str(MESHES / "plate.geo")}, "plate.geo is not a Gmsh mesh"),
    ):
        with pytest.raises(InputError, match=cause):
            start(SMOOTH, mesh=mesh)
    with pytest.raises(InputError, match="It has 1, 2, 3, 4, 5, 6, all"):
        start(SMOOTH, mesh=save(named=False), boundary={"floor": 1})


@pytest.mark.parametrize("refine", [0, 1])
def test_a_solid(refine):
    rod = {"file": str(MESHES / "rod.msh"), "refine": refine}
    changes = {"model__potential": "0", "initial__u": "z + sin(pi * z)", "time__step": 0.05, "time__end": 1}
    stepper, _ = solve(SMOOTH, mesh=rod, boundary={"base": 0, "top": 1, "mantle": "z"}, **changes)
    assert nodal_error(stepper, lambda x, y, z: z) < 1e-6


def test_the_example_gives_one_answer_on_either_coarse_grid():
    ends = [solve(MESHES / "plate.toml", time__end=0.01, **more)[1][-1] for more in ({}, {"coarse__file": None})]
    assert ends[0].energy == pytest.approx(ends[1].energy, rel=1e-4)
